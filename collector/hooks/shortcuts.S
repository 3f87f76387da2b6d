// The four commonest hooks, in one cache line. The layout is that of Shortcuts in shortcuts.h.

#define LOCK 0
#define UNLOCK 8
#define FREE 16
#define MALLOC 24
#define HOT_SITE 32

.macro hook name
  .globl \name
  .type \name, @function
\name:
  .cfi_startproc
.endm
.macro end_hook name
  .cfi_endproc
  .size \name, . - \name
.endm

  .section .text.hot, "ax", @progbits
  .balign 64
hook malloc
  mov (%rsp), %rax
  cmp %rax, ptmon_shortcuts + HOT_SITE(%rip)
  jne ptmon_allocate_and_record
  jmp *ptmon_shortcuts + MALLOC(%rip)
end_hook malloc

hook pthread_mutex_lock
  jmp *ptmon_shortcuts + LOCK(%rip)
end_hook pthread_mutex_lock

  .balign 32
hook free
  mov ptmon_shortcuts + FREE(%rip), %rax
  test %rax, %rax
  jz ptmon_free_and_record
  jmp *%rax
end_hook free

hook pthread_mutex_unlock
  jmp *ptmon_shortcuts + UNLOCK(%rip)
end_hook pthread_mutex_unlock

  .section .note.GNU-stack, "", @progbits
