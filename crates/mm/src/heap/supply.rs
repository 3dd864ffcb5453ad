//! Beyond the caches: what a request tries, in order, and how a block goes home.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::ops::Range;

use super::arenas::{Grain, Manager, Owner, Search, Want};
use super::classes::Class;
use super::place::Place;
use super::slab::Slabs;
use super::{BuddyAllocatorManager, NotAllocated, PAGE_BYTES, Source};
use crate::cache::Batch;
use crate::{LockGuard, NodeId, Platform};

impl<P: Platform, S: Source> BuddyAllocatorManager<P, S> {
    /// The class of a request, unless the heap has no use for classes.
    #[inline]
    pub(super) fn class_of(&self, layout: Layout) -> Option<Class> {
        Class::of(layout).filter(|_| !self.is_tiny())
    }

    /// The block that a request needs from an arena. Even an over-aligned one gets a class's size,
    /// since a caller that knows only its usable size may later free it into that class.
    #[inline]
    pub(super) fn want(&self, layout: Layout) -> Want {
        if let Some(class) = self.class_of(layout) {
            return Want::of(class);
        }
        let bytes = layout.size().max(1);
        let class = Class::holding(bytes).filter(|_| !self.is_tiny());
        Want {
            bytes: class.map_or(bytes, Class::bytes),
            align: layout.align().max(class.map_or(1, Class::align)),
        }
    }

    #[inline]
    pub(super) fn take(&self, layout: Layout) -> Option<usize> {
        let cached = self
            .class_of(layout)
            .and_then(|class| self.refill_and_pop(class, *self.nodes().first()?));
        cached.or_else(|| self.take_uncached(layout)).or_else(|| self.reclaim_and_take(layout))
    }

    #[inline]
    fn take_uncached(&self, layout: Layout) -> Option<usize> {
        let want = self.want(layout);
        let from_arenas = || {
            self.nodes().iter().find_map(|&node| match self.class_of(layout) {
                Some(class) => Batch::single(|batch| self.fill(class, node, batch)),
                None => self.cut_block(want, node),
            })
        };
        let mapping = || {
            let pages = want.in_whole_pages()?;
            (want.bytes.max(want.align) >= PAGE_BYTES).then(|| self.arenas.map(pages))?
        };
        if want.bytes > S::MAPPING_THRESHOLD {
            mapping().or_else(from_arenas)
        } else {
            from_arenas().or_else(mapping)
        }
    }

    #[cold]
    fn reclaim_and_take(&self, layout: Layout) -> Option<usize> {
        // The pause keeps other CPUs from caching again what we are about to bring together.
        let _pause = self.pauses.begin();
        self.flush();
        self.take_uncached(layout)
            .or_else(|| {
                // Free space in different arenas can merge only in the source.
                self.arenas.lock().trim(None, PAGE_BYTES);
                self.take_uncached(layout)
            })
            .or_else(|| self.borrow_larger(self.class_of(layout)?))
    }

    /// A free block in a slab of a larger class, for when there is no room for a new slab.
    fn borrow_larger(&self, class: Class) -> Option<usize> {
        let mut lenders =
            Class::all().skip(class.index() + 1).filter(|lender| lender.align() >= class.align());
        lenders.find_map(|lender| {
            let mut slabs = self.slabs(lender).lock();
            self.nodes()
                .iter()
                .find_map(|&node| Batch::single(|batch| _ = slabs.take(lender, node, batch)))
        })
    }

    /// Puts at least one block of `class` into `batch`, if `node` has room for one.
    #[inline]
    pub(super) fn fill(&self, class: Class, node: NodeId, batch: &mut Batch<'_>) {
        if !class.uses_slabs() {
            return self
                .cut_block(Want::of(class), node)
                .into_iter()
                .for_each(|block| batch.push(block));
        }
        let mut slabs = self.slabs(class).lock();
        if slabs.take(class, node, batch) != 0 {
            return;
        }
        match self.cut_slab(class, class.slab_pages(slabs.totals.bytes), node) {
            Some(Cut::Slab(memory)) => {
                slabs.add(class, node, memory);
                slabs.take(class, node, batch);
            }
            Some(Cut::Block(block)) => batch.push(block),
            None => {}
        }
    }

