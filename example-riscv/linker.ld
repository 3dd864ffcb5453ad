ENTRY(start)

SECTIONS {
    /* OpenSBI has the start of RAM, and jumps here. */
    . = 0x80200000;
    kernel_start = .;
    .text : { *(.text.start) *(.text .text.*) }
    .rodata ALIGN(4K) : { *(.rodata .rodata.* .srodata .srodata.*) }
    .data ALIGN(4K) : { *(.data .data.* .sdata .sdata.*) }
    .bss ALIGN(4K) : { bss_start = .; *(.bss .bss.* .sbss .sbss.*) . = ALIGN(8); }
    kernel_end = .;
    /DISCARD/ : { *(.eh_frame*) }
}
