#include "decoder/events/probe_events.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "decoder/events/last_writer.h"

namespace ptmon::decoder {
namespace {

using format::Accessor;
using format::ProbedOp;
using format::ProbeRecord;
using format::WriterEntry;

// A timestamp is taken this close to its access, in nanoseconds, unless the thread is preempted.
constexpr uint64_t kStampDistance = 50;

class ProbeDecoder {
 public:
  ProbeDecoder(const Snapshot& snapshot, ObjectTable& objects, Timeline& timeline)
      : snapshot_(snapshot),
        dump_(snapshot.dump()),
        probes_(dump_.probes),
        objects_(objects),
        timeline_(timeline) {}

  std::vector<PlacedEvent> run() {
    for (const auto& [number, thread] : dump_.threads)
      threads_[static_cast<uint16_t>(number)] = number;
    for (const PlanProbes::Trail& trail : probes_.trails) find_times(trail);
    for (const format::ProbePair& pair : probes_.pairs) add_pair(pair);
    for (const PlanProbes::Trail& trail : probes_.trails) add_trail(trail);
    std::ranges::stable_sort(timeline_.probes.steps, {}, [&](const LoggedStep& step) {
      return static_cast<int32_t>(step.access.record.sequence - any_sequence_);
    });
    std::ranges::stable_sort(events_, {}, [](const auto& entry) { return entry.first; });
    add_watches();
    note_limits();
    std::vector<PlacedEvent> events;
    for (auto& [order, placed] : events_) events.push_back(placed);
    return events;
  }

 private:
  using Key = std::pair<uint16_t, uint32_t>;  // a thread and a sequence

  // An access without a timestamp lies between its neighbours that have one.
  void find_times(const PlanProbes::Trail& trail) {
    uint64_t earliest = probes_.status->first.time;
    for (auto record = trail.records.begin(); record != trail.records.end(); ++record) {
      const auto stamped = std::find_if(record, trail.records.end(),
                                        [](const ProbeRecord& each) { return each.ticks != 0; });
      const uint64_t latest = stamped != trail.records.end() ? probes_.time_of(stamped->ticks)
                                                             : dump_.process.dumped_at;
      if (stamped == record) earliest = latest - std::min(latest, kStampDistance);
      times_[{record->access.thread, record->access.sequence}] = between_calls(
          trail.head.thread, record->calls, {std::min(earliest, latest), latest + kStampDistance});
    }
  }

  // The rings' times come from another clock, but a record says exactly which calls it lies
  // between.
  [[nodiscard]] Interval between_calls(ThreadId thread, uint32_t calls_before,
                                       Interval time) const {
    const auto calls = snapshot_.calls().calls_of(thread);
    if (calls.empty()) return time;
    const uint64_t last = calls.back()->sequence;
    const uint64_t sequence =
        last +
        static_cast<uint64_t>(static_cast<int32_t>(calls_before - static_cast<uint32_t>(last)));
    const auto next = std::ranges::lower_bound(calls, sequence, {}, &Call::sequence);
    if (next != calls.end() && (*next)->time.end > 0) {
      time.end = std::min(time.end, (*next)->time.end - 1);
      time.begin = std::min(time.begin, time.end);
    }
    if (next != calls.begin() && next[-1]->time.begin < format::kForever) {
      time.begin = std::max(time.begin, next[-1]->time.begin + 1);
      time.end = std::max(time.begin, time.end);
    }
    return time;
  }

  // What all accesses of a context have in common. Null if the dump lacks its site.
  const LoggedAccess* prototype_of(uint16_t context) {
    const PlanProbes::Site* site = probes_.site_of(context);
    if (site == nullptr) return nullptr;
    const auto [entry, is_new] = prototypes_.try_emplace(context);
    LoggedAccess& access = entry->second;
    if (!is_new) return &access;
    Dump::Hit position;
    position.head.registers.set(format::kRip, site->head.address);
    if (const auto known = probes_.contexts.find(context); known != probes_.contexts.end()) {
      position.head.registers.set(format::kRsp, known->second.head.stack_pointer);
      position.head.registers.set(format::kRbp, known->second.head.frame_pointer);
      position.stack = known->second.stack;
      if (const uint64_t call = known->second.head.lock_site; call != 0)
        access.lock_site = snapshot_.site_at(call - 1);
    }
    const std::vector<x86::Frame> frames = snapshot_.stack_of(position);
    access.op = site->head.op == ProbedOp::kRead   ? Op::kRead
                : site->head.op == ProbedOp::kFree ? Op::kFree
                                                   : Op::kWrite;
    access.instruction = snapshot_.site_at(site->head.address);
    access.site = frames.empty() ? access.instruction : snapshot_.user_site(frames);
    access.stack = snapshot_.sites_at(frames);
    access.size = std::min<uint8_t>(site->head.size, sizeof(uint64_t));
    return &access;
  }

