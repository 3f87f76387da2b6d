// The way from a stub into the recorder. It keeps the flags and every register.
//
// The stub has skipped the red zone, and has pushed an address in the probed instruction and then
// the site's number. To an unwinder, the caller of this routine is that instruction.

#define RED_ZONE 128
#define SAVED_BYTES 88

        .intel_syntax noprefix
        .text

.macro save registers:vararg
        .irp register, \registers
        push \register
        .cfi_adjust_cfa_offset 8
        .endr
.endm

.macro restore registers:vararg
        .irp register, \registers
        pop \register
        .cfi_adjust_cfa_offset -8
        .endr
.endm

        .globl ptmon_probe_entry
        .hidden ptmon_probe_entry
        .type ptmon_probe_entry, @function
        .p2align 4
ptmon_probe_entry:
        .cfi_startproc
        .cfi_def_cfa rsp, RED_ZONE + 24
        .cfi_offset rip, -(RED_ZONE + 8)
        save rax
        // These two, and the two that undo them, are far quicker than pushf and popf.
        lahf
        seto al
        save rax, rdi, rsi, rdx, rcx, r8, r9, r10, r11, rbp
        .cfi_rel_offset rbp, 0
        mov edi, [rsp + SAVED_BYTES + 8]
        lea rsi, [rsp + SAVED_BYTES + 24 + RED_ZONE]
        mov rdx, rbp
        mov rbp, rsp
        .cfi_def_cfa_register rbp
        and rsp, -16
        call ptmon_record_probe
        mov rsp, rbp
        .cfi_def_cfa_register rsp
        restore rbp
        .cfi_same_value rbp
        restore r11, r10, r9, r8, rcx, rdx, rsi, rdi, rax
        add al, 127
        sahf
        restore rax
        ret
        .cfi_endproc
        .size ptmon_probe_entry, . - ptmon_probe_entry

        .section .note.GNU-stack, "", @progbits
