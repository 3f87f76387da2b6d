#include "lab/hunt/work_queue.h"

namespace ptmon::lab {
namespace {

// Added to a check's rank, so that every suspect gets a first try before any gets a tenth.
constexpr int kCostOfAnInstance = 3;
constexpr int kCostOfAForcing = 5;
constexpr int kCostOfALevel = 6;
constexpr int kMostPromisingCost = 40;

constexpr int kMostInstances = 256;
constexpr int kDeepest = 3;
constexpr size_t kMostWaiting = 100'000;

}  // namespace

void WorkQueue::add(const Attempt& base, const std::vector<Prediction>& predictions) {
  if (base.depth == kDeepest) return;
  for (const Prediction& prediction : predictions) {
    int& instances = instances_[prediction.sites];
    if (instances == kMostInstances) continue;
    int cost =
        prediction.suspicion.rank + kCostOfAnInstance * instances + kCostOfALevel * base.depth;
    bool is_new = false;
    for (const std::vector<Hold>& holds : prediction.forcings) {
      Attempt attempt{base.schedule, prediction.suspicion.check, base.depth + 1};
      Schedule& schedule = attempt.schedule;
      schedule.holds.insert(schedule.holds.end(), holds.begin(), holds.end());
      if (!known_.emplace(schedule.policy, schedule.seed, schedule.holds).second) continue;
      waiting_.emplace(cost, std::move(attempt));
      cost += kCostOfAForcing;
      is_new = true;
    }
    instances += is_new ? 1 : 0;
  }
  while (waiting_.size() > kMostWaiting) waiting_.erase(std::prev(waiting_.end()));
}

std::optional<Attempt> WorkQueue::take() {
  if (waiting_.empty()) return {};
  return std::move(waiting_.extract(waiting_.begin()).mapped());
}

bool WorkQueue::is_next_promising() const {
  return !waiting_.empty() && waiting_.begin()->first <= kMostPromisingCost;
}

}  // namespace ptmon::lab
