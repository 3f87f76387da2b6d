#include "recovery/bodies.h"

#include <utility>

#include "recovery/references.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;

// An address that the instruction spells out, which may be that of a jump table or of a label.
uint64_t constant_in(const Insn& insn) {
  // Code that is linked at a fixed address may hold an address as a plain number. Such code lies
  // above kLowestFixed.
  constexpr int64_t kLowestFixed = 0x200000;
  const x86::MemoryOperand& memory = insn.memory[0];
  if (memory.thread_local_storage) return 0;
  if ((memory.is_absolute() && memory.displacement > 0) || memory.displacement >= kLowestFixed) {
    return static_cast<uint64_t>(memory.displacement);
  }
  const bool is_moved =
      insn.operation == x86::Operation::kMove && insn.source.immediate >= kLowestFixed;
  return is_moved ? static_cast<uint64_t>(insn.source.immediate) : 0;
}

}  // namespace

std::optional<size_t> Body::index_of(uint64_t address) const {
  const auto found = std::ranges::lower_bound(insns, address, {}, &Insn::address);
  if (found == insns.end() || (*found)->address != address) return std::nullopt;
  return found - insns.begin();
}

std::optional<size_t> Body::index_of_call_before(uint64_t return_address) const {
  const auto after = std::ranges::lower_bound(insns, return_address, {}, &Insn::address);
  if (after == insns.begin() || after[-1]->end() != return_address ||
      after[-1]->flow != Flow::kCall)
    return std::nullopt;
  return after - insns.begin() - 1;
}

void Bodies::reset(Code& code, Callees& callees) {
  code_ = &code;
  callees_ = &callees;
  range_ = {};
  too_large_.flaw = Refusal::kTooLarge;
  insns_.clear();
  bodies_.clear();
  members_.clear();
  cases_.clear();
}

bool Bodies::describe_call(Insn& insn) {
  insn.callee = callees_->target_of(insn);
  const auto pad = eh_frame_at(*code_, insn.address).landing_pad(range_, insn.address);
  // A retpoline calls into itself, and then rewrites the return address.
  if (!pad || (range_.contains(insn.target) && insn.target != range_.begin)) return false;
  insn.landing_pad = *pad;
  insn.falls_through = range_.contains(insn.end());
  if (insn.falls_through && insn.callee.is_import()) {
    insn.falls_through = callees_->convention_of(insn.callee).returns;
  }
  return true;
}

void Bodies::describe_jump(Insn& insn) {
  insn.falls_through = insn.flow == Flow::kBranch;
  insn.jumps_to = insn.target;
  if (range_.contains(insn.target)) return;
  insn.callee = callees_->target_of(insn);
  const bool can_follow =
      insn.callee.address != 0 && insn.callee.routine == nullptr &&
      !(insn.callee.is_import() && code_->is_libc_or_monitor(insn.callee.address));
  insn.jumps_to = can_follow ? insn.callee.address : 0;
  insn.leaves = !can_follow;
}

Insn* Bodies::decode_at(uint64_t address) {
  if (Insn* known = insns_.find(address)) return known;
  if (!range_.contains(address)) range_ = range_at(*code_, address).value_or(CodeRange());
  const auto decoded = range_.contains(address)
                           ? x86::decode_exactly(code_->bytes_at(address), address)
                           : std::nullopt;
  if (!decoded) return nullptr;
  Insn insn;
  static_cast<x86::ExactInstruction&>(insn) = *decoded;
  // An int3 may be a debugger's breakpoint, which hides an instruction. An int3 before ud2 is the
  // program's own.
  constexpr uint16_t kUd2 = 0x0b0f;
  if (insn.effects.is_breakpoint && code_->read<uint16_t>(insn.end()) != kUd2) return nullptr;
  if (insn.flow == Flow::kCall && !describe_call(insn)) return nullptr;
  if (insn.flow == Flow::kJump || insn.flow == Flow::kBranch) describe_jump(insn);
  if (insn.flow == Flow::kNext) insn.falls_through = true;
  // The compiler has marked the end of this path as unreachable, and only padding follows.
  if (insn.end() == range_.end && !range_at(*code_, insn.end())) insn.falls_through = false;
  return insns_.add(address, insn);
}

Refusal Bodies::visit(uint64_t address) {
  Insn* insn = decode_at(address);
  if (insn == nullptr) {
    return insns_.size() == kMostInstructions ? Refusal::kTooLarge : Refusal::kUnknownFlow;
  }
  if (std::exchange(insn->mark, mark_) == mark_) return Refusal::kNone;
  return members_.add(insn) ? Refusal::kNone : Refusal::kTooLarge;
}

Refusal Bodies::explore(size_t first_insn, size_t limit) {
  for (size_t i = first_insn; i < members_.size(); ++i) {
    if (members_.size() > limit) return Refusal::kTooLarge;
    const Insn& insn = *members_[i];
    for (const uint64_t next :
         {insn.falls_through ? insn.end() : 0, insn.jumps_to, insn.landing_pad}) {
      const Refusal flaw = next != 0 ? visit(next) : Refusal::kNone;
      if (flaw != Refusal::kNone) return flaw;
    }
  }
  return Refusal::kNone;
}

void Bodies::note_ranges(size_t first_insn) {
  ranges_.clear();
  for (const Insn* insn : std::span(members_).subspan(first_insn)) {
    if (is_in_ranges(insn->address)) continue;
    if (const auto range = range_at(*code_, insn->address)) ranges_.add(*range);
  }
  // A cold part may be reached only through a table.
  own_range_count_ = ranges_.size();
  for (size_t i = 0; i < own_range_count_; ++i) {
    const auto next = eh_frame_at(*code_, ranges_[i].begin).listed_after(ranges_[i]);
    if (next) ranges_.add(*next);
  }
}

