#include "collector/rollback/trap.h"

#include <cpuid.h>

#include "collector/loader/next_symbols.h"
#include "collector/rollback/detour.h"
#include "collector/rollback/recover.h"
#include "include/ptmon.h"

extern "C" {
[[gnu::used]] constinit bool ptmon_traps_enabled = false;
[[gnu::used]] constinit bool ptmon_has_xsave = false;
}

namespace ptmon::collector {
namespace {

enum TrapKind : uint64_t { kAssert, kAssertError, kLevel };

struct TrapFrame {
  format::Registers registers;
  uint64_t flags;
  std::array<std::byte, 264> room;
  uint64_t kind;
};
static_assert(offsetof(TrapFrame, flags) == 144 && offsetof(TrapFrame, kind) == 416);

uint64_t address_in(auto* pointer) { return reinterpret_cast<uint64_t>(pointer); }

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): these are called from trap_entry.S
extern "C" {

[[noreturn]] void ptmon_continue(TrapFrame* frame);

void ptmon_pass___assert_fail(const char* text, const char* file, unsigned line,
                              const char* function) {
  next().__assert_fail(text, file, line, function);
}
void ptmon_pass___assert_perror_fail(int error, const char* file, unsigned line,
                                     const char* function) {
  next().__assert_perror_fail(error, file, line, function);
}
int ptmon_pass_pthread_setconcurrency(int level) { return next().pthread_setconcurrency(level); }

void ptmon_on_trap(TrapFrame* frame) {
  format::Registers& registers = frame->registers;
  registers.known = 0;
  for (unsigned number = 0; number < format::kRip; ++number)
    registers.set(number, registers.values[number]);
  registers.set(format::kRsp, address_in(frame + 1));

  Failure failure{.kind = recovery::SiteKind::kAssertion,
                  .registers = registers,
                  .ending = {.cause = format::Cause::kAssertion},
                  .trap = address_in(ptmon_trap)};
  uint64_t onward = 0;
  if (frame->kind == kAssert) {
    onward = address_in(next().__assert_fail);
    failure.callee_name = "__assert_fail";
    failure.message = registers.values[format::kRdi];
  } else if (frame->kind == kAssertError) {
    onward = address_in(next().__assert_perror_fail);
    failure.callee_name = "__assert_perror_fail";
  } else if (frame->kind == kLevel) {
    onward = address_in(next().pthread_setconcurrency);
    failure.callee_name = recovery::kCheckRoutine;
    failure.ending.cause = format::Cause::kCheck;
  } else {
    const auto& detour = *reinterpret_cast<const Detour*>(frame->kind);
    onward = detour.onward();
    failure.callee_address = detour.function;
  }
  registers.set(format::kRip, onward);
  if (frame->kind == kLevel &&
      static_cast<int>(registers.values[format::kRdi]) != PTMON_FAILED_CHECK_LEVEL)
    return;

  failure.registers.set(format::kRip,
                        failure.callee_address != 0 ? failure.callee_address : onward);
  const RecoveryResult result = recover(failure);
  if (result == RecoveryResult::kResumes) registers = failure.registers;
  // These two may return or throw, into code that believes it holds the locks.
  if (result == RecoveryResult::kMustEnd && frame->kind >= kLevel) next().abort();
}

}  // extern "C"
// NOLINTEND(readability-identifier-naming)

// A shadow stack would take a rollback for an attack.
bool can_roll_back() {
  uint64_t shadow_stack = 0;
  asm volatile(".byte 0xf3, 0x48, 0x0f, 0x1e, 0xc8" : "+a"(shadow_stack));  // rdssp, or a no-op
  return shadow_stack == 0;
}

void enable_traps() {
  std::array<unsigned, 4> features{};
  __cpuid(1, features[0], features[1], features[2], features[3]);
  ptmon_has_xsave = (features[2] & bit_OSXSAVE) != 0;
  ptmon_traps_enabled = true;
}

void continue_at(const format::Registers& registers) {
  TrapFrame frame{
      .registers = registers, .flags = __builtin_ia32_readeflags_u64(), .room = {}, .kind = 0};
  ptmon_continue(&frame);
}

}  // namespace ptmon::collector
