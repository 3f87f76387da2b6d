// The modules that dlclose has unloaded. Older events can still point into them, and another module
// may take their addresses.
//
// A module can be identified only while it is loaded, and nothing tells beforehand which ones a
// dlclose will unload. So each is identified once, at the first dlclose after it was loaded. From
// then on it costs each dlclose one call of _dl_find_object, which takes no lock and makes no
// system call.
#pragma once

#include "common/format/record_writer.h"

namespace ptmon::collector {

// Before dlclose.
void remember_unloadable_modules();
// After dlclose, since a module's destructors run inside it.
void note_unloading_done();

// Writes the latest of the unloaded modules, with those that a dlclose is unloading now, and a
// Limit if earlier ones are lost. Signal-safe.
void write_unloaded_modules(format::RecordWriter& writer);

void reset_module_history_after_fork();

}  // namespace ptmon::collector
