#include "collector/state/dynamic_symbols.h"

#include <cstdint>

namespace ptmon::collector {
namespace {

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
template <typename Matches>
uint32_t search_gnu_table(const uint32_t* table, std::string_view name, Matches matches) {
  uint32_t hash = 5381;
  for (const char character : name) hash = hash * 33 + static_cast<unsigned char>(character);
  const uint32_t bucket_count = table[0];
  const uint32_t first_symbol = table[1];
  const uint32_t* buckets = table + 4 + size_t{table[2]} * 2;
  const uint32_t* hashes = buckets + bucket_count;
  if (bucket_count == 0) return STN_UNDEF;
  for (uint32_t index = buckets[hash % bucket_count]; index != STN_UNDEF; ++index) {
    if (matches(index)) return index;
    if ((hashes[index - first_symbol] & 1) != 0) break;
  }
  return STN_UNDEF;
}

}  // namespace

const Elf64_Sym* find_definition(const link_map& module, std::string_view name) {
  const auto* symbols = table_of<Elf64_Sym>(module, DT_SYMTAB);
  const auto* strings = table_of<char>(module, DT_STRTAB);
  if (symbols == nullptr || strings == nullptr) return nullptr;
  const auto matches = [&](uint32_t index) {
    return symbols[index].st_shndx != SHN_UNDEF && name == strings + symbols[index].st_name;
  };
  if (const auto* table = table_of<uint32_t>(module, DT_GNU_HASH)) {
    const uint32_t index = search_gnu_table(table, name, matches);
    return index != STN_UNDEF ? &symbols[index] : nullptr;
  }
  // Few modules have only the older table. Its second word is the number of symbols.
  const auto* table = table_of<uint32_t>(module, DT_HASH);
  for (uint32_t index = 1; table != nullptr && index < table[1]; ++index) {
    if (matches(index)) return &symbols[index];
  }
  return nullptr;
}

const link_map* next_module_with(const link_map& start, std::string_view name) {
  const link_map* module = start.l_next;
  while (module != nullptr && find_definition(*module, name) == nullptr) module = module->l_next;
  return module;
}

const link_map* own_module() {
  const link_map* module = _r_debug.r_map;
  while (module != nullptr && module->l_ld != _DYNAMIC) module = module->l_next;
  return module;
}

}  // namespace ptmon::collector
