#include "recovery/machine.h"

namespace ptmon::recovery {

std::optional<uint64_t> Machine::evaluate(const Region& region, TermId id) {
  if (id >= region.terms.size()) return std::nullopt;
  const Term& term = region.terms[id];
  std::optional<uint64_t> value = 0;
  if (term.kind == Term::kRegister) value = registers.get(term.number);
  if (term.kind == Term::kCheckpoint) value = checkpoint.get(term.number);
  if (term.kind >= Term::kLoad) value = evaluate(region, term.first);
  if (!value || (term.kind == Term::kLoadConstant && !is_constant(*value))) return std::nullopt;
  if (term.kind == Term::kLoad || term.kind == Term::kLoadConstant)
    value = load(*value, term.number);
  if (term.kind == Term::kSum && term.second != kNoTerm) {
    const auto index = evaluate(region, term.second);
    value = index ? std::optional(*value + *index * term.number) : std::nullopt;
  }
  if (!value) return std::nullopt;
  return low_bytes(*value + static_cast<uint64_t>(term.offset), term.width);
}

bool Rollback::prepare(const Region& region, Machine& machine) {
  registers = machine.registers;
  registers.set(format::kRip, region.point);
  stores.clear();
  for (const Restore& restore : region.restores) {
    const auto value = machine.evaluate(region, restore.value);
    const auto address = machine.evaluate(region, restore.address);
    if (!value || (restore.reg == x86::kNoReg && !address)) return false;
    if (restore.reg != x86::kNoReg) {
      registers.set(restore.reg, *value);
    } else {
      stores.add({*address, *value, restore.size});
    }
  }
  return true;
}

}  // namespace ptmon::recovery
