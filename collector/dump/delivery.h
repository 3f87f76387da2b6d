#pragma once

#include "collector/dump/dump_writer.h"

namespace ptmon::collector {

// Like write_dump. But for a failure, a thread that lacks the descriptors, or whose seccomp filter
// forbids a dump, has the helper write it. Both are signal-safe.
int write_dump_with_help(const DumpRequest& request, os::Path& path);

// The same for a dump that no other will replace. If a failure's is lost, or is not where PTMON_DIR
// says, a line on standard error tells that.
int deliver_dump(const DumpRequest& request, os::Path& path);

}  // namespace ptmon::collector
