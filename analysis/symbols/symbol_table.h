#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

struct Elf;

namespace ptmon::symbols {

// The functions and variables in an ELF file's symbol tables. Names point into the file.
class SymbolTable {
 public:
  struct Symbol {
    uint64_t address;
    uint64_t size;
    std::string_view name;
    bool is_global;  // and neither weak nor local
  };

  void add(Elf* elf);
  [[nodiscard]] const std::vector<Symbol>& all() const { return symbols_; }
  [[nodiscard]] const Symbol* containing(uint64_t address) const;
  [[nodiscard]] bool is_global(const Symbol& symbol) const;  // for a cold part, its function

 private:
  std::vector<Symbol> symbols_;
};

// As in the source: demangled, without parameters or suffixes such as ".cold".
std::string readable_name(std::string_view symbol);

}  // namespace ptmon::symbols
