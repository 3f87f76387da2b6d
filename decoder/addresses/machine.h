// Runs one thread's instructions on terms in place of values, and logs its accesses.
#pragma once

#include "decoder/addresses/access_log.h"
#include "decoder/addresses/code_cache.h"
#include "decoder/addresses/stack_slots.h"

namespace ptmon::decoder::addresses {

// For each read, by its number in the log: how often an earlier pass gave it a value that later
// facts refuted. See memory_flow.h.
using Conflicts = std::vector<uint8_t>;

class Machine {
 public:
  struct State {
    std::array<std::optional<Term>, x86::kGeneralCount> registers;
    std::array<std::array<std::optional<Term>, 2>, 16> vectors;  // the two low words of each
    StackSlots stack;
  };

  Machine(AccessLog& log, ThreadId thread, const Conflicts& conflicts);

  // These apply to the accesses that follow.
  void set_time(const Interval& time);
  void set_context(uint32_t context) { context_ = context; }

  // Returns false if the thread has moved to a stack that is not known to be its last.
  bool execute(const Code& code);
  // The access of an instruction that faulted.
  void attempt(const Code& code);
  // The access of a routine that the instruction calls. Returns its number in the log.
  size_t log_library_access(const Code& code, x86::Reg pointer, std::optional<x86::Reg> size,
                            Access::Kind kind);

  // A function that was not traced has returned. It may have written `reach` bytes at each
  // argument.
  void return_unseen(Term stack_pointer, uint32_t reach);
  void forget_everything();

  // Facts about what the registers or some memory hold at this point of the trace.
  void learn_registers(const format::Registers& registers);
  void learn_memory(Term start, std::span<const std::byte> bytes);

  Term value_of(x86::Reg reg);
  [[nodiscard]] const State& state() const { return state_; }

 private:
  Term address_of(const x86::MemoryOperand& operand);
  Access& log(Access::Kind kind, Term address, Term value, uint32_t size);
  Term read(Term address, uint32_t size);
  void write(Term address, std::optional<Term> value, uint32_t size,
             Access::Kind kind = Access::kWrite);
  void may_change(Term address, uint32_t size);
  void push(Term value);
  Term pop();

  Term input(const x86::Operand& operand);
  void output(Term value);
  std::optional<Term> result();
  bool move_vector();
  void system_call();
  void run_unknown();

  AccessLog& log_;
  Terms& terms_;
  const Conflicts& conflicts_;
  ThreadId thread_;
  Term thread_pointer_;
  State state_;
  const Code* code_ = nullptr;
  Term operand_address_;
  uint32_t context_ = 0;
  uint32_t time_ = 0;
};

}  // namespace ptmon::decoder::addresses
