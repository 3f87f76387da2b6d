#include "decoder/addresses/machine.h"

#include <sys/syscall.h>

#include <algorithm>
#include <cstring>

namespace ptmon::decoder::addresses {
namespace {

using format::kRsp;
using x86::Idiom;
using x86::Operand;
using x86::Operation;

constexpr uint32_t kWord = sizeof(uint64_t);
constexpr uint32_t kLargestRange = 1 << 20;

// How far a pointer's object is taken to reach, where nothing tells.
constexpr uint32_t kUsualReach = 256;

// Where a system call writes in its caller's memory.
struct CallOutput {
  static constexpr uint32_t kCountInRdx = UINT32_MAX;

  uint64_t call;
  x86::Reg pointer = x86::kNoReg;  // none if it stores no pointer, count or index
  uint32_t size = 0;
};

// Null for a call that is not among the frequent ones.
const CallOutput* output_of(uint64_t call) {
  // clang-format off
  static constexpr auto kCalls = std::to_array<CallOutput>({
      {SYS_read, format::kRsi, CallOutput::kCountInRdx}, {SYS_pread64, format::kRsi, CallOutput::kCountInRdx},
      {SYS_recvfrom, format::kRsi, CallOutput::kCountInRdx}, {SYS_clock_gettime, format::kRsi, 16},
      {SYS_rt_sigprocmask, format::kRdx, 8}, {SYS_rt_sigaction, format::kRdx, 32}, {SYS_sigaltstack, format::kRsi, 24},
      {SYS_fstat, format::kRsi, 144}, {SYS_newfstatat, format::kRdx, 144}, {SYS_getrusage, format::kRsi, 144},
      {SYS_futex}, {SYS_write}, {SYS_writev}, {SYS_pwrite64}, {SYS_sendto}, {SYS_sendmsg}, {SYS_openat}, {SYS_close},
      {SYS_lseek}, {SYS_epoll_ctl}, {SYS_mmap}, {SYS_munmap}, {SYS_mprotect}, {SYS_madvise}, {SYS_brk},
      {SYS_getpid}, {SYS_gettid}, {SYS_tgkill}, {SYS_sched_yield}, {SYS_nanosleep}, {SYS_clock_nanosleep},
      {SYS_clone}, {SYS_clone3}, {SYS_set_robust_list}, {SYS_rseq}, {SYS_exit}});
  // clang-format on
  const auto* found = std::ranges::find(kCalls, call, &CallOutput::call);
  return found != kCalls.end() ? found : nullptr;
}

bool is_general(const Operand& operand) {
  return operand.kind == Operand::Kind::kRegister && operand.reg < x86::kGeneralCount;
}
bool is_vector(const Operand& operand) {
  return operand.kind == Operand::Kind::kRegister && operand.reg >= x86::kXmm0 &&
         operand.reg < x86::kRegCount;
}
bool is_memory(const Operand& operand) { return operand.kind == Operand::Kind::kMemory; }

}  // namespace

Machine::Machine(AccessLog& log, ThreadId thread, const Conflicts& conflicts)
    : log_(log),
      terms_(log.terms),
      conflicts_(conflicts),
      thread_(thread),
      thread_pointer_(terms_.fresh()) {
  forget_everything();
}

void Machine::forget_everything() {
  state_ = {};
  state_.stack.add_base(value_of(kRsp));
}

void Machine::set_time(const Interval& time) {
  if (log_.times.empty() || log_.times.back() != time) log_.times.push_back(time);
  time_ = static_cast<uint32_t>(log_.times.size() - 1);
}

// A register gets an unknown only once it is used, since most results never are.
Term Machine::value_of(x86::Reg reg) {
  if (reg >= x86::kGeneralCount) return terms_.fresh();
  std::optional<Term>& value = state_.registers[reg];
  return value ? *value : value.emplace(terms_.fresh());
}

Term Machine::address_of(const x86::MemoryOperand& operand) {
  Term address = Term::constant(static_cast<uint64_t>(operand.displacement));
  if (operand.base != x86::kNoReg) address = value_of(operand.base).plus(address.offset);
  if (operand.thread_local_storage)
    address = terms_.compute(Arithmetic::kAdd, address, thread_pointer_);
  if (operand.index == x86::kNoReg) return address;
  const Term index =
      terms_.compute(Arithmetic::kMultiply, value_of(operand.index), Term::constant(operand.scale));
  // `buffer[i] = x` with `i` unknown may have overwritten any later slot of the frame.
  if (operand.writes && !index.is_constant()) state_.stack.forget(address, kLargestRange);
  return terms_.compute(Arithmetic::kAdd, address, index);
}

Access& Machine::log(Access::Kind kind, Term address, Term value, uint32_t size) {
  return log_.accesses.emplace_back(Access{address, value, size,
                                           code_ != nullptr ? code_->number : 0, context_, time_,
                                           thread_, kind, state_.stack.holds(address)});
}

Term Machine::read(Term address, uint32_t size) {
  const size_t number = log_.accesses.size();
  Access& access = log(Access::kRead, address, {}, size);
  access.is_on_own_stack &= number >= conflicts_.size() || conflicts_[number] == 0;
  const auto slot =
      access.is_on_own_stack && size <= kWord ? state_.stack.load(address, size) : std::nullopt;
  access.value = slot ? slot->value : terms_.fresh();
  access.is_saved_register = slot && slot->is_saved_register;
  // A read of part of a slot must not replace it.
  if (access.is_on_own_stack && !slot && size == kWord)
    state_.stack.store(address, {access.value, size});
  return access.value;
}

void Machine::write(Term address, std::optional<Term> value, uint32_t size, Access::Kind kind) {
  const Access& access = log(kind, address, value ? *value : terms_.fresh(), size);
  if (access.is_on_own_stack) state_.stack.store(address, {access.value, size});
}

void Machine::may_change(Term address, uint32_t size) {
  Access& access = log(Access::kChange, address, terms_.fresh(), size);
  if (access.is_on_own_stack) access.size = state_.stack.forget(address, size);
}

void Machine::push(Term value) {
  const Term top = value_of(kRsp).plus(-uint64_t{kWord});
  state_.registers[kRsp] = top;
  state_.stack.store(top, {value, kWord, true});
}

Term Machine::pop() {
  const Term top = value_of(kRsp);
  state_.registers[kRsp] = top.plus(kWord);
  const auto slot = state_.stack.load(top, kWord);
  return slot ? slot->value : terms_.fresh();
}

Term Machine::input(const Operand& operand) {
  if (is_memory(operand)) return read(operand_address_, operand.size);
  if (operand.kind == Operand::Kind::kImmediate)
    return Term::constant(static_cast<uint64_t>(operand.immediate));
  return value_of(operand.reg);
}

void Machine::output(Term value) {
  const Operand& destination = code_->instruction.destination;
  if (is_memory(destination))
    return write(operand_address_, terms_.low_bytes(value, destination.size), destination.size);
  // A narrower result leaves the rest of the register as it was.
  state_.registers[destination.reg] = destination.size >= 4
                                          ? std::optional(terms_.low_bytes(value, destination.size))
                                          : std::nullopt;
}

// The value that an instruction on general registers gives its destination, if it is a known one.
std::optional<Term> Machine::result() {
  const x86::ExactInstruction& instruction = code_->instruction;
  const Operand& destination = instruction.destination;
  const Operand& source = instruction.source;
  if ((!is_general(destination) && !is_memory(destination)) || is_vector(source) ||
      destination.size > kWord)
    return std::nullopt;
  const auto update = [&](Arithmetic arithmetic, Term b) {
    return terms_.compute(arithmetic, input(destination), b);
  };
  const auto narrowed = [&](const Operand& operand) {
    return is_general(operand) ? terms_.low_bytes(input(operand), operand.size) : input(operand);
  };
  const uint64_t count =
      static_cast<uint64_t>(source.immediate) & (destination.size == kWord ? 63 : 31);
  if (instruction.effects.idiom == Idiom::kIncrement)
    return update(Arithmetic::kAdd, Term::constant(1));
  if (instruction.effects.idiom == Idiom::kDecrement)
    return update(Arithmetic::kSubtract, Term::constant(1));
  switch (instruction.operation) {
    case Operation::kMove: return source.size < destination.size ? narrowed(source) : input(source);
    case Operation::kLoadAddress: return operand_address_;
    case Operation::kSignExtend:
      return terms_.compute(Arithmetic::kSignExtend, input(source), Term::constant(source.size));
    case Operation::kAdd: return update(Arithmetic::kAdd, input(source));
    case Operation::kSubtract: return update(Arithmetic::kSubtract, input(source));
    case Operation::kAnd: return update(Arithmetic::kAnd, input(source));
    case Operation::kShiftLeft:
      if (source.kind != Operand::Kind::kImmediate) return std::nullopt;
      return update(Arithmetic::kMultiply, Term::constant(uint64_t{1} << count));
    case Operation::kShiftRight:
      if (source.kind != Operand::Kind::kImmediate) return std::nullopt;
      return terms_.compute(Arithmetic::kShiftRight, narrowed(destination), Term::constant(count));
    case Operation::kMultiply:
      if (instruction.second_source.kind == Operand::Kind::kNone)
        return update(Arithmetic::kMultiply, input(source));
      return terms_.compute(Arithmetic::kMultiply, input(source), input(instruction.second_source));
    default: return std::nullopt;
  }
}

// Compilers move pairs of pointers through vector registers.
bool Machine::move_vector() {
  const x86::ExactInstruction& instruction = code_->instruction;
  const Operand& destination = instruction.destination;
  const Operand& source = instruction.source;
  const bool joins = instruction.effects.idiom == Idiom::kJoinLowWords && is_vector(destination);
  const uint32_t size = joins ? kWord : std::min(source.size, destination.size);
  if ((!joins && instruction.operation != Operation::kMove) || (size != kWord && size != 2 * kWord))
    return false;
  std::array<std::optional<Term>, 2> words{Term(), Term()};
  for (uint32_t i = 0; i < size / kWord; ++i) {
    if (is_vector(source)) {
      words[i] = state_.vectors[source.reg - x86::kXmm0][i];
    } else if (is_memory(source)) {
      words[i] = read(operand_address_.plus(uint64_t{i} * kWord), kWord);
    } else if (source.kind == Operand::Kind::kRegister) {
      words[i] = value_of(source.reg);
    }
    if (is_memory(destination)) write(operand_address_.plus(uint64_t{i} * kWord), words[i], kWord);
  }
  if (is_general(destination)) state_.registers[destination.reg] = words[0];
  if (!is_vector(destination)) return true;
  auto& vector = state_.vectors[destination.reg - x86::kXmm0];
  vector = joins ? std::array{vector[0], words[0]} : words;
  return true;
}

void Machine::system_call() {
  const Term number = value_of(format::kRax);
  const CallOutput* output = number.is_constant() ? output_of(number.offset) : nullptr;
  uint32_t size = output != nullptr ? output->size : kUsualReach;
  if (size == CallOutput::kCountInRdx) {
    const Term count = value_of(format::kRdx);
    size = static_cast<uint32_t>(
        count.is_constant() ? std::min<uint64_t>(count.offset, kLargestRange) : kUsualReach);
  }
  // Always four entries, so that every pass gives the thread's accesses the same numbers.
  for (const x86::Reg reg : {format::kRdi, format::kRsi, format::kRdx, format::kR10}) {
    const bool may_be_written = output == nullptr || output->pointer == reg;
    may_change(may_be_written ? value_of(reg) : Term(), may_be_written ? size : 0);
  }
}

// For an instruction of which only the inputs and the outputs are known.
void Machine::run_unknown() {
  const x86::ExactInstruction& instruction = code_->instruction;
  if (instruction.operation == Operation::kSystemCall) system_call();
  for (const x86::MemoryOperand& operand : instruction.memory) {
    if (!operand.accesses()) continue;
    Term address = &operand == instruction.memory.data() ? operand_address_ : address_of(operand);
    uint32_t size = operand.size;
    if (instruction.repeats && instruction.flow == x86::Flow::kNext &&
        (instruction.inputs & x86::bit(format::kRcx)) != 0) {
      const Term count = value_of(format::kRcx);
      if (operand.writes) may_change(address, count.is_constant() ? 0 : kUsualReach);
      if (count.is_constant())
        size = static_cast<uint32_t>(std::min<uint64_t>(
            std::min<uint64_t>(count.offset, kLargestRange) * size, kLargestRange));
    }
    if (operand.writes) {
      write(address, std::nullopt, size);
    } else {
      read(address, size);
    }
  }
  for (x86::Reg reg = 0; reg < x86::kRegCount && instruction.outputs >> reg != 0; ++reg) {
    if ((instruction.outputs & x86::bit(reg)) == 0 || reg == x86::kFlags) continue;
    if (reg >= x86::kXmm0) {
      state_.vectors[reg - x86::kXmm0] = {};
    } else if (reg != kRsp || instruction.flow == x86::Flow::kNext) {
      state_.registers[reg].reset();
    }
  }
  if (instruction.effects.idiom == Idiom::kReplaceVectors) state_.vectors = {};
}

bool Machine::execute(const Code& code) {
  code_ = &code;
  const x86::ExactInstruction& instruction = code.instruction;
  if (instruction.operation == Operation::kNop) return true;
  if (instruction.memory[0].accesses() || instruction.operation == Operation::kLoadAddress)
    operand_address_ = address_of(instruction.memory[0]);
  const bool is_plain = instruction.effects.is_plain && !instruction.effects.uses_high_byte;
  if (is_plain && instruction.operation == Operation::kPush) {
    push(input(instruction.destination));
  } else if (is_plain && instruction.operation == Operation::kPop) {
    output(pop());
  } else if (is_plain && instruction.operation == Operation::kLeave) {
    state_.registers[kRsp] = value_of(format::kRbp);
    state_.registers[format::kRbp] = pop();
  } else if (const auto value = is_plain ? result() : std::nullopt) {
    output(*value);
  } else if (!is_plain || !move_vector()) {
    run_unknown();
  }
  if (instruction.flow == x86::Flow::kCall) push(Term::constant(instruction.end()));
  if (instruction.flow == x86::Flow::kReturn) {
    state_.registers[kRsp] =
        value_of(kRsp).plus(kWord + static_cast<uint16_t>(instruction.destination.immediate));
    state_.stack.forget_below(value_of(kRsp));
  }
  if ((instruction.outputs & x86::bit(kRsp)) == 0 || state_.stack.holds(value_of(kRsp)))
    return true;
  // After longjmp, the old slots can be reached through another unknown, so all are forgotten.
  const bool has_moved =
      instruction.operation != Operation::kAnd && instruction.operation != Operation::kSubtract;
  if (has_moved) state_.stack = {};
  state_.stack.add_base(value_of(kRsp));
  return !has_moved;
}

void Machine::attempt(const Code& code) {
  code_ = &code;
  const x86::MemoryOperand* operand = code.instruction.access();
  if (operand == nullptr) return;
  if (operand->writes) return write(address_of(*operand), std::nullopt, operand->size);
  read(address_of(*operand), operand->size);
}

size_t Machine::log_library_access(const Code& code, x86::Reg pointer, std::optional<x86::Reg> size,
                                   Access::Kind kind) {
  code_ = &code;
  log(kind, value_of(pointer), size ? value_of(*size) : Term::constant(1), 0);
  return log_.accesses.size() - 1;
}

void Machine::return_unseen(Term stack_pointer, uint32_t reach) {
  for (const x86::Reg reg : x86::kArgumentRegs) may_change(value_of(reg), reach);
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if ((x86::kCalleeSaved & x86::bit(reg)) == 0) state_.registers[reg].reset();
  }
  state_.vectors = {};
  state_.registers[kRsp] = stack_pointer;
  state_.stack.forget_below(stack_pointer);
}

void Machine::learn_registers(const format::Registers& registers) {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (const auto value = registers.get(reg)) terms_.equate(value_of(reg), Term::constant(*value));
  }
}

void Machine::learn_memory(Term start, std::span<const std::byte> bytes) {
  const Term known_start = terms_.resolve(start);
  for (size_t offset = 0; offset + kWord <= bytes.size(); offset += kWord) {
    uint64_t word = 0;
    std::memcpy(&word, &bytes[offset], kWord);
    const Term address = start.plus(offset);
    const auto slot = state_.stack.load(address, kWord);
    if (slot) terms_.equate(slot->value, Term::constant(word));
    // A saved frame pointer must still be seen to point to the stack.
    const uint64_t distance = word - known_start.offset;
    const Term value = known_start.is_constant() && distance < bytes.size() ? start.plus(distance)
                                                                            : Term::constant(word);
    if (log(Access::kChange, address, value, kWord).is_on_own_stack && !slot)
      state_.stack.store(address, {value, kWord});
  }
}

}  // namespace ptmon::decoder::addresses
