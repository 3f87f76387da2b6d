// 100 MB of code in 200,000 functions, each with an unwind entry.
  .text
  .rept 200000
  .cfi_startproc
  push %rbx
  .cfi_adjust_cfa_offset 8
  .fill 497, 1, 0x90
  pop %rbx
  .cfi_adjust_cfa_offset -8
  ret
  .cfi_endproc
  .endr
  .section .note.GNU-stack, "", @progbits
