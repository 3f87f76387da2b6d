#include "recovery/bodies.h"

#include <utility>

#include "recovery/references.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;

// An address that the instruction spells out, which may be that of a jump table or of a label.
uint64_t constant_in(const Step& step) {
  // Code at a fixed address may also have it as a number, and lies above this.
  constexpr int64_t kLowestFixed = 0x200000;
  const x86::MemoryOperand& memory = step.memory[0];
  if (memory.thread_local_storage) return 0;
  if ((memory.is_absolute() && memory.displacement > 0) || memory.displacement >= kLowestFixed) {
    return static_cast<uint64_t>(memory.displacement);
  }
  const bool is_moved =
      step.operation == x86::Operation::kMove && step.source.immediate >= kLowestFixed;
  return is_moved ? static_cast<uint64_t>(step.source.immediate) : 0;
}

}  // namespace

std::optional<size_t> Body::index_of(uint64_t address) const {
  const auto found = std::partition_point(
      steps.begin(), steps.end(), [&](const Step* step) { return step->address < address; });
  if (found == steps.end() || (*found)->address != address) return std::nullopt;
  return found - steps.begin();
}

std::optional<size_t> Body::index_of_call_before(uint64_t return_address) const {
  const auto after = std::partition_point(
      steps.begin(), steps.end(), [&](const Step* step) { return step->address < return_address; });
  if (after == steps.begin() || after[-1]->end() != return_address ||
      after[-1]->flow != Flow::kCall)
    return std::nullopt;
  return after - steps.begin() - 1;
}

void Bodies::reset(Code& code, Callees& callees) {
  code_ = &code;
  callees_ = &callees;
  range_ = {};
  too_large_.flaw = Refusal::kTooLarge;
  steps_.clear();
  bodies_.clear();
  members_.clear();
  cases_.clear();
}

bool Bodies::describe_call(Step& step) {
  step.callee = callees_->target_of(step);
  const auto pad = landing_pad(*code_, range_, step.address);
  // A retpoline calls into itself, and then rewrites the return address.
  if (!pad || (range_.contains(step.target) && step.target != range_.begin)) return false;
  step.landing_pad = *pad;
  step.falls_through = range_.contains(step.end());
  if (step.falls_through && step.callee.is_import()) {
    step.falls_through = callees_->convention_of(step.callee).returns;
  }
  return true;
}

void Bodies::describe_jump(Step& step) {
  step.falls_through = step.flow == Flow::kBranch;
  step.jumps_to = step.target;
  if (range_.contains(step.target)) return;
  step.callee = callees_->target_of(step);
  const bool can_follow = step.callee.address != 0 && step.callee.routine == nullptr &&
                          !(step.callee.is_import() && code_->is_runtime(step.callee.address));
  step.jumps_to = can_follow ? step.callee.address : 0;
  step.leaves = !can_follow;
}

Step* Bodies::step_at(uint64_t address) {
  if (Step* known = steps_.find(address)) return known;
  if (!range_.contains(address)) range_ = range_at(*code_, address).value_or(CodeRange());
  const auto decoded = range_.contains(address)
                           ? x86::decode_exactly(code_->bytes_at(address), address)
                           : std::nullopt;
  if (!decoded) return nullptr;
  Step step;
  static_cast<x86::ExactInstruction&>(step) = *decoded;
  // A debugger's breakpoint hides an instruction. Before ud2, it is the program's own.
  constexpr uint16_t kUd2 = 0x0b0f;
  if (step.effects.is_breakpoint && code_->read<uint16_t>(step.end()) != kUd2) return nullptr;
  if (step.flow == Flow::kCall && !describe_call(step)) return nullptr;
  if (step.flow == Flow::kJump || step.flow == Flow::kBranch) describe_jump(step);
  if (step.flow == Flow::kNext) step.falls_through = true;
  // The compiler has marked the end of this path as unreachable, and only padding follows.
  if (step.end() == range_.end && !range_at(*code_, step.end())) step.falls_through = false;
  return steps_.add(address, step);
}

Refusal Bodies::visit(uint64_t address) {
  Step* step = step_at(address);
  if (step == nullptr) {
    return steps_.size() == kMostInstructions ? Refusal::kTooLarge : Refusal::kUnknownFlow;
  }
  if (std::exchange(step->mark, mark_) == mark_) return Refusal::kNone;
  return members_.add(step) ? Refusal::kNone : Refusal::kTooLarge;
}