bool Bodies::is_in_ranges(uint64_t address) const {
  return std::ranges::any_of(ranges_,
                             [&](const CodeRange& range) { return range.contains(address); });
}

// Whether an address is in the middle of the body's code, where no function pointer can lead.
bool Bodies::is_label(uint64_t address) const {
  return std::any_of(ranges_.begin(), &ranges_[own_range_count_], [&](const CodeRange& range) {
    return range.contains(address) && address != range.begin;
  });
}

// The data after a jump table can look like more entries, but seldom points to the start of an
// instruction. Compilers put no data among x86-64 code, so a linear sweep is exact.
bool Bodies::starts_instruction(uint64_t address) {
  const auto* range = std::ranges::find_if(
      ranges_, [&](const CodeRange& known) { return known.contains(address); });
  if (range == ranges_.end()) return false;
  uint64_t at = address;
  while (at > range->begin && insns_.find(at) == nullptr) --at;
  while (at < address) {
    const auto next = x86::decode(code_->bytes_at(at), at);
    if (!next) return true;
    at = next->end();
  }
  return at == address;
}

// Tries both forms of table: offsets from its own start, and addresses.
void Bodies::read_table(Insn& user, uint64_t next_constant, size_t first_case) {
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
Refusal Bodies::find_cases(size_t first_insn, size_t first_case) {
  const auto members = std::span(members_).subspan(first_insn);
  note_ranges(first_insn);
  constants_.clear();
  for (const Insn* insn : members) {
    if (insn->operation == x86::Operation::kLoadAddress) constants_.add(constant_in(*insn));
  }
  std::ranges::sort(constants_);
  for (Insn* insn : members) {
    const uint64_t table = constant_in(*insn);
    // The code takes the address of a label, and a computed goto may add any offset to that.
    if (is_label(table)) return Refusal::kUnknownFlow;
    if (table == 0 || code_->bytes_at(table).empty()) continue;
    const uint64_t* next = std::ranges::upper_bound(constants_, table);
    read_table(*insn, next != constants_.end() ? *next : UINT64_MAX, first_case);
  }
  Refusal flaw = cases_.full() || ranges_.full() ? Refusal::kTooLarge : Refusal::kNone;
  for (size_t i = first_case; i < cases_.size() && flaw == Refusal::kNone; ++i)
    flaw = visit(cases_[i]);
  return flaw;
}

// Code that nothing seems to lead to shows that a table has been missed.
bool Bodies::has_unreached_code(const Body& body) {
  const Insn* previous = nullptr;
  for (const Insn* insn : body.insns) {
    const bool follows_gap = previous != nullptr && previous->end() < insn->address &&
                             previous->flow != Flow::kCall && is_label(previous->end());
    for (uint64_t at = follows_gap ? previous->end() : UINT64_MAX;
         at < insn->address && is_label(at);) {
      const auto skipped = x86::decode(code_->bytes_at(at), at);
      // Unoptimized code leaves a jump after a return.
      if (!skipped || (skipped->operation != x86::Operation::kNop && skipped->flow != Flow::kStop &&
                       skipped->flow != Flow::kJump)) {
        return true;
      }
      at = skipped->end();
    }
    previous = insn;
  }
  return false;
}

void Bodies::finish(Body& body, size_t first_insn, size_t first_case) {
  const auto members = std::span(members_).subspan(first_insn);
  std::ranges::sort(members, {}, &Insn::address);
  body.insns = {const_cast<const Insn**>(members.data()), members.size()};
  body.cases = std::span(cases_).subspan(first_case);
  for (size_t i = 0; i < members.size(); ++i) {
    Insn& insn = *members[i];
    if (insn.is_indirect_jump()) {
      const bool follows_sum = i > 0 && members[i - 1]->operation == x86::Operation::kAdd &&
                               insn.destination.reg != x86::kNoReg &&
                               members[i - 1]->destination.reg == insn.destination.reg;
      const bool has_frame = code_->frame_base(insn.address) != x86::kNoFrame;
      if (has_frame && body.cases.empty()) body.flaw = Refusal::kUnknownFlow;
      insn.is_switch |= has_frame || (follows_sum && !body.cases.empty());
      insn.leaves = !insn.is_switch;
    }
    body.has_unknown_tail_call |= insn.leaves && insn.callee.routine == nullptr;
  }
  if (std::ranges::any_of(members, &Insn::is_indirect_jump) && has_unreached_code(body)) {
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
    return body->insns.size() <= limit ? *body : too_large_;
  }
  if (body == nullptr) body = bodies_.add(entry, {});
  if (body == nullptr) return too_large_;

  ++mark_;
  const size_t first_insn = members_.size();
  const size_t first_case = cases_.size();
  Refusal flaw = visit(entry);
  for (size_t explored = first_insn; flaw == Refusal::kNone && explored < members_.size();) {
    flaw = explore(explored, first_insn + limit);
    explored = members_.size();
    const auto members = std::span(members_).subspan(first_insn);
    if (flaw != Refusal::kNone || std::ranges::none_of(members, &Insn::is_indirect_jump)) break;
    flaw = find_cases(first_insn, first_case);
  }
  *body = {.entry = entry, .flaw = flaw, .insns = {}, .cases = {}};
  if (flaw == Refusal::kNone) {
    finish(*body, first_insn, first_case);
  } else {
    members_.truncate(first_insn);
    cases_.truncate(first_case);
  }
  return *body;
}

}  // namespace ptmon::recovery
