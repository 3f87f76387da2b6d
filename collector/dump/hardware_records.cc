#include "collector/dump/hardware_records.h"

#include "collector/dump/status_records.h"
#include "collector/state/sample_log.h"
#include "collector/state/trace_log.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kHelperWaitLimit = 300 * os::kMillisecond;

}  // namespace

void write_trace_records(format::RecordWriter& writer) {
  if (trace_log.locked_bytes == 0) return;
  const ShortLock::Guard guard(trace_log.lock, kHelperWaitLimit);
  if (!guard || !trace_log.is_stopped()) {
    return write_note(writer, format::NoteKind::kPt,
                      "pt is missing from this dump: the helper thread did not stop it in time.");
  }
  writer.write(trace_log.setup(), std::as_bytes(trace_log.clock()));
  for (const format::TracePause& pause : trace_log.pauses()) writer.write(pause);
  if (const ShortLock::Guard creators(trace_log.creators_lock, kHelperWaitLimit); creators) {
    for (const StoredCreator& creator : trace_log.creators())
      writer.write(creator.head, std::span(creator.stack).first(creator.stack_size));
  }
  for (const TracedThread& traced : trace_log.traced()) {
    const auto [older, newer] = traced.ring.contents();
    const format::Trace head{traced.began_at, traced.thread, static_cast<uint8_t>(!older.empty())};
    if (!older.empty()) writer.write(head, older);
    writer.write(head, newer);
  }
}

void write_pmu_records(format::RecordWriter& writer) {
  SampleLog* log = sample_log;
  if (log == nullptr) return;
  const ShortLock::Guard guard(sample_lock, kHelperWaitLimit);
  if (!guard) return;
  log->drain();
  for (uint64_t i = log->samples.oldest(); i < log->samples.count; ++i)
    writer.write(log->samples[i]);
}

}  // namespace ptmon::collector
