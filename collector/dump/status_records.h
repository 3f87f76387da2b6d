// The records that a dump and `ptmon status` share. Signal-safe.
#pragma once

#include <string_view>

#include "common/format/dump.h"
#include "common/format/record_writer.h"

namespace ptmon::collector {

// Completes `ending` with the process's identity and the time, and writes it with the cost and the
// notes.
void write_process_records(format::RecordWriter& writer, format::Process ending);

// Drains the kernel's rings first.
void write_watch_records(format::RecordWriter& writer, bool with_hits);

void write_note(format::RecordWriter& writer, format::NoteKind kind, std::string_view text);

}  // namespace ptmon::collector