Refusal Bodies::explore(size_t first_step, size_t limit) {
  for (size_t i = first_step; i < members_.size(); ++i) {
    if (members_.size() > limit) return Refusal::kTooLarge;
    const Step& step = *members_[i];
    for (const uint64_t next :
         {step.falls_through ? step.end() : 0, step.jumps_to, step.landing_pad}) {
      const Refusal flaw = next != 0 ? visit(next) : Refusal::kNone;
      if (flaw != Refusal::kNone) return flaw;
    }
  }
  return Refusal::kNone;
}

void Bodies::note_ranges(size_t first_step) {
  ranges_.clear();
  for (const Step* step : std::span(members_).subspan(first_step)) {
    if (is_in_ranges(step->address)) continue;
    if (const auto range = range_at(*code_, step->address)) ranges_.add(*range);
  }
  // A cold part may be reached only through a table.
  own_range_count_ = ranges_.size();
  for (size_t i = 0; i < own_range_count_; ++i) {
    if (const auto next = range_listed_after(*code_, ranges_[i])) ranges_.add(*next);
  }
}

bool Bodies::is_in_ranges(uint64_t address) const {
  return std::any_of(ranges_.begin(), ranges_.end(),
                     [&](const CodeRange& range) { return range.contains(address); });
}

// An address in the middle of a function, which no table of functions can hold.
bool Bodies::is_label(uint64_t address) const {
  return std::any_of(ranges_.begin(), &ranges_[own_range_count_], [&](const CodeRange& range) {
    return range.contains(address) && address != range.begin;
  });
}

// What follows a table can look like more of it, but seldom points to an instruction. Compilers put
// no data among x86-64 code, so a linear sweep is exact.
bool Bodies::starts_instruction(uint64_t address) {
  const auto* range = std::find_if(ranges_.begin(), ranges_.end(),
                                   [&](const CodeRange& known) { return known.contains(address); });
  if (range == ranges_.end()) return false;
  uint64_t at = address;
  while (at > range->begin && steps_.find(at) == nullptr) --at;
  while (at < address) {
    const auto next = x86::decode(code_->bytes_at(at), at);
    if (!next) return true;
    at = next->end();
  }
  return at == address;
}

// Tries both forms of table: offsets from its own start, and addresses.
void Bodies::read_table(Step& user, uint64_t next_constant, size_t first_case) {
  const uint64_t table = constant_in(user);
  const auto try_case = [&](uint64_t target) {
    // A case that cannot occur points just past the function.
    if (!starts_instruction(target)) return !is_in_ranges(target) && is_in_ranges(target - 1);
    if (std::find(&cases_[first_case], cases_.end(), target) == cases_.end()) cases_.add(target);
    return true;
  };
  for (uint64_t at = table; at < next_constant; at += sizeof(int32_t)) {
    const auto offset = code_->read<int32_t>(at);
    if (!offset || !try_case(table + static_cast<uint64_t>(*offset))) break;
  }
  // A table of labels may have holes, and an indexed operand may start before it.
  const bool is_indexed = user.memory[0].index != x86::kNoReg;
  size_t gap = 0;
  for (uint64_t at = table; gap < (is_indexed ? 256 : 8); at += sizeof(uint64_t)) {
    gap = try_case(code_->read<uint64_t>(at).value_or(0)) ? 0 : gap + 1;
  }
  user.is_switch |=
      user.is_indirect_jump() && is_indexed && is_label(code_->read<uint64_t>(table).value_or(0));
}

// Compilers reach a table in many ways. So every address in the code is tried as one.
Refusal Bodies::find_cases(size_t first_step, size_t first_case) {
  const auto members = std::span(members_).subspan(first_step);
  note_ranges(first_step);
  constants_.clear();
  for (const Step* step : members) {
    if (step->operation == x86::Operation::kLoadAddress) constants_.add(constant_in(*step));
  }
  std::sort(constants_.begin(), constants_.end());
  for (Step* step : members) {
    const uint64_t table = constant_in(*step);
    // Any offset may be added to a label.
    if (is_label(table)) return Refusal::kUnknownFlow;
    if (table == 0 || code_->bytes_at(table).empty()) continue;
    const uint64_t* next = std::upper_bound(constants_.begin(), constants_.end(), table);
    read_table(*step, next != constants_.end() ? *next : UINT64_MAX, first_case);
  }
  Refusal flaw = cases_.full() || ranges_.full() ? Refusal::kTooLarge : Refusal::kNone;
  for (size_t i = first_case; i < cases_.size() && flaw == Refusal::kNone; ++i)
    flaw = visit(cases_[i]);
  return flaw;
}

