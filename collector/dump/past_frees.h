// Puts the threads' tables of frees (state/free_table.h) into a failed dump. Signal-safe.
#pragma once

#include "common/format/record_writer.h"

namespace ptmon::collector {

// Copies the tables of the busy threads. Call it at a failure whose dump may be delayed, since the
// other threads go on meanwhile and soon replace the frees that led to it. It replaces the previous
// copies, and never waits.
void preserve_past_frees();

// Writes those copies, and what the tables hold now. It is for one dump at a time. If there are too
// many frees, each thread keeps its latest, and those since `recent_since` are preferred.
void write_past_frees(format::RecordWriter& writer, uint64_t recent_since);

}  // namespace ptmon::collector
