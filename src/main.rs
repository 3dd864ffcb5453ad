//! The kernel that `make run` boots.

#![no_std]
#![no_main]

/// `boot/entry.s` calls this in long mode.
#[unsafe(no_mangle)]
extern "C" fn rust_main(boot_information: u64) -> ! {
    // SAFETY: this is `rust_main`, and that is the stub's argument.
    unsafe { cleave_kernel::boot(boot_information) };
    cleave_kernel::shell::run()
}
