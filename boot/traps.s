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
    testb $3, {saved_cs}(%rdi)
    jnz leave_program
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

# enter_program(registers) runs a program until its next trap. The CPU takes the end of `registers` for the
# kernel's stack, so the trap saves them right where they came from.
.global enter_program
enter_program:
    .irp register, rbx, rbp, r12, r13, r14, r15
    pushq %\register
    .endr
    movq %rsp, %gs:{kernel_stack_pointer}
    leaq {registers_bytes}(%rdi), %rax
    movq %rax, %gs:{trap_stack_pointer}
    movq %rdi, %rsp
    swapgs
    jmp restore_registers

leave_program:
    swapgs
    movq %gs:{kernel_stack_pointer}, %rsp
    .irp register, r15, r14, r13, r12, rbp, rbx
    popq %\register
    .endr
    jmp {on_trap}                       # which returns to the caller of enter_program

# `syscall` switches no stack, and leaves rip in rcx and the flags in r11. This makes a trap's frame of that.
.global system_call_entry
system_call_entry:
    swapgs
    movq %rsp, %gs:{program_stack_pointer}
    movq %gs:{trap_stack_pointer}, %rsp
    pushq ${user_data}
    pushq %gs:{program_stack_pointer}
    pushq %r11
    pushq ${user_code}
    pushq %rcx
    pushq $0
    pushq ${system_call}
    swapgs
    jmp save_registers
.popsection
