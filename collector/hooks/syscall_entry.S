// The hook of syscall(). Programs make their futex calls through it, and may even call vfork, so
// every number but these few is one jump to libc, with the registers and the stack untouched.

#include <asm/unistd.h>

  .text
  .globl syscall
  .type syscall, @function
syscall:
  .cfi_startproc
  endbr64
  .irp number, __NR_seccomp, __NR_prctl, __NR_exit_group, __NR_rt_sigprocmask, __NR_unshare, __NR_setns, __NR_chroot
  cmp $\number, %edi
  je ptmon_hooked_syscall
  .endr
  jmp *ptmon_next_syscall(%rip)
  .cfi_endproc
  .size syscall, . - syscall

  .section .note.GNU-stack, "", @progbits
