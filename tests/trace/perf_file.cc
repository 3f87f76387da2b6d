#include "tests/trace/perf_file.h"

#include <linux/perf_event.h>
#include <sys/mman.h>

#include <cstring>

#include "decoder/perf/record_types.h"

namespace ptmon::testing {
namespace {

namespace perf = decoder::perf;

constexpr uint32_t kPmu = 8;
constexpr uint64_t kTraceId = 1;
constexpr uint64_t kSampleId = 2;
constexpr uint64_t kMtc = 1 << 9;
constexpr uint64_t kTsc = 1 << 10;
constexpr uint64_t kNoCompression = 1 << 11;
constexpr uint64_t kPeriodShift = 14;
constexpr uint64_t kOriginFields =
    PERF_SAMPLE_TID | PERF_SAMPLE_TIME | PERF_SAMPLE_CPU | PERF_SAMPLE_IDENTIFIER;

template <typename... Fields>
std::string packed(const Fields&... fields) {
  std::string bytes;
  (bytes.append(reinterpret_cast<const char*>(&fields), sizeof fields), ...);
  return bytes;
}

std::string padded(std::string bytes) {
  bytes.resize((bytes.size() + 7) / 8 * 8);
  return bytes;
}

std::string record(uint32_t type, const std::string& body, uint16_t misc = 0) {
  return packed(perf_event_header{type, misc,
                                  static_cast<uint16_t>(sizeof(perf_event_header) + body.size())}) +
         body;
}

std::string origin(uint32_t pid, uint32_t tid, uint64_t tsc, uint32_t cpu = 0) {
  return packed(pid, tid, kClock.time_of(tsc), uint64_t{cpu}, kTraceId);
}

perf_event_attr event_of(uint32_t type, uint64_t config, uint64_t fields) {
  perf_event_attr event{};
  event.type = type;
  event.size = sizeof event;
  event.config = config;
  event.sample_period = 1;
  event.sample_type = kOriginFields | PERF_SAMPLE_IP | fields;
  event.sample_id_all = event.exclude_kernel = event.exclude_hv = 1;
  event.context_switch = type == kPmu ? 1 : 0;
  return event;
}

std::string pt_info(const decoder::pt::Trace& trace, bool is_per_cpu, bool is_snapshot) {
  constexpr uint64_t kOwnSwitchRecords = 2;
  const std::array<uint64_t, perf::kPtInfoWords> words{kPmu,
                                                       kClock.shift,
                                                       kClock.multiplier,
                                                       kClock.zero,
                                                       1,
                                                       kTsc,
                                                       kNoCompression,
                                                       is_per_cpu ? kOwnSwitchRecords : 0,
                                                       is_snapshot ? 1U : 0U,
                                                       is_per_cpu ? 1U : 0U,
                                                       kMtc,
                                                       0xf << kPeriodShift,
                                                       trace.processor.tsc_per_ctc_numerator,
                                                       trace.processor.tsc_per_ctc_denominator,
                                                       2,
                                                       trace.processor.nominal_ratio,
                                                       0};
  return record(perf::kAuxInfo, packed(uint64_t{perf::kIntelPt}, words));
}

std::string side_band(const SteppedRun& run, const Simulation& simulation, bool is_per_cpu) {
  const uint32_t pid = run.pid;
  const std::string at_start = origin(pid, pid, kFirstTsc);
  std::string records = record(PERF_RECORD_COMM, packed(pid, pid) + padded("branchy") + at_start,
                               PERF_RECORD_MISC_COMM_EXEC);
  for (const decoder::pt::Mapping& mapping : run.mappings) {
    records += record(PERF_RECORD_MMAP2,
                      packed(pid, pid, mapping.address, mapping.size, mapping.file_offset,
                             std::array<uint64_t, 3>{}, PROT_READ | PROT_EXEC, MAP_PRIVATE) +
                          padded(mapping.file + '\0') + at_start,
                      PERF_RECORD_MISC_USER);
  }
  for (const auto& [tid, steps] : run.steps) {
    if (tid != pid)
      records += record(PERF_RECORD_FORK,
                        packed(pid, pid, tid, pid, kClock.time_of(kFirstTsc)) + at_start);
  }
  for (const Slice& slice : is_per_cpu ? simulation.slices : std::vector<Slice>()) {
    records += record(PERF_RECORD_SWITCH, origin(pid, slice.tid, slice.first_tsc, slice.cpu));
    records += record(PERF_RECORD_SWITCH, origin(pid, slice.tid, slice.last_tsc, slice.cpu),
                      PERF_RECORD_MISC_SWITCH_OUT);
  }
  return records;
}

std::string pieces_of(const decoder::pt::Stream& stream, uint32_t ring, const FileShape& shape) {
  std::string records;
  const std::string all(stream.bytes.begin(), stream.bytes.end());
  for (uint64_t offset = 0; offset < all.size();
       offset += std::min(shape.piece_bytes - shape.overlap_bytes, all.size())) {
    if (offset / shape.piece_bytes == shape.lost_piece) continue;
    const std::string piece = padded(all.substr(offset, shape.piece_bytes));
    records += record(perf::kAuxTrace, packed(uint64_t{piece.size()}, offset, stream.last_tsc, ring,
                                              stream.tid, stream.cpu.value_or(UINT32_MAX), 0)) +
               piece;
    if (offset + piece.size() >= all.size() && shape.overlap_bytes > 0) break;
  }
  return records;
}

}  // namespace

std::string perf_file_of(const SteppedRun& run, const Simulation& simulation,
                         const FileShape& shape) {
  const decoder::pt::Trace& trace = simulation.trace;
  const bool is_per_cpu = trace.streams.at(0).cpu.has_value();
  std::string data =
      pt_info(trace, is_per_cpu, shape.overlap_bytes > 0) + side_band(run, simulation, is_per_cpu);
  uint64_t time = kClock.time_of(kFirstTsc);
  for (const MemorySample& sample : shape.samples) {
    // With a call chain of two entries, which a reader must step over.
    data += record(
        PERF_RECORD_SAMPLE,
        packed(kSampleId, sample.instruction, run.pid, run.pid, ++time, sample.address, uint64_t{0},
               std::array<uint64_t, 3>{2, PERF_CONTEXT_USER, sample.instruction}, sample.weight,
               sample.data_source),
        PERF_RECORD_MISC_USER);
  }
  for (uint32_t ring = 0; ring < trace.streams.size(); ++ring)
    data += pieces_of(trace.streams[ring], ring, shape);

  const perf_event_attr tracing =
      event_of(kPmu, kTsc | kMtc | uint64_t{trace.processor.mtc_period} << kPeriodShift, 0);
  const perf_event_attr sampling = event_of(
      PERF_TYPE_RAW, 0x1cd,
      PERF_SAMPLE_ADDR | PERF_SAMPLE_CALLCHAIN | PERF_SAMPLE_WEIGHT | PERF_SAMPLE_DATA_SRC);
  if (shape.is_piped) {
    return packed(perf::kMagic, perf::kPipedHeaderBytes) +
           record(perf::kAttributes, packed(tracing, kTraceId)) +
           record(perf::kAttributes, packed(sampling, kSampleId)) + data;
  }
  constexpr uint64_t kIdBytes = sizeof kTraceId;
  const std::string ids = packed(kTraceId, kSampleId);
  const std::string events = packed(tracing, perf::kFileHeaderBytes, kIdBytes, sampling,
                                    perf::kFileHeaderBytes + kIdBytes, kIdBytes);
  const uint64_t events_at = perf::kFileHeaderBytes + ids.size();
  return packed(perf::kMagic, perf::kFileHeaderBytes, events.size() / 2, events_at, events.size(),
                events_at + events.size(), data.size(), std::array<uint64_t, 6>{}) +
         ids + events + data;
}

}  // namespace ptmon::testing
