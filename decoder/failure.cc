#include "decoder/failure.h"

#include <algorithm>

#include "decoder/events/call_events.h"
#include "decoder/probe_log/probe_log.h"
#include "decoder/snapshot/hits.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::decoder {
namespace {

// The first write by another thread, before the failing one was resumed for the last time.
std::optional<LateWrite> first_write_to(const Snapshot& snapshot, const format::AwaitedRead& read,
                                        const Failure& failure, uint64_t resumed_at) {
  std::optional<LateWrite> first;
  for (const auto& [hit, watch] : snapshot.dump().late_hits) {
    if (hit.head.thread == failure.thread || hit.head.first_time > resumed_at ||
        (first && first->time <= hit.head.first_time)) {
      continue;
    }
    const auto access = explain_hit(snapshot, hit, watch);
    if (!access || !access->writes ||
        !x86::Range{access->address, access->address + access->size}.overlaps(
            {read.address, read.address + read.size})) {
      continue;
    }
    const Located located =
        locate(snapshot, {.address = read.address, .size = read.size, .user = access->point});
    first = LateWrite{.read = snapshot.site_at(read.instruction),
                      .write = snapshot.user_site(access->frames),
                      .location = located.id,
                      .thread = hit.head.thread,
                      .time = hit.head.first_time,
                      .write_stack = snapshot.sites_at(access->frames)};
  }
  return first;
}

// What recovery made of a failure, with the writes that came while its thread waited.
std::optional<Recovery> describe_recovery(const Snapshot& snapshot, const Failure& failure) {
  const Dump& dump = snapshot.dump();
  if (!dump.recovery) return std::nullopt;
  const auto site_at = [&](uint64_t address) {
    return address != 0 ? snapshot.site_at(address) : kNoSite;
  };
  Recovery recovery{.record = *dump.recovery,
                    .reason = dump.recovery_reason,
                    .point = site_at(dump.recovery->point),
                    .culprit = site_at(dump.recovery->culprit),
                    .late_writes = {}};
  // A hit gets its timestamp a little after its write, which the waiting thread may have seen
  // already.
  constexpr uint64_t kTimestampDelay = 1'000'000;
  const uint64_t resumed_at = dump.process.signalled_at + dump.recovery->waited + kTimestampDelay;
  for (const format::AwaitedRead& read : dump.awaited_reads) {
    if (const auto write = first_write_to(snapshot, read, failure, resumed_at))
      recovery.late_writes.push_back(*write);
  }
  return recovery;
}

// Whether any of the runtime's innermost frames is in the allocator. The program may have called a
// routine such as std::string::append, which is all that last_import shows.
bool is_allocating(const Snapshot& snapshot, std::span<const x86::Frame> frames) {
  for (const x86::Frame& frame : frames) {
    const auto module = snapshot.module_at(frame.site());
    if (!module || !module->is_runtime) break;
    // strdup also reads its argument.
    const std::string_view routine = snapshot.routine_name_at(frame.site());
    if (x86::effect_of(routine) == x86::CallEffect::kAllocates && !routine.ends_with("dup") &&
        routine != "realloc")
      return true;
  }
  return false;
}

void note_limits_of_dump(const Snapshot& snapshot, const Failure& failure) {
  const Dump& dump = snapshot.dump();
  Limits& limits = snapshot.limits();
  for (const format::Limit& limit : dump.limits) {
    const Dump::Module* module = snapshot.record_at(limit.module);
    limits.reach({LimitKind::kCapture, limit.kept, limit.wanted,
                  module != nullptr ? module->path : "", limit.kind});
  }
  const uint64_t whole_since = snapshot.calls().whole_since();
  if (whole_since != 0 && !dump.hunt)
    limits.reach({LimitKind::kRing, earlier_by(dump.process.dumped_at, whole_since)});
  for (const Dump::Module& module : dump.modules) {
    const bool is_involved =
        module.head.role == format::ModuleRole::kExecutable ||
        std::ranges::any_of(failure.stack, [&](SiteId site) {
          return snapshot.catalog().site(site).build_id == module.head.build_id;
        });
    if (!is_involved || module.head.unloaded_at != 0 ||
        module.head.role > format::ModuleRole::kExecutable)
      continue;
    const auto placement = snapshot.module_at(module.head.begin);
    if (!placement) {
      limits.reach({LimitKind::kMissingBinary, 0, 0, module.path});
    } else if (!placement->is_runtime &&
               snapshot.binary_at(module.head.begin)->debug_info() == nullptr) {
      limits.reach({LimitKind::kNoDebugInfo, 0, 0, module.path});
    }
  }
}

}  // namespace

Failure outline_failure(Snapshot& snapshot, ObjectTable& objects) {
  const Symptom symptom = find_symptom(snapshot);
  Failure failure{.symptom = symptom.name,
                  .detail = symptom.detail,
                  .thread = symptom.thread,
                  .site = snapshot.user_site(symptom.frames),
                  .routine = symbols::readable_name(last_import(snapshot, symptom.frames)),
                  .stack = snapshot.sites_at(symptom.frames),
                  .is_inside_free = last_call(snapshot, symptom.frames) == x86::CallEffect::kFrees,
                  .is_inside_allocation = !symptom.is_hang && !symptom.is_exception &&
                                          is_allocating(snapshot, symptom.frames),
                  .is_hang = symptom.is_hang,
                  .cycle = {}};
  // When main has returned there is no place to point at.
  if (failure.routine == "__libc_start_main") {
    failure.site = kNoSite;
    failure.routine = "exit";
  }
  for (const ThreadId member : snapshot.dump().cycle) {
    if (const auto wait = wait_of(snapshot, objects, member)) failure.cycle.push_back(*wait);
  }
  if (failure.cycle.size() != snapshot.dump().cycle.size()) failure.cycle.clear();
  failure.recovery = describe_recovery(snapshot, failure);
  return failure;
}

Failure describe_failure(Snapshot& snapshot, ObjectTable& objects) {
  Failure failure = outline_failure(snapshot, objects);
  failure.wait = wait_of(snapshot, objects, failure.thread);
  if (const auto& records = snapshot.dump().hunt) probe_log::add_proof(snapshot, *records, failure);
  note_limits_of_dump(snapshot, failure);
  return failure;
}

}  // namespace ptmon::decoder
