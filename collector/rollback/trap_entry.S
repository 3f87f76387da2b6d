// Saves every register, calls ptmon_on_trap, and goes on at the registers that it leaves.
// The layout is that of TrapFrame in trap.cc.

#define KNOWN 0
#define SAVED(dwarf_number) (8 + 8 * (dwarf_number))
#define FLAGS SAVED(17)
#define FRAME_BYTES 416  // up to the pushed word, with room for ptmon_continue to write below rsp
#define VECTOR_BYTES 2816  // x87, SSE, AVX and AVX-512
#define VECTOR_PARTS 0xff

.macro each_register operation
  \operation rax, 0; \operation rdx, 1; \operation rcx, 2; \operation rbx, 3
  \operation rsi, 4; \operation rdi, 5; \operation rbp, 6; \operation r8, 8
  \operation r9, 9; \operation r10, 10; \operation r11, 11; \operation r12, 12
  \operation r13, 13; \operation r14, 14; \operation r15, 15
.endm
.macro save name, number
  mov %\name, SAVED(\number)(%rsp)
.endm
.macro load name, number
  mov SAVED(\number)(%rsp), %\name
.endm

.macro function name
  .globl \name
  .type \name, @function
\name:
  .cfi_startproc
.endm
.macro end_function name
  .cfi_endproc
  .size \name, . - \name
.endm

.macro hook name, kind
function \name
  endbr64
  cmpb $0, ptmon_traps_enabled(%rip)
  je ptmon_pass_\name
  push $\kind
  .cfi_adjust_cfa_offset 8
  jmp ptmon_trap
end_function \name
.endm

  .text
hook __assert_fail, 0
hook __assert_perror_fail, 1
hook pthread_setconcurrency, 2

  .hidden ptmon_trap
function ptmon_trap
  .cfi_def_cfa_offset 16
  endbr64
  lea -FRAME_BYTES(%rsp), %rsp
  .cfi_adjust_cfa_offset FRAME_BYTES
  each_register save
  pushfq
  popq FLAGS(%rsp)
  mov %rsp, %rbx
  .cfi_def_cfa_register rbx
  .cfi_rel_offset rbx, SAVED(3)
  sub $VECTOR_BYTES, %rsp
  and $-64, %rsp
  cmpb $0, ptmon_has_xsave(%rip)
  jne 1f
  fxsave64 (%rsp)
  mov %rbx, %rdi
  call ptmon_on_trap
  fxrstor64 (%rsp)
  jmp 2f
1:
  // xrstor wants the unused part of the header to be zero.
  lea 512(%rsp), %rdi
  xor %eax, %eax
  mov $8, %ecx
  rep stosq
  mov $VECTOR_PARTS, %eax
  xor %edx, %edx
  xsave64 (%rsp)
  mov %rbx, %rdi
  call ptmon_on_trap
  mov $VECTOR_PARTS, %eax
  xor %edx, %edx
  xrstor64 (%rsp)
2:
  mov %rbx, %rdi
  jmp ptmon_continue
end_function ptmon_trap

// The flags and the pc go just below the new red zone, so that a signal may come at any moment.
  .hidden ptmon_continue
function ptmon_continue
  .cfi_undefined rip
  mov %rdi, %rsp
  mov SAVED(7)(%rsp), %rax
  sub $144, %rax
  mov %rax, KNOWN(%rsp)
  mov FLAGS(%rsp), %rcx
  mov %rcx, (%rax)
  mov SAVED(16)(%rsp), %rcx
  mov %rcx, 8(%rax)
  each_register load
  mov KNOWN(%rsp), %rsp
  popfq
  ret $128
end_function ptmon_continue

  .section .note.GNU-stack, "", @progbits
