//! The primitives that `loom` swaps for its own, so that it checks the code that ships.

pub(crate) use core::sync::atomic::Ordering;
#[cfg(not(all(loom, feature = "loom")))]
pub(crate) use core::sync::atomic::{AtomicPtr, AtomicUsize, fence};

#[cfg(all(loom, feature = "loom"))]
pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicUsize, fence};

/// An atomic that can be made in a `const`.
#[cfg(not(all(loom, feature = "loom")))]
pub(crate) type ConstAtomicUsize = AtomicUsize;
#[cfg(all(loom, feature = "loom"))]
pub(crate) use shadow::ConstAtomicUsize;

/// Shows `loom` a lock that it could not see, since `spin` uses the real atomics.
#[cfg(all(loom, feature = "loom"))]
pub(crate) mod shadow {
    extern crate std;

    use loom::cell::UnsafeCell;
    use loom::sync::{Mutex, MutexGuard};

    /// Made on first use, because `Lock::new` is `const` and loom's constructors are not.
    pub(crate) struct Shadow(std::sync::OnceLock<(Mutex<()>, UnsafeCell<()>)>);

    // SAFETY: the cell holds nothing; it only lets loom report two holders at once.
    unsafe impl Sync for Shadow {}

    /// Likewise made on first use.
    pub(crate) struct ConstAtomicUsize(usize, std::sync::OnceLock<super::AtomicUsize>);

    impl ConstAtomicUsize {
        pub(crate) const fn new(value: usize) -> Self {
            Self(value, std::sync::OnceLock::new())
        }
    }

    impl core::ops::Deref for ConstAtomicUsize {
        type Target = super::AtomicUsize;

        fn deref(&self) -> &Self::Target {
            self.1.get_or_init(|| super::AtomicUsize::new(self.0))
        }
    }

    pub(crate) struct Held<'a>(#[expect(dead_code)] MutexGuard<'a, ()>);

    impl Shadow {
        pub(crate) const fn new() -> Self {
            Self(std::sync::OnceLock::new())
        }

        pub(crate) fn lock(&self) -> Held<'_> {
            let (mutex, data) = self.0.get_or_init(|| (Mutex::new(()), UnsafeCell::new(())));
            let held = Held(mutex.lock().unwrap());
            data.with_mut(|_| ());
            held
        }
    }
}
