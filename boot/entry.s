# From GRUB to `rust_main`. GRUB leaves the CPU in 32-bit protected mode with paging off, its magic
# number in eax and the address of the boot information in ebx. Names in braces come from Rust.
#
# The kernel is linked in the upper half. Until paging is on, each symbol needs `- UPPER` for its physical address.

.set UPPER, {image_offset}
.set LOADER_MAGIC, 0x36d76289
.set EFLAGS_ID, 1 << 21
.set CPUID_LONG_MODE, 1 << 29
.set CR0_PROTECTED, 1 << 0
.set CR0_WRITE_PROTECT, 1 << 16
.set CR0_PAGING, 1 << 31
.set CR4_PAE, 1 << 5
.set MSR_EFER, 0xc0000080
.set EFER_LONG_MODE, 1 << 8
.set EFER_NO_EXECUTE, 1 << 11
.set MSR_GS_BASE, 0xc0000101
.set PRESENT_WRITABLE, 0x03
.set HUGE_PAGE, 0x80
.set CODE64, 0x08
.set DATA, 0x10
.set CODE32, 0x18

.pushsection .text.boot, "ax"
.code32
.global start
start:
    cli
    cld
    movl ${stacks} + {stacks_bytes} - UPPER, %esp
    movl %eax, %ebp                     # cpuid overwrites eax and ebx
    movl %ebx, %edi
    call set_up_serial

    movl $not_multiboot2 - UPPER, %esi
    cmpl $LOADER_MAGIC, %ebp
    jne fail

    # A CPU has CPUID if the ID flag can be changed.
    movl $no_cpuid - UPPER, %esi
    pushfl
    movl (%esp), %ecx
    xorl $EFLAGS_ID, (%esp)
    popfl
    pushfl
    popl %eax
    cmpl %eax, %ecx
    je fail

    movl $no_long_mode - UPPER, %esi
    movl $0x80000000, %eax
    cpuid
    cmpl $0x80000001, %eax
    jb fail
    movl $0x80000001, %eax
    cpuid
    testl $CPUID_LONG_MODE, %edx
    jz fail

    # Map the first 4 GiB where they are and in the window onto physical memory, and the first GiB at UPPER.
    .irp slot, 0, {window_slot}, 511
    movl $early_level3 + PRESENT_WRITABLE - UPPER, early_level4 + 8 * \slot - UPPER
    .endr
    .irp gib, 0, 1, 2, 3
    movl $early_level2 + 4096 * \gib + PRESENT_WRITABLE - UPPER, early_level3 + 8 * \gib - UPPER
    .endr
    movl $early_level2 + PRESENT_WRITABLE - UPPER, early_level3 + 8 * 510 - UPPER
    movl $early_level2 - UPPER, %ecx
    movl $HUGE_PAGE + PRESENT_WRITABLE, %eax
2:  movl %eax, (%ecx)
    addl $8, %ecx
    addl $0x200000, %eax
    jnc 2b

    lgdtl boot_gdt_pointer - UPPER
    movl $EFER_LONG_MODE, %ebx          # Rust asks for the no-execute bit, once any screen can show a failure
    movl $boot_cpu_in_long_mode - UPPER, %esi
    # Falls through.

# Turns on paging with those tables and the EFER bits in ebx, and goes on in 64-bit code at UPPER + esi. Needs no stack.
enter_long_mode:
    movl $early_level4 - UPPER, %eax
    movl %eax, %cr3
    movl $CR4_PAE, %eax
    movl %eax, %cr4
    movl $MSR_EFER, %ecx
    rdmsr
    orl %ebx, %eax
    wrmsr
    movl $CR0_PROTECTED | CR0_WRITE_PROTECT | CR0_PAGING, %eax
    movl %eax, %cr0
    ljmpl $CODE64, $2f - UPPER
.code64
2:  xorl %eax, %eax
    .irp segment, ds, es, fs, gs, ss
    movw %ax, %\segment
    .endr
    xorl %ebp, %ebp                     # ends the chain of frame pointers
    movl %esi, %esi                     # upper halves are undefined after the switch
    addq $UPPER, %rsi
    jmp *%rsi

boot_cpu_in_long_mode:
    movq ${stacks} + {stacks_bytes}, %rsp
    movq ${cpus}, %rax
    call set_per_cpu_data
    movl %edi, %edi
    call rust_main
    ud2

# Points gs at the per-CPU data in rax.
set_per_cpu_data:
    movl $MSR_GS_BASE, %ecx
    movq %rax, %rdx
    shrq $32, %rdx
    wrmsr
    ret
.popsection

.pushsection .rodata.boot, "a"
.balign 8
boot_gdt:                               # marked as accessed, so that the CPU never writes here
    .quad 0
    .quad 0x00af9b000000ffff            # CODE64
    .quad 0x00cf93000000ffff            # DATA
    .quad 0x00cf9b000000ffff            # CODE32
.set BOOT_GDT_LIMIT, . - boot_gdt - 1
boot_gdt_pointer:
    .short BOOT_GDT_LIMIT
    .long boot_gdt - UPPER

not_multiboot2: .asciz "boot failed: not started by a Multiboot2 boot loader such as GRUB"
no_cpuid:       .asciz "boot failed: this CPU has no CPUID; Cleave needs an x86_64 CPU"
no_long_mode:   .asciz "boot failed: this CPU has no long mode; Cleave needs an x86_64 CPU"
.popsection

.pushsection .bss.boot, "aw", @nobits
.balign 4096
early_level4: .skip 4096
early_level3: .skip 4096
early_level2: .skip 4 * 4096
.popsection
