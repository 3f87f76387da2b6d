#include "localizer/probe_plan.h"

#include <fmt/format.h>
#include <gelf.h>

#include <algorithm>

#include "analysis/symbols/debug_info.h"
#include "analysis/symbols/variables.h"
#include "common/error.h"
#include "common/os/text.h"
#include "localizer/inference/locksets/field_index.h"

namespace ptmon::localizer {
namespace {

using format::SiteKind;
using locksets::Statement;
using x86::Point;

// How far back from the instruction no jump enters the code, and no call returns to it.
uint8_t lead_in_of(const Point& point) {
  constexpr uint64_t kLongest = 64;
  const x86::Function& function = *point.function;
  x86::Function::Index first = point.index;
  for (; first > 0; --first) {
    const x86::Instruction& before = function.instruction(first - 1);
    const auto block = function.block_of(first);
    const bool is_only_way =
        block == function.block_of(first - 1) ||
        function.blocks()[block].predecessors == std::vector{function.block_of(first - 1)};
    if (!is_only_way || before.end() != function.instruction(first).address ||
        function.calls(first - 1) || point.instruction().address - before.address > kLongest)
      break;
  }
  return static_cast<uint8_t>(point.instruction().address - function.instruction(first).address);
}

// The kernel restarts such a sequence only if the thread is at its original addresses.
bool has_restartable_sequences(Elf* elf) {
  size_t names = 0;
  elf_getshdrstrndx(elf, &names);
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(elf, section)) != nullptr;) {
    GElf_Shdr header;
    const char* name = gelf_getshdr(section, &header) != nullptr
                           ? elf_strptr(elf, names, header.sh_name)
                           : nullptr;
    if (name != nullptr && std::string_view(name) == "__rseq_cs") return true;
  }
  return false;
}

std::string_view owner_in(std::string_view field) {
  const size_t end = field.rfind("::");
  return end != field.npos ? field.substr(0, end) : "";
}

class SiteSearch {
 public:
  SiteSearch(const decoder::Snapshot& snapshot, const std::vector<uint64_t>& near,
             size_t most_instructions)
      : snapshot_(snapshot),
        program_(snapshot, summaries_, near, most_instructions),
        index_(index_fields(program_, lock_sets_)) {}

  // Nothing if no site changes the variable, unless the operator has asked for it.
  std::optional<ProbedVariable> sites_of(const WantedVariable& wanted, bool is_named) {
    const auto taken_before = taken_;
    variable_ = {!wanted.name.empty() ? wanted.name : program_.text_of(wanted.field)};
    if (variable_.name.empty() && !wanted.reads.empty())
      variable_.name =
          fmt::format("<memory used at {}>", snapshot_.catalog().position(wanted.reads[0]));
    offset_ = wanted.offset_in_block;
    is_container_ = is_changed_ = false;
    for (const locksets::FieldAccess& access : index_[wanted.field])
      add_access(access, wanted.field);
    // The index knows a field only by its type, and the slice also by its address.
    if (!is_container_) {
      for (const SiteId site : wanted.reads) add_seen(site, false);
      for (const SiteId site : wanted.writes) add_seen(site, true);
    }
    // Several reads without a type may be of one variable, whose writes the first has taken.
    is_changed_ |= std::ranges::any_of(wanted.writes, [&](SiteId site) {
      const auto point = snapshot_.point_of(site);
      return point && !variable_.sites.empty() && taken_.contains({point->address(), 0, 0});
    });
    if (!variable_.sites.empty() && wanted.may_be_freed) add_frees(wanted);
    if (!is_changed_ && variable_.unsafe_sites == 0 && (!is_named || variable_.sites.empty())) {
      taken_ = taken_before;
      return std::nullopt;
    }
    for (ProbedVariable::Site& site : variable_.sites)
      site.head.object_offset = static_cast<uint32_t>(offset_.value_or(0));
    return std::move(variable_);
  }

