//! The pool of thread numbers.
//!
//! A thread normally hands its number back. One that vanished in a `fork` cannot, nor can one that
//! first used a heap after its destructors had run. Their numbers are found when the pool runs dry.

use core::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU8, AtomicU64};

use cleave_mm::CpuId;

use super::process::errno;

const FREE: u64 = 0;
/// How many holders a thread asks after before it goes without a number.
const MOST_INQUIRIES: usize = 16;

/// Each number's holder: its process id above its thread id.
static HOLDERS: [AtomicU64; CpuId::LIMIT] = [const { AtomicU64::new(FREE) }; _];
static NEXT_INQUIRY: AtomicU8 = AtomicU8::new(0);

/// The lowest free number, so that a heap makes no more caches than there are threads at once.
pub(super) fn take_free() -> Option<CpuId> {
    let me = caller();
    (0..=u8::MAX).map(CpuId::new).find(|&cpu| !is_taken(cpu) && replace_holder(cpu, FREE, me))
}

/// A number whose holder has gone without handing it back.
pub(super) fn take_abandoned() -> Option<CpuId> {
    let me = caller();
    (0..MOST_INQUIRIES).map(|_| CpuId::new(NEXT_INQUIRY.fetch_add(1, Relaxed))).find(|&cpu| {
        let holder = HOLDERS[cpu.index()].load(SeqCst);
        // A holder from before a `fork` that we were not told of may live on under a new id.
        holder >> 32 == me >> 32 && has_ended(holder) && replace_holder(cpu, holder, me)
    })
}

pub(super) fn hand_back(cpu: CpuId) {
    HOLDERS[cpu.index()].store(FREE, Release);
}

pub(super) fn is_taken(cpu: CpuId) -> bool {
    HOLDERS[cpu.index()].load(SeqCst) != FREE
}

/// In the child of a `fork`, makes every number but the caller's count as abandoned.
pub(super) fn abandon_all_but(own: Option<CpuId>) {
    let me = caller();
    // No thread has this id.
    let nobody = me >> 32 << 32 | i32::MAX as u64;
    for cpu in (0..=u8::MAX).map(CpuId::new).filter(|&cpu| is_taken(cpu)) {
        HOLDERS[cpu.index()].store(if Some(cpu) == own { me } else { nobody }, Relaxed);
    }
}

fn replace_holder(cpu: CpuId, old: u64, new: u64) -> bool {
    HOLDERS[cpu.index()].compare_exchange(old, new, SeqCst, Relaxed).is_ok()
}

fn caller() -> u64 {
    // SAFETY: neither call touches memory.
    unsafe { (libc::getpid() as u64) << 32 | libc::syscall(libc::SYS_gettid) as u64 }
}

fn has_ended(holder: u64) -> bool {
    // SAFETY: signal 0 is never sent; the call only looks the thread up.
    let status = unsafe { libc::syscall(libc::SYS_tgkill, holder >> 32, holder as u32, 0) };
    status != 0 && errno() == libc::ESRCH
}
