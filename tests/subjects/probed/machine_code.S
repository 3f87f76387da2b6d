// What no compiler can be asked for.

        .intel_syntax noprefix
        .text

.macro symbol name
        .globl \name
        .hidden \name
        .type \name, @function
\name:
.endm

.macro function name
        .p2align 4
        symbol \name
        .cfi_startproc
.endm

// void (const Machine* before, Machine* after, void* memory). Makes accesses of several kinds while
// the registers, the flags and the red zone are as in `before`. rdi holds `memory` meanwhile.
#define RED_ZONE 128
#define FLAGS 256
#define VECTORS 320
function access_in_state
        .irp register, rbx, rbp, r12, r13, r14, r15, rsi, rdx
        push \register
        .cfi_adjust_cfa_offset 8
        .endr
        mov eax, 6
        xor edx, edx
        xrstor [rdi + VECTORS]
        push [rdi + FLAGS]
        popfq
        .irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        mov rax, [rdi + RED_ZONE + 8 * \i]
        mov [rsp - 128 + 8 * \i], rax
        .endr
        .set at, 0
        .irp register, rax, rbx, rcx, rdx, rsi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
        mov \register, [rdi + at]
        .set at, at + 8
        .endr
        mov rdi, [rsp]

        mov [rdi], rcx
        mov rcx, [rdi]
        movups [rdi + 16], xmm3
        movups xmm3, [rdi + 16]
        not qword ptr [rdi + 8]
        lea rdi, [rip + 1f]
        jmp rdi

1:      mov rdi, [rsp + 8]
        .set at, 0
        .irp register, rax, rbx, rcx, rdx, rsi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
        mov [rdi + at], \register
        .set at, at + 8
        .endr
        .irp i, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        mov rax, [rsp - 128 + 8 * \i]
        mov [rdi + RED_ZONE + 8 * \i], rax
        .endr
        pushfq
        pop [rdi + FLAGS]
        cld
        mov eax, 6
        xor edx, edx
        xsave [rdi + VECTORS]
        .irp register, rdx, rsi, r15, r14, r13, r12, rbp, rbx
        pop \register
        .cfi_adjust_cfa_offset -8
        .endr
        ret
        .cfi_endproc

// The rest are void (long* counter). These three entries are too close for a jump each.
function add_three
        nop
symbol add_three_too
        inc qword ptr [rdi]
symbol add_two
        add qword ptr [rdi], 2
        ret
        .cfi_endproc

// Nothing shows that control arrives 16 bytes into it.
function add_five_or_one
        .rept 4
        add qword ptr [rdi], 1
        .endr
        inc qword ptr [rdi]
        ret
        .cfi_endproc

function add_four_in_loop
        mov ecx, 4
1:      inc qword ptr [rdi]
        loop 1b
        jrcxz 2f
        ud2
2:      ret
        .cfi_endproc

// Neither of these two can be moved.
function add_one_past_prefix
        jmp 1f
        lock
1:      inc qword ptr [rdi]
        ret
        .cfi_endproc

function add_own_bytes
        mov rax, [rip + 1f]
        add [rdi], rax
        ret
1:      .quad 0x9090909090909090
        .cfi_endproc

// Its first instruction, of three bytes, stores 7.
function store_seven
        mov byte ptr [rdi], 7
        ret
        .cfi_endproc

        .section .note.GNU-stack, "", @progbits
