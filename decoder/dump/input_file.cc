#include "decoder/dump/input_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/error.h"
#include "common/format/dump.h"
#include "common/format/record_reader.h"
#include "common/os/syscall.h"
#include "common/os/text.h"
#include "decoder/dump/packing.h"

namespace ptmon::decoder {
namespace {

constexpr size_t kGiB = size_t{1} << 30;

bool may_be_dump(format::Bytes contents) {
  return format::RecordReader(format::kDumpMagic, contents).damage() != format::Damage::kForeign;
}

bool may_be_input(format::Bytes contents) {
  return may_be_dump(contents) || is_perf_data(contents);
}

// A dump's own bytes could have a tar archive's magic in its place.
const Packing* packing_around(format::Bytes contents) {
  return may_be_input(contents) ? nullptr : packing_of(contents);
}

// Whether the start of an input is enough to refuse it. A pipe such as /dev/zero may have no end.
bool is_certainly_refused(format::Bytes start) {
  if (start.size() < kPackingHeaderBytes || may_be_input(start)) return false;
  const Packing* packing = packing_of(start);
  return packing == nullptr || packing->codec == Packing::Codec::kNone;
}

void refuse_if_too_long(const std::string& name, format::Bytes contents, bool is_in_memory) {
  const auto limit = [&](size_t gibibytes, std::string_view advice) {
    if (contents.size() <= gibibytes * kGiB) return;
    throw Error(fmt::format("{}: larger than {} GiB{}", name, gibibytes, advice));
  };
  if (may_be_dump(contents)) limit(1, ", which no dump is. Copy it again");
  if (is_in_memory && packing_around(contents) != nullptr)
    limit(1, " while it is packed. Unpack it to a file first");
  if (!is_perf_data(contents)) return;
  if (is_in_memory) limit(4, ". Save it to a file first, without compression");
  limit(16, ". Record less, as with `perf record --snapshot` or `--max-size`");
}

}  // namespace

bool is_perf_data(std::span<const std::byte> start) {
  return std::string_view(reinterpret_cast<const char*>(start.data()), start.size())
      .starts_with("PERFILE2");
}

InputFile::InputFile(const std::filesystem::path& path) {
  load(path);
  unpack(path);
}

void InputFile::load(const std::filesystem::path& path) {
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
    bytes_ = format::bytes_of(buffer_.append(chunk, 0, static_cast<size_t>(size)));
    refuse_if_too_long(path, bytes_, true);
    if (is_certainly_refused(bytes_)) return;
  }
}

void InputFile::unpack(const std::string& name) {
  // A transfer may compress a file that already was, but a file can also expand to itself.
  constexpr int kMostLayers = 3;
  const Packing* outermost = packing_around(bytes_);
  for (int layers = 0; const Packing* packing = packing_around(bytes_); ++layers) {
    if (packing->codec == Packing::Codec::kNone || layers == kMostLayers) {
      // tar decompresses by itself.
      const bool needs_two_steps = layers > 0 && !packing->command.starts_with("tar");
      throw Error(fmt::format(
          "{}: not a ptmon dump, but {}{}. Unpack it with {}`{}`, and give what comes out", name,
          packing->description, layers > 0 ? fmt::format(" inside {}", outermost->description) : "",
          needs_two_steps ? fmt::format("`{}` and ", outermost->command) : "", packing->command));
    }
    buffer_ = decompress(name, *packing, bytes_, [&](format::Bytes so_far) {
      refuse_if_too_long(name, so_far, true);
      return !is_certainly_refused(so_far);
    });
    bytes_ = format::bytes_of(buffer_);
    mapping_.reset();
  }
  if (outermost != nullptr && !may_be_input(bytes_)) {
    throw Error(fmt::format(
        "{}: not a ptmon dump, but {} with something else in it. Give a {} file, packed or not",
        name, outermost->description, format::kDumpSuffix));
  }
}

void InputFile::Unmap::operator()(const std::byte* address) const {
  os::sys(SYS_munmap, address, size);
}

}  // namespace ptmon::decoder
