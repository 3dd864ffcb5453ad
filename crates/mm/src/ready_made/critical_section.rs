//! The platform on the `critical-section` crate.

use core::cell::Cell;

use critical_section::{Mutex, RestoreState};

use crate::{CpuId, Platform};

/// How deep the pins are, and what the outermost must restore.
static PINS: Mutex<Cell<(usize, RestoreState)>> =
    Mutex::new(Cell::new((0, RestoreState::invalid())));

/// The platform for any machine that has an implementation of the `critical-section` crate. Every call
/// runs in a critical section, so it is safe against whatever those keep out: interrupts, preemption and
/// other CPUs. Callers take turns at one cache.
///
/// ```
/// use cleave_mm::{CriticalSection, Heap};
///
/// static mut MEMORY: [u8; 64 << 10] = [0; 64 << 10];
///
/// // SAFETY: nothing else uses MEMORY.
/// static HEAP: Heap<CriticalSection> = unsafe { Heap::with_region(&raw mut MEMORY) };
/// assert!(HEAP.allocate(core::alloc::Layout::new::<u64>()).is_some());
/// ```
///
/// A pin is a critical section, and those must nest. So leave [`Platform`]'s methods to the allocators. Nor
/// can you have a guard, which could outlive a section: use `critical_section::Mutex` in place of
/// [`Lock`](crate::Lock).
///
/// ```compile_fail,E0080
/// static LOCK: cleave_mm::Lock<u8, cleave_mm::CriticalSection> = cleave_mm::Lock::new("mine", 0);
/// ```
#[derive(Debug)]
pub struct CriticalSection;

// SAFETY: a pinned caller is in a critical section, and so alone with CPU 0's cache. Critical sections
// order memory, which leaves the fences nothing to do.
unsafe impl Platform for CriticalSection {
    const PINS_MUST_NEST: bool = true;

    #[inline]
    fn cpu() -> Option<CpuId> {
        Some(CpuId::new(0))
    }

    #[inline]
    fn pin() {
        // SAFETY: an inner section ends at once, within the outermost, and `unpin` ends that.
        unsafe {
            let state = critical_section::acquire();
            let pins = PINS.borrow(critical_section::CriticalSection::new());
            match pins.get() {
                (0, _) => pins.set((1, state)),
                (depth, outermost) => {
                    pins.set((depth + 1, outermost));
                    critical_section::release(state);
                }
            }
        }
    }

    #[inline]
    fn unpin() {
        // This is a safe function, so it cannot take a pin for granted.
        let (depth, outermost) = critical_section::with(|section| {
            let (depth, outermost) = PINS.borrow(section).get();
            PINS.borrow(section).replace((depth.saturating_sub(1), outermost))
        });
        if depth == 1 {
            // SAFETY: we could enter, so the section that `pin` left open is ours, and this is its state.
            unsafe { critical_section::release(outermost) };
        }
    }

    #[inline]
    fn fence_fast_path() {}

    #[inline]
    fn fence_cpu(_: CpuId) {}
}
