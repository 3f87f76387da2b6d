/* Functions for x86_test.cc to analyse. Written by hand, so that no compiler changes them. */

#define FUNCTION(name) .globl name; .type name, @function; name: .cfi_startproc
#define END(name) .cfi_endproc; .size name, . - name
#define MARK(name) .globl name; name:

        .data
MARK(sample_flag)    .quad 0
MARK(sample_pointer) .quad 0
MARK(sample_other)   .quad 0

        .section .rodata
cases:  .long 1f - cases, 2f - cases, 0

        .text
/* switch (argument) { case 0: flag = 1; case 1: return; } */
FUNCTION(sample_switch)
        lea cases(%rip), %rdx
        movslq (%rdx,%rdi,4), %rax
        add %rdx, %rax
MARK(sample_switch_jump)
        jmp *%rax
MARK(sample_first_case)
1:      movq $1, sample_flag(%rip)
MARK(sample_second_case)
2:      ret
END(sample_switch)

/* if (flag) return **pointer; with an unrelated load, and the pointer spilled on the way. */
FUNCTION(sample_guarded)
        sub $24, %rsp
        .cfi_def_cfa_offset 32
        mov sample_other(%rip), %rcx
        cmpq $0, sample_flag(%rip)
        je 1f
        call sample_getter
        mov %rax, 8(%rsp)
        xor %eax, %eax
        mov 8(%rsp), %rdx
MARK(sample_guarded_use)
        mov (%rdx), %rax
1:      add $24, %rsp
        .cfi_def_cfa_offset 8
        ret
END(sample_guarded)

FUNCTION(sample_getter)
        mov sample_pointer(%rip), %rax
        ret
END(sample_getter)

/* while (flag) counter++; the argument stays in rbx throughout. */
FUNCTION(sample_loop)
        push %rbx
        .cfi_def_cfa_offset 16
        .cfi_offset rbx, -16
        lea 16(%rdi), %rbx
MARK(sample_loop_body)
1:      incq sample_other(%rip)
        cmpq $0, sample_flag(%rip)
        jne 1b
MARK(sample_loop_end)
        pop %rbx
        .cfi_def_cfa_offset 8
        ret
END(sample_loop)

FUNCTION(sample_tail_caller)
        jmp sample_getter
END(sample_tail_caller)

FUNCTION(sample_outer)
        sub $8, %rsp
        .cfi_def_cfa_offset 16
        call sample_tail_caller
MARK(sample_outer_return)
        add $8, %rsp
        .cfi_def_cfa_offset 8
        ret
END(sample_outer)

        .section .note.GNU-stack, "", @progbits