  ThreadId thread_of(uint16_t low_bits) {
    return threads_.try_emplace(low_bits, low_bits).first->second;
  }

  std::optional<LoggedAccess> describe(const std::optional<Accessor>& record) {
    const LoggedAccess* prototype = record ? prototype_of(record->context) : nullptr;
    if (prototype == nullptr) return std::nullopt;
    LoggedAccess access = *prototype;
    access.record = *record;
    access.thread = thread_of(record->thread);
    if (const auto time = times_.find({record->thread, record->sequence}); time != times_.end())
      access.time = time->second;
    return access;
  }

  // The object has the plan's name for its variable, unless a watchpoint has named it already.
  ObjectId object_at(uint64_t address, const PlanProbes::Site& site) {
    Catalog& catalog = snapshot_.catalog();
    const LocationId location = catalog.location({}, site.variable);
    if (!catalog.has_final_name(location)) catalog.name_location(location, site.variable);
    return objects_.field(address, std::max<uint8_t>(site.head.size, 1), location);
  }

  void add_pair(const format::ProbePair& pair) {
    const auto first = describe(pair.first);
    const auto second = describe(pair.second);
    // Two threads may have stored their examples at once.
    if (!first || !second || first->thread == second->thread || pair.address == 0) return;
    const ObjectId object = object_at(pair.address, *probes_.site_of(pair.second.context));
    pair_numbers_[pair.id] = timeline_.probes.pairs.size();
    timeline_.probes.pairs.push_back({*first, *second, pair.address,
                                      timeline_.objects[object].location, pair.count, pair.unlocked,
                                      pair.overlapped, probes_.time_of(pair.first_ticks)});
  }

  void add_step(const ProbeRecord& record, LoggedAccess access, LocationId location) {
    const LastWriter last = last_writer_of(probes_, record);
    any_sequence_ = record.access.sequence;
    LoggedStep& step = timeline_.probes.steps.emplace_back(LoggedStep{
        std::move(access), record.address(), location, record.calls, record.syncs, record.section,
        record.epoch, describe(last.writer), describe(last.next_writer)});
    const WriterEntry& entry = record.found;
    const auto now = probes_.last_writers.find(record.tag);
    const bool is_known_now = now != probes_.last_writers.end();
    if (is_known_now && !now->second.writer.is(entry.writer))
      step.last_writer = describe(now->second.writer);
    if (!entry.describes(record.tag)) return;
    if (entry.writer.has(Accessor::kFrees)) {
      step.freer = describe(entry.writer);
    } else if (entry.freer.context != WriterEntry::kNone) {
      step.freer = describe(Accessor{.thread = entry.freer.thread, .context = entry.freer.context});
    }
    if (step.freer && step.freer->op != Op::kFree) step.freer.reset();
    step.free_epoch = entry.free_epoch;
    // An overlap that this very access has completed is only in the later entry.
    const WriterEntry& telling =
        is_known_now && now->second.writer.is(record.access) && now->second.has_overlapped != 0
            ? now->second
            : entry;
    if (const auto pair = pair_numbers_.find(telling.conflict); pair != pair_numbers_.end()) {
      step.conflict = {pair->second, thread_of(telling.conflict_threads[0]),
                       thread_of(telling.conflict_threads[1]), telling.has_overlapped != 0};
    }
  }

  // A hot variable has thousands of values, so its events share one detail for each context.
  uint32_t detail_of(const LoggedAccess& access, bool is_hot) {
    if (dump_.process.verdict != format::Verdict::kFailed) return kNoDetail;
    const bool has_value =
        !is_hot && access.has(Accessor::kHasValue) && !access.has(Accessor::kUpdates);
    const auto value = has_value ? std::optional(access.record.value) : std::nullopt;
    const auto [entry, is_new] =
        details_.try_emplace({access.record.context, value}, timeline_.details.size());
    if (is_new) timeline_.details.push_back({access.stack, value});
    return entry->second;
  }

  void add_trail(const PlanProbes::Trail& trail) {
    const bool has_failed = trail.head.thread == dump_.process.failing_thread;
    uint64_t& whole_since = whole_since_[trail.head.variable];
    for (const ProbeRecord& record : trail.records) {
      std::optional<LoggedAccess> access = describe(record.access);
      if (!access || record.address() == 0) continue;
      access->thread = trail.head.thread;
      if (record.ticks == 0 || (trail.head.lost > 0 && &record == trail.records.data()))
        whole_since = std::max(whole_since, access->time.end);
      const ObjectId object = object_at(record.address(), *probes_.site_of(record.access.context));
      // The rings have the frees as events.
      if (access->op != Op::kFree && (record.ticks != 0 || has_failed))
        add_event(*access, object, trail.head.lost > 0);
      if (has_failed) add_step(record, std::move(*access), timeline_.objects[object].location);
    }
  }

