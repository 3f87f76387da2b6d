#pragma once

#include "collector/dump/memory_capture.h"
#include "collector/loader/modules.h"

namespace ptmon::collector {

// Writes a record for each module that is or was loaded. Signal-safe.
void write_module_records(format::RecordWriter& writer, ModuleWalker& modules);

// Captures the vDSO, and keeps pointers into code from being followed. `with_data` adds the
// writable segments of all modules but the runtime. Their variables (.data and .bss) and their
// relocated constants (RELRO, with the vtables and the GOT) have separate budgets, so that neither
// can crowd out the other. Signal-safe.
void capture_module_memory(format::RecordWriter& writer, ModuleWalker& modules,
                           MemoryCapture& memory, bool with_data);

}  // namespace ptmon::collector
