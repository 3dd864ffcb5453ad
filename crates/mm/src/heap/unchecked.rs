//! The layer that `checked/` fills, as it is without that feature: it passes each call on.

use core::alloc::Layout;
use core::marker::PhantomData;

use super::attempts::Placed;
use super::backend::Backend;
use super::errors::NotAllocated;
use super::policy::Policy;
use super::source::Source;
use crate::Platform;

pub(super) struct Site;

pub(super) struct Checker<P>(PhantomData<fn() -> P>);

impl<P: Platform> Checker<P> {
    pub(super) const fn new() -> Self {
        Self(PhantomData)
    }

    #[inline]
    pub(super) fn begin<S, A>(&self, _: &Backend<P, S, A>, _: Option<&(usize, Layout)>) -> Site {
        Site
    }

    #[inline]
    pub(super) fn padded(&self, layout: Layout) -> Option<Layout> {
        Some(layout)
    }

    #[inline]
    pub(super) fn stamp<S, A>(
        &self,
        _: &Backend<P, S, A>,
        _: Placed,
        _: usize,
        _: usize,
        _: &Site,
    ) {
    }

    pub(super) fn held_bytes(&self) -> usize {
        0
    }

    #[inline]
    pub(super) fn free<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
        _size: Option<usize>,
    ) -> Result<(), NotAllocated> {
        backend.free(address)
    }

    #[inline]
    pub(super) fn usable_bytes<S: Source, A: Policy>(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
    ) -> Result<usize, NotAllocated> {
        backend.granted_bytes(address).ok_or(NotAllocated(address))
    }

    pub(super) fn flush<S, A>(&self, _: &Backend<P, S, A>) -> Site {
        Site
    }
}
