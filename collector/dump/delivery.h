#pragma once

#include "collector/dump/dump_writer.h"

namespace ptmon::collector {

// Writes the dump of a failure or of the process's end. A thread that lacks the descriptors, or
// whose seccomp filter forbids it, has the helper write it. If a failure's dump is lost, or is not
// where PTMON_DIR says, a line on standard error tells that. Signal-safe.
int deliver_dump(const DumpRequest& request, os::Path& path);

}  // namespace ptmon::collector
