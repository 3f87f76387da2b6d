#include "collector/host/self_memory.h"

#include <fcntl.h>
#include <sys/uio.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Slower, but it takes only calls that most seccomp filters allow.
size_t read_through_pipe(uintptr_t address, std::span<std::byte> into) {
  std::array<int, 2> ends{};
  if (os::sys(SYS_pipe2, ends.data(), O_CLOEXEC | O_NONBLOCK) != 0) return 0;
  const os::Descriptor out(ends[0]);
  const os::Descriptor in(ends[1]);
  size_t done = 0;
  while (done < into.size()) {
    const size_t size =
        std::min(into.size() - done, os::kPageSize - (address + done) % os::kPageSize);
    if (os::sys(SYS_write, in.get(), address + done, size) != static_cast<long>(size)) break;
    os::sys(SYS_read, out.get(), &into[done], size);
    done += size;
  }
  return done;
}

}  // namespace

size_t read_memory(uintptr_t address, std::span<std::byte> into) {
  const iovec local{into.data(), into.size()};
  const iovec remote{reinterpret_cast<void*>(address), into.size()};
  // By thread id, since the main thread may have exited.
  const long size = os::sys(SYS_process_vm_readv, os::thread_id(), &local, 1, &remote, 1, 0);
  if (size == -EPERM || size == -ENOSYS) return read_through_pipe(address, into);
  return size < 0 ? 0 : static_cast<size_t>(size);
}

std::string_view read_string(uintptr_t address, std::span<char> buffer) {
  const auto readable = buffer.first(read_memory(address, std::as_writable_bytes(buffer)));
  const auto end = std::find(readable.begin(), readable.end(), '\0');
  return {buffer.data(), static_cast<size_t>(end - readable.begin())};
}

}  // namespace ptmon::collector
