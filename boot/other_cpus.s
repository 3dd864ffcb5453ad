# The other CPUs wake in real mode, at a copy of the trampoline in a page below 1 MiB. They leave it
# at once for the kernel's own code, so that page is never executable once paging is on.

.pushsection .rodata.boot, "a"
.code16
.global trampoline_start, trampoline_end
trampoline_start:
    cli
    lgdtl %cs:trampoline_gdt_pointer - trampoline_start
    movl $CR0_PROTECTED, %eax
    movl %eax, %cr0
    ljmpl $CODE32, $other_cpu_in_protected_mode - UPPER
trampoline_gdt_pointer:
    .short BOOT_GDT_LIMIT
    .long boot_gdt - UPPER
trampoline_end:
.popsection

.pushsection .text.boot, "ax"
.code32
other_cpu_in_protected_mode:
    movw $DATA, %ax
    movw %ax, %ds
    movl $EFER_LONG_MODE | EFER_NO_EXECUTE, %ebx
    movl $other_cpu_in_long_mode - UPPER, %esi
    jmp enter_long_mode

.code64
other_cpu_in_long_mode:
    movq {launch} + {launch_root_table}, %rax    # which has nothing in the lower half
    movq %rax, %cr3
    movq {launch} + {launch_stack_top}, %rsp
    movq {launch} + {launch_cpu}, %rax
    call set_per_cpu_data
    call {other_cpu_main}
    ud2
.popsection
