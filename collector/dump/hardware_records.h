// Intel PT and PMU samples, for a dump. Signal-safe.
#pragma once

#include "common/format/record_writer.h"

namespace ptmon::collector {

// After trace_log.stop. It writes nothing if the traces have not stopped, since they would be torn.
void write_trace_records(format::RecordWriter& writer);

void write_pmu_records(format::RecordWriter& writer);

}  // namespace ptmon::collector
