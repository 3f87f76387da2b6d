// Writes a dump, in the format of common/format/dump.h. The records go in order of importance, so
// that the start of a damaged file is of use: the ending and the modules, the failing thread, the
// other threads, the perf logs, and last the heap pages that pointers lead to. Each kind has a size
// budget, and a Limit record says what was left out. The file gets its name only once it is whole.
//
// It runs in a signal handler of the failing thread, at exit, or on the helper, for one dump at a
// time. So it uses only system calls and static buffers, reads the host's memory through the
// kernel, and waits for nothing without limit. Other threads stop only if the process is dying.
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
  // The registers of the calling thread if it is the host's, and otherwise of the failing thread.
  format::Registers own_position;
  bool is_dying = false;  // so every thread is stopped, and stays so
  CaptureMethods methods = {};
  const format::Recovery* recovery = nullptr;
  std::string_view recovery_reason = {};
  const PastFailure* past = nullptr;
};

// The thread numbers of the lock cycle that dumps are to show. The helper writes both.
inline constinit std::array<uint32_t, 4096> cycle_members{};
extern constinit std::atomic<uint32_t> cycle_length;

// Returns 0 or an error number. `path` gets the file, or on failure the folder.
int write_dump(const DumpRequest& request, os::Path& path);

// Like write_dump. But for a failure, a thread that lacks the descriptors, or whose seccomp filter
// forbids a dump, has the helper write it. Both are signal-safe.
int write_dump_with_help(const DumpRequest& request, os::Path& path);

// The same for a dump that no other will replace. If a failure's is lost, or is not where PTMON_DIR
// says, a line on standard error tells that.
int deliver_dump(const DumpRequest& request, os::Path& path);

}  // namespace ptmon::collector
