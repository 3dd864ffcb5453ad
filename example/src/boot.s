# From GRUB to `main`, with the first 4 GiB mapped one to one.
.section .multiboot, "a"
.balign 8
    .long 0xe85250d6, 0, 24, 0x100000000 - 0xe85250d6 - 24, 0, 8

.text
.code32
.global start
start:
    mov esp, offset stack_top
    mov edi, ebx                    # the boot information, as the first argument
    mov eax, 0x20                   # PAE
    mov cr4, eax
    mov eax, offset root_table
    mov cr3, eax
    mov ecx, 0xc0000080             # EFER: long mode
    rdmsr
    or eax, 0x100
    wrmsr
    mov eax, 0x80000011             # paging
    mov cr0, eax
    lgdt [gdt]
    ljmp 8, offset start64
.code64
start64:
    mov edi, edi                    # the upper half is undefined after the switch
    call main

.data
gdt: .word 15                       # the unused first entry holds the pointer to the table
    .long gdt
    .word 0
    .quad 0x00209a0000000000
.balign 4096
root_table: .quad upper_table + 3
.balign 4096
upper_table: .quad huge_pages + 0x0003, huge_pages + 0x1003, huge_pages + 0x2003, huge_pages + 0x3003
.balign 4096
huge_pages:
.set page, 0
.rept 2048
    .quad page << 21 | 0x83
    .set page, page + 1
.endr

.bss
.balign 16
    .skip 128 * 1024
stack_top:
