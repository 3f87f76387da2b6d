#include "lab/runtime/kernel_state.h"

#include <fcntl.h>

#include <array>
#include <string_view>

#include "common/os/syscall.h"

namespace ptmon::lab::runtime {

bool is_awake(uint32_t tid) {
  std::array<char, 64> text;  // NOLINT(*-member-init): filling it would call memset
  // os::Text would call memcpy, which a probe must not. So backwards, as the digits come.
  size_t begin = text.size();
  const auto prepend = [&](std::string_view part) {
    for (size_t left = part.size(); left > 0; --left) text[--begin] = part[left - 1];
  };
  text[--begin] = '\0';
  prepend("/stat");
  for (; tid > 0; tid /= 10) text[--begin] = static_cast<char>('0' + tid % 10);
  prepend("/proc/self/task/");
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, &text[begin], O_RDONLY | O_CLOEXEC));

  // "id (name) state ...". The name may hold a parenthesis of its own.
  for (long end = os::sys(SYS_read, file.get(), text.data(), text.size()); end >= 3; --end) {
    const char* field = text.data() + end - 3;
    if (field[0] == ')') return field[2] == 'R' || field[2] == 'D';
  }
  return false;
}

}  // namespace ptmon::lab::runtime
