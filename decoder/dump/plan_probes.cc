#include "decoder/dump/plan_probes.h"

#include <algorithm>
#include <cstring>

namespace ptmon::decoder {

void PlanProbes::add(const format::Record& record) {
  using format::RecordType;
  if (record.type == RecordType::kProbeStatus) status = record.head<format::ProbeStatus>();
  if (record.type == RecordType::kProbePair) pairs.push_back(record.head<format::ProbePair>());
  if (record.type == RecordType::kProbeSite) {
    const Site site{record.head<format::ProbeSite>(), std::string(record.text())};
    (site.head.refusal == format::SiteRefusal::kNone ? sites[site.head.id]
                                                     : refused.emplace_back()) = site;
  }
  if (record.type == RecordType::kProbeContext) {
    const auto head = record.head<format::ProbeContext>();
    contexts[head.id] = {head, {record.body.begin(), record.body.end()}};
  }
  for (format::Bytes rest = record.body;
       record.type == RecordType::kLastWriters && rest.size() >= sizeof(format::WriterEntry);
       rest = rest.subspan(sizeof(format::WriterEntry))) {
    format::WriterEntry entry;
    std::memcpy(static_cast<void*>(&entry), rest.data(), sizeof entry);
    if (entry.describes(entry.tag)) last_writers[entry.tag] = entry;
  }
  const size_t count = record.body.size() / sizeof(format::ProbeRecord);
  if (record.type == RecordType::kProbeTrail && count > 0) {
    trails.push_back({record.head<format::ProbeTrail>(), std::vector<format::ProbeRecord>(count)});
    std::memcpy(static_cast<void*>(trails.back().records.data()), record.body.data(),
                count * sizeof(format::ProbeRecord));
  }
}

const PlanProbes::Site* PlanProbes::site_of(uint16_t context) const {
  const auto known = contexts.find(context);
  const auto site = sites.find(known != contexts.end() ? known->second.head.site : context);
  return site != sites.end() ? &site->second : nullptr;
}

uint64_t PlanProbes::time_of(uint64_t ticks) const {
  if (!status || status->last.ticks <= status->first.ticks ||
      status->last.time < status->first.time)
    return 0;
  const auto [first, last] = std::pair(status->first, status->last);
  // Other threads may run on for a moment after the last reading.
  const auto since = static_cast<long double>(std::max(ticks, first.ticks) - first.ticks);
  const long double share =
      std::min(since / static_cast<long double>(last.ticks - first.ticks), 2.0L);
  const long double time = static_cast<long double>(first.time) +
                           share * static_cast<long double>(last.time - first.time);
  return static_cast<uint64_t>(std::min(time, static_cast<long double>(INT64_MAX)));
}

}  // namespace ptmon::decoder
