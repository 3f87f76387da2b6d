#include "decoder/input_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/error.h"
#include "common/format/record_reader.h"
#include "common/os/syscall.h"
#include "common/os/text.h"
#include "decoder/perf/recording.h"

namespace ptmon::decoder {
namespace {

constexpr size_t kGiB = size_t{1} << 30;

bool may_be_dump(format::Bytes contents) {
  return format::RecordReader(format::kDumpMagic, contents).damage() != format::Damage::kForeign;
}

void refuse_if_too_long(const std::string& name, format::Bytes contents, bool is_piped) {
  const auto limit = [&](size_t gibibytes, std::string_view advice) {
    if (contents.size() <= gibibytes * kGiB) return;
    throw Error(fmt::format("{}: larger than {} GiB{}", name, gibibytes, advice));
  };
  if (may_be_dump(contents)) limit(1, ", which no dump is. Copy it again");
  if (!perf::is_recording(contents)) return;
  if (is_piped) limit(4, ". Save it to a file first");
  limit(16, ". Record less, as with `perf record --snapshot` or `--max-size`");
}

}  // namespace

InputFile::InputFile(const std::filesystem::path& path) {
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
    mapping_ = {bytes_.data(), Unmap{bytes_.size()}};
    refuse_if_too_long(path, bytes_, false);
    return;
  }
  std::string chunk(size_t{1} << 16, '\0');
  for (long size = 0; (size = os::sys(SYS_read, file.get(), chunk.data(), chunk.size())) != 0;) {
    if (size < 0) throw fail(-size);
    bytes_ = format::bytes_of(piped_.append(chunk, 0, static_cast<size_t>(size)));
    refuse_if_too_long(path, bytes_, true);
    // Its start is enough to refuse it, and it may have no end.
    if (bytes_.size() >= sizeof(format::Magic) && !may_be_dump(bytes_) &&
        !perf::is_recording(bytes_)) {
      return;
    }
  }
}

void InputFile::Unmap::operator()(const std::byte* address) const {
  os::sys(SYS_munmap, address, size);
}

}  // namespace ptmon::decoder
