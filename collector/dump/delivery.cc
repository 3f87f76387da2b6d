#include "collector/dump/delivery.h"

#include <fcntl.h>

#include <cerrno>

#include "collector/dump/jail_file.h"
#include "collector/sandbox/parts.h"
#include "collector/state/announce.h"
#include "collector/state/helper_call.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

// The folder, the file and a pipe to read memory through.
constexpr int kDescriptorsForADump = 4;

bool has_failed(const DumpRequest& request) {
  return request.ending.verdict == format::Verdict::kFailed;
}

bool has_spare_descriptors(int count) {
  if (count == 0) return true;
  const os::Descriptor spare(os::sys(SYS_openat, AT_FDCWD, "/", O_PATH | O_CLOEXEC));
  return spare.error() != EMFILE && has_spare_descriptors(count - 1);
}

bool needs_help() {
  return !sandbox::can_run(sandbox::Part::kDumps) || !has_spare_descriptors(kDescriptorsForADump) ||
         (jail_file.is_reserved() && jail_file.descriptor() < 0);
}

bool write_on_helper(const DumpRequest& request, os::Path& path, int& error) {
  // The thread stands still by itself, and must not be stopped for good like the others.
  ThreadSlot* self = current_thread;
  if (self != nullptr && request.is_dying) {
    self->stopped_at = request.own_position;
    self->stop = StopState::kStopped;
  }
  return run_on_helper([&] { error = write_dump(request, &path); });
}

void announce_outcome(int error, std::string_view path) {
  const std::string_view configured = process.options.folder.view();
  if (error == 0 && path.starts_with(configured)) return;
  os::Message line;
  line << "ptmon: process " << process.pid << " has failed, ";
  if (error == 0) {
    line << "and cannot write to " << configured << ". Its dump is " << path << "\n";
  } else if (!sandbox::can_run(sandbox::Part::kDumps)) {
    line << "but its seccomp filter forbids a dump. kernel-config/README.md lists the system calls "
            "that one needs.\n";
  } else {
    line << "but cannot write a dump to " << path << ": " << os::error_text(error)
         << (error == EMFILE
                 ? ". Raise its limit on open files.\n"
                 : ". Give PTMON_DIR a folder that it can write, with room to spare.\n");
  }
  announce(line.view());
}

}  // namespace

int write_dump_with_help(const DumpRequest& request, os::Path& path) {
  int error = 0;
  // A healthy exit does not wait for the helper.
  if (has_failed(request) && needs_help() && write_on_helper(request, path, error)) return error;
  return write_dump(request, &path);
}

int deliver_dump(const DumpRequest& request, os::Path& path) {
  const int error = write_dump_with_help(request, path);
  if (has_failed(request)) announce_outcome(error, path.view());
  return error;
}

}  // namespace ptmon::collector
