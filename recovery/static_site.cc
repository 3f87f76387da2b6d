#include "recovery/static_site.h"

#include "common/os/text.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;

std::optional<SiteKind> kind_of_call(const Callee& callee,
                                     std::span<const uint64_t> assert_functions) {
  if (callee.is_indirect()) return SiteKind::kBadTarget;
  if (x86::library_call(callee.name).has(Routine::kTrapped) ||
      std::ranges::count(assert_functions, callee.address) != 0)
    return SiteKind::kAssertion;
  if (callee.routine == nullptr) return std::nullopt;
  if (callee.routine->role == Role::kLocks) return SiteKind::kLock;
  if (callee.routine->reads_before_acting()) return SiteKind::kInsideCall;
  return std::nullopt;
}

bool can_fault(const x86::Instruction& instruction) {
  const x86::MemoryOperand* access = instruction.access();
  return instruction.operation == x86::Operation::kDivide ||
         (access != nullptr && !access->is_absolute() && !access->thread_local_storage &&
          access->base != format::kRsp);
}

bool take_prefix(std::string_view& text, std::string_view prefix) {
  if (!text.starts_with(prefix)) return false;
  text.remove_prefix(prefix.size());
  return true;
}

}  // namespace

std::optional<Site> site_for(const x86::Instruction& instruction, const Callee& callee,
                             std::span<const uint64_t> assert_functions) {
  const auto call =
      instruction.flow == Flow::kCall ? kind_of_call(callee, assert_functions) : std::nullopt;
  if (!call && !can_fault(instruction)) return std::nullopt;
  Site site;
  site.kind = call.value_or(SiteKind::kFault);
  site.frames.add(call ? instruction.end() : instruction.address);
  site.callee_name = callee.name;
  site.callee_address = callee.address;
  site.library_fault.is_in_null_page = true;
  return site;
}

bool symbol_names_function(std::string_view symbol, std::string_view name) {
  const size_t dot = std::min(symbol.find('.'), symbol.size());
  // A clone such as fail.part.0 is entered by a call, as a function is. fail.cold is not.
  if (name.empty() || symbol.find(".cold", dot) != symbol.npos) return false;
  symbol = {symbol.data(), dot};
  if (symbol == name) return true;
  if (!take_prefix(symbol, "_Z")) return false;
  const bool is_nested = take_prefix(symbol, "N");
  take_prefix(symbol, "K");
  while (!name.empty()) {
    const std::string_view part = os::take_item(name, ':');
    if (part.empty()) continue;
    take_prefix(symbol, "12_GLOBAL__N_1");
    take_prefix(symbol, "L");
    os::Text<24> length;
    if (!take_prefix(symbol, (length << part.size()).view()) || !take_prefix(symbol, part))
      return false;
  }
  return !is_nested || symbol.starts_with('E') || symbol.starts_with('I');
}

bool can_return_quietly(const Body& body) {
  Bounded<uint64_t, 256> reached;
  reached.add(body.entry);
  for (size_t i = 0; i < reached.size(); ++i) {
    const auto index = body.index_of(reached[i]);
    const Insn* insn = index ? body.insns[*index] : nullptr;
    if (insn == nullptr || insn->flow == Flow::kCall) continue;
    if (insn->flow == Flow::kReturn) return true;
    for (const uint64_t next : {insn->falls_through ? insn->end() : 0, insn->jumps_to}) {
      if (next != 0 && !reached.contains(next)) reached.add(next);
    }
  }
  return false;
}

}  // namespace ptmon::recovery
