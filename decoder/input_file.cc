#include "decoder/input_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/error.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::decoder {

InputFile::InputFile(const std::filesystem::path& path) {
  constexpr size_t kLongestPipe = size_t{4} << 30;
  const os::Descriptor file(
      path == "-" ? os::sys(SYS_dup, STDIN_FILENO)
                  : os::sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_CLOEXEC));
  const auto fail = [&](long error) {
    return Error(fmt::format("{}: cannot read it: {}.{}", path.string(),
                             os::error_text(static_cast<int>(error)),
                             error == EACCES ? " Dumps are private to the user who ran the program"
                                             : " Check the path"));
  };
  struct stat status {};
  if (!file.valid() || fstat(file.get(), &status) != 0) throw fail(file.error());
  if (S_ISREG(status.st_mode) && status.st_size > 0) {
    const long address =
        os::sys(SYS_mmap, nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.get(), 0);
    if (address < 0) throw fail(-address);
    bytes_ = {reinterpret_cast<const std::byte*>(address), static_cast<size_t>(status.st_size)};
    is_mapped_ = true;
    return;
  }
  std::string chunk(size_t{1} << 16, '\0');
  for (long size = 0; (size = os::sys(SYS_read, file.get(), chunk.data(), chunk.size())) != 0;) {
    if (size < 0) throw fail(-size);
    if (piped_.append(chunk, 0, static_cast<size_t>(size)).size() > kLongestPipe) {
      throw Error(fmt::format("{}: longer than 4 GiB. Save it to a file first", path.string()));
    }
  }
  bytes_ = std::as_bytes(std::span(piped_));
}

InputFile::~InputFile() {
  if (is_mapped_) os::sys(SYS_munmap, bytes_.data(), bytes_.size());
}

}  // namespace ptmon::decoder
