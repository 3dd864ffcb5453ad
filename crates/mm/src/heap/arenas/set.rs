//! What the heap's lock guards of the arenas: each node's policy and lists, and the totals.

use core::ops::Range;
use core::ptr::NonNull;

use super::holes::Sparing;
use crate::NodeId;
use crate::heap::address::{PAGE_BYTES, pointer};
use crate::heap::directory::{ArenaRef, Directory};
use crate::heap::policy::{FreeLists, Heads, Policy, StepWatcher};

/// What a trace is told about an arena, after the fact.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::heap) enum Change {
    Added,
    Returned,
    Regained,
    Removed,
    /// The arena has a longer span, which may include that of the arena with this number.
    Joined(Option<u64>),
}

/// The free memory of one NUMA node.
struct Node<A> {
    policy: A,
    heads: Heads,
    arenas: usize,
}

pub(in crate::heap) struct ArenaSet<A> {
    /// Behind pointers, so that a program that never traces links none of that code.
    pub(in crate::heap) watcher: Option<fn(Change, ArenaRef, &Range<usize>)>,
    pub(in crate::heap) step_watcher: Option<StepWatcher>,
    pub(in crate::heap) count: usize,
    pub(in crate::heap) owned_bytes: usize,
    pub(in crate::heap) used_bytes: usize,
    pub(super) sparing: Option<Sparing<A>>,
    next_id: u64,
    first_node: Node<A>,
    /// Each other node has a page for this, while it has an arena.
    other_nodes: [Option<NonNull<Node<A>>>; NodeId::LIMIT - 1],
}

// SAFETY: all that it points to is the heap's own, whichever CPU holds the lock.
unsafe impl<A: Send> Send for ArenaSet<A> {}

impl<A: Policy> ArenaSet<A> {
    pub(in crate::heap) const fn new(policy: A, gives_pages_back: bool) -> Self {
        Self {
            watcher: None,
            step_watcher: None,
            count: 0,
            owned_bytes: 0,
            used_bytes: 0,
            sparing: if gives_pages_back { Some(Sparing::NEW) } else { None },
            next_id: 0,
            first_node: Node { policy, heads: Heads::new(gives_pages_back), arenas: 0 },
            other_nodes: [None; _],
        }
    }

    pub(in crate::heap) fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id - 1
    }

    #[inline]
    fn get(&mut self, node: NodeId) -> Option<&mut Node<A>> {
        if node.index() == 0 {
            return Some(&mut self.first_node);
        }
        // SAFETY: `add_node` initialised it, and it is borrowed through `self` alone.
        Some(unsafe { (*self.other_nodes.get(node.index() - 1)?)?.as_mut() })
    }

    #[inline]
    pub(in crate::heap) fn node<'a>(
        &'a mut self,
        node: NodeId,
        directory: &'a Directory,
    ) -> Option<(&'a mut A, FreeLists<'a>)> {
        let watcher = self.step_watcher;
        let Node { policy, heads, .. } = self.get(node)?;
        Some((policy, FreeLists::new(heads, directory, watcher)))
    }

    #[inline]
    pub(super) fn node_of<'a>(
        &'a mut self,
        arena: ArenaRef,
        directory: &'a Directory,
    ) -> (&'a mut A, FreeLists<'a>) {
        self.node(arena.node, directory).expect("an arena's node is known")
    }

    pub(in crate::heap) fn has_node(&mut self, node: NodeId) -> bool {
        self.get(node).is_some()
    }

    /// Makes a node other than the first known.
    ///
    /// # Safety
    ///
    /// `page` is writable, and the node's until another method gives it back.
    #[inline(never)]
    pub(in crate::heap) unsafe fn add_node(&mut self, node: NodeId, page: usize) {
        const { assert!(size_of::<Node<A>>() <= PAGE_BYTES, "a policy is too large") };
        let new = Node { policy: self.first_node.policy, heads: Heads::new(true), arenas: 0 };
        // SAFETY: passed on from the caller.
        unsafe { pointer(page).cast().write(new) };
        self.other_nodes[node.index() - 1] = Some(pointer(page).cast());
    }

    /// Takes away the page of a node that has no arena.
    pub(in crate::heap) fn remove_node_if_unused(&mut self, node: NodeId) -> Option<usize> {
        if self.get(node)?.arenas != 0 {
            return None;
        }
        Some(self.other_nodes[node.index().checked_sub(1)?].take()?.addr().get())
    }

    /// Offers each node's page to `relocate`, which gives where its contents are now.
    pub(in crate::heap) fn move_nodes(&mut self, relocate: &mut dyn FnMut(usize) -> usize) {
        for node in self.other_nodes.iter_mut().flatten() {
            *node = pointer(relocate(node.addr().get())).cast();
        }
    }

    pub(super) fn count_arena(&mut self, arena: ArenaRef, arenas: isize) {
        self.count = self.count.wrapping_add_signed(arenas);
        if let Some(node) = self.get(arena.node) {
            node.arenas = node.arenas.wrapping_add_signed(arenas);
        }
    }

    pub(super) fn count_owned(&mut self, arena: ArenaRef, bytes: isize) {
        arena.owned_bytes.set(arena.owned_bytes.get().wrapping_add_signed(bytes));
        self.owned_bytes = self.owned_bytes.wrapping_add_signed(bytes);
    }

    pub(in crate::heap) fn report(&self, change: Change, arena: ArenaRef, memory: &Range<usize>) {
        if let Some(watcher) = self.watcher {
            watcher(change, arena, memory);
        }
    }
}
