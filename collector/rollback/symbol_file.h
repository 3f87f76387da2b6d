// The function symbols of a module's file, which the loader does not map. Allocates nothing.
#pragma once

#include <elf.h>

#include <span>
#include <string_view>

namespace ptmon::collector {

class SymbolFile {
 public:
  // It has no symbols if it cannot be read.
  explicit SymbolFile(const char* path);
  SymbolFile(const SymbolFile&) = delete;
  SymbolFile& operator=(const SymbolFile&) = delete;
  ~SymbolFile();

  // Whether it is still the file that was loaded with these segments.
  [[nodiscard]] bool has_segments(std::span<const Elf64_Phdr> loaded) const;

  // Calls visit(name, address in the file).
  template <typename Visit>
  void for_each_function(Visit visit) const {
    for (const Elf64_Shdr& section : sections()) {
      if ((section.sh_type != SHT_SYMTAB && section.sh_type != SHT_DYNSYM) ||
          section.sh_link >= sections().size()) {
        continue;
      }
      const Elf64_Shdr& strings = sections()[section.sh_link];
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
  [[nodiscard]] std::span<const Elf64_Shdr> sections() const;

  std::span<const std::byte> file_;
};

}  // namespace ptmon::collector