    /// Room in the arenas that there are comes first, then growth, and then whatever scraps will do.
    fn cut_slab(&self, class: Class, pages: usize, node: NodeId) -> Option<Cut> {
        let (want, mut manager) = (Want::of(class), self.arenas.lock());
        let attempt = |manager: &mut Manager<P, S>, search| {
            (manager.allocate_slab(class, pages, node, search).map(Cut::Slab))
                .or_else(|| manager.allocate(want, node, Grain::Fine, search).map(Cut::Block))
        };
        if let cut @ Some(_) = attempt(&mut manager, Search::Quick) {
            return cut;
        }
        manager.grow_for(want, node);
        attempt(&mut manager, Search::Thorough).or_else(|| {
            let mut shorter = (class.least_slab_pages()..pages).rev();
            let slab = shorter
                .find_map(|fewer| manager.allocate_slab(class, fewer, node, Search::Thorough));
            slab.map(Cut::Slab).or_else(|| {
                manager.allocate(want, node, Grain::Coarse, Search::Thorough).map(Cut::Block)
            })
        })
    }

    #[inline]
    pub(super) fn cut_block(&self, want: Want, node: NodeId) -> Option<usize> {
        let mut manager = self.arenas.lock();
        let attempt = |manager: &mut Manager<P, S>, search| {
            [Grain::Fine, Grain::Coarse]
                .into_iter()
                .find_map(|grain| manager.allocate(want, node, grain, search))
        };
        attempt(&mut manager, Search::Quick)
            .or_else(|| attempt(&mut manager, Search::Brief))
            .or_else(|| {
                manager.grow_for(want, node);
                attempt(&mut manager, Search::Thorough)
            })
    }

    /// Frees a block into this CPU's cache if it has a class, and otherwise where it came from.
    #[inline]
    pub(super) fn put(&self, address: usize, class: Option<Class>) -> Result<(), NotAllocated> {
        match class.and_then(|class| self.spill_and_push(class, address)) {
            Some(()) => Ok(()),
            None => self.send_home(core::iter::once(address)),
        }
    }

    /// Frees blocks that have left a cache.
    pub(super) fn send_all_home(&self, addresses: impl Iterator<Item = usize>) {
        self.send_home(addresses).unwrap_or_else(|error| error.panic());
    }

    #[inline]
    fn send_home(&self, addresses: impl Iterator<Item = usize>) -> Result<(), NotAllocated> {
        let mut addresses = addresses.peekable();
        // A class's lock is kept from one slab to the next.
        let mut held: Option<(Class, LockGuard<'_, Slabs, P>)> = None;
        while let Some(&address) = addresses.peek() {
            let place = self.place_of(address).ok_or(NotAllocated(address))?;
            held = held.filter(
                |(locked, _)| matches!(place, Place::Slab { class, .. } if class == *locked),
            );
            match place {
                Place::Slab { arena, slab, class } => {
                    let (_, slabs) = held.get_or_insert_with(|| (class, self.slabs(class).lock()));
                    if let Some(memory) = slabs.put(class, arena.node, slab, &mut addresses)? {
                        self.return_slab(memory, class);
                    }
                    continue;
                }
                Place::Arena { arena, .. } => {
                    self.arenas.lock().free(arena, address).ok_or(NotAllocated(address))?
                }
                Place::Mapping { bytes } => self.arenas.unmap(address..address + bytes),
            }
            addresses.next();
        }
        Ok(())
    }

    /// The class's lock must be held, so that `check` never meets a slab that is on its way out.
    pub(super) fn return_slab(&self, memory: Range<usize>, class: Class) {
        let Some(Owner::Arena(arena)) = self.arenas.owner_of(memory.start) else {
            unreachable!("slabs lie in arenas");
        };
        self.arenas.lock().free_slab(arena, memory, class);
    }
}

enum Cut {
    Slab(Range<usize>),
    Block(usize),
}
