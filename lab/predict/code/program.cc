#include "lab/predict/code/program.h"

#include <algorithm>

#include "common/error.h"

namespace ptmon::lab::code {
namespace {

constexpr size_t kLongestFunction = 50'000;  // in instructions
constexpr size_t kMostCallers = 48;
constexpr size_t kMostUsers = 16;
constexpr unsigned kDeepestWrapper = 3;

std::optional<Program::CodePoint> point_at(const x86::Image& image, uint64_t address) {
  const x86::Function* function = image.function_containing(address);
  if (function == nullptr || function->size() > kLongestFunction) return std::nullopt;
  const auto index = function->index_at(address);
  return index ? std::optional(Program::CodePoint{function, *index}) : std::nullopt;
}

const x86::Function* function_starting_at(const x86::Image& image, uint64_t entry) {
  const auto place = point_at(image, entry);
  return place && place->function->entry() == entry ? place->function : nullptr;
}

std::optional<FailureSite> graver(std::optional<FailureSite> a, std::optional<FailureSite> b) {
  return a && (!b || *a < *b) ? a : b;
}

}  // namespace

void Program::add(const LoadedModule& module) {
  if (!module.is_probed || !tried_.insert(module.number).second) return;
  std::unique_ptr<ModuleFile> file = ModuleFile::open(module);
  if (!file) return;
  for (const std::string& name : failure_functions_) {
    const std::vector<uint64_t> entries = file->functions_named(name);
    for (const uint64_t entry : entries) failure_entries_.emplace(&file->image(), entry);
    if (!entries.empty() || file->imports(name)) found_functions_.insert(name);
  }
  files_.emplace(module.number, std::move(file));
  calls_.clear();
  callers_.clear();
  sites_.clear();
}

std::vector<std::string> Program::unknown_functions() const {
  std::vector<std::string> unknown = failure_functions_;
  std::erase_if(unknown, [&](const std::string& name) { return found_functions_.contains(name); });
  return unknown;
}

std::optional<Program::CodePoint> Program::point_of(SiteKey site) const {
  const auto file = files_.find(module_of(site));
  return file != files_.end() ? point_at(file->second->image(), offset_of(site)) : std::nullopt;
}

ModuleFile& Program::file_of(const x86::Image& image) const {
  const auto is_it = [&](const auto& entry) { return &entry.second->image() == &image; };
  const auto found = std::ranges::find_if(files_, is_it);
  ensure(found != files_.end(), "every function is in a module that was added");
  return *found->second;
}

bool Program::is_main(const x86::Function& function) const {
  return file_of(function.image()).main() == function.entry();
}

const Uses& Program::uses(const x86::Function& function) {
  return uses_.try_emplace(&function, function).first->second;
}

const x86::ControlDependence& Program::control(const x86::Function& function) {
  return control_.try_emplace(&function, function).first->second;
}

const x86::Function* Program::callee_of(CodePoint call) const {
  const x86::Image& image = call.function->image();
  const x86::Instruction& instruction = call.function->instruction(call.index);
  const std::string_view symbol = image.import_reached_by(instruction);
  if (symbol.empty()) return function_starting_at(image, instruction.target);
  for (const auto& [number, file] : files_) {
    if (const auto entry = file->image().find_export(symbol)) {
      return function_starting_at(file->image(), *entry);
    }
  }
  return nullptr;
}

const Program::Call& Program::call_at(CodePoint place) {
  const auto [entry, is_new] = calls_.try_emplace({place.function, place.index});
  if (is_new) {
    entry->second = {callee_of(place), meaning_of_call(*place.function, place.index),
                     calls_failure_function(place), place.function->is_tail_call(place.index)};
  }
  return entry->second;
}

const std::vector<Program::CodePoint>& Program::callers_of(const x86::Function& function) {
  const auto [entry, is_new] = callers_.try_emplace(&function);
  std::vector<CodePoint>& callers = entry->second;
  if (!is_new) return callers;
  const auto add_caller = [&](const x86::Image& image, uint64_t address) {
    const auto call = callers.size() < kMostCallers ? point_at(image, address) : std::nullopt;
    if (call && call->function->calls(call->index)) callers.push_back(*call);
  };
  // The executable comes first, since that is where a library's results are checked.
  const std::string_view symbol = file_of(function.image()).export_at(function.entry());
  for (const auto& [number, file] : files_) {
    if (symbol.empty()) break;
    for (const uint64_t address : file->calls_of_import(symbol)) add_caller(file->image(), address);
  }
  for (const x86::Instruction& call : function.callers())
    add_caller(function.image(), call.address);
  return callers;
}

std::vector<const x86::Function*> Program::users_of(const x86::Image& image, uint64_t variable) {
  std::vector<const x86::Function*> users;
  for (const uint64_t address : file_of(image).mentions_of(variable)) {
    const auto place = users.size() < kMostUsers ? point_at(image, address) : std::nullopt;
    if (!place || std::ranges::find(users, place->function) != users.end()) continue;
    const x86::MemoryOperand& operand = place->function->instruction(place->index).memory[0];
    if (operand.displacement == static_cast<int64_t>(variable) &&
        (operand.reads || !operand.writes)) {
      users.push_back(place->function);
    }
  }
  return users;
}

bool Program::calls_failure_function(CodePoint call) const {
  if (failure_functions_.empty()) return false;
  const x86::Image& image = call.function->image();
  const x86::Instruction& instruction = call.function->instruction(call.index);
  const std::string_view symbol = image.import_reached_by(instruction);
  return failure_entries_.contains({&image, instruction.target}) ||
         std::ranges::any_of(failure_functions_, [&](const std::string& name) {
           return is_symbol_named(symbol, name);
         });
}

std::optional<FailureSite> Program::site_in(const x86::Function& function,
                                            x86::Function::BlockId block) {
  return site_in({&function, block}, 0);
}

std::optional<FailureSite> Program::site_in(BlockKey block, unsigned depth) {
  if (const auto known = sites_.find({block, depth}); known != sites_.end()) return known->second;
  const x86::Function& function = *block.first;
  const x86::Function::Block& code = function.blocks()[block.second];
  std::optional<FailureSite> site;
  for (Index index = code.first; index <= code.last; ++index) {
    const x86::Flow flow = function.instruction(index).flow;
    if (flow == x86::Flow::kStop) site = FailureSite::kAssertion;
    if (flow != x86::Flow::kBranch && function.calls(index)) {
      site = graver(site, site_behind({&function, index}, depth));
    }
  }
  return sites_[{block, depth}] = site;
}

std::optional<FailureSite> Program::site_behind(CodePoint call, unsigned depth) {
  const Call& known = call_at(call);
  if (known.is_of_failure_function) return FailureSite::kNamed;
  std::optional<FailureSite> site = known.meaning.site;
  const x86::Function* callee = known.callee;
  if (site || callee == nullptr || depth == kDeepestWrapper) return site;
  for (const x86::Function::BlockId block : control(*callee).unconditional()) {
    site = graver(site, site_in({callee, block}, depth + 1));
  }
  return site;
}

bool Program::leaves_loop_around(CodePoint inside, Index branch) {
  const x86::Function::BlockId block = inside.function->block_of(inside.index);
  const auto [entry, is_new] = loop_exits_.try_emplace({inside.function, block});
  if (is_new) {
    for (const std::vector<Index>& exits : inside.function->loop_exits(block)) {
      entry->second.insert(exits.begin(), exits.end());
    }
  }
  return entry->second.contains(branch);
}

}  // namespace ptmon::lab::code
