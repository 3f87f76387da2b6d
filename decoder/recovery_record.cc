#include "decoder/recovery_record.h"

#include <algorithm>

#include "decoder/snapshot/hits.h"
#include "decoder/snapshot/locations.h"

namespace ptmon::decoder {
namespace {

// The first by another thread, before the last resumption.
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

}  // namespace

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
  // A hit is stamped a little after its write, which the waiting thread may have seen already.
  constexpr uint64_t kStampDelay = 1'000'000;
  const uint64_t resumed_at = dump.process.signalled_at + dump.recovery->waited + kStampDelay;
  for (const format::AwaitedRead& read : dump.awaited_reads) {
    if (const auto write = first_write_to(snapshot, read, failure, resumed_at)) {
      recovery.late_writes.push_back(*write);
    }
  }
  return recovery;
}

}  // namespace ptmon::decoder