  void add_event(const LoggedAccess& access, ObjectId object, bool is_hot) {
    events_.emplace_back(Key(access.record.thread, access.record.sequence),
                         PlacedEvent{{.time = access.time,
                                      .object = object,
                                      .site = access.site,
                                      .instruction = access.instruction,
                                      .thread = access.thread,
                                      .op = access.op,
                                      .provenance = Provenance::kProbe,
                                      .detail = detail_of(access, is_hot)},
                                     snapshot_.point_of(access.site)});
  }

  void add_watches() {
    const format::ProbeStatus& status = *probes_.status;
    const bool covers_all = status.least_coverage == format::kFullCoverage && status.unlogged == 0;
    timeline_.probes.is_sampled = status.coverage < format::kFullCoverage;
    timeline_.probes.is_paused = status.coverage == 0;
    timeline_.probes.budget_percent = status.budget_ppm / 1e4;
    // Thread 2 is the first that the program has started. If it is forgotten, so are its accesses.
    const auto second = dump_.threads.find(2);
    const uint64_t start = second != dump_.threads.end() ? second->second.head.started_at : 0;
    for (const auto& [id, site] : probes_.sites) {
      if (site.head.op == ProbedOp::kFree) continue;
      timeline_.probes.was_armed = true;
      const uint64_t whole_since = whole_since_[site.head.variable % format::kMostProbedVariables];
      const uint64_t begin = std::max(site.head.armed_at, whole_since);
      timeline_.watches.push_back(
          {.instruction = snapshot_.site_at(site.head.address),
           .time = {begin, std::max(begin, site.head.dropped_at)},
           .planned = true,
           .sees_all_threads = covers_all && whole_since == 0,
           .from_start = covers_all && begin <= start && !lacks_writer(site.head.variable),
           .cut_short = whole_since != 0,
           .variable = site.head.variable + 1U});
    }
  }

  [[nodiscard]] bool lacks_writer(uint16_t variable) const {
    return std::ranges::any_of(probes_.refused, [&](const PlanProbes::Site& site) {
      const auto point =
          site.head.variable == variable ? snapshot_.point_at(site.head.address) : std::nullopt;
      return point && point->instruction().store() != nullptr;
    });
  }

  void note_limits() const {
    const format::ProbeStatus& status = *probes_.status;
    Limits& limits = snapshot_.limits();
    if (status.least_coverage < format::kFullCoverage)
      limits.reach({LimitKind::kProbeCoverage, status.coverage, format::kFullCoverage});
    if (status.unlogged != 0) limits.reach({LimitKind::kProbeRoom});
    std::map<format::SiteRefusal, std::set<std::string>> refused;
    for (const auto& [site, variable] : probes_.refused) {
      const SiteId id = snapshot_.site_at(site.address);
      refused[site.refusal].insert(id != kNoSite ? snapshot_.catalog().position(id) : variable);
    }
    for (const auto& [refusal, positions] : refused) {
      limits.reach({.kind = LimitKind::kUnprobedSites,
                    .kept = static_cast<uint64_t>(refusal),
                    .subject = fmt::format("{}", fmt::join(positions, ", "))});
    }
  }

  const Snapshot& snapshot_;
  const Dump& dump_;
  const PlanProbes& probes_;
  ObjectTable& objects_;
  Timeline& timeline_;
  std::map<uint16_t, ThreadId> threads_;  // by the low bits of their numbers
  std::map<Key, Interval> times_;
  std::map<uint16_t, LoggedAccess> prototypes_;
  std::map<uint32_t, size_t> pair_numbers_;
  std::map<std::pair<uint16_t, std::optional<uint64_t>>, uint32_t> details_;
  std::map<uint32_t, uint64_t> whole_since_;  // by trail: every later access is an exact event
  std::vector<std::pair<Key, PlacedEvent>> events_;
  uint32_t any_sequence_ = 0;  // of the failing thread. Sequences wrap around
};

}  // namespace

std::vector<PlacedEvent> probed_accesses(const Snapshot& snapshot, ObjectTable& objects,
                                         Timeline& timeline) {
  if (!snapshot.dump().probes.status) return {};
  return ProbeDecoder(snapshot, objects, timeline).run();
}

}  // namespace ptmon::decoder
