#include "decoder/perf/encoding.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>

#include "decoder/perf/record_types.h"

namespace ptmon::decoder::perf {
namespace {

// The file itself says which type and which bits stand for what.
constexpr uint32_t kPmu = 8;
constexpr uint64_t kCyc = 1 << 1;
constexpr uint64_t kMtc = 1 << 9;
constexpr uint64_t kTsc = 1 << 10;
constexpr uint64_t kNoCompression = 1 << 11;
constexpr uint64_t kPeriodShift = 14;

std::string padded(std::string bytes) {
  bytes.resize((bytes.size() + 7) / 8 * 8);
  return bytes;
}

perf_event_attr event_of(uint32_t type, uint64_t config, uint64_t fields) {
  perf_event_attr event{};
  event.type = type;
  event.size = sizeof event;
  event.config = config;
  event.sample_period = 1;
  // `perf script -F addr` wants an address of every event.
  event.sample_type = PERF_SAMPLE_IDENTIFIER | PERF_SAMPLE_IP | PERF_SAMPLE_ADDR | PERF_SAMPLE_TID |
                      PERF_SAMPLE_TIME | PERF_SAMPLE_CPU | fields;
  event.sample_id_all = event.exclude_kernel = event.exclude_hv = 1;
  return event;
}

}  // namespace

std::string record(uint32_t type, const std::string& body, uint16_t misc) {
  return packed(perf_event_header{type, misc,
                                  static_cast<uint16_t>(sizeof(perf_event_header) + body.size())}) +
         body;
}

std::string origin(uint32_t pid, uint32_t tid, uint64_t time, uint32_t cpu) {
  return packed(pid, tid, time, uint64_t{cpu}, kTraceId);
}

perf_event_attr tracing_event(const pt::Processor& processor) {
  return event_of(kPmu,
                  kTsc | (processor.has_mtc != 0 ? kMtc : 0) | (processor.has_cyc != 0 ? kCyc : 0) |
                      uint64_t{processor.mtc_period} << kPeriodShift,
                  0);
}

perf_event_attr sampling_event() {
  return event_of(PERF_TYPE_RAW, 0, PERF_SAMPLE_WEIGHT | PERF_SAMPLE_DATA_SRC);
}

std::string pt_info_record(const pt::Trace& trace, bool is_per_cpu, bool is_snapshot) {
  constexpr uint64_t kOwnSwitchRecords = 2;
  std::array<uint64_t, kPtInfoWords> words{};
  words[kPmuType] = kPmu;
  words[kTimeShift] = trace.clock.shift;
  words[kTimeMultiplier] = trace.clock.multiplier;
  words[kTimeZero] = trace.clock.zero;
  words[kHasTimeZero] = trace.clock.multiplier != 0 ? 1 : 0;
  words[kTscBit] = kTsc;
  words[kNoReturnCompressionBit] = kNoCompression;
  words[kSwitchEvents] = is_per_cpu ? kOwnSwitchRecords : 0;
  words[kIsSnapshot] = is_snapshot ? 1 : 0;
  words[kIsPerCpu] = is_per_cpu ? 1 : 0;
  words[kMtcBit] = kMtc;
  words[kMtcPeriodBits] = 0xf << kPeriodShift;
  words[kTscPerCtcNumerator] = trace.processor.tsc_per_ctc_numerator;
  words[kTscPerCtcDenominator] = trace.processor.tsc_per_ctc_denominator;
  words[kCycBit] = kCyc;
  words[kNominalRatio] = trace.processor.nominal_ratio;
  return record(kAuxInfo, packed(uint64_t{kIntelPt}, words));
}

std::string name_record(uint32_t pid, uint32_t tid, const std::string& name, uint64_t time) {
  constexpr size_t kLongestName = 15;
  return record(PERF_RECORD_COMM, packed(pid, tid) + padded(name.substr(0, kLongestName) + '\0') +
                                      origin(pid, tid, time));
}

std::string thread_record(uint32_t pid, uint32_t tid, uint64_t time) {
  return record(PERF_RECORD_FORK, packed(pid, pid, tid, pid, time) + origin(pid, pid, time));
}

std::string mapping_record(uint32_t pid, const pt::Mapping& mapping, uint64_t time) {
  // The field has the id's size, three spare bytes, and the id. An id of another size may be our
  // own fingerprint of a file without one, which perf would not match.
  constexpr uint8_t kUsualIdBytes = 20;
  const bool has_id = mapping.build_id.size == kUsualIdBytes;
  std::array<uint8_t, 4 + kUsualIdBytes> identity{};
  if (has_id)
    std::copy_n(mapping.build_id.bytes.begin(), identity[0] = kUsualIdBytes, &identity[4]);
  return record(PERF_RECORD_MMAP2,
                packed(pid, pid, mapping.address, mapping.size, mapping.file_offset, identity,
                       PROT_READ | PROT_EXEC, MAP_PRIVATE) +
                    padded(mapping.file + '\0') + origin(pid, pid, time),
                PERF_RECORD_MISC_USER | (has_id ? PERF_RECORD_MISC_MMAP_BUILD_ID : 0));
}

std::string trace_record(const pt::Stream& stream, uint32_t ring, uint64_t offset, uint64_t size) {
  const auto bytes =
      std::span(stream.bytes).subspan(offset, std::min(size, stream.bytes.size() - offset));
  const std::string piece = padded({bytes.begin(), bytes.end()});
  // perf crashes on a reference of 0.
  return record(kAuxTrace,
                packed(uint64_t{piece.size()}, offset, std::max<uint64_t>(stream.last_tsc, 1), ring,
                       stream.tid, stream.cpu.value_or(UINT32_MAX), 0)) +
         piece;
}

std::string file_of(const perf_event_attr& tracing, const perf_event_attr& sampling,
                    const std::string& records) {
  constexpr uint64_t kIdBytes = sizeof kTraceId;
  const std::string ids = packed(kTraceId, kSampleId);
  const std::string events =
      packed(tracing, kFileHeaderBytes, kIdBytes, sampling, kFileHeaderBytes + kIdBytes, kIdBytes);
  const uint64_t events_at = kFileHeaderBytes + ids.size();
  return packed(kMagic, kFileHeaderBytes, events.size() / 2, events_at, events.size(),
                events_at + events.size(), records.size(), std::array<uint64_t, 6>{}) +
         ids + events + records;
}

}  // namespace ptmon::decoder::perf
