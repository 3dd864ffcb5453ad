//! Two thread-local words, at a fixed distance from the thread pointer.
//!
//! In a shared library `thread_local!` goes through `__tls_get_addr`, which is slow and may call
//! `malloc`. Stable Rust cannot ask for the initial-exec model, so the accesses are written out.

use core::arch::{asm, global_asm};

/// What [`NUMBER`] holds in a new thread.
pub(super) const UNASKED: usize = usize::MAX;

/// The thread's number, if it is below `CpuId::LIMIT`.
pub(super) const NUMBER: Word<0> = Word;
/// How often the thread has waited for the lock that it wants now.
pub(super) const WAITS: Word<8> = Word;

/// The version keeps two releases of this crate in one program apart.
macro_rules! symbol {
    () => {
        concat!(
            "cleave_malloc_thread_",
            env!("CARGO_PKG_VERSION_MAJOR"),
            "_",
            env!("CARGO_PKG_VERSION_MINOR")
        )
    };
}

global_asm!(
    ".pushsection .tdata, \"awT\", @progbits",
    ".balign 8",
    concat!(".globl ", symbol!()),
    concat!(".hidden ", symbol!()),
    concat!(".type ", symbol!(), ", @tls_object"),
    concat!(symbol!(), ": .quad {unasked}, 0"),
    ".popsection",
    unasked = const UNASKED,
);

pub(super) struct Word<const OFFSET: usize>;

impl<const OFFSET: usize> Word<OFFSET> {
    #[inline(always)]
    pub(super) fn get(self) -> usize {
        let value;
        // SAFETY: it reads the calling thread's copy of a word defined above.
        unsafe {
            asm!(
                "mov {value}, fs:[{words} + {OFFSET}]",
                value = lateout(reg) value,
                words = in(reg) distance(),
                OFFSET = const OFFSET,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        value
    }

    #[inline(always)]
    pub(super) fn set(self, value: usize) {
        // SAFETY: it writes the calling thread's copy of a word defined above.
        unsafe {
            asm!(
                "mov fs:[{words} + {OFFSET}], {value}",
                value = in(reg) value,
                words = in(reg) distance(),
                OFFSET = const OFFSET,
                options(nostack, preserves_flags),
            );
        }
    }
}

/// From the thread pointer to the words, the same in every thread.
#[inline(always)]
fn distance() -> isize {
    let distance;
    // SAFETY: it reads a constant that the linker or the loader fills in.
    unsafe {
        asm!(
            concat!("mov {}, [rip + ", symbol!(), "@GOTTPOFF]"),
            out(reg) distance,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    distance
}
