#include "analysis/symbols/symbol_table.h"

#include <cxxabi.h>
#include <gelf.h>

#include <algorithm>
#include <memory>

namespace ptmon::symbols {

void SymbolTable::add(Elf* elf) {
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf, section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr) continue;
    if (header.sh_type != SHT_SYMTAB && header.sh_type != SHT_DYNSYM) continue;
    Elf_Data* data = elf_getdata(section, nullptr);
    GElf_Sym symbol;
    for (int i = 0; gelf_getsym(data, i, &symbol) != nullptr; ++i) {
      const int type = GELF_ST_TYPE(symbol.st_info);
      const char* name = elf_strptr(elf, header.sh_link, symbol.st_name);
      if ((type == STT_FUNC || type == STT_OBJECT) && symbol.st_size > 0 &&
          symbol.st_shndx != SHN_UNDEF && name != nullptr) {
        symbols_.push_back(
            {symbol.st_value, symbol.st_size, name, GELF_ST_BIND(symbol.st_info) == STB_GLOBAL});
      }
    }
  }
  // Of several names for one address the shortest comes last, and wins: "free", not "__libc_free".
  std::ranges::sort(symbols_, [](const Symbol& a, const Symbol& b) {
    return std::pair(a.address, b.name.size()) < std::pair(b.address, a.name.size());
  });
}

bool SymbolTable::is_global(const Symbol& symbol) const {
  const std::string_view whole = symbol.name.substr(0, symbol.name.find(".cold"));
  if (whole == symbol.name) return symbol.is_global;
  const auto found = std::ranges::find(symbols_, whole, &Symbol::name);
  return found != symbols_.end() && found->is_global;
}

const SymbolTable::Symbol* SymbolTable::containing(uint64_t address) const {
  const auto after = std::ranges::upper_bound(symbols_, address, {}, &Symbol::address);
  if (after == symbols_.begin()) return nullptr;
  const Symbol& symbol = *std::prev(after);
  return address - symbol.address < symbol.size ? &symbol : nullptr;
}

std::string readable_name(std::string_view symbol) {
  std::string name(symbol.substr(0, symbol.find_first_of(".@", 1)));
  if (!name.starts_with("_Z")) return name;
  const std::unique_ptr<char, decltype(&std::free)> demangled(
      abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr), &std::free);
  if (!demangled) return name;
  name = demangled.get();
  if (name.ends_with(") const")) name.resize(name.rfind(')') + 1);
  int depth = 0;
  for (size_t i = name.size(); name.back() == ')' && i-- > 0;) {
    if (name[i] == ')') ++depth;
    if (name[i] == '(' && --depth == 0) return name.substr(0, i);
  }
  return name;
}

}  // namespace ptmon::symbols
