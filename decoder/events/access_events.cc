#include "decoder/events/access_events.h"

#include <algorithm>
#include <utility>

#include "decoder/events/iterations.h"
#include "decoder/events/probe_events.h"
#include "decoder/snapshot/hits.h"

namespace ptmon::decoder {
namespace {

using format::WatchMode;

constexpr uint64_t kUsualHitCost = 10'000;

uint64_t hit_cost(const Dump& dump) {
  return dump.cost.hit_cost != 0 ? dump.cost.hit_cost : kUsualHitCost;
}

// Whether the watch has every access to its variable. The first watch of each debug register has an
// id up to kWatchSlots, so one of those for the same target shows that it was armed from the start.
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

PlacedEvent event_of(const Snapshot& snapshot, ObjectTable& objects, const Access& access,
                     ThreadId thread, uint64_t time, Provenance provenance) {
  PlacedEvent placed{{.time = {time, time},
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

// A plain move shows its value in a register: before a store, and after a store or a load.
std::optional<uint64_t> value_moved(const Access& access, const Dump::Hit& hit, bool has_run) {
  const x86::Instruction& instruction = access.point->instruction();
  const x86::Operand& operand = access.writes ? instruction.source : instruction.destination;
  if (instruction.operation != x86::Operation::kMove || instruction.access() == nullptr ||
      hit.head.count > 1 || (!access.writes && !has_run))
    return std::nullopt;
  std::optional<uint64_t> value;
  if (operand.kind == x86::Operand::Kind::kImmediate) value = operand.immediate;
  if (operand.kind == x86::Operand::Kind::kRegister && operand.reg < x86::kGeneralCount)
    value = hit.head.registers.get(operand.reg);
  const unsigned size = instruction.access()->size;
  return value && size < sizeof(uint64_t) ? *value & ((uint64_t{1} << 8 * size) - 1) : value;
}

// A hit's timestamp is taken inside its trap. The trap comes after the access for a data
// watchpoint, and before it for a probe on an instruction.
void add_hits(Snapshot& snapshot, ObjectTable& objects, std::vector<PlacedEvent>& events,
              std::vector<EventDetail>& details) {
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
    PlacedEvent placed = event_of(snapshot, objects, *access, hit.head.thread, hit.head.first_time,
                                  is_probe ? Provenance::kProbe : Provenance::kWatchpoint);
    if (dump.process.verdict == format::Verdict::kFailed) {
      placed.event.detail = static_cast<uint32_t>(details.size());
      details.push_back({snapshot.sites_at(access->frames), value_moved(*access, hit, !is_probe)});
    }
    for (const uint64_t time : {hit.head.first_time, hit.head.last_time}) {
      placed.event.time = is_probe ? Interval{time, time + cost} : Interval{time - cost / 2, time};
      events.push_back(placed);
      if (hit.head.count == 1) break;
    }
  }
}

// An instruction that faults, as a division by a variable does, raises no watchpoint.
void add_fault(const Snapshot& snapshot, ObjectTable& objects, std::vector<PlacedEvent>& events) {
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

// One access can be reported by a watchpoint and then a fault, and by a probe or a breakpoint
// before or after those. The first report stays. Times cannot tell, since a trap may delay
// the probe by any amount. But a source that reports the instruction again has seen another access.
void drop_duplicates(std::vector<PlacedEvent>& events) {
  struct Reports {
    SiteId instruction = kNoSite;
    bool has_probe = false;
    std::optional<Provenance> last_other = {};
  };
  std::map<std::pair<ThreadId, ObjectId>, Reports> latest;
  std::erase_if(events, [&](const PlacedEvent& placed) {
    const Event& event = placed.event;
    const auto [entry, is_first] = latest.try_emplace({event.thread, event.object});
    Reports& known = entry->second;
    const bool is_probe = event.provenance == Provenance::kProbe;
    const bool is_duplicate = !is_first && known.instruction == event.instruction &&
                              (is_probe ? !known.has_probe : known.last_other < event.provenance);
    if (!is_duplicate) known = {event.instruction};
    if (is_probe) {
      known.has_probe = true;
    } else {
      known.last_other = event.provenance;
    }
    return is_duplicate;
  });
}

// Where a debug register has caught a traced access, its report is the one that stays.
void add_traced(const std::vector<PlacedEvent>& traced, uint64_t hit_cost,
                std::vector<PlacedEvent>& events) {
  std::multimap<std::tuple<ThreadId, ObjectId, SiteId>, Interval> caught;
  for (const auto& [event, place] : events)
    caught.emplace(std::tuple(event.thread, event.object, event.instruction),
                   Interval{event.time.begin - hit_cost, event.time.end + hit_cost});
  for (const PlacedEvent& placed : traced) {
    const Event& event = placed.event;
    const auto [first, last] = caught.equal_range({event.thread, event.object, event.instruction});
    if (std::none_of(first, last,
                     [&](const auto& entry) { return entry.second.overlaps(event.time); }))
      events.push_back(placed);
  }
}

void add_position_sample(Snapshot& snapshot, ObjectTable& objects, const format::Sample& sample,
                         Timeline& timeline) {
  snapshot.set_time(sample.time);
  const auto access = explain_position(snapshot, sample.registers);
  if (!access || access->point->instruction().access()->base == format::kRsp) return;
  timeline.events.push_back(
      event_of(snapshot, objects, *access, sample.thread, sample.time, Provenance::kSample).event);
}

// A sample's timestamp is taken in the interrupt that follows its instruction.
void add_pmu_sample(Snapshot& snapshot, ObjectTable& objects, const format::PmuSample& sample,
                    Timeline& timeline) {
  snapshot.set_time(sample.time);
  const auto point = snapshot.point_at(sample.instruction);
  const x86::MemoryOperand* operand = point ? point->instruction().access() : nullptr;
  const bool is_store = sample.op == format::SampledOp::kUnknown
                            ? operand != nullptr && operand->writes
                            : sample.op == format::SampledOp::kStore;
  timeline.samples.push_back({sample.time, sample.instruction, sample.address, sample.weight,
                              sample.thread, snapshot.site_at(sample.instruction), is_store,
                              sample.is_contended != 0});
  if (sample.registers.has(format::kRip))
    return add_position_sample(snapshot, objects, {sample.registers, sample.time, sample.thread},
                               timeline);
  if (sample.address == 0 || operand == nullptr || operand->base == format::kRsp ||
      point->module.is_runtime)
    return;
  Access access{point, {{{}, true}}, sample.address, operand->size, operand->writes};
  access.frames[0].registers.set(format::kRip, sample.instruction);
  Event event =
      event_of(snapshot, objects, access, sample.thread, sample.time, Provenance::kSample).event;
  event.time.begin -= std::min(event.time.begin, hit_cost(snapshot.dump()));
  timeline.events.push_back(event);
}

// A sample's time is less exact than a trace's or a watchpoint's, so one that they have too would
// only add a second access, in the wrong place.
void drop_watched_samples(Timeline& timeline) {
  std::multimap<ObjectId, const Watch*> watches;
  for (const Watch& watch : timeline.watches) watches.emplace(watch.object, &watch);
  std::erase_if(timeline.events, [&](const Event& event) {
    const auto [first, last] = watches.equal_range(event.object);
    return event.provenance == Provenance::kSample &&
           std::any_of(first, last, [&](const auto& entry) {
             return entry.second->is_traced ||
                    (entry.second->sees_reads && entry.second->time.contains(event.time.end));
           });
  });
}

}  // namespace

void add_access_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                       const pt::Limits& limits) {
  add_watches(snapshot, objects, timeline);
  std::vector<PlacedEvent> events;
  add_hits(snapshot, objects, events, timeline.details);
  snapshot.set_time(format::kForever);
  std::ranges::copy(probed_accesses(snapshot, objects, timeline), std::back_inserter(events));
  add_fault(snapshot, objects, events);
  const auto timestamp = [](const PlacedEvent& placed) {
    const Event& event = placed.event;
    return event.provenance == Provenance::kProbe ? event.time.begin : event.time.end;
  };
  std::ranges::stable_sort(events, {}, timestamp);
  drop_duplicates(events);
  add_traced(traced_accesses(snapshot, objects, timeline, limits.most_emulated),
             hit_cost(snapshot.dump()), events);
  std::ranges::stable_sort(events, {}, timestamp);
  Iterations iterations;
  for (auto& [event, place] : events) {
    event.iteration = iterations.advance(event, place);
    timeline.events.push_back(event);
  }

  for (const format::Sample& sample : snapshot.dump().samples)
    add_position_sample(snapshot, objects, sample, timeline);
  for (const format::PmuSample& sample : snapshot.dump().pmu_samples)
    add_pmu_sample(snapshot, objects, sample, timeline);
  std::ranges::stable_sort(timeline.samples, {}, &Sample::time);
  drop_watched_samples(timeline);
  snapshot.set_time(format::kForever);
}

}  // namespace ptmon::decoder
