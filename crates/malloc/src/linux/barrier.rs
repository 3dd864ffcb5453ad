//! Making every thread of the process execute a full memory barrier.

use core::ffi::c_int;

use super::process::keeping_errno;

/// A bit for each of the most CPUs that Linux can be built for.
type CpuSet = [u64; 8192 / 64];

/// Whether [`on_all_threads`] can work here. The first call is cheapest while there is one thread.
pub(super) fn prepare() -> bool {
    keeping_errno(|| {
        membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)
            || affinity().is_some_and(|cpus| set_affinity(&cpus))
    })
}

/// Gives `None` if a sandbox has shut both ways since [`prepare`].
pub(super) fn on_all_threads() -> Option<()> {
    keeping_errno(|| {
        membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED).then_some(()).or_else(visit_every_cpu)
    })
}

/// For old kernels and sandboxes. To run on a CPU is to have switched out the thread that was
/// there, and a context switch is a full barrier. It reaches all threads in the caller's cpuset.
#[cold]
fn visit_every_cpu() -> Option<()> {
    let before = affinity()?;
    set_affinity(&[u64::MAX; _]).then_some(())?;
    let visited = affinity().is_some_and(|allowed| {
        (0..allowed.len() * 64).filter(|cpu| allowed[cpu / 64] >> (cpu % 64) & 1 != 0).all(|cpu| {
            let mut only: CpuSet = [0; _];
            only[cpu / 64] = 1 << (cpu % 64);
            set_affinity(&only)
        })
    });
    set_affinity(&before);
    visited.then_some(())
}

fn membarrier(command: c_int) -> bool {
    // SAFETY: it touches no memory.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

fn affinity() -> Option<CpuSet> {
    let mut cpus: CpuSet = [0; _];
    // SAFETY: the set has the size that we state.
    let status =
        unsafe { libc::sched_getaffinity(0, size_of_val(&cpus), cpus.as_mut_ptr().cast()) };
    (status == 0).then_some(cpus)
}

fn set_affinity(cpus: &CpuSet) -> bool {
    // SAFETY: the set has the size that we state.
    unsafe { libc::sched_setaffinity(0, size_of_val(cpus), cpus.as_ptr().cast()) == 0 }
}