  // A name stands for one field, or for all the fields of a global that is a record.
  std::vector<WantedVariable> variables_named(const std::string& name) {
    const locksets::Name hash = locksets::name_of(name);
    std::map<std::string, WantedVariable> found;
    for (const auto& [field, accesses] : index_) {
      const bool is_in_global = std::ranges::any_of(
          accesses, [&](const auto& access) { return access.pointer->global == hash; });
      if ((field != hash || accesses.empty()) && !is_in_global) continue;
      const std::string text = program_.text_of(field);
      found[text] = {.name = text, .field = field, .may_be_freed = !is_in_global};
    }
    std::vector<WantedVariable> variables;
    variables.reserve(found.size());
    for (auto& [text, variable] : found) variables.push_back(std::move(variable));
    return variables;
  }

  // The known names that end as this one does.
  std::vector<std::string> names_like(std::string_view name) const {
    const std::string member(name.substr(name.find_last_of(":.>") + 1));
    std::set<std::string> names;
    for (const auto& [field, accesses] : index_) {
      std::string text = program_.text_of(field);
      if (!accesses.empty() && (text == member || text.ends_with("::" + member)))
        names.insert(std::move(text));
    }
    return {names.begin(), names.end()};
  }

 private:
  void add(const Point& point, format::PlanSite site) {
    const x86::Image& image = *point.module.image;
    if (point.module.is_runtime) return;
    const auto [has_sequences, is_new] = has_sequences_.try_emplace(&image);
    if (is_new) has_sequences->second = has_restartable_sequences(image.elf());
    if (has_sequences->second) return void(++variable_.unsafe_sites);
    site.module = snapshot_.record_at(point.address())->head.build_id;
    site.offset = point.instruction().address;
    site.lead_in = lead_in_of(point);
    const auto bytes = image.bytes_at(site.offset).first(point.instruction().length);
    // An instruction that reaches two variables by one address, as a shared helper does, counts
    // once.
    if (!taken_.emplace(point.address(), site.displacement, site.argument).second) return;
    variable_.sites.push_back({site, {bytes.begin(), bytes.end()}});
    is_changed_ |= site.kind == SiteKind::kOperand ? point.instruction().store() != nullptr
                                                   : site.kind != SiteKind::kReadingCall;
  }

  void add_operand(const Point& point, int64_t skip) {
    const int64_t size =
        std::min<int64_t>(point.instruction().access()->size - skip, sizeof(uint64_t));
    add(point, {.module = {},
                .displacement = static_cast<int32_t>(skip),
                .value_size = static_cast<uint8_t>(size)});
  }

  void add_untyped(const Point& point) {
    const x86::MemoryOperand* operand = point.instruction().access();
    const bool is_known =
        std::ranges::any_of(variable_.sites, [&](const ProbedVariable::Site& site) {
          return site.head.offset == point.instruction().address;
        });
    if (operand == nullptr || is_known || !point.import().empty()) return;
    for (int64_t skip = 0; skip < std::min<int64_t>(operand->size, 16); skip += 8)
      add_operand(point, skip);
  }

  // A call such as memcpy counts as an access to the start of its buffer.
  void add_seen(SiteId site, bool writes) {
    using x86::CallEffect;
    const auto point = snapshot_.point_of(site);
    if (!point) return;
    const CallEffect effect = x86::effect_of(point->import());
    if (effect < CallEffect::kReadsFirst || effect > CallEffect::kFills) return add_untyped(*point);
    add(*point,
        {.module = {},
         .kind = writes ? SiteKind::kWritingCall : SiteKind::kReadingCall,
         .argument = static_cast<uint8_t>(effect == CallEffect::kCopies && !writes ? 1 : 0)});
  }

  void note(const symbols::Variable& described) {
    is_container_ |= described.container_size != 0;
    if (!offset_ && !described.in_array)
      offset_ = described.offset - static_cast<int64_t>(described.container_offset);
  }

