#include "lab/predict/code/module_file.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "analysis/x86/code_index.h"
#include "common/error.h"
#include "lab/predict/code/uses.h"

namespace ptmon::lab::code {

std::unique_ptr<ModuleFile> ModuleFile::open(const LoadedModule& module) {
  try {
    auto image = std::make_unique<x86::Image>(module.path);
    if (!module.head.build_id.empty() && image->build_id() != module.head.build_id) return nullptr;
    return std::make_unique<ModuleFile>(std::move(image), module.path);
  } catch (const Error&) {
    return nullptr;
  }
}

ModuleFile::ModuleFile(std::unique_ptr<x86::Image> image, const std::string& path)
    : binary_(std::move(image), path, {}) {
  find_main();
}

void ModuleFile::find_main() {
  const x86::Function* start = image().function_containing(image().entry_point());
  for (x86::Function::Index index = 0; start != nullptr && index < start->size(); ++index) {
    if (start->calls(index) &&
        image().import_reached_by(start->instruction(index)) == "__libc_start_main") {
      main_ = address_in(image(), start->values().before(index, format::kRdi));
    }
  }
}

std::string_view ModuleFile::export_at(uint64_t entry) {
  const symbols::SymbolTable::Symbol* symbol = binary_.symbols().containing(entry);
  return symbol != nullptr && image().find_export(symbol->name) == entry ? symbol->name : "";
}

std::vector<uint64_t> ModuleFile::functions_named(const std::string& name) {
  // A separate debug file has the symbols that were stripped.
  static_cast<void>(binary_.debug_info());
  std::vector<uint64_t> entries;
  for (const symbols::SymbolTable::Symbol& symbol : binary_.symbols().all()) {
    if (image().is_code(symbol.address) && is_symbol_named(symbol.name, name)) {
      entries.push_back(symbol.address);
    }
  }
  return entries;
}

bool ModuleFile::imports(const std::string& name) {
  scan();
  return std::ranges::any_of(
      slot_transfers_, [&](const auto& transfer) { return is_symbol_named(transfer.first, name); });
}

// Finds rip-relative operands by their bytes, which is far quicker than decoding.
void ModuleFile::scan() {
  if (std::exchange(is_scanned_, true)) return;
  for (const auto& [range, offset] : image().code_segments()) {
    const auto code = image().bytes_at(range.begin);
    for (size_t i = 2; i + 4 <= code.size(); ++i) {
      const auto mode = static_cast<uint8_t>(code[i - 1]);
      if ((mode & 0xc7) != 0x05) continue;
      int32_t distance = 0;
      std::memcpy(&distance, &code[i], sizeof distance);
      const uint64_t place = range.begin + i - 2;
      const uint64_t target = place + 6 + static_cast<uint64_t>(distance);
      const bool transfers = code[i - 2] == std::byte{0xff} && (mode == 0x15 || mode == 0x25);
      if (const auto symbol = transfers ? image().import_in_slot(target) : ""; !symbol.empty()) {
        slot_transfers_.emplace(symbol, place);
      } else if (image().extent().contains(target) && !image().is_read_only(target)) {
        mentions_.emplace_back(target, place);
      }
    }
  }
  std::ranges::sort(mentions_);
}

std::vector<uint64_t> ModuleFile::calls_of_import(std::string_view symbol) {
  scan();
  constexpr uint64_t kLongestStubOpening = 5;  // endbr64, and a bnd prefix
  std::vector<uint64_t> calls;
  const auto [begin, end] = slot_transfers_.equal_range(symbol);
  for (auto transfer = begin; transfer != end; ++transfer) {
    const uint64_t place = transfer->second;
    if (const auto own = image().instruction_at(place); own && own->flow == x86::Flow::kCall) {
      calls.push_back(place);
      continue;
    }
    for (const x86::Instruction& call :
         image().index().transfers_into({place - kLongestStubOpening, place + 1})) {
      if (image().import_reached_by(call) == symbol) calls.push_back(call.address);
    }
  }
  return calls;
}

std::vector<uint64_t> ModuleFile::mentions_of(uint64_t variable) {
  scan();
  // The distance counts from the instruction's end, and an immediate may come before that.
  constexpr uint64_t kLongestImmediate = 4;
  std::vector<uint64_t> places;
  for (auto mention = std::ranges::lower_bound(
           mentions_, std::pair(variable - kLongestImmediate, uint64_t{0}));
       mention != mentions_.end() && mention->first <= variable; ++mention) {
    places.push_back(mention->second);
  }
  return places;
}

bool is_symbol_named(std::string_view symbol, const std::string& name) {
  // Most symbols are spared the demangler: the name's last word is in a mangled one as it is.
  const std::string_view word = std::string_view(name).substr(name.rfind(':') + 1);
  if (name.empty() || symbol.find(word) == symbol.npos) return false;
  if (symbol == name) return true;
  const std::string readable = symbols::readable_name(symbol);
  return readable == name || readable.ends_with("::" + name);
}

}  // namespace ptmon::lab::code
