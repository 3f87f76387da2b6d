// The hook of syscall(). Programs make their futex calls through it, and may even call vfork, so
// every number but these few is one jump to libc, with the registers and the stack untouched.

#include <asm/unistd.h>

  .text
  .globl syscall
  .type syscall, @function
syscall:
  .cfi_startproc
  endbr64
  cmp $__NR_seccomp, %edi
  je ptmon_hooked_syscall
  cmp $__NR_prctl, %edi
  je ptmon_hooked_syscall
  cmp $__NR_exit_group, %edi
  je ptmon_hooked_syscall
  jmp *ptmon_next_syscall(%rip)
  .cfi_endproc
  .size syscall, . - syscall

  .section .note.GNU-stack, "", @progbits
