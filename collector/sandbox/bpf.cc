#include "collector/sandbox/bpf.h"

#include <linux/audit.h>
#include <linux/seccomp.h>

#include <algorithm>
#include <cstddef>

namespace ptmon::collector::sandbox {
namespace {

using Word = std::optional<uint32_t>;

// A test of an unknown value is followed both ways. These bound the stack and the time for that.
constexpr unsigned kDeepestFork = 12;
constexpr size_t kMostSteps = size_t{8} * BPF_MAXINSNS;

Word load(const SystemCall& call, uint32_t offset) {
  if (offset == offsetof(seccomp_data, nr)) return static_cast<uint32_t>(call.number);
  if (offset == offsetof(seccomp_data, arch)) return AUDIT_ARCH_X86_64;
  const size_t index = (offset - offsetof(seccomp_data, args)) / sizeof(uint64_t);
  if (index >= call.arguments.size() || !call.arguments[index]) return std::nullopt;
  return static_cast<uint32_t>(*call.arguments[index] >> offset % sizeof(uint64_t) * 8);
}

Word compute(unsigned operation, Word left, Word right) {
  // libseccomp compares the half of an argument that does not matter under a mask of zero.
  if (operation == BPF_AND && right == 0U) return 0;
  if (!left || !right) return std::nullopt;
  switch (operation) {
    case BPF_ADD: return *left + *right;
    case BPF_SUB: return *left - *right;
    case BPF_MUL: return *left * *right;
    case BPF_DIV: return *left / *right;
    case BPF_AND: return *left & *right;
    case BPF_OR: return *left | *right;
    case BPF_XOR: return *left ^ *right;
    case BPF_LSH: return *left << (*right & 31);
    case BPF_RSH: return *left >> (*right & 31);
    case BPF_NEG: return -*left;
    default: return std::nullopt;
  }
}

bool holds(unsigned test, uint32_t left, uint32_t right) {
  switch (test) {
    case BPF_JEQ: return left == right;
    case BPF_JGT: return left > right;
    case BPF_JGE: return left >= right;
    default: return (left & right) != 0;
  }
}

Treatment treatment_for(Word result) {
  const uint32_t action = result.value_or(SECCOMP_RET_KILL) & SECCOMP_RET_ACTION_FULL;
  if (action == SECCOMP_RET_ALLOW || action == SECCOMP_RET_LOG) return Treatment::kAllowed;
  return action == SECCOMP_RET_ERRNO ? Treatment::kFails : Treatment::kFatal;
}

struct BpfState {
  size_t next = 0;
  Word accumulator = 0;
  Word index = 0;
  std::array<Word, BPF_MEMWORDS> memory = {};

  [[nodiscard]] Word source_of(const sock_filter& step, const SystemCall& call) const {
    switch (BPF_MODE(step.code)) {
      case BPF_ABS: return load(call, step.k);
      case BPF_MEM: return memory[step.k % BPF_MEMWORDS];
      case BPF_LEN: return sizeof(seccomp_data);
      default: return step.k;
    }
  }
};

Treatment run(const SystemCall& call, std::span<const sock_filter> program, BpfState machine,
              unsigned depth, size_t& steps) {
  Treatment worst = Treatment::kAllowed;
  while (machine.next < program.size() && depth < kDeepestFork && ++steps < kMostSteps) {
    const sock_filter& step = program[machine.next++];
    const unsigned operation = BPF_OP(step.code);
    const Word operand = BPF_SRC(step.code) == BPF_X ? machine.index : step.k;
    Word& accumulator = machine.accumulator;
    switch (BPF_CLASS(step.code)) {
      case BPF_LD: accumulator = machine.source_of(step, call); break;
      case BPF_LDX: machine.index = machine.source_of(step, call); break;
      case BPF_ST: machine.memory[step.k % BPF_MEMWORDS] = accumulator; break;
      case BPF_STX: machine.memory[step.k % BPF_MEMWORDS] = machine.index; break;
      case BPF_ALU:
        // A division by zero ends the program with the result 0, which kills.
        if (operation == BPF_DIV && operand.value_or(0) == 0) return Treatment::kFatal;
        accumulator = compute(operation, accumulator, operand);
        break;
      case BPF_JMP:
        if (operation == BPF_JA) {
          machine.next += step.k;
        } else if (accumulator && operand) {
          machine.next += holds(operation, *accumulator, *operand) ? step.jt : step.jf;
        } else {
          BpfState taken = machine;
          taken.next += step.jt;
          worst = std::max(worst, run(call, program, taken, depth + 1, steps));
          machine.next += step.jf;
        }
        break;
      case BPF_RET:
        return std::max(worst, treatment_for(BPF_RVAL(step.code) == BPF_A ? accumulator : step.k));
      default:
        if (BPF_MISCOP(step.code) == BPF_TAX) machine.index = accumulator;
        accumulator = machine.index;
    }
  }
  return Treatment::kFatal;
}

}  // namespace

Treatment treatment_of(const SystemCall& call, std::span<const sock_filter> program) {
  size_t steps = 0;
  return run(call, program, {}, 0, steps);
}

}  // namespace ptmon::collector::sandbox