  void add_access(const locksets::FieldAccess& access, locksets::Name field) {
    const auto point = snapshot_.point_at(access.stmt.address());
    if (!point) return;
    symbols::Binary& binary = *snapshot_.binary_at(point->address());
    if (access.stmt.stmt().kind == Statement::Kind::kCall) return add_call(access, *point, binary);
    const x86::MemoryOperand* operand = point->instruction().access();
    for (int64_t skip = 0; operand != nullptr && skip < operand->size; skip += 8) {
      const auto described = symbols::describe_operand(binary, *point, skip);
      if (!described || locksets::field_name_of(*described) != field) continue;
      note(*described);
      if (described->container_size == 0) return add_operand(*point, skip);
      return add(*point, {.module = {},
                          .displacement = static_cast<int32_t>(
                              skip - static_cast<int64_t>(described->container_offset))});
    }
    add_untyped(*point);
  }

  void add_call(const locksets::FieldAccess& access, const Point& call, symbols::Binary& binary) {
    const auto argument = static_cast<uint8_t>(access.pointer - access.stmt.stmt().pointers.data());
    const x86::Value pointer =
        call.function->values().before(call.index, x86::kArgumentRegs[argument]);
    const auto described = symbols::describe_pointee(binary, call, pointer, 1);
    if (described) note(*described);
    // For a plain field, the access inside a helper such as std::atomic's has the value too.
    const auto inner = snapshot_.point_at(access.instruction);
    if (!is_container_ && inner && !inner->function->calls(inner->index))
      return add_untyped(*inner);
    add(call, {.module = {},
               .displacement = described ? -static_cast<int32_t>(described->container_offset) : 0,
               .kind = access.writes ? SiteKind::kWritingCall : SiteKind::kReadingCall,
               .argument = argument});
  }

  // A recorded free may be that of a wrapper that ends in a tail call, such as `xfree(p)`. Other
  // calls of that wrapper then count as frees too.
  void add_frees(const WantedVariable& wanted) {
    std::set<uint64_t> wrappers;
    const auto add_free = [&](const std::optional<Point>& call) {
      if (!call || !call->function->calls(call->index)) return;
      add(*call, {.module = {},
                  .displacement = static_cast<int32_t>(offset_.value_or(0)),
                  .kind = SiteKind::kFreeingCall});
      if (call->import().empty() && call->instruction().target != 0)
        wrappers.insert(call->module.bias + call->instruction().target);
    };
    for (const SiteId site : wanted.frees) add_free(snapshot_.point_of(site));
    const std::string field = program_.text_of(wanted.field);
    if (owner_in(field).empty()) return;
    for (const locksets::Routine& routine : program_.routines()) {
      for (const Statement& stmt : routine.summary->stmts) {
        const bool frees = stmt.import.empty()
                               ? wrappers.contains(routine.bias + stmt.target)
                               : x86::effect_of(stmt.import) == x86::CallEffect::kFrees;
        if (frees && owner_in(program_.text_of(stmt.pointers[0].field)) == owner_in(field))
          add_free(snapshot_.point_at(routine.bias + stmt.address));
      }
    }
  }

  const decoder::Snapshot& snapshot_;
  locksets::SummariesByBuild summaries_;
  locksets::Program program_;
  locksets::LockSets lock_sets_;
  locksets::FieldIndex index_;
  std::set<std::tuple<uint64_t, int32_t, uint8_t>> taken_;
  std::map<const x86::Image*, bool> has_sequences_;

  // The variable at hand.
  ProbedVariable variable_;
  std::optional<int64_t> offset_;
  bool is_container_ = false;
  bool is_changed_ = false;
};

// After `typedef struct node node_t;`, the field `node_t::next` is known as `node::next`.
std::string without_typedef(const decoder::Snapshot& snapshot, const std::string& name) {
  const std::string_view owner = owner_in(name);
  for (const decoder::Dump::Module& module : snapshot.dump().modules) {
    const auto placement = snapshot.module_at(module.head.begin);
    symbols::DebugInfo* info = placement && !placement->is_runtime
                                   ? snapshot.binary_at(module.head.begin)->debug_info()
                                   : nullptr;
    const std::string record = info != nullptr && !owner.empty() ? info->record_behind(owner) : "";
    if (!record.empty()) return record + name.substr(owner.size());
  }
  return name;
}

