// The interpreter of seccomp filters, against the kernel's.

#include "collector/sandbox/bpf.h"

#include <gtest/gtest.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <random>
#include <vector>

#include "common/os/syscall.h"

namespace ptmon::collector::sandbox {
namespace {

using Program = std::vector<sock_filter>;

// It does nothing, whatever its arguments, and nothing else in the child uses it.
constexpr long kTriedCall = SYS_getppid;

class RandomFilters {
 public:
  explicit RandomFilters(unsigned seed) : random_(seed) {}

  // Small values, so that comparisons go both ways.
  uint32_t value() { return pick(8) == 0 ? static_cast<uint32_t>(random_()) : pick(4); }

  Program program() {
    Program steps{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
                  BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kTriedCall, 1, 0),
                  BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
                  // The kernel rejects a read of a word that may not have been written.
                  BPF_STMT(BPF_ST, 0), BPF_STMT(BPF_STX, 1)};
    const std::array<uint32_t, 5> results{SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO | EIO,
                                          SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_ALLOW,
                                          SECCOMP_RET_TRAP};
    for (uint32_t left = 2 + pick(20); left > 0; --left)
      steps.push_back(step(left - 1 + static_cast<uint32_t>(results.size())));
    for (const uint32_t result : results) steps.push_back(BPF_STMT(BPF_RET | BPF_K, result));
    return steps;
  }

 private:
  uint32_t pick(uint32_t count) { return static_cast<uint32_t>(random_() % count); }
  uint32_t one_of(std::initializer_list<uint32_t> items) {
    return items.begin()[pick(static_cast<uint32_t>(items.size()))];
  }
  static sock_filter make(uint32_t code, uint32_t operand, uint32_t yes = 0, uint32_t no = 0) {
    return {static_cast<uint16_t>(code), static_cast<uint8_t>(yes), static_cast<uint8_t>(no),
            operand};
  }

  sock_filter step(uint32_t following) {
    const uint32_t source = one_of({BPF_K, BPF_X});
    switch (pick(10)) {
      case 0:
      case 1: return make(BPF_LD | BPF_ABS, one_of({0, 4, 16, 20, 24, 32, 44, 48, 56, 60}));
      case 2: return make(one_of({BPF_LD, BPF_LDX}) | one_of({BPF_IMM, BPF_MEM, BPF_LEN}), pick(2));
      case 3:
        return make(one_of({BPF_ST, BPF_STX, BPF_MISC | BPF_TAX, BPF_MISC | BPF_TXA}), pick(2));
      case 4:
        return make(
            BPF_ALU | source | one_of({BPF_ADD, BPF_SUB, BPF_MUL, BPF_AND, BPF_OR, BPF_XOR}),
            value());
      case 5: return make(BPF_ALU | source | one_of({BPF_DIV, BPF_LSH, BPF_RSH}), 1 + pick(31));
      case 6: return make(one_of({BPF_ALU | BPF_NEG, BPF_JMP | BPF_JA}), pick(following));
      default:
        return make(BPF_JMP | source | one_of({BPF_JEQ, BPF_JGT, BPF_JGE, BPF_JSET}), value(),
                    pick(following), pick(following));
    }
  }

  std::mt19937 random_;
};

// Nothing if the kernel rejects the program.
std::optional<Treatment> ask_kernel(Program program, const std::array<long, 6>& words) {
  constexpr int kRejected = 9;
  const pid_t child = fork();
  if (child == 0) {
    const sock_fprog header{static_cast<uint16_t>(program.size()), program.data()};
    prctl(PR_SET_DUMPABLE, 0);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &header) != 0) _exit(kRejected);
    _exit(os::enter_kernel(kTriedCall, words) < 0 ? 1 : 0);
  }
  int status = 0;
  waitpid(child, &status, 0);
  if (WIFSIGNALED(status)) return Treatment::kFatal;
  if (WEXITSTATUS(status) == kRejected) return std::nullopt;
  return WEXITSTATUS(status) == 0 ? Treatment::kAllowed : Treatment::kFails;
}

TEST(Bpf, AgreesWithTheKernelAndIsNeverKinderForAnUnknownArgument) {
  std::array<int, 3> seen{};
  for (unsigned seed = 0; seed < 600; ++seed) {
    RandomFilters random(seed);
    const Program program = random.program();
    SystemCall call{kTriedCall};
    std::array<long, 6> words{};
    for (size_t i = 0; i < words.size(); ++i) {
      call.arguments[i] = uint64_t{random.value()} << 32 | random.value();
      words[i] = static_cast<long>(*call.arguments[i]);
    }
    const std::optional<Treatment> truth = ask_kernel(program, words);
    ASSERT_TRUE(truth.has_value()) << "seed " << seed;
    ++seen[static_cast<size_t>(*truth)];
    EXPECT_EQ(treatment_of(call, program), *truth) << "seed " << seed;
    for (auto& argument : call.arguments) {
      argument.reset();
      EXPECT_GE(treatment_of(call, program), *truth) << "seed " << seed;
    }
  }
  for (const int count : seen) EXPECT_GT(count, 30);
}

TEST(Bpf, AProgramThatIsEmptyOrRunsOffItsEndIsFatal) {
  EXPECT_EQ(treatment_of({SYS_read}, Program()), Treatment::kFatal);
  EXPECT_EQ(treatment_of({SYS_read}, Program{BPF_STMT(BPF_JMP | BPF_JA, UINT32_MAX)}),
            Treatment::kFatal);
}

}  // namespace
}  // namespace ptmon::collector::sandbox
