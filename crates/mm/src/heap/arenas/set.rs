//! What the heap's lock guards of the arenas: each node's policy and lists, and the totals.

use core::ops::Range;
use core::ptr::{dangling_mut, slice_from_raw_parts_mut};

use super::Arenas;
use super::regions::Regions;
use crate::NodeId;
use crate::heap::address::pointer;
use crate::heap::directory::{ArenaRef, Directory, table::Table};
use crate::heap::policy::{Fit, FreeLists, Heads, Policy, StepWatcher};

/// Is told what has happened to an arena, or to some of its memory. A join may have ended another arena.
pub(crate) type Watcher = fn(&str, ArenaRef, &Range<usize>, Option<u64>);

/// The free memory of one NUMA node.
struct Node<A> {
    policy: A,
    heads: Heads,
}

pub(crate) struct ArenaSet<A> {
    /// These three are pointers, so that a program that never traces or grows links none of that code.
    pub(crate) watcher: Option<Watcher>,
    pub(crate) step_watcher: Option<StepWatcher>,
    pub(super) provide_cells: fn(&mut Arenas<'_, A>, ArenaRef, &Fit) -> Option<()>,
    pub(crate) owned_bytes: usize,
    pub(crate) used_bytes: usize,
    /// How often memory has gone on the lists. It wraps.
    pub(crate) releases: usize,
    pub(crate) regions: Regions<A>,
    pub(super) next_id: u64,
    first_node: Node<A>,
    /// They come all at once, if at all, and stay.
    other_nodes: *mut [Node<A>],
}

impl<A: Policy> ArenaSet<A> {
    pub(crate) const OTHER_NODES_BYTES: usize = (NodeId::LIMIT - 1) * size_of::<Node<A>>();

    pub(crate) const fn new(policy: A, grows: bool, reserve_bytes: usize) -> Self {
        Self {
            watcher: None,
            step_watcher: None,
            provide_cells: if grows { super::holes::take_or_spare_cells } else { set_up_cells },
            owned_bytes: 0,
            used_bytes: 0,
            releases: 0,
            regions: Regions::new(reserve_bytes),
            next_id: 0,
            first_node: Node { policy, heads: Heads::EMPTY },
            other_nodes: slice_from_raw_parts_mut(dangling_mut(), 0),
        }
    }

    pub(crate) fn has_node(&self, node: NodeId) -> bool {
        node.index() <= self.other_nodes.len()
    }

    /// A node that [it lacks](Self::has_node) gets the first one's.
    pub(crate) fn node<'a>(
        &'a mut self,
        node: NodeId,
        directory: &'a Directory,
    ) -> (&'a mut A, FreeLists<'a>) {
        // SAFETY: `add_other_nodes` wrote them, and they are borrowed through `self` alone.
        let other = unsafe { &mut *self.other_nodes }.get_mut(node.index().wrapping_sub(1));
        let Node { policy, heads } = other.unwrap_or(&mut self.first_node);
        (policy, FreeLists { heads, directory, is_idle: false, watcher: self.step_watcher })
    }

    /// # Safety
    ///
    /// `memory` is aligned to a page, has [room for them](Self::OTHER_NODES_BYTES), and is theirs for ever.
    pub(crate) unsafe fn add_other_nodes(&mut self, memory: usize) {
        let nodes = pointer(memory).cast::<Node<A>>();
        for index in 0..NodeId::LIMIT - 1 {
            let node = Node { policy: self.first_node.policy, heads: Heads::EMPTY };
            // SAFETY: passed on from the caller.
            unsafe { nodes.add(index).write(node) };
        }
        self.other_nodes = slice_from_raw_parts_mut(nodes.as_ptr(), NodeId::LIMIT - 1);
    }

    pub(super) fn count_owned(&mut self, arena: ArenaRef, bytes: isize) {
        arena.owned_bytes.set(arena.owned_bytes.get().wrapping_add_signed(bytes));
        self.owned_bytes = self.owned_bytes.wrapping_add_signed(bytes);
    }

    pub(crate) fn report(&self, operation: &str, arena: ArenaRef, memory: &Range<usize>) {
        if let Some(watcher) = self.watcher {
            watcher(operation, arena, memory, None);
        }
    }
}

/// In a heap that never grows, all cells have their place from the start.
fn set_up_cells<A>(_: &mut Arenas<'_, A>, arena: ArenaRef, fit: &Fit) -> Option<()> {
    for address in Table::cells_of(&fit.block) {
        arena.set_up_chunk(address);
    }
    Some(())
}
