#include "localizer/inference/locksets/program.h"

#include <algorithm>

namespace ptmon::locksets {
namespace {

// Of a library without debug information, only what may be a wrapper around a lock is read.
constexpr uint64_t kLongestWrapper = 128;

// Code takes the address of a destructor only to have it called at exit, or after a throw. GCC
// wraps that of an array in a function of its own.
bool is_exit_handler(const decoder::Snapshot& snapshot, uint64_t entry) {
  const std::string_view name = snapshot.routine_name_at(entry);
  return name.starts_with("__tcf") || name.starts_with("__cxx_global_array_dtor") ||
         (name.starts_with("_Z") && (name.ends_with("D1Ev") || name.ends_with("D2Ev")));
}

}  // namespace

Program::Program(const decoder::Snapshot& snapshot, SummariesByBuild& summaries,
                 const std::vector<uint64_t>& near, size_t most_instructions)
    : snapshot_(snapshot), summaries_(summaries) {
  for (const decoder::Dump::Module& module : snapshot.dump().modules) {
    const auto placement =
        module.head.unloaded_at == 0 ? snapshot.module_at(module.head.begin) : std::nullopt;
    if (!placement || placement->is_runtime) continue;
    const auto is_inside = [&](uint64_t address) { return snapshot.record_at(address) == &module; };
    if (std::ranges::any_of(near, is_inside) ||
        module.head.role == format::ModuleRole::kExecutable ||
        snapshot.binary_at(module.head.begin)->debug_info() != nullptr)
      modules_.push_back(&module);
  }
  add_nearest(near, most_instructions);
  link_calls();
  for (const decoder::Dump::Module* module : modules_) find_pointers_in_data(*module);
}

Routine* Program::add(uint64_t entry) {
  const decoder::Dump::Module& module = *snapshot_.record_at(entry);
  const Summary& summary =
      summaries_[module.head.build_id].of(*snapshot_.binary_at(entry), entry - module.head.bias);
  instructions_ += summary.instructions;
  return by_entry_[entry] = &routines_.emplace_back(Routine{&summary, module.head.bias});
}

// The linker keeps the functions of a source file together, and the files of a library. So the
// other users of a field mostly lie near the one that failed.
void Program::add_nearest(const std::vector<uint64_t>& near, size_t most_instructions) {
  std::vector<std::pair<uint64_t, uint64_t>> entries;
  for (const decoder::Dump::Module* module : modules_) {
    for (const x86::Range& range : snapshot_.binary_at(module->head.begin)->image().code_ranges()) {
      const uint64_t entry = module->head.bias + range.begin;
      uint64_t distance = UINT64_MAX;
      for (const uint64_t address : near) {
        const bool is_inside = range.contains(address - module->head.bias);
        distance =
            std::min(distance, is_inside ? 0 : std::max(address, entry) - std::min(address, entry));
      }
      if (snapshot_.record_at(entry) == module) entries.emplace_back(distance, entry);
    }
  }
  std::ranges::sort(entries);
  for (size_t done = 0; done < entries.size(); ++done) {
    if (instructions_ >= most_instructions || snapshot_.limits().is_past_deadline())
      return snapshot_.limits().reach({LimitKind::kFunctions, done, entries.size()});
    const uint64_t entry = entries[done].second;
    const auto module = snapshot_.module_at(entry);
    if (module && module->image->starts_function(entry - module->bias)) add(entry);
  }
}

uint64_t Program::target_of(const Routine& caller, const Statement& call) const {
  if (call.target != 0) return caller.bias + call.target;
  if (call.pointer_variable != 0)
    return snapshot_.read(caller.bias + call.pointer_variable, sizeof(uint64_t)).value_or(0);
  const bool is_programs =
      !call.import.empty() && x86::effect_of(call.import) == x86::CallEffect::kUnknown;
  return is_programs ? snapshot_.find_export(call.import).value_or(0) : 0;
}

bool Program::points_to_used_lock(uint64_t variable) {
  // The pointer may be to a `struct { int kind; pthread_mutex_t mutex; }`.
  constexpr uint64_t kLargestWrapper = 256;
  const auto [entry, is_new] = used_by_variable_.try_emplace(variable, true);
  if (const auto lock = is_new ? snapshot_.read(variable, sizeof variable) : std::nullopt) {
    entry->second = std::ranges::any_of(snapshot_.calls().calls(), [&](const decoder::Call& call) {
      return decoder::takes_lock(call.op) && call.object - *lock < kLargestWrapper;
    });
  }
  return entry->second;
}

void Program::link_calls() {
  // The loop itself adds routines: the small wrappers that it finds.
  for (size_t number = 0; number < routines_.size(); ++number) {
    Routine& routine = routines_[number];
    const std::vector<Statement>& stmts = routine.summary->stmts;
    routine.callees.resize(stmts.size());
    for (uint32_t index = 0; index < stmts.size(); ++index) {
      const uint64_t target =
          stmts[index].kind == Statement::Kind::kCall ? target_of(routine, stmts[index]) : 0;
      for (const Pointer& argument : stmts[index].pointers) {
        if (argument.lock_variable != 0 &&
            !points_to_used_lock(routine.bias + argument.lock_variable))
          unused_locks_.insert(argument.lock);
      }
      Routine* callee = with_entry(target);
      if (const auto module =
              callee == nullptr && target != 0 ? snapshot_.module_at(target) : std::nullopt;
          module && !module->is_runtime && !snapshot_.limits().is_past_deadline()) {
        const auto range = module->image->code_range_at(target - module->bias);
        if (range && range->begin == target - module->bias &&
            range->end - range->begin <= kLongestWrapper)
          callee = add(target);
      }
      if (callee == nullptr) continue;
      routine.callees[index] = callee;
      callee->callers.push_back({&routine, index});
    }
    for (const uint64_t named : routine.summary->functions_named) {
      Routine* callee = with_entry(routine.bias + named);
      if (callee != nullptr && !is_exit_handler(snapshot_, callee->entry()))
        callee->is_named_by_pointer = true;
    }
  }
}

void Program::find_pointers_in_data(const decoder::Dump::Module& module) {
  symbols::Binary& binary = *snapshot_.binary_at(module.head.begin);
  for (const auto& [place, target] : binary.image().pointers_to_code()) {
    Routine* routine = with_entry(module.head.bias + target);
    if (routine == nullptr) continue;
    const symbols::SymbolTable::Symbol* table = binary.symbols().containing(place);
    // The first two words of a vtable are an offset and the type's description.
    constexpr uint64_t kHeader = 16;
    if (table != nullptr && table->name.starts_with("_ZTV")) {
      routine->vtable_slots.insert(static_cast<uint32_t>(place - table->address - kHeader));
    } else {
      routine->is_named_by_pointer = true;
    }
  }
}

const Routine* Program::routine_at(uint64_t address) const {
  const auto module = snapshot_.module_at(address);
  const auto point = module && !module->is_runtime ? snapshot_.point_at(address) : std::nullopt;
  return point ? with_entry(module->bias + point->function->entry()) : nullptr;
}

Routine* Program::with_entry(uint64_t entry) const {
  const auto found = by_entry_.find(entry);
  return found != by_entry_.end() ? found->second : nullptr;
}

std::optional<StatementRef> Program::call_at(uint64_t address) const {
  const Routine* routine = routine_at(address);
  for (uint32_t index = 0; routine != nullptr && index < routine->summary->stmts.size(); ++index) {
    const StatementRef call{routine, index};
    if (call.stmt().kind == Statement::Kind::kCall && address - call.address() < call.stmt().length)
      return call;
  }
  return std::nullopt;
}

std::string Program::text_of(Name name) const {
  for (const auto& [build, summaries] : summaries_) {
    if (std::string text = summaries.text_of(name); !text.empty()) return text;
  }
  return "";
}

}  // namespace ptmon::locksets
