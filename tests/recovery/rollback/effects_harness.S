// void run_on_registers(Registers* registers, const void* code): see effects_test.cc.

.macro each_general operation
  \operation rdx, 1; \operation rcx, 2; \operation rbx, 3; \operation rsi, 4; \operation rdi, 5
  \operation rbp, 6; \operation r8, 8; \operation r9, 9; \operation r10, 10; \operation r11, 11
  \operation r12, 12; \operation r13, 13; \operation r14, 14; \operation r15, 15
.endm
.macro load name, number
  mov 8 * \number(%rax), %\name
.endm
.macro save name, number
  mov %\name, 8 * \number(%rax)
.endm

  .text
  .globl run_on_registers
run_on_registers:
  .irp name, rbx, rbp, r12, r13, r14, r15, rdi, rsi
  push %\name
  .endr
  mov %rdi, %rax
  .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
  vmovdqu 136 + 32 * \number(%rax), %ymm\number
  .endr
  each_general load
  pushq 128(%rax)
  popfq
  mov (%rax), %rax
  call *(%rsp)
  xchg %rax, 8(%rsp)
  pushfq
  popq 128(%rax)
  each_general save
  .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
  vmovdqu %ymm\number, 136 + 32 * \number(%rax)
  .endr
  pop %rsi
  popq (%rax)
  .irp name, r15, r14, r13, r12, rbp, rbx
  pop %\name
  .endr
  vzeroupper
  ret

  .section .note.GNU-stack, "", @progbits
