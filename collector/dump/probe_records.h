// The records of the probes, for a dump and for `ptmon status`. Signal-safe, for one dump at a
// time.
#pragma once

#include "common/format/record_writer.h"

namespace ptmon::collector {

// What is armed, and what it has cost.
void write_probe_status(format::RecordWriter& writer);

// The status, and all that has been recorded.
void write_probe_records(format::RecordWriter& writer, uint32_t failing_thread);

}  // namespace ptmon::collector
