#include "collector/state/self_memory.h"

#include <fcntl.h>
#include <sys/uio.h>

#include <algorithm>
#include <cerrno>

#include "common/os/syscall.h"

namespace ptmon::collector {

size_t read_memory(uintptr_t address, std::span<std::byte> into) {
  const iovec local{into.data(), into.size()};
  const iovec remote{reinterpret_cast<void*>(address), into.size()};
  // By thread id, since the main thread may have exited.
  long size = os::sys(SYS_process_vm_readv, os::thread_id(), &local, 1, &remote, 1, 0);
  if (size == -EPERM || size == -ENOSYS || size == -EACCES) {
    const os::Descriptor memory(
        os::sys(SYS_openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC));
    size = os::sys(SYS_pread64, memory.get(), into.data(), into.size(), address);
  }
  return size < 0 ? 0 : static_cast<size_t>(size);
}

std::string_view read_string(uintptr_t address, std::span<char> buffer) {
  const auto readable = buffer.first(read_memory(address, std::as_writable_bytes(buffer)));
  const auto end = std::find(readable.begin(), readable.end(), '\0');
  return {buffer.data(), static_cast<size_t>(end - readable.begin())};
}

}  // namespace ptmon::collector
