#include "tests/support/pt/perf_file.h"

#include "decoder/perf/encoding.h"
#include "decoder/perf/record_types.h"

namespace ptmon::testing {
namespace {

namespace perf = decoder::perf;
using perf::packed;
using perf::record;

std::string side_band(const SteppedRun& run, const Simulation& simulation, bool is_per_cpu) {
  const uint32_t pid = run.pid;
  const uint64_t start = kClock.time_of(kFirstTsc);
  std::string records = perf::name_record(pid, pid, "branchy", start);
  for (const decoder::pt::Mapping& mapping : run.mappings)
    records += perf::mapping_record(pid, mapping, start);
  for (const auto& [tid, steps] : run.steps) {
    if (tid != pid) records += perf::thread_record(pid, tid, start);
  }
  for (const Slice& slice : is_per_cpu ? simulation.slices : std::vector<Slice>()) {
    const auto at = [&](uint64_t tsc) {
      return perf::origin(pid, slice.tid, kClock.time_of(tsc), slice.cpu);
    };
    records += record(PERF_RECORD_SWITCH, at(slice.first_tsc));
    records += record(PERF_RECORD_SWITCH, at(slice.last_tsc), PERF_RECORD_MISC_SWITCH_OUT);
  }
  return records;
}

std::string pieces_of(const decoder::pt::Stream& stream, uint32_t ring, const FileShape& shape) {
  std::string records;
  const std::vector<uint8_t>& all = stream.bytes;
  for (uint64_t offset = 0; offset < all.size();
       offset += std::min(shape.piece_bytes - shape.overlap_bytes, all.size())) {
    if (offset / shape.piece_bytes == shape.lost_piece) continue;
    records += perf::trace_record(stream, ring, offset, shape.piece_bytes);
    if (shape.overlap_bytes > 0 && offset + shape.piece_bytes >= all.size()) break;
  }
  return records;
}

}  // namespace

std::string perf_file_of(const SteppedRun& run, const Simulation& simulation,
                         const FileShape& shape) {
  const decoder::pt::Trace& trace = simulation.trace;
  const bool is_per_cpu = trace.streams.at(0).cpu.has_value();
  std::string data = perf::pt_info_record(trace, is_per_cpu, shape.overlap_bytes > 0) +
                     side_band(run, simulation, is_per_cpu);
  uint64_t time = kClock.time_of(kFirstTsc);
  for (const MemorySample& sample : shape.samples) {
    // With a call chain of two entries, which a reader must step over.
    data += record(
        PERF_RECORD_SAMPLE,
        packed(perf::kSampleId, sample.instruction, run.pid, run.pid, ++time, sample.address,
               uint64_t{0}, std::array<uint64_t, 3>{2, PERF_CONTEXT_USER, sample.instruction},
               sample.weight, sample.data_source),
        PERF_RECORD_MISC_USER);
  }
  for (uint32_t ring = 0; ring < trace.streams.size(); ++ring)
    data += pieces_of(trace.streams[ring], ring, shape);

  perf_event_attr tracing = perf::tracing_event(trace.processor);
  tracing.context_switch = 1;
  perf_event_attr sampling = perf::sampling_event();
  sampling.sample_type |= PERF_SAMPLE_CALLCHAIN;
  if (!shape.is_piped) return perf::file_of(tracing, sampling, data);
  return packed(perf::kMagic, perf::kPipedHeaderBytes) +
         record(perf::kAttributes, packed(tracing, perf::kTraceId)) +
         record(perf::kAttributes, packed(sampling, perf::kSampleId)) + data;
}

}  // namespace ptmon::testing
