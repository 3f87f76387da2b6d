#pragma once

#include "collector/dump/positions.h"
#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

struct DumpRequest {
  format::Process ending;          // the verdict and the cause; the writer adds the rest
  format::Registers own_position;  // of the calling thread, if it is the host's
  Stop stop = Stop::kNobody;       // with kEveryThread they stay stopped, for the core file
  SamplePosition sample = nullptr;
};

// Writes a dump, and returns 0 or an error number. `path` gets the file, or on failure the folder.
// Signal-safe: it uses system calls and static buffers, and waits for nothing without limit.
int write_dump(const DumpRequest& request, os::Path* path = nullptr);

void reset_dump_writer_after_fork();

}  // namespace ptmon::collector
