// The way from a probe into the library, and a read that may fault.

#define PROBE_DEPTH 152  // patch::kProbeDepth
#define FRAME_SIZE 152   // sizeof(ProbeFrame)
#define STACK_NEEDED 3072

        .intel_syntax noprefix
        .text

.macro function name
        .globl \name
        .hidden \name
        .type \name, @function
        .p2align 4
\name:
.endm

.macro save registers:vararg
        .irp register, \registers
        push \register
        .cfi_adjust_cfa_offset 8
        .cfi_rel_offset \register, 0
        .endr
.endm

.macro restore registers:vararg
        .irp register, \registers
        pop \register
        .cfi_adjust_cfa_offset -8
        .cfi_same_value \register
        .endr
.endm

// Builds a ProbeFrame. To an unwinder its caller is the probed instruction, as after a signal.
function ptmon_lab_probe_entry
        .cfi_startproc
        .cfi_signal_frame
        .cfi_def_cfa rsp, PROBE_DEPTH + 8
        .cfi_undefined rip
        // If the stack is running out it does so here, where the program's state is plain to see.
        push qword ptr [rsp - STACK_NEEDED]
        .cfi_adjust_cfa_offset 8
        mov qword ptr [rsp], 0
        .cfi_rel_offset rip, 0
        save r15, r14, r13, r12, r11, r10, r9, r8
        push rax
        .cfi_adjust_cfa_offset 8
        save rbp, rdi, rsi, rbx, rcx, rdx, rax
        pushfq
        .cfi_adjust_cfa_offset 8
        lea rax, [rsp + FRAME_SIZE + PROBE_DEPTH]
        mov [rsp + 64], rax
        mov rbx, rsp
        .cfi_def_cfa_register rbx
        mov rdi, rsp
        and rsp, -16
        cld
        call ptmon_lab_probe
        mov rsp, rbx
        .cfi_def_cfa_register rsp
        popfq
        .cfi_adjust_cfa_offset -8
        restore rax, rdx, rcx, rbx, rsi, rdi, rbp
        lea rsp, [rsp + 8]
        .cfi_adjust_cfa_offset -8
        restore r8, r9, r10, r11, r12, r13, r14, r15
        lea rsp, [rsp + 8]
        .cfi_adjust_cfa_offset -8
        .cfi_undefined rip
        ret
        .cfi_endproc
        .size ptmon_lab_probe_entry, . - ptmon_lab_probe_entry

// What the probe of an instruction calls before stepping has begun.
function ptmon_lab_pass
        .cfi_startproc
        ret
        .cfi_endproc
        .size ptmon_lab_pass, . - ptmon_lab_pass

// A probe returns here to make the probed function return, in place of a suppressed tail call.
function ptmon_lab_return_from_probe
        lea rsp, [rsp + PROBE_DEPTH]
        ret
        .size ptmon_lab_return_from_probe, . - ptmon_lab_return_from_probe

// bool (const void* from, uint64_t* to). The signal handler sends a fault to the label below.
function ptmon_lab_read_word
        .cfi_startproc
        mov rax, [rdi]
        mov [rsi], rax
        mov eax, 1
        ret
function ptmon_lab_read_failed
        xor eax, eax
        ret
        .cfi_endproc
        .size ptmon_lab_read_word, . - ptmon_lab_read_word

        .section .note.GNU-stack, "", @progbits