Error unknown_variable(const SiteSearch& search, const std::string& name,
                       const decoder::Dump& dump) {
  constexpr size_t kMostNames = 5;
  std::vector<std::string> others = search.names_like(name);
  others.resize(std::min(others.size(), kMostNames));
  return Error(fmt::format(
      "no code in {} accesses a variable named {}. {}", os::file_name(dump.program), name,
      others.empty() ? "Give a global or type::field, of a build that has debug information"
                     : fmt::format("Did you mean {}?", fmt::join(others, " or "))));
}

std::vector<ProbedVariable> find_probe_sites(RunReader& reader, const decoder::Dump& dump,
                                             std::span<const std::string> named,
                                             std::span<const WantedVariable> wanted) {
  if (named.empty() && wanted.empty()) return {};
  const decoder::Snapshot snapshot = reader.snapshot_of(dump);
  std::vector<uint64_t> near;
  for (const WantedVariable& variable : wanted) {
    for (const SiteId site : variable.reads) {
      if (const auto point = snapshot.point_of(site)) near.push_back(point->address());
    }
  }
  // A name gives no place to start from, so all of the program is read, as far as time allows.
  SiteSearch search(snapshot, near,
                    named.empty() ? locksets::Program::kMostInstructions : SIZE_MAX);
  std::vector<WantedVariable> all;
  for (const std::string& name : named) {
    std::vector<WantedVariable> found = search.variables_named(name);
    if (found.empty()) found = search.variables_named(without_typedef(snapshot, name));
    if (found.empty()) throw unknown_variable(search, name, dump);
    all.insert(all.end(), found.begin(), found.end());
  }
  const size_t count_named = all.size();
  all.insert(all.end(), wanted.begin(), wanted.end());

  // Each further variable costs the budget something, and is less likely to be the one.
  constexpr size_t kMostGuessed = 10;
  std::vector<ProbedVariable> variables;
  for (size_t i = 0; i < all.size() && variables.size() < count_named + kMostGuessed; ++i) {
    if (auto variable = search.sites_of(all[i], i < count_named))
      variables.push_back(std::move(*variable));
  }
  return variables;
}

// A variable is covered whole or not at all. The file has room for about kMostProbedSites in all.
void fit(std::vector<ProbedVariable> variables, size_t room, ProgramPlan& plan) {
  for (ProbedVariable& variable : variables) {
    if (variable.sites.size() > room || plan.variables.size() == format::kMostProbedVariables) {
      plan.unprobed.push_back(variable.name);
      continue;
    }
    room -= variable.sites.size();
    plan.variables.push_back(std::move(variable));
  }
}

}  // namespace

void add_probes(RunReader& reader, const Runs& runs, std::span<const std::string> named,
                std::vector<ProgramPlan>& plans) {
  // A named variable needs only the binaries, which the dump of any run leads to.
  if (plans.empty() && !named.empty() && !runs.passing.empty()) {
    const AnalyzedRun& run = **std::ranges::max_element(
        runs.passing, {}, [](const auto& each) { return each->process.wall_clock; });
    plans.push_back({run.build_id, run.program, &run, {}});
  }
  // The names are meant for the build that has run last.
  const auto newest = std::ranges::max_element(
      plans, {}, [](const ProgramPlan& plan) { return plan.latest_run->process.wall_clock; });
  for (ProgramPlan& plan : plans) {
    fit(find_probe_sites(reader, decoder::read_dump(plan.latest_run->dump),
                         named.first(&plan == &*newest ? named.size() : 0), plan.wanted),
        format::kMostProbedSites / plans.size(), plan);
  }
}

}  // namespace ptmon::localizer
