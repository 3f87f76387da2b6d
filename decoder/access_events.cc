#include "decoder/access_events.h"

#include <algorithm>
#include <utility>

#include "decoder/hits.h"

namespace ptmon::decoder {
namespace {

using format::WatchMode;

constexpr uint64_t kUsualHitCost = 10'000;

struct Placed {
  Event event;
  std::optional<x86::Point> place;  // where in the user's code, for telling iterations apart
};

uint64_t hit_cost(const Dump& dump) {
  return dump.cost.hit_cost != 0 ? dump.cost.hit_cost : kUsualHitCost;
}

// Ids count the watches of each debug register in turn.
bool is_from_start(const Dump& dump, const format::Watch& watch) {
  uint64_t hits_kept = 0;
  for (const Dump::Hit& hit : dump.hits)
    hits_kept += hit.head.watch == watch.id ? hit.head.count : 0;
  bool has_first_watch = false;
  for (const format::Watch& other : dump.watches) {
    if (other.target != watch.target) continue;
    has_first_watch |= other.id <= format::kWatchSlots;
    if (other.id < watch.id && other.address == watch.address) return false;
  }
  return has_first_watch && watch.partial == 0 && hits_kept == watch.hits;
}

void add_watches(const Snapshot& snapshot, ObjectTable& objects, Timeline& timeline) {
  const Dump& dump = snapshot.dump();
  for (const format::Watch& record : dump.watches) {
    const bool planned = record.target.kind != format::TargetKind::kNone;
    Watch watch{.time = {record.begin, record.end},
                .hits = record.hits,
                .planned = planned,
                .sees_reads = record.mode != WatchMode::kWriteOnly,
                .sees_all_threads = record.partial == 0,
                .from_start = planned && is_from_start(dump, record),
                .cut_short = record.cut_short != 0};
    if (record.mode == WatchMode::kExecute) {
      watch.instruction = snapshot.site_at(record.address);
    } else {
      watch.object =
          objects.named(ObjectKind::kMemory, {.address = record.address,
                                              .size = record.length,
                                              .time = record.begin,
                                              .user = std::nullopt,
                                              .planned_as = planned ? &record.target : nullptr});
    }
    timeline.watches.push_back(watch);
  }
}

Placed event_of(const Snapshot& snapshot, ObjectTable& objects, const Access& access,
                ThreadId thread, uint64_t time, Provenance provenance) {
  Placed placed{{.time = {time, time},
                 .object = objects.named(ObjectKind::kMemory,
                                         {access.address, access.size, time, access.point}),
                 .site = snapshot.user_site(access.frames),
                 .instruction = snapshot.site_at(access.point->address()),
                 .thread = thread,
                 .op = access.writes ? Op::kWrite : Op::kRead,
                 .provenance = provenance},
                std::nullopt};
  placed.place = snapshot.point_of(placed.event.site);
  return placed;
}

// The kernel stamps a hit partway through a trap that follows a data access, and precedes a probed
// one.
void add_hits(Snapshot& snapshot, ObjectTable& objects, std::vector<Placed>& events) {
  const Dump& dump = snapshot.dump();
  const uint64_t cost = hit_cost(dump);
  std::map<uint32_t, const format::Watch*> watches;
  for (const format::Watch& watch : dump.watches) watches[watch.id] = &watch;
  for (const Dump::Hit& hit : dump.hits) {
    const auto watch = watches.find(hit.head.watch);
    if (watch == watches.end()) continue;
    snapshot.set_time(hit.head.first_time);
    const auto access = explain_hit(snapshot, hit, *watch->second);
    if (!access) continue;
    const bool is_probe = watch->second->mode == WatchMode::kExecute;
    Placed placed = event_of(snapshot, objects, *access, hit.head.thread, hit.head.first_time,
                             is_probe ? Provenance::kProbe : Provenance::kWatchpoint);
    for (const uint64_t time : {hit.head.first_time, hit.head.last_time}) {
      placed.event.time = is_probe ? Interval{time, time + cost} : Interval{time - cost / 2, time};
      events.push_back(placed);
      if (hit.head.count == 1) break;
    }
  }
}

// An instruction that faults, as a division by a variable does, raises no watchpoint.
void add_fault(const Snapshot& snapshot, ObjectTable& objects, std::vector<Placed>& events) {
  const format::Process& process = snapshot.dump().process;
  if (process.cause != format::Cause::kSignal || process.signal_code <= 0) return;
  std::vector<x86::Frame> frames = snapshot.stack_of(process.failing_thread);
  // After a call through a bad pointer, the call is the instruction.
  if (frames.size() > 1 && !snapshot.point_at(frames[0].site())) frames.erase(frames.begin());
  const auto point = frames.empty() ? std::nullopt : snapshot.point_at(frames[0].site());
  if (!point) return;
  format::Registers registers = frames[0].registers;
  registers.set(format::kRip, point->address());
  auto access = explain_position(snapshot, registers);
  if (!access || objects.memory_within(access->address, access->size).empty()) return;
  access->frames = frames;
  events.push_back(event_of(snapshot, objects, *access, process.failing_thread,
                            process.signalled_at, Provenance::kFault));
  events.back().event.time.begin -= hit_cost(snapshot.dump());
}

// A probe, a watchpoint and a fault can each report one access, in that order.
void drop_doubles(std::vector<Placed>& events) {
  std::map<std::pair<ThreadId, ObjectId>, Event> latest;
  std::erase_if(events, [&](const Placed& placed) {
    const Event& event = placed.event;
    const auto [entry, fresh] = latest.try_emplace({event.thread, event.object}, event);
    const Event before = std::exchange(entry->second, event);
    const auto turn = [](Provenance source) {
      return source == Provenance::kProbe ? -1 : static_cast<int>(source);
    };
    return !fresh && before.instruction == event.instruction &&
           turn(before.provenance) < turn(event.provenance);
  });
}

// A thread has gone round a loop when it repeats an access, or moves backward in a function.
void number_iterations(std::vector<Placed>& events) {
  struct Progress {
    uint32_t iteration = 0;
    std::set<std::pair<SiteId, ObjectId>> seen;
    std::map<const x86::Function*, x86::Function::Index> reached;
  };
  std::map<ThreadId, Progress> threads;
  for (auto& [event, place] : events) {
    Progress& progress = threads[event.thread];
    const auto reached = place ? progress.reached.find(place->function) : progress.reached.end();
    const bool moved_back = reached != progress.reached.end() &&
                            place->function->is_ranked_before(place->index, reached->second);
    if (moved_back || progress.seen.contains({event.site, event.object})) {
      progress = {progress.iteration + 1, {}, {}};
    }
    progress.seen.emplace(event.site, event.object);
    if (place) progress.reached[place->function] = place->index;
    event.iteration = progress.iteration;
  }
}

}  // namespace

void add_access_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline) {
  add_watches(snapshot, objects, timeline);
  std::vector<Placed> events;
  add_hits(snapshot, objects, events);
  snapshot.set_time(format::kForever);
  add_fault(snapshot, objects, events);
  const auto stamp = [](const Event& event) {
    return event.provenance == Provenance::kProbe ? event.time.begin : event.time.end;
  };
  std::stable_sort(events.begin(), events.end(), [&](const Placed& a, const Placed& b) {
    return stamp(a.event) < stamp(b.event);
  });
  drop_doubles(events);
  number_iterations(events);
  for (const Placed& placed : events) timeline.events.push_back(placed.event);

  for (const format::Sample& sample : snapshot.dump().samples) {
    snapshot.set_time(sample.time);
    const auto access = explain_position(snapshot, sample.registers);
    if (!access || access->point->instruction().access()->base == format::kRsp) continue;
    timeline.events.push_back(
        event_of(snapshot, objects, *access, sample.thread, sample.time, Provenance::kSample)
            .event);
  }
  snapshot.set_time(format::kForever);
}

}  // namespace ptmon::decoder
