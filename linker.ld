/* GRUB loads the kernel at 1 MiB, and it runs IMAGE_OFFSET higher. Each section starts a page, so that each has its own rights. */
ENTRY(start)    /* GRUB finds its physical address from the segments */

IMAGE_OFFSET = 0xffffffff80000000;    /* as in src/machine/layout.rs */

PHDRS {
    code   PT_LOAD FLAGS(5);
    rodata PT_LOAD FLAGS(4);
    data   PT_LOAD FLAGS(6);
}

SECTIONS {
    . = IMAGE_OFFSET + 1M;
    __code_start = .;
    .text : AT(1M) {
        KEEP(*(.multiboot2))    /* GRUB looks for the header in the file's first 32 KiB */
        *(.text .text.*)
    } :code

    . = ALIGN(4K);
    __rodata_start = .;
    .rodata : AT(ADDR(.rodata) - IMAGE_OFFSET) { *(.rodata .rodata.*) } :rodata
    .machines : AT(ADDR(.machines) - IMAGE_OFFSET) { KEEP(*(.machines)) } :rodata    /* only in test kernels: see src/testing.rs */

    . = ALIGN(4K);
    __data_start = .;
    .data : AT(ADDR(.data) - IMAGE_OFFSET) { *(.data .data.* .got .got.plt) } :data
    .bss : ALIGN(4K) { *(.bss .bss.* COMMON) } :data

    . = ALIGN(4K);
    __image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .note .note.* .comment) }
}
