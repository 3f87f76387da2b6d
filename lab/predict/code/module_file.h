// A probed module's file, and the questions that take a pass over all of it.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "analysis/symbols/binary.h"
#include "lab/model/run.h"

namespace ptmon::lab::code {

class ModuleFile {
 public:
  // Null if the file is gone, or is no longer the one that ran.
  static std::unique_ptr<ModuleFile> open(const LoadedModule& module);

  ModuleFile(std::unique_ptr<x86::Image> image, const std::string& path);

  [[nodiscard]] const x86::Image& image() const { return binary_.image(); }

  // The address of `main`, from what the entry point hands to libc, so no symbols are needed.
  [[nodiscard]] std::optional<uint64_t> main() const { return main_; }

  // The symbol by which other modules can call the function, or an empty one.
  std::string_view export_at(uint64_t entry);

  std::vector<uint64_t> functions_named(const std::string& name);
  bool imports(const std::string& name);

  // The calls and tail calls that reach a symbol through the PLT or the GOT.
  std::vector<uint64_t> calls_of_import(std::string_view symbol);

  // Addresses inside the instructions that may name a variable. Some of them do not.
  std::vector<uint64_t> mentions_of(uint64_t variable);

 private:
  void find_main();
  void scan();

  symbols::Binary binary_;
  std::optional<uint64_t> main_;
  bool is_scanned_ = false;
  std::vector<std::pair<uint64_t, uint64_t>> mentions_;  // a variable and a place, sorted
  std::multimap<std::string_view, uint64_t> slot_transfers_;
};

// Whether a user means this symbol: it is given as it is, or as in the source, with or without its
// namespaces and class.
bool is_symbol_named(std::string_view symbol, const std::string& name);

}  // namespace ptmon::lab::code