// Code that nothing seems to lead to shows that a table has been missed.
bool Bodies::has_unreached_code(const Body& body) {
  const Step* previous = nullptr;
  for (const Step* step : body.steps) {
    const bool follows_gap = previous != nullptr && previous->end() < step->address &&
                             previous->flow != Flow::kCall && is_label(previous->end());
    for (uint64_t at = follows_gap ? previous->end() : UINT64_MAX;
         at < step->address && is_label(at);) {
      const auto skipped = x86::decode(code_->bytes_at(at), at);
      // Unoptimized code leaves a jump after a return.
      if (!skipped || (skipped->operation != x86::Operation::kNop && skipped->flow != Flow::kStop &&
                       skipped->flow != Flow::kJump)) {
        return true;
      }
      at = skipped->end();
    }
    previous = step;
  }
  return false;
}

void Bodies::finish(Body& body, size_t first_step, size_t first_case) {
  const auto members = std::span(members_).subspan(first_step);
  std::sort(members.begin(), members.end(),
            [](const Step* a, const Step* b) { return a->address < b->address; });
  body.steps = {const_cast<const Step**>(members.data()), members.size()};
  body.cases = std::span(cases_).subspan(first_case);
  for (size_t i = 0; i < members.size(); ++i) {
    Step& step = *members[i];
    if (step.is_indirect_jump()) {
      const bool follows_sum = i > 0 && members[i - 1]->operation == x86::Operation::kAdd &&
                               step.destination.reg != x86::kNoReg &&
                               members[i - 1]->destination.reg == step.destination.reg;
      const auto base = code_->frame_base(step.address);
      const bool has_frame = !base || *base != Code::FrameBase{format::kRsp, 8};
      if (has_frame && body.cases.empty()) body.flaw = Refusal::kUnknownFlow;
      step.is_switch |= has_frame || (follows_sum && !body.cases.empty());
      step.leaves = !step.is_switch;
    }
    body.has_unknown_tail_call |= step.leaves && step.callee.routine == nullptr;
  }
  const auto is_indirect = [](const Step* step) { return step->is_indirect_jump(); };
  if (std::any_of(members.begin(), members.end(), is_indirect) && has_unreached_code(body)) {
    body.flaw = Refusal::kUnknownFlow;
  }
}

bool Bodies::is_only_called(const Body& body) {
  if (!body.is_only_called) body.is_only_called = recovery::is_only_called(*code_, body.entry);
  return *body.is_only_called;
}

const Body& Bodies::at(uint64_t entry, size_t limit) {
  Body* body = bodies_.find(entry);
  if (body != nullptr && (body->flaw != Refusal::kTooLarge || limit < kMostInstructions)) {
    return body->steps.size() <= limit ? *body : too_large_;
  }
  if (body == nullptr) body = bodies_.add(entry, {});
  if (body == nullptr) return too_large_;

  ++mark_;
  const size_t first_step = members_.size();
  const size_t first_case = cases_.size();
  Refusal flaw = visit(entry);
  for (size_t explored = first_step; flaw == Refusal::kNone && explored < members_.size();) {
    flaw = explore(explored, first_step + limit);
    explored = members_.size();
    if (flaw != Refusal::kNone ||
        std::none_of(&members_[first_step], members_.end(),
                     [](Step* step) { return step->is_indirect_jump(); })) {
      break;
    }
    flaw = find_cases(first_step, first_case);
  }
  *body = {.entry = entry, .flaw = flaw, .steps = {}, .cases = {}};
  if (flaw == Refusal::kNone) {
    finish(*body, first_step, first_case);
  } else {
    members_.truncate(first_step);
    cases_.truncate(first_case);
  }
  return *body;
}

}  // namespace ptmon::recovery
