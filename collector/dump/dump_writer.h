#pragma once

#include "collector/dump/positions.h"
#include "collector/dump/thread_finder.h"
#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

// What a thread's failure looked like, for a dump that is written after the thread has gone on.
struct PastFailure {
  uint32_t thread = 0;
  format::Registers position;
  uint64_t stack_address = 0;
  std::span<const std::byte> stack;
  std::span<const format::AwaitedRead> reads;
  std::string_view message;
};

struct DumpRequest {
  format::Process ending;  // the verdict and the cause; the writer adds the rest
  // Of the calling thread if it is the host's, else of the failing one.
  format::Registers own_position;
  bool is_dying = false;  // so every thread is stopped, and stays so
  Means means = {};
  const format::Recovery* recovery = nullptr;
  std::string_view recovery_reason = {};
  const PastFailure* past = nullptr;
};

// Writes a dump, and returns 0 or an error number. `path` gets the file, or on failure the folder.
// Signal-safe: it uses system calls and static buffers, and waits for nothing without limit.
int write_dump(const DumpRequest& request, os::Path* path = nullptr);

void reset_dump_writer_after_fork();

}  // namespace ptmon::collector
