# From OpenSBI to Rust. Every hart starts here, with paging off, its id in a0 and the device tree in a1.
#
# They share the entry, and take nothing else from OpenSBI, since older versions may release a hart
# before they have stored the address and the argument that it was started with.
.section .text.start, "ax"
.global start
start:
    li t0, 3 << 13                  # sstatus.FS: with floating point off, traps need not save it
    csrc sstatus, t0
    la t0, trap_entry
    csrw stvec, t0
    la t0, LAUNCH
    ld tp, 0(t0)                    # the CPU's number, which is 0 for the first hart to come
    bnez tp, other_hart

    la t0, bss_start
    la t1, kernel_end
1:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 1b
    la sp, boot_stack_top
    tail main

other_hart:
    ld sp, 8(t0)
    ld t0, 16(t0)                   # its stack is in the window, so paging comes first
    sfence.vma
    csrw satp, t0
    sfence.vma
    tail other_hart_main

# Applies `operation` to each register that a Rust function may change.
.macro scratch_registers operation
    .set offset, 0
    .irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
        \operation \register, offset(sp)
        .set offset, offset + 8
    .endr
.endm

.balign 4
trap_entry:
    addi sp, sp, -128
    scratch_registers sd
    csrr a0, scause
    csrr a1, stval
    csrr a2, sepc
    call handle_trap
    scratch_registers ld
    addi sp, sp, 128
    sret

.bss
.balign 16
    .skip 64 * 1024
boot_stack_top:
