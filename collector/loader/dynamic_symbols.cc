#include "collector/loader/dynamic_symbols.h"

#include <cstdint>

namespace ptmon::collector {
namespace {

constexpr Elf64_Half kHiddenVersion = 0x8000;

template <typename T>
const T* table_of(const link_map& module, Elf64_Sxword tag) {
  for (const Elf64_Dyn* entry = module.l_ld; entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag != tag) continue;
    // The loader relocates these addresses in place, unless the section is read-only.
    const uintptr_t address = entry->d_un.d_ptr;
    return reinterpret_cast<const T*>(address < module.l_addr ? address + module.l_addr : address);
  }
  return nullptr;
}

// The symbols that one bucket of a GNU hash table leads to are neighbours, and the lowest bit of a
// symbol's hash marks the last of them.
template <typename IsLast>
void search_gnu_table(const uint32_t* table, std::string_view name, IsLast is_last) {
  uint32_t hash = 5381;
  for (const char character : name) hash = hash * 33 + static_cast<unsigned char>(character);
  const uint32_t bucket_count = table[0];
  const uint32_t first_symbol = table[1];
  const uint32_t* buckets = table + 4 + size_t{table[2]} * 2;
  const uint32_t* hashes = buckets + bucket_count;
  if (bucket_count == 0) return;
  for (uint32_t index = buckets[hash % bucket_count]; index != STN_UNDEF; ++index) {
    if (is_last(index) || (hashes[index - first_symbol] & 1) != 0) return;
  }
}

// True for no version too.
bool is_standard_version(const link_map& module, const char* strings, unsigned index) {
  const auto* entry = index > VER_NDX_GLOBAL ? table_of<std::byte>(module, DT_VERDEF) : nullptr;
  while (entry != nullptr) {
    const auto& version = *reinterpret_cast<const Elf64_Verdef*>(entry);
    if (version.vd_ndx == index) {
      const std::string_view name =
          strings + reinterpret_cast<const Elf64_Verdaux*>(entry + version.vd_aux)->vda_name;
      return name.starts_with("GLIBC") || name.starts_with("CXXABI");
    }
    entry = version.vd_next != 0 ? entry + version.vd_next : nullptr;
  }
  return true;
}

}  // namespace

const Elf64_Sym* find_definition(const link_map& module, std::string_view name) {
  const auto* symbols = table_of<Elf64_Sym>(module, DT_SYMTAB);
  const auto* strings = table_of<char>(module, DT_STRTAB);
  const auto* versions = table_of<Elf64_Half>(module, DT_VERSYM);
  if (symbols == nullptr || strings == nullptr) return nullptr;
  const Elf64_Sym* found = nullptr;
  const auto is_last = [&](uint32_t index) {
    const Elf64_Sym& symbol = symbols[index];
    if (symbol.st_shndx == SHN_UNDEF || name != strings + symbol.st_name) return false;
    const Elf64_Half version = versions != nullptr ? versions[index] : VER_NDX_GLOBAL;
    if (!is_standard_version(module, strings, version & (kHiddenVersion - 1))) return false;
    found = &symbol;
    return (version & kHiddenVersion) == 0;
  };
  if (const auto* table = table_of<uint32_t>(module, DT_GNU_HASH)) {
    search_gnu_table(table, name, is_last);
  } else if (const auto* old_table = table_of<uint32_t>(module, DT_HASH)) {
    // Few modules have only this table. Its second word is the number of symbols.
    for (uint32_t index = 1; index < old_table[1] && !is_last(index);) ++index;
  }
  return found;
}

Definition first_definition(const link_map* from, std::string_view name) {
  for (; from != nullptr; from = from->l_next) {
    const Elf64_Sym* symbol = find_definition(*from, name);
    if (symbol == nullptr) continue;
    if (ELF64_ST_TYPE(symbol->st_info) == STT_GNU_IFUNC) return {from};
    return {from, reinterpret_cast<void*>(from->l_addr + symbol->st_value)};
  }
  return {};
}

Definition next_definition(std::string_view name) {
  const link_map* self = own_module();
  return first_definition(self != nullptr ? self->l_next : nullptr, name);
}

const link_map* own_module() {
  const link_map* module = _r_debug.r_map;
  while (module != nullptr && module->l_ld != _DYNAMIC) module = module->l_next;
  return module;
}

}  // namespace ptmon::collector
