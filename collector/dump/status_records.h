// The records of the process and of the perf sources, for a dump and for `ptmon status`, and the
// counters and notes that go into them. The functions that write records are signal-safe.
#pragma once

#include <atomic>
#include <string_view>

#include "common/format/dump.h"
#include "common/format/record_writer.h"
#include "common/os/source_check.h"
#include "common/os/text.h"

namespace ptmon::collector {

struct RunCounters {
  std::atomic<uint64_t> monitor_cpu = 0;
  std::atomic<uint32_t> dumps = 0;
  // A failure counts as recovered once its retry has been settled; see rollback/retry.h.
  std::atomic<uint32_t> recovered = 0;
  std::atomic<uint32_t> recovering = 0;
  std::atomic<uint32_t> unrecovered = 0;
};
extern constinit RunCounters run_counters;

// What the parts say about their set-up. The child of a fork inherits it.
struct StatusNotes {
  os::Message source, plan, pt, pmu, probes, recovery;
  std::atomic<uint32_t> hit_cost = 0;
  std::atomic<uint32_t> planned_locations = 0;
};
inline constinit StatusNotes status_notes;

// Completes `ending` with the process's identity and the time, and writes it with the cost and the
// notes.
void write_process_records(format::RecordWriter& writer, format::Process ending);

// Drains the kernel's rings first.
void write_watch_records(format::RecordWriter& writer, bool with_hits);

void write_note(format::RecordWriter& writer, format::NoteKind kind, std::string_view text);

// Call it after trace_log.stop. Traces that have not stopped would be torn, and are left out.
void write_trace_records(format::RecordWriter& writer);

void write_pmu_records(format::RecordWriter& writer);

// For `ptmon status` and the dump. An operator who has asked for the source by name is told, once.
void note_problem(format::Source source, std::string_view state, const os::SourceCheck& check);

}  // namespace ptmon::collector
