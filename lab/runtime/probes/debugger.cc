#include "lab/runtime/probes/debugger.h"

#include <atomic>

#include "lab/runtime/probes/module_table.h"

namespace ptmon::lab::runtime {

// As kGdbScript reads it.
struct ByteExchange {
  uint64_t address;
  int32_t byte;
  int32_t old_byte;
};

// The debugger's breakpoint here does the work.
extern "C" [[gnu::visibility("default"), gnu::noinline]] void ptmon_lab_exchange(
    ByteExchange* order) {
  asm volatile("" : : "D"(order) : "memory");
}

namespace {

// A site whose trap has moved to the next instruction. Only the running thread moves one.
struct Loan {
  std::atomic<uint64_t> site = 0;
  uint64_t next = 0;
  uint8_t next_byte = 0;
};
constinit Loan loan;

void end_loan() {
  const uint64_t site = loan.site.exchange(0);
  if (site == 0) return;
  exchange_code_byte(loan.next, loan.next_byte);
  exchange_code_byte(site, patch::kTrap);
}

bool has_breakpoint(uint64_t address) {
  return *reinterpret_cast<const volatile uint8_t*>(address) == kBreakpoint;
}

}  // namespace

std::optional<uint8_t> exchange_code_byte(uint64_t address, uint8_t byte) {
  ByteExchange order{address, byte, -1};
  ptmon_lab_exchange(&order);
  if (order.old_byte < 0) return std::nullopt;
  return static_cast<uint8_t>(order.old_byte);
}

bool serve_trap_in_place(ProbeFrame& frame, uint64_t copy) {
  const uint64_t pc = frame.registers[format::kRip];
  end_loan();
  if (copy == 0) return pc == loan.next && loan.next_byte != patch::kTrap;
  const std::span<const uint8_t> original = trapped_instruction_at(pc);
  if (original.empty() || !has_breakpoint(pc) || !exchange_code_byte(pc, patch::kTrap)) {
    return false;
  }
  frame.stub = copy + patch::kProbeCallEnd;
  ptmon_lab_probe(frame);
  end_loan();
  exchange_code_byte(pc, original[0]);
  loan.next = pc + original.size();
  loan.next_byte = exchange_code_byte(loan.next, patch::kTrap).value_or(0);
  loan.site = pc;
  return true;
}

}  // namespace ptmon::lab::runtime
