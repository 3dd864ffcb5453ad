# Every interrupt and exception but two comes through here. The stubs make their frames alike, so that the
# stack holds one `Registers` of src/machine/trap.rs. Names in braces come from Rust.

.pushsection .text.traps, "ax"
.code64
.balign 16
.global trap_stubs
trap_stubs:
.set vector, 0
.rept 256
    .balign 16
    # For these vectors the CPU has pushed an error code.
    .if vector == 8 || (vector >= 10 && vector <= 14) || vector == 17 || vector == 21 || vector == 29 || vector == 30
    .else
    pushq $0
    .endif
    pushq $vector
    jmp save_registers
    .set vector, vector + 1
.endr

save_registers:
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    pushq %\register
    .endr
    cld
    movq %rsp, %rdi
    pushq {saved_rip}(%rdi)             # to a walk along the frame pointers, this looks like a call
    pushq %rbp
    movq %rsp, %rbp
    call {on_trap}
    addq $16, %rsp

restore_registers:
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    popq %\register
    .endr
    addq $16, %rsp                      # the vector and the error code
    iretq
.popsection
