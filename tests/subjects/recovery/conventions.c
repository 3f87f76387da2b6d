// Failures after a call that keeps more registers than the ABI demands. Each case changes a kept
// register before it fails, so a retry that takes the register for dead gives another result. The
// file is also built with -pg, which puts such a call at the start of every function.

#include "tests/subjects/recovery/late_write.h"

#define KEPT_IN_PLACE(value) __asm__ volatile("" : "+r"(value))

static long seven = 7;
long* volatile offset;
volatile long calls = 50;

static void write_late(void) { offset = &seven; }

OPAQUE long difference(long left, long right) { return left - right; }
long (*volatile subtract)(long, long) = difference;

OPAQUE static long shifted(long unused, long value) {
  const volatile long* seen = offset;
  value ^= value << 9;
  KEPT_IN_PLACE(value);
  (void)unused;
  return subtract(*seen, value);
}
static long in_arguments(void) { return shifted(0, 21) + 1; }

// Like any function of this convention, it keeps rdi and rsi.
OPAQUE __attribute__((ms_abi)) static void count_call(void) { calls += getpid() > 0; }
void(__attribute__((ms_abi)) * volatile counter)(void) = count_call;

// A compiler may or may not rely on that, so this caller is spelled out.
long behind_a_pointer(void);
__asm__(
    ".pushsection .text\n"
    "behind_a_pointer: .cfi_startproc\n"
    "  sub $40, %rsp; .cfi_adjust_cfa_offset 40\n"
    "  mov $21, %esi\n"
    "  call *counter(%rip)\n"
    "  mov offset(%rip), %rdx\n"
    "  shl $3, %rsi\n"
    "  mov (%rdx), %rdi\n"
    "  call *subtract(%rip)\n"
    "  add $40, %rsp; .cfi_adjust_cfa_offset -40\n"
    "  ret; .cfi_endproc\n"
    ".popsection\n");

// The keeper pushes rax to keep it, where most functions do so only to align the stack.
long found;
long through_a_keeper(void);
__asm__(
    ".pushsection .text\n"
    "keeper: .cfi_startproc\n"
    "  push %rax; .cfi_adjust_cfa_offset 8\n"
    "  mov offset(%rip), %rax\n"
    "  mov (%rax), %rax\n"
    "  mov %rax, found(%rip)\n"
    "  pop %rax; .cfi_adjust_cfa_offset -8\n"
    "  ret; .cfi_endproc\n"
    "through_a_keeper: .cfi_startproc\n"
    "  mov $100, %eax\n"
    "  xadd %rax, calls(%rip)\n"
    "  call keeper\n"
    "  add found(%rip), %rax\n"
    "  ret; .cfi_endproc\n"
    ".popsection\n");

int main(int count, char** arguments) {
  (void)count;
  static const struct late_case cases[] = {
      USE(in_arguments), USE(behind_a_pointer), USE(through_a_keeper), {NULL, NULL, NULL}};
  return run_late_case(cases, write_late, arguments);
}
