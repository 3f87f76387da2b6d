// The pieces of a perf.data, as bytes.
#pragma once

#include <linux/perf_event.h>

#include <string>

#include "decoder/pt/trace.h"

namespace ptmon::decoder::perf {

// A file has two events, in this order.
inline constexpr uint64_t kTraceId = 1;
inline constexpr uint64_t kSampleId = 2;

template <typename... Fields>
std::string packed(const Fields&... fields) {
  std::string bytes;
  (bytes.append(reinterpret_cast<const char*>(&fields), sizeof fields), ...);
  return bytes;
}

std::string record(uint32_t type, const std::string& body, uint16_t misc = 0);

// What ends each of the kernel's records.
std::string origin(uint32_t pid, uint32_t tid, uint64_t time, uint32_t cpu = 0);

perf_event_attr tracing_event(const pt::Processor& processor);
// Its samples have an id, a pc, a pid and tid, a time, an address, a CPU, a weight and a data
// source.
perf_event_attr sampling_event();

std::string pt_info_record(const pt::Trace& trace, bool is_per_cpu, bool is_snapshot);
std::string name_record(uint32_t pid, uint32_t tid, const std::string& name, uint64_t time);
std::string thread_record(uint32_t pid, uint32_t tid, uint64_t time);
std::string mapping_record(uint32_t pid, const pt::Mapping& mapping, uint64_t time);
// `size` bytes of a stream, from `offset` on.
std::string trace_record(const pt::Stream& stream, uint32_t ring, uint64_t offset, uint64_t size);

std::string file_of(const perf_event_attr& tracing, const perf_event_attr& sampling,
                    const std::string& records);

}  // namespace ptmon::decoder::perf
