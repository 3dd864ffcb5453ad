//! The layer that `checked/` fills, as it is without that feature: it passes each call on.

use core::alloc::Layout;
use core::marker::PhantomData;

use super::backend::{Backend, Effort};
use super::{NotAllocated, Source};
use crate::Platform;

pub(super) struct Site;

pub(super) struct Checker<P>(PhantomData<fn() -> P>);

impl<P: Platform> Checker<P> {
    pub(super) const fn new() -> Self {
        Self(PhantomData)
    }

    #[inline]
    pub(super) fn allocate<S: Source>(
        &self,
        backend: &Backend<P, S>,
        layout: Layout,
        effort: Effort,
        _: &Site,
    ) -> Option<usize> {
        backend.allocate(layout, effort)
    }

    #[inline]
    pub(super) fn site(&self) -> Site {
        Site
    }

    #[inline]
    pub(super) fn padded(&self, layout: Layout) -> Option<Layout> {
        Some(layout)
    }

    pub(super) fn held_bytes(&self) -> usize {
        0
    }

    #[inline]
    pub(super) fn free<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
        _size: Option<usize>,
    ) -> Result<(), NotAllocated> {
        backend.free(address)
    }

    /// # Safety
    ///
    /// The caller owns the block at `address`, which `old` describes.
    #[inline]
    pub(super) unsafe fn resize<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
        old: Layout,
        new: Layout,
        effort: Effort,
    ) -> Option<usize> {
        // SAFETY: passed on from the caller.
        unsafe { backend.resize(address, old.size().min(new.size()), new, effort) }
    }

    #[inline]
    pub(super) fn usable_bytes<S: Source>(
        &self,
        backend: &Backend<P, S>,
        address: usize,
    ) -> Result<usize, NotAllocated> {
        backend.granted_bytes(address).ok_or(NotAllocated(address))
    }

    pub(super) fn flush<S: Source>(&self, _: &Backend<P, S>) {}
}
