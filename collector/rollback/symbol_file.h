// The function symbols of a module's file, which the loader does not map. Allocates nothing.
#pragma once

#include <elf.h>

#include <cstring>
#include <span>
#include <string_view>

#include "common/os/syscall.h"

namespace ptmon::collector {

class SymbolFile {
 public:
  // It has no symbols if it cannot be read.
  explicit SymbolFile(const char* path) {
    const os::Descriptor file(
        os::sys(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    struct stat status {};
    if (os::status_of(file.get(), status) != 0 || !S_ISREG(status.st_mode)) return;
    const long address =
        os::sys(SYS_mmap, nullptr, status.st_size, PROT_READ, MAP_PRIVATE, file.get(), 0);
    if (address < 0) return;
    file_ = {reinterpret_cast<const std::byte*>(address), static_cast<size_t>(status.st_size)};
    if (file_.size() >= sizeof header_) std::memcpy(&header_, file_.data(), sizeof header_);
  }
  SymbolFile(const SymbolFile&) = delete;
  SymbolFile& operator=(const SymbolFile&) = delete;
  ~SymbolFile() {
    if (!file_.empty()) os::sys(SYS_munmap, file_.data(), file_.size());
  }

  // Whether it is still the file that was loaded with these segments.
  [[nodiscard]] bool has_segments(std::span<const Elf64_Phdr> loaded) const {
    const auto segments = array_at<Elf64_Phdr>(header_.e_phoff, loaded.size_bytes());
    return !segments.empty() &&
           std::memcmp(segments.data(), loaded.data(), loaded.size_bytes()) == 0;
  }

  // Calls visit(name, address in the file).
  template <typename Visit>
  void for_each_function(Visit visit) const {
    const auto sections =
        array_at<Elf64_Shdr>(header_.e_shoff, header_.e_shnum * sizeof(Elf64_Shdr));
    for (const Elf64_Shdr& section : sections) {
      if ((section.sh_type != SHT_SYMTAB && section.sh_type != SHT_DYNSYM) ||
          section.sh_link >= sections.size()) {
        continue;
      }
      const Elf64_Shdr& strings = sections[section.sh_link];
      const auto names = array_at<char>(strings.sh_offset, strings.sh_size);
      if (names.empty() || names.back() != '\0') continue;
      for (const Elf64_Sym& symbol : array_at<Elf64_Sym>(section.sh_offset, section.sh_size)) {
        if (ELF64_ST_TYPE(symbol.st_info) == STT_FUNC && symbol.st_shndx != SHN_UNDEF &&
            symbol.st_name < names.size()) {
          visit(std::string_view(&names[symbol.st_name]), symbol.st_value);
        }
      }
    }
  }

 private:
  template <typename T>
  [[nodiscard]] std::span<const T> array_at(uint64_t offset, uint64_t bytes) const {
    if (offset > file_.size() || bytes > file_.size() - offset || offset % alignof(T) != 0)
      return {};
    return {reinterpret_cast<const T*>(file_.data() + offset), bytes / sizeof(T)};
  }

  std::span<const std::byte> file_;
  Elf64_Ehdr header_{};
};

}  // namespace ptmon::collector
