#include "analysis/symbols/function_variables.h"

#include <dwarf.h>

#include <algorithm>

#include "analysis/symbols/pointer_types.h"
#include "analysis/x86/function.h"

namespace ptmon::symbols {
namespace {

using format::Storage;

constexpr size_t kMostCalleesRead = 24;
// Of a larger global, only the parts that the code names.
constexpr size_t kMostPartsOfAGlobal = 8;

// What the code of a function and its nearest callees names, the function's own first.
struct Mentions {
  explicit Mentions(const x86::Function& function) {
    std::vector<const x86::Function*> reached{&function};
    for (size_t next = 0; next < reached.size(); ++next) {
      for (x86::Function::Index index = 0; index < reached[next]->size(); ++index) {
        const x86::Instruction& instruction = reached[next]->instruction(index);
        note(function.image(), instruction);
        if (instruction.target == 0 || !reached[next]->calls(index) ||
            reached.size() == kMostCalleesRead) {
          continue;
        }
        const x86::Function* callee = function.image().function_containing(instruction.target);
        if (callee != nullptr && std::ranges::count(reached, callee) == 0)
          reached.push_back(callee);
      }
    }
  }

  void note(const x86::Image& image, const x86::Instruction& instruction) {
    for (const int64_t number :
         {instruction.memory[0].displacement, instruction.source.immediate}) {
      const auto address = static_cast<uint64_t>(number);
      if (numbers.insert(address).second && image.is_variable(address)) statics.push_back(address);
    }
  }

  std::set<uint64_t> numbers;  // among them the offsets of the fields that are used
  std::vector<uint64_t> statics;
};

bool is_reference(Dwarf_Die type) {
  return dwarf_peel_type(&type, &type) == 0 && dwarf_tag(&type) != DW_TAG_pointer_type;
}

class VariableFinder {
 public:
  VariableFinder(Binary& binary, DebugInfo& info, const x86::Function& code, Dwarf_Die die)
      : binary_(binary), info_(info), code_(code), die_(die), mentions_(code) {}

  // The order decides what is left out when there are too many.
  std::vector<FunctionVariable> run(bool has_own_result) {
    for (Dwarf_Die& child : children_of(die_)) {
      if (dwarf_tag(&child) == DW_TAG_formal_parameter) add_parameter(child);
    }
    const auto result = has_own_result ? referenced(die_, DW_AT_type) : std::nullopt;
    if (result) add_scalar({.storage = Storage::kResult}, *result, "return");
    const auto unused = std::stable_partition(
        fields_.begin(), fields_.end(),
        [&](const auto& each) { return mentions_.numbers.contains(each.head.offset); });
    variables_.insert(variables_.end(), fields_.begin(), unused);
    for (const uint64_t address : mentions_.statics) add_global(address);
    variables_.insert(variables_.end(), unused, fields_.end());
    variables_.resize(std::min(variables_.size(), format::kMostFunctionVariables));
    return variables_;
  }

 private:
  bool add_scalar(format::FunctionVariable head, Dwarf_Die type, const std::string& name) {
    const auto kind = value_type_of(type);
    if (!kind) return false;
    head.type = *kind;
    head.size = static_cast<uint8_t>(size_of(type));
    variables_.push_back({head, name, name});
    return true;
  }

  void add_parameter(Dwarf_Die parameter) {
    const char* name = dwarf_diename(&parameter);
    const auto type = referenced(parameter, DW_AT_type);
    const auto place = locate_parameter(code_, die_, parameter);
    const auto base = static_cast<uint8_t>(variables_.size());
    if (name == nullptr || !type || !place || !add_scalar(*place, *type, name)) return;
    const auto pointee = pointee_type(*type);
    // A pointer to bytes is mostly one to text.
    if (!pointee ||
        (size_of(*pointee) == 1 && value_type_of(*pointee) == format::ValueType::kSigned))
      return;
    for (const ScalarPart& part : scalar_parts_of(info_, *pointee)) {
      const std::string text = is_reference(*type)          ? name + part.path
                               : part.path.starts_with('.') ? name + ("->" + part.path.substr(1))
                                                            : '*' + (name + part.path);
      fields_.push_back({{part.offset, Storage::kBehind, part.type, base, part.size},
                         text,
                         part.field.empty() ? text : part.field});
    }
  }

  void add_global(uint64_t address) {
    const SymbolTable::Symbol* symbol = binary_.symbols().containing(address);
    if (symbol == nullptr || variables_.size() >= format::kMostFunctionVariables ||
        !globals_.insert(symbol->address).second) {
      return;
    }
    const auto global = global_place(binary_, address, code_.entry());
    const std::string name = global ? global->variable : "";
    if (name.empty() || name.starts_with("std::") || name.starts_with("__")) return;
    const std::vector<ScalarPart> parts = scalar_parts_of(info_, global->type);
    for (const ScalarPart& part : parts) {
      const uint64_t place = symbol->address + part.offset;
      if (parts.size() > kMostPartsOfAGlobal && !mentions_.numbers.contains(place)) continue;
      variables_.push_back({{place, Storage::kStatic, part.type, 0, part.size},
                            name + part.path,
                            part.field.empty() ? name + part.path : part.field});
    }
  }

  Binary& binary_;
  DebugInfo& info_;
  const x86::Function& code_;
  Dwarf_Die die_;
  Mentions mentions_;
  std::vector<FunctionVariable> variables_;
  std::vector<FunctionVariable> fields_;
  std::set<uint64_t> globals_;
};

}  // namespace

std::optional<ProbedFunction> describe_function(Binary& binary, uint64_t entry) {
  DebugInfo* info = binary.debug_info();
  if (info == nullptr || !binary.image().starts_function(entry)) return std::nullopt;
  const std::vector<SourceFrame> frames = info->frames_at(entry);
  const std::vector<Dwarf_Die> scopes = info->scopes_at(entry);
  if (scopes.empty() || frames.empty() || frames.back().function.empty() ||
      frames.back().function.starts_with('_') || !is_user_file(frames.back().file)) {
    return std::nullopt;
  }
  // The compiler's clones have a suffix. "f.part.0" is half a function, and a clone such as
  // "f.isra.0" may have lost its result.
  const SymbolTable::Symbol* symbol = binary.symbols().containing(entry);
  const std::string_view symbol_name = symbol != nullptr ? symbol->name : "";
  const x86::Function* code = binary.image().function_containing(entry);
  if (code == nullptr || symbol_name.find(".part.") != std::string_view::npos) return std::nullopt;
  const bool is_clone = symbol_name.find('.') != std::string_view::npos;
  return ProbedFunction{entry, frames.back().function,
                        VariableFinder(binary, *info, *code, scopes[0]).run(!is_clone)};
}

}  // namespace ptmon::symbols
