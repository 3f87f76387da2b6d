#include "collector/rollback/symbol_file.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstring>

#include "common/os/syscall.h"

namespace ptmon::collector {

SymbolFile::SymbolFile(const char* path) {
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct stat status {};
  if (os::status_of(file.get(), status) != 0 || !S_ISREG(status.st_mode)) return;
  const long address =
      os::sys(SYS_mmap, nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.get(), 0);
  if (address < 0) return;
  file_ = {reinterpret_cast<const std::byte*>(address), static_cast<size_t>(status.st_size)};
}

SymbolFile::~SymbolFile() {
  if (!file_.empty()) os::sys(SYS_munmap, file_.data(), file_.size());
}

bool SymbolFile::has_segments(std::span<const Elf64_Phdr> loaded) const {
  const auto header = array_at<Elf64_Ehdr>(0, sizeof(Elf64_Ehdr));
  if (header.empty()) return false;
  const auto segments = array_at<Elf64_Phdr>(header[0].e_phoff, loaded.size_bytes());
  return !segments.empty() && std::memcmp(segments.data(), loaded.data(), loaded.size_bytes()) == 0;
}

std::span<const Elf64_Shdr> SymbolFile::sections() const {
  const auto header = array_at<Elf64_Ehdr>(0, sizeof(Elf64_Ehdr));
  if (header.empty()) return {};
  return array_at<Elf64_Shdr>(header[0].e_shoff, header[0].e_shnum * sizeof(Elf64_Shdr));
}

}  // namespace ptmon::collector
