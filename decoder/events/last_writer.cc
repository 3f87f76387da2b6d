#include "decoder/events/last_writer.h"

#include <algorithm>

namespace ptmon::decoder {
namespace {

using format::Accessor;

// Whether the write can have left what the read saw, as far as so many bytes of both are known.
bool can_have_left(const PlanProbes& probes, const Accessor& write, const Accessor& read,
                   unsigned known_bytes = sizeof(uint64_t)) {
  if (!write.has(Accessor::kHasValue) || write.has(Accessor::kUpdates)) return true;
  for (const Accessor* access : {&write, &read}) {
    const PlanProbes::Site* site = probes.site_of(access->context);
    known_bytes = std::min<unsigned>(known_bytes, site != nullptr ? site->head.size : 0);
  }
  return known_bytes == 0 || (write.value ^ read.value) << (64 - 8 * known_bytes) == 0;
}

// The write that the entry's own write replaced. Its thread's trail has all of it, if it is there.
std::optional<Accessor> write_before(const PlanProbes& probes, const format::ProbeRecord& read) {
  for (const PlanProbes::Trail& trail : probes.trails) {
    for (const format::ProbeRecord& record : trail.records) {
      if (record.tag != read.tag || !record.access.is(read.found.writer)) continue;
      const bool fits = record.found.describes(record.tag) &&
                        can_have_left(probes, record.found.writer, read.access);
      return fits ? std::optional(record.found.writer) : std::nullopt;
    }
  }
  const format::WriterEntry& entry = read.found;
  const Accessor earlier{.value = entry.previous_value,
                         .thread = entry.previous.thread,
                         .context = entry.previous.context,
                         .flags = entry.previous_flags};
  const bool fits = earlier.context != format::WriterEntry::kNone &&
                    can_have_left(probes, earlier, read.access, sizeof entry.previous_value);
  return fits ? std::optional(earlier) : std::nullopt;
}

}  // namespace

LastWriter last_writer_of(const PlanProbes& probes, const format::ProbeRecord& record) {
  if (!record.found.describes(record.tag)) return {};
  const Accessor& own = record.access;
  const Accessor& latest = record.found.writer;
  const bool has_read =
      own.has(Accessor::kHasValue) && (own.has(Accessor::kReads) || own.has(Accessor::kUpdates));
  if (!has_read || can_have_left(probes, latest, own)) return {latest, std::nullopt};
  // A store is entered just before it is made. If the write before it does not fit either, an
  // instruction without a probe has stored the value, as calloc does.
  const auto earlier = latest.thread != own.thread ? write_before(probes, record) : std::nullopt;
  const bool is_checked =
      earlier && earlier->has(Accessor::kHasValue) && !earlier->has(Accessor::kUpdates);
  return is_checked ? LastWriter{earlier, latest} : LastWriter();
}

}  // namespace ptmon::decoder
