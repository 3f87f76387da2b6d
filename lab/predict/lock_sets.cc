#include "lab/predict/lock_sets.h"

#include <algorithm>

namespace ptmon::lab {
namespace {

// A thread that passes its locks on for others to release would pile them up without end.
constexpr size_t kMostHeldLocks = 32;

}  // namespace

LockSets::LockSets(const Run& run)
    : events_(run.events), sets_(1), set_of_(events_.size()), last_set_(run.threads.size() + 1) {
  for (uint32_t index = 0; index < events_.size(); ++index) {
    const Event& event = events_[index];
    uint32_t& current = last_set_[event.thread];
    set_of_[index] = current;
    if (!event.acquires() && event.action != Action::kUnlock) continue;
    std::vector<uint32_t> held = sets_[current];
    if (event.acquires()) {
      if (held.size() == kMostHeldLocks) held.erase(held.begin());
      held.push_back(index);
      sections_[{event.address, event.thread}].push_back(index);
    } else {
      const auto section = std::find_if(held.rbegin(), held.rend(), [&](uint32_t taken) {
        return events_[taken].address == event.address;
      });
      if (section != held.rend()) held.erase(std::next(section).base());
    }
    current = held.empty() ? 0 : static_cast<uint32_t>(sets_.size());
    if (!held.empty()) sets_.push_back(std::move(held));
  }
}

bool LockSets::exclude(const Event& one, const Event& other) {
  return one.address == other.address &&
         (one.action != Action::kReadLock || other.action != Action::kReadLock);
}

bool LockSets::is_kept_out(uint32_t section, uint32_t event) const {
  const auto held = at(event);
  return std::ranges::any_of(
      held, [&](uint32_t other) { return exclude(events_[section], events_[other]); });
}

bool LockSets::have_common_lock(uint32_t one, uint32_t other) const {
  return is_atomic(one, one, other);
}

bool LockSets::is_atomic(uint32_t first, uint32_t last, uint32_t remote) const {
  const auto held = at(last);
  return std::ranges::any_of(
      held, [&](uint32_t section) { return section < first && is_kept_out(section, remote); });
}

uint32_t LockSets::gate(uint32_t event, uint32_t other) const {
  for (const uint32_t section : at(event)) {
    if (is_kept_out(section, other)) return section;
    const auto taken = sections_.find({events_[section].address, events_[other].thread});
    if (taken == sections_.end()) continue;
    const auto next = std::ranges::upper_bound(taken->second, section);
    if (next != taken->second.end() && *next <= other && exclude(events_[section], events_[*next]))
      return section;
  }
  return event;
}

}  // namespace ptmon::lab
