#include "localizer/evidence/pairs.h"

#include <algorithm>
#include <map>

namespace ptmon::localizer {
namespace {

bool sees_everything(const Watch& watch) { return watch.sees_reads && watch.sees_all_threads; }

// Keeps the keys whose watches began at the start and were never thinned out.
template <typename KeyOf>
auto wholly_watched(const AnalyzedRun& run, KeyOf key_of_watch) {
  using Key = std::invoke_result_t<KeyOf, Watch>;
  struct Record {
    bool from_start = false;
    bool has_gap = false;
  };
  std::map<Key, Record> records;
  for (const Watch& watch : run.watches) {
    const Key key = key_of_watch(watch);
    if (key == 0 || !(watch.planned || watch.from_start)) continue;
    records[key].from_start |= watch.from_start;
    records[key].has_gap |= watch.cut_short || !sees_everything(watch);
  }
  std::vector<Key> keys;
  for (const auto& [key, record] : records) {
    if (record.from_start && !record.has_gap) keys.push_back(key);
  }
  return keys;
}

}  // namespace

Coverage::Coverage(const AnalyzedRun& run) : run_(run), by_object_(run.objects.size()) {
  std::map<SiteId, uint64_t> whole_until;
  for (const Watch& watch : run.watches) {
    if (watch.variable != 0 && watch.from_start)
      patched_from_start_[watch.instruction] = watch.time.end;
  }
  for (const Watch& watch : run.watches) {
    if (watch.object == kNoObject && watch.variable == 0) {
      uint64_t& until = whole_until[watch.instruction];
      if (watch.from_start) until = std::max(until, watch.time.end);
    }
    if (!sees_everything(watch)) continue;
    (watch.object == kNoObject ? probes_ : by_object_[watch.object]).push_back(&watch);
  }
  probes_whole_until_ = whole_until.empty() ? 0 : format::kForever;
  for (const auto& [instruction, until] : whole_until) {
    probes_whole_until_ = std::min(probes_whole_until_, until);
  }
}

bool Coverage::probe_covers(SiteId instruction, uint64_t begin, uint64_t end) const {
  return std::ranges::any_of(probes_, [&](const Watch* watch) {
    return watch->instruction == instruction && watch->time.contains(begin) &&
           watch->time.contains(end);
  });
}

bool Coverage::saw_all_between(const Event& first, const Event& second) const {
  for (const Watch* watch : by_object_[second.object]) {
    if (watch->time.begin <= first.time.end && second.time.begin <= watch->time.end) return true;
  }
  // Probes see only their own instructions, but they see the same ones in every run. The rings see
  // every free, as far as they reach back.
  const auto is_seen = [&](const Event& event) {
    return (event.op == Op::kFree && first.time.begin >= run_.calls_whole_since) ||
           probe_covers(event.instruction, first.time.end, second.time.begin);
  };
  return !probes_.empty() && is_seen(first) && is_seen(second);
}

bool Coverage::saw_all_until(const Event& event) const {
  for (const Watch* watch : by_object_[event.object]) {
    if (watch->from_start && event.time.begin <= watch->time.end) return true;
  }
  const auto patched = patched_from_start_.find(event.instruction);
  return event.provenance == Provenance::kProbe &&
         event.time.begin <=
             (patched != patched_from_start_.end() ? patched->second : probes_whole_until_);
}

std::vector<LocationId> Coverage::whole_locations() const {
  return wholly_watched(run_, [&](const Watch& watch) {
    return watch.object != kNoObject ? run_.objects[watch.object].location : kNoLocation;
  });
}

std::vector<SiteId> Coverage::whole_instructions() const {
  return wholly_watched(run_, [](const Watch& watch) { return watch.instruction; });
}

void extract_pairs(const AnalyzedRun& run, const Coverage& coverage,
                   std::vector<AccessPair>& pairs) {
  struct Reader {
    ThreadId thread;
    EventIndex last_read;
  };
  struct History {
    EventIndex write = AccessPair::kInitialValue;
    ThreadId writer = 0;
    bool has_changed_hands = false;
    std::vector<Reader> readers;  // since the write
  };
  std::vector<History> histories(run.objects.size());
  pairs.clear();

  for (EventIndex index = 0; index < run.events.size(); ++index) {
    const Event& event = run.events[index];
    if (!is_access(run, event)) continue;
    History& history = histories[event.object];
    const auto add = [&](EventIndex head) {
      const Event& earlier = run.events[head];
      pairs.push_back(
          {head, index,
           earlier.time.precedes(event.time) && coverage.saw_all_between(earlier, event)});
    };
    const bool follows_remote_write =
        history.write != AccessPair::kInitialValue && history.writer != event.thread;

    if (writes(event.op)) {
      for (const Reader& reader : history.readers) {
        if (reader.thread != event.thread) add(reader.last_read);
      }
      if (history.readers.empty() && follows_remote_write) add(history.write);
      history.has_changed_hands |= follows_remote_write;
      history.write = index;
      history.writer = event.thread;
      history.readers.clear();
      continue;
    }
    const auto own = std::ranges::find_if(
        history.readers, [&](const Reader& reader) { return reader.thread == event.thread; });
    if (own != history.readers.end()) {
      own->last_read = index;
      continue;
    }
    history.readers.push_back({event.thread, index});
    if (follows_remote_write) {
      add(history.write);
    } else if (!history.has_changed_hands && event.op == Op::kRead &&
               coverage.saw_all_until(event)) {
      pairs.push_back({AccessPair::kInitialValue, index, true});
    }
  }
}

}  // namespace ptmon::localizer
