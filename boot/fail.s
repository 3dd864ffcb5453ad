# Telling the user why the kernel cannot start, in 32-bit code.

.set COM1, 0x3f8
.set VGA_TEXT, 0xb8000

.macro write_port port, value
    movw $\port, %dx
    movb $\value, %al
    outb %al, %dx
.endm

.pushsection .text.boot, "ax"
.code32

# 115200 baud, 8N1. The FIFO is left alone, because switching it on discards waiting input.
set_up_serial:
    write_port COM1+3, 0x80             # the next two registers are the divisor
    write_port COM1+0, 1
    write_port COM1+1, 0
    write_port COM1+3, 0x03
    write_port COM1+4, 0x0b             # DTR, RTS and the interrupt line
    ret

# Shows the message at esi on the screen and on COM1, and stops.
fail:
    movl $VGA_TEXT, %edi
2:  movzbl (%esi), %ebx
    incl %esi
    testb %bl, %bl
    jz 3f
    movb $0x4f, %bh                     # white on red
    movw %bx, (%edi)
    addl $2, %edi
    call send_byte
    jmp 2b
3:  movb $13, %bl
    call send_byte
    movb $10, %bl
    call send_byte
    write_port {exit_port}, {exit_failure}
4:  hlt
    jmp 4b

# Sends bl. A missing port reads as all ones, and so as ready.
send_byte:
    movw $COM1 + 5, %dx
2:  inb %dx, %al
    testb $0x20, %al
    jz 2b
    movw $COM1, %dx
    movb %bl, %al
    outb %al, %dx
    ret

.code64
.popsection
