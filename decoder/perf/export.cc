#include "decoder/perf/export.h"

#include <fmt/core.h>

#include "common/error.h"
#include "common/os/text.h"
#include "decoder/perf/encoding.h"
#include "decoder/pt/dump_trace.h"

namespace ptmon::decoder::perf {
namespace {

std::string sample_record(const format::PmuSample& sample, uint32_t pid, uint32_t tid) {
  perf_mem_data_src source{};
  source.mem_op = PERF_MEM_OP_NA;
  if (sample.op == format::SampledOp::kLoad) source.mem_op = PERF_MEM_OP_LOAD;
  if (sample.op == format::SampledOp::kStore) source.mem_op = PERF_MEM_OP_STORE;
  source.mem_snoop = sample.is_contended != 0 ? PERF_MEM_SNOOP_HITM : PERF_MEM_SNOOP_NA;
  return record(PERF_RECORD_SAMPLE,
                packed(kSampleId, sample.instruction, pid, tid, sample.time, sample.address,
                       uint64_t{0}, sample.weight, source.val),
                PERF_RECORD_MISC_USER);
}

// perf handles records in order of time, and a thread takes over the name that its parent has then.
std::string thread_records(const Dump& dump) {
  const uint32_t pid = dump.process.pid;
  const uint64_t time = dump.process.started_at;
  std::string records = name_record(pid, pid, std::string(os::file_name(dump.program)), time);
  for (const auto& [number, thread] : dump.threads) {
    if (thread.head.tid == pid) continue;
    records += thread_record(pid, thread.head.tid, time);
    if (!thread.name.empty()) records += name_record(pid, thread.head.tid, thread.name, time);
  }
  return records;
}

}  // namespace

Export export_dump(Snapshot& snapshot, const std::string& vdso_path) {
  const Dump& dump = snapshot.dump();
  const DumpTrace joined(snapshot);
  const pt::Trace& trace = joined.raw();
  if (trace.streams.empty() && dump.pmu_samples.empty()) {
    const std::string why = dump.note(format::NoteKind::kPt);
    throw Error(fmt::format(
        "{}: it holds no Intel PT and no PMU samples. {}", dump.path,
        why.empty() ? "`ptmon doctor` shows whether the machine that wrote it has them" : why));
  }
  Export result{"", std::string(joined.vdso())};
  std::string records = trace.streams.empty() ? "" : pt_info_record(trace, false, false);
  records += thread_records(dump);
  for (pt::Mapping mapping : trace.programs.begin()->second[0].mappings) {
    if (mapping.file.empty()) continue;
    mapping.file = mapping.file == joined.vdso_file()
                       ? vdso_path
                       : std::filesystem::absolute(mapping.file).string();
    records +=
        mapping_record(dump.process.pid, mapping, std::max(mapping.time, dump.process.started_at));
  }
  for (const format::PmuSample& sample : dump.pmu_samples) {
    if (const auto thread = dump.threads.find(sample.thread); thread != dump.threads.end())
      records += sample_record(sample, dump.process.pid, thread->second.head.tid);
  }
  for (uint32_t ring = 0; ring < trace.streams.size(); ++ring)
    records += trace_record(trace.streams[ring], ring, 0, UINT64_MAX);
  result.recording = file_of(tracing_event(trace.processor), sampling_event(), records);
  return result;
}

}  // namespace ptmon::decoder::perf
