// A program's file as the module of a run that never happened.
#pragma once

#include <string>
#include <vector>

#include "analysis/symbols/symbol_table.h"
#include "analysis/x86/image.h"
#include "lab/model/run.h"

namespace ptmon::testing {

class SubjectFile {
 public:
  explicit SubjectFile(const std::string& path) : path_(path), image_(path) {
    symbols_.add(image_.elf());
  }

  [[nodiscard]] lab::LoadedModule module() const {
    lab::LoadedModule loaded{.number = 1, .head = {}, .path = path_, .is_probed = true};
    loaded.head.bias = image_.extent().begin == 0 ? 0x5555'0000'0000 : 0;
    loaded.head.begin = loaded.head.bias + image_.extent().begin;
    loaded.head.end = loaded.head.bias + image_.extent().end;
    loaded.head.build_id = image_.build_id();
    loaded.head.role = format::ModuleRole::kExecutable;
    return loaded;
  }

  // In the file, of the first symbol whose name in the source has this ending.
  [[nodiscard]] uint64_t offset_of(const std::string& name) const {
    for (const auto& symbol : symbols_.all()) {
      const std::string readable = symbols::readable_name(symbol.name);
      if (readable == name || readable.ends_with("::" + name)) return symbol.address;
    }
    return 0;
  }

  // The instructions that name a global, to read it or else to write it.
  [[nodiscard]] std::vector<lab::SiteKey> accesses_of(const std::string& global,
                                                      bool writes = false) const {
    const auto address = static_cast<int64_t>(offset_of(global));
    return sites_where([&](const x86::Instruction& instruction) {
      const x86::MemoryOperand* operand = writes ? instruction.store() : instruction.load();
      return operand != nullptr && operand->is_absolute() && operand->displacement == address;
    });
  }

  [[nodiscard]] std::vector<lab::SiteKey> calls_of(std::string_view symbol) const {
    return sites_where([&](const x86::Instruction& instruction) {
      return instruction.flow == x86::Flow::kCall &&
             image_.import_reached_by(instruction) == symbol;
    });
  }

  template <typename Predicate>
  [[nodiscard]] std::vector<lab::SiteKey> sites_where(Predicate is_wanted) const {
    std::vector<lab::SiteKey> sites;
    for (const x86::Range& range : image_.code_ranges()) {
      for (auto next = image_.instruction_at(range.begin); next && next->address < range.end;
           next = image_.instruction_at(next->end())) {
        if (is_wanted(*next)) sites.push_back(lab::site_key(1, next->address));
      }
    }
    return sites;
  }

 private:
  std::string path_;
  x86::Image image_;
  symbols::SymbolTable symbols_;
};

}  // namespace ptmon::testing
