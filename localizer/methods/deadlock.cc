#include "localizer/methods/methods.h"

#include <algorithm>

namespace ptmon::localizer {
namespace {

const Event* last_acquisition(const AnalyzedRun& run, ThreadId thread, ObjectId lock) {
  const auto found = std::find_if(run.events.rbegin(), run.events.rend(), [&](const Event& event) {
    return event.thread == thread && event.object == lock &&
           (event.op == Op::kLock || event.op == Op::kReadLock);
  });
  return found != run.events.rend() ? &*found : nullptr;
}

}  // namespace

std::optional<Finding> find_deadlock(const AnalyzedRun& failed) {
  if (!failed.failure || failed.failure->cycle.empty()) return std::nullopt;
  const std::vector<Wait>& cycle = failed.failure->cycle;
  Interleaving whole{Pattern::kLockCycle, {}};
  std::vector<Access> acquisitions;
  std::vector<Access> waits;
  for (size_t i = 0; i < cycle.size(); ++i) {
    const Wait& wait = cycle[i];
    const ThreadId holder = cycle[(i + 1) % cycle.size()].thread;
    const LocationId lock = failed.objects[wait.object].location;
    waits.push_back({Op::kLock, wait.thread, wait.site, lock, format::kForever, false, wait.op});
    const Event* taken = last_acquisition(failed, holder, wait.object);
    if (taken != nullptr) acquisitions.push_back(access_of(failed, *taken));
    whole.accesses.push_back(waits.back());
    whole.accesses.push_back(taken != nullptr ? acquisitions.back() : Access{Op::kLock, holder});
  }
  Finding finding = propose(Method::kLockCycle, failed.dump, std::move(whole));
  finding.accesses = std::move(acquisitions);

  // In a long cycle the waits matter more, and the interleaving has the rest.
  std::ranges::sort(finding.accesses,
                    [](const Access& a, const Access& b) { return a.time < b.time; });
  waits.resize(std::min(waits.size(), Finding::kMostAccesses));
  if (finding.accesses.size() + waits.size() > Finding::kMostAccesses) finding.accesses.clear();
  finding.accesses.insert(finding.accesses.end(), waits.begin(), waits.end());
  return finding;
}

}  // namespace ptmon::localizer
