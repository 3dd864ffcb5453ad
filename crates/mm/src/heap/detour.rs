//! Where the fast path leaves off: tracing and checking, wrapped around the supply of blocks.

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;

use super::{BuddyAllocatorManager, NotAllocated, Source, pointer};
use crate::trace::{Level, emit_with_site};
use crate::{LockGuard, Platform};

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// Sets which events go to [`Platform::trace`], and unless that is none, reports the arenas that
    /// exist. While tracing, heap operations take turns. While not, the fast path pays nothing.
    pub fn set_trace(&self, level: Level) {
        let _turn = self.trace_turn.lock();
        let registry = self.caches.registry.lock();
        if self.arenas.traces(Level::Detail) {
            self.pauses.remove(1);
        }
        self.arenas.lock().set_trace(level);
        for cache in self.caches.all.iter() {
            self.update_lanes(cache);
            self.trace_cache(cache);
        }
        drop(registry);
        if level == Level::Detail {
            self.pauses.add(1);
            self.flush();
        }
    }

    #[inline]
    fn turn_if_tracing(&self) -> Option<LockGuard<'_, (), P>> {
        self.arenas.traces(Level::Events).then(|| self.trace_turn.lock())
    }

    #[cold]
    #[inline(never)]
    pub(super) fn allocate_by_detour(&self, layout: Layout) -> Option<NonNull<u8>> {
        let turn = self.turn_if_tracing();
        let address = self.obtain(layout);
        if turn.is_some() {
            self.trace_outcome("alloc", address, layout, format_args!(""));
        }
        address.map(pointer)
    }

    #[cold]
    #[inline(never)]
    pub(super) fn deallocate_by_detour(&self, address: usize, layout: Layout) {
        self.free_by_detour(address, Some(layout)).unwrap_or_else(|error| error.panic());
    }

    #[inline(never)]
    pub(super) fn free_by_detour(
        &self,
        address: usize,
        layout: Option<Layout>,
    ) -> Result<(), NotAllocated> {
        let turn = self.turn_if_tracing();
        if turn.is_some() {
            let size =
                layout.map_or_else(|| self.usable_bytes(address), |layout| Ok(layout.size()))?;
            self.trace_block("free", address, size, format_args!(""));
        }
        self.discard(address, layout)
    }

    /// # Safety
    ///
    /// The caller owns the block at `address`, which `old` describes.
    pub(super) unsafe fn reallocate_by_detour(
        &self,
        address: usize,
        old: Layout,
        new: Layout,
    ) -> Option<usize> {
        let turn = self.turn_if_tracing();
        let kept = self.resize_in_place(address, old, new);
        let moved = kept.is_none().then(|| self.obtain(new)).flatten();
        let result = kept.or(moved).or_else(|| self.keep_oversized(address, old, new));
        if turn.is_some() {
            self.trace_outcome(
                "resize",
                result,
                new,
                format_args!(" old={address:#x} old_size={}", old.size()),
            );
        }
        if let Some(moved) = moved {
            // SAFETY: both blocks are live, so they are disjoint, and each has at least this size.
            unsafe {
                pointer(address).copy_to_nonoverlapping(pointer(moved), old.size().min(new.size()))
            };
            self.discard(address, Some(old)).unwrap_or_else(|error| error.panic());
        }
        result
    }

    #[inline(always)]
    fn trace_outcome(
        &self,
        operation: &str,
        address: Option<usize>,
        layout: Layout,
        keys: fmt::Arguments<'_>,
    ) {
        match address {
            Some(address) => self.trace_block(operation, address, layout.size(), keys),
            None => emit_with_site::<P>(format_args!(
                "heap fail size={} align={}",
                layout.size(),
                layout.align()
            )),
        }
    }

    #[cold]
    fn trace_block(&self, operation: &str, address: usize, size: usize, keys: fmt::Arguments<'_>) {
        let granted = self.granted_bytes(address).unwrap_or(0);
        let id = self.place_of(address).and_then(|place| Some(place.arena()?.id));
        let arena =
            fmt::from_fn(
                |f| if let Some(id) = id { write!(f, "{id}") } else { f.write_str("direct") },
            );
        emit_with_site::<P>(format_args!(
            "heap {operation} addr={address:#x} size={size} granted={granted} arena={arena}{keys}"
        ));
    }
}
