// What a module's dynamic section tells the loader: its relocations, symbols and symbol versions.
#pragma once

#include <elf.h>

#include "recovery/code.h"

namespace ptmon::recovery {

class DynamicSection {
 public:
  // The section of the module at `address`. It is empty if no module is there.
  DynamicSection(Code& code, uint64_t address);

  // The symbol whose address the loader puts in this GOT entry. Its target is left at 0.
  std::optional<Code::Import> import_in(uint64_t slot);

  // False only if no symbol and no initialized data can give out this address of the module.
  bool may_publish(uint64_t address);

 private:
  [[nodiscard]] uint64_t value_of(int64_t tag) const;
  [[nodiscard]] uint64_t address_of(int64_t tag) const;
  std::span<const Elf64_Rela> relocations(int64_t table, int64_t size);
  std::string_view string_at(uint64_t offset);
  std::string_view version_of(uint64_t symbol);

  Code& code_;
  Code::Layout layout_;
  std::span<const Elf64_Dyn> entries_;
};

}  // namespace ptmon::recovery
