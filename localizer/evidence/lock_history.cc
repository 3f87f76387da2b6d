#include "localizer/evidence/lock_history.h"

#include <algorithm>

namespace ptmon::localizer {

LockHistory::LockHistory(const AnalyzedRun& run) : run_(run) {
  constexpr Interval kNever{format::kForever, format::kForever};
  std::map<ThreadId, std::map<ObjectId, size_t>> open;
  for (const Event& event : run.events) {
    if (event.op < Op::kLock || event.op > Op::kWait) continue;
    std::vector<Section>& sections = sections_[event.thread];
    std::map<ObjectId, size_t>& held = open[event.thread];
    if (event.op == Op::kLock || event.op == Op::kReadLock) {
      held[event.object] = sections.size();
      sections.push_back({event.object, event.time, kNever, event.op == Op::kReadLock});
    } else if (const auto entry = held.find(event.object); entry != held.end()) {
      sections[entry->second].released = event.time;
      held.erase(entry);
    } else if (event.op == Op::kWait) {
      // A wait lets other threads in, so what follows it is another section.
      for (auto& [lock, index] : held) {
        sections[index].released = event.time;
        sections.push_back({lock, event.time, kNever, sections[index].is_shared});
        index = sections.size() - 1;
      }
    }
  }
}

std::optional<std::vector<HeldLock>> LockHistory::held_by(ThreadId thread, uint64_t time) const {
  const auto record = std::ranges::find(run_.threads, thread, &Thread::number);
  const bool has_lost_calls = record == run_.threads.end() || record->events_lost > 0 ||
                              run_.calls_whole_since == format::kForever;
  if (has_lost_calls && time < run_.calls_whole_since) return std::nullopt;
  std::vector<HeldLock> locks;
  const auto sections = sections_.find(thread);
  if (sections == sections_.end()) return locks;
  for (const Section& section : sections->second) {
    if (time < section.taken.begin || time > section.released.end) continue;
    // The release of a section that began before the calls were lost is missing.
    if (has_lost_calls && section.taken.end < run_.calls_whole_since &&
        section.released.begin == format::kForever)
      continue;
    if (time < section.taken.end || time > section.released.begin) return std::nullopt;
    locks.push_back({.address = run_.objects[section.lock].address,
                     .section = static_cast<uint32_t>(&section - sections->second.data()),
                     .taken_by = section.taken.end,
                     .kept_until = section.released.begin,
                     .is_shared = section.is_shared});
  }
  return locks;
}

}  // namespace ptmon::localizer
