/* The kernel runs where GRUB loads it. Each section starts a page, so that each has its own rights. */
ENTRY(start)

PHDRS {
    code   PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data   PT_LOAD FLAGS(6);
}

SECTIONS {
    . = 1M;
    __code_start = .;
    .text : {
        KEEP(*(.multiboot2))    /* GRUB looks for the header in the file's first 32 KiB */
        *(.text .text.*)
    } :code

    . = ALIGN(4K);
    __rodata_start = .;
    .rodata : { *(.rodata .rodata.*) } :rodata
    .machines : { KEEP(*(.machines)) } :rodata    /* only in test kernels: see src/testing.rs */

    . = ALIGN(4K);
    __data_start = .;
    .data : { *(.data .data.* .got .got.plt) } :data
    .bss : ALIGN(4K) { *(.bss .bss.* COMMON) } :data

    . = ALIGN(4K);
    __image_end = .;
    ASSERT(. <= 4M, "the kernel must end below 4 MiB, where programs begin")

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note .note.* .comment) }
}
