//! Ranges that do not overlap, in a tree that finds an address or a free place in logarithmic time.
//!
//! It is a *treap*: in order of address from left to right, and of a random priority from top to bottom, which keeps
//! it shallow. Each node also knows the longest gap below it, so a search for room skips whole subtrees. The nodes lie
//! in one `Vec`, so that room for a change can be had before the change begins.

#![forbid(unsafe_code)]

use alloc::collections::TryReserveError;
use alloc::vec::Vec;
use core::ops::Range;

/// A node's index.
type Link = Option<u32>;

#[derive(Clone, Default)]
struct Node<T> {
    range: Range<u64>,
    value: T,
    /// The lower ranges, and the higher ones. A vacant node has the next such as its first.
    children: [Link; 2],
    /// From the start of this subtree's first range to the end of its last, and the longest gap in that.
    span: Range<u64>,
    longest_gap: u64,
}

pub struct Tree<T> {
    nodes: Vec<Node<T>>,
    root: Link,
    vacant: Link,
    seed: u32,
    pub len: usize,
}

impl<T: Clone + Default> Tree<T> {
    /// Without a random `seed`, one order of calls would always make a chain, too deep for the stack.
    pub fn new(seed: u32) -> Self {
        Self { nodes: Vec::new(), root: None, vacant: None, seed, len: 0 }
    }

    pub fn try_clone(&self) -> Result<Self, TryReserveError> {
        let mut nodes = Vec::new();
        nodes.try_reserve_exact(self.nodes.len())?;
        nodes.extend_from_slice(&self.nodes);
        Ok(Self { nodes, ..*self })
    }

    pub fn heap_bytes(&self) -> usize {
        self.nodes.capacity() * size_of::<Node<T>>()
    }

    /// Makes room for that many more ranges.
    pub fn try_reserve(&mut self, more: usize) -> Result<(), TryReserveError> {
        self.nodes.try_reserve((self.len + more).saturating_sub(self.nodes.len()))
    }

    #[inline]
    fn node(&self, link: Link) -> Option<&Node<T>> {
        Some(&self.nodes[link? as usize])
    }

    /// The first range that ends after `address`.
    #[inline]
    pub fn first_after(&self, address: u64) -> Option<(&Range<u64>, &T)> {
        let (mut link, mut found) = (self.root, None);
        while let Some(node) = self.node(link) {
            let is_below = node.range.end <= address;
            if !is_below {
                found = Some((&node.range, &node.value));
            }
            link = node.children[usize::from(is_below)];
        }
        found
    }

    /// The highest place for `bytes` that ends by `end`.
    pub fn highest_gap(&self, bytes: u64, end: u64) -> Option<u64> {
        self.gap_in(self.root, 0..end, bytes)
    }

    /// Within `room`, there are no ranges but this subtree's.
    fn gap_in(&self, link: Link, room: Range<u64>, bytes: u64) -> Option<u64> {
        let highest = room.end.checked_sub(bytes).filter(|&start| start >= room.start)?;
        let Some(Node { range, children, span, longest_gap, .. }) = self.node(link) else {
            return Some(highest);
        };
        if *longest_gap < bytes && highest < span.end && span.start < room.start + bytes {
            return None;
        }
        let above = self.gap_in(children[1], range.end..room.end, bytes);
        above.or_else(|| self.gap_in(children[0], room.start..range.start.min(room.end), bytes))
    }

    /// The range overlaps no other, and there is room for it.
    pub fn insert(&mut self, range: Range<u64>, value: T) {
        let index = self.vacant.unwrap_or_else(|| {
            self.nodes.push(Node::default());
            self.nodes.len() as u32 - 1
        });
        let [lower, upper] = self.split(self.root, range.start);
        let node = &mut self.nodes[index as usize];
        self.vacant = node.children[0];
        (node.range, node.value) = (range, value);
        let alone = self.set_children(index, [None; 2]);
        let lower = self.join(lower, alone);
        self.root = self.join(lower, upper);
        self.len += 1;
    }

    /// Takes out the range that starts at `start`.
    pub fn remove(&mut self, start: u64) -> Option<(Range<u64>, T)> {
        let [lower, rest] = self.split(self.root, start);
        let [found, upper] = self.split(rest, start + 1);
        self.root = self.join(lower, upper);
        let vacant = Node { children: [self.vacant, None], ..Node::default() };
        let node = core::mem::replace(&mut self.nodes[found? as usize], vacant);
        self.vacant = found;
        self.len -= 1;
        Some((node.range, node.value))
    }

    /// Makes two trees of one: the ranges that start below `address`, and the others.
    fn split(&mut self, link: Link, address: u64) -> [Link; 2] {
        let Some(index) = link else { return [None; 2] };
        let Node { ref range, children: [left, right], .. } = self.nodes[index as usize];
        if range.start < address {
            let [lower, upper] = self.split(right, address);
            return [self.set_children(index, [left, lower]), upper];
        }
        let [lower, upper] = self.split(left, address);
        [lower, self.set_children(index, [upper, right])]
    }

    /// Makes one tree of two, of which the first lies wholly below the second.
    fn join(&mut self, lower: Link, upper: Link) -> Link {
        let (Some(low), Some(high)) = (lower, upper) else { return lower.or(upper) };
        if self.priority(low) > self.priority(high) {
            let [left, right] = self.nodes[low as usize].children;
            let right = self.join(right, upper);
            return self.set_children(low, [left, right]);
        }
        let [left, right] = self.nodes[high as usize].children;
        let left = self.join(lower, left);
        self.set_children(high, [left, right])
    }

    /// Also brings up to date what the node knows of its subtree.
    fn set_children(&mut self, index: u32, children: [Link; 2]) -> Link {
        let (mut span, mut longest_gap) = (self.nodes[index as usize].range.clone(), 0);
        if let Some(left) = self.node(children[0]) {
            longest_gap = left.longest_gap.max(span.start - left.span.end);
            span.start = left.span.start;
        }
        if let Some(right) = self.node(children[1]) {
            longest_gap = longest_gap.max(right.longest_gap).max(right.span.start - span.end);
            span.end = right.span.end;
        }
        let node = &mut self.nodes[index as usize];
        (node.children, node.span, node.longest_gap) = (children, span, longest_gap);
        Some(index)
    }

    fn priority(&self, index: u32) -> u32 {
        let mixed = index.wrapping_add(self.seed).wrapping_mul(0x9e37_79b9);
        (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b)
    }
}

/// They run on the host, where `tests/machines/` includes this file.
#[cfg(test)]
mod tests {
    use super::*;

    fn depth(tree: &Tree<u64>, link: Link) -> usize {
        tree.node(link)
            .map_or(0, |node| 1 + depth(tree, node.children[0]).max(depth(tree, node.children[1])))
    }

    #[test]
    fn it_agrees_with_a_table_of_each_address() {
        const END: u64 = 300;
        let (mut tree, mut owners) = (Tree::<u64>::new(7), [None; END as usize]);
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..30_000 {
            let (start, bytes) = (random.u64(..END - 12), random.u64(1..=12));
            let is_free = |owners: &[Option<_>], start| {
                (start..start + bytes).all(|at| owners[at as usize].is_none())
            };
            if is_free(&owners, start) {
                tree.insert(start..start + bytes, step);
                owners[start as usize..][..bytes as usize].fill(Some((start, start + bytes, step)));
            } else if random.u8(..3) == 0 {
                let owner = owners[start as usize].filter(|owner| owner.0 == start);
                assert_eq!(
                    tree.remove(start),
                    owner.map(|(start, end, value)| (start..end, value))
                );
                owner.inspect(|&(start, end, _)| owners[start as usize..end as usize].fill(None));
            }
            let next = owners[start as usize..].iter().flatten().next().copied();
            assert_eq!(
                tree.first_after(start).map(|(range, &value)| (range.start, range.end, value)),
                next
            );
            let end = random.u64(..=END);
            let highest =
                (0..(end + 1).saturating_sub(bytes)).rfind(|&start| is_free(&owners, start));
            assert_eq!(tree.highest_gap(bytes, end), highest);
        }
        assert!(tree.nodes.len() < 150, "vacant nodes are used again");
    }

    #[test]
    fn it_stays_shallow_even_in_the_worst_order_of_another_seed() {
        let other = Tree::<u64>::new(0);
        let orders: [&dyn Fn(u64) -> u64; 3] =
            [&|step| step, &|step| !step % 65_536, &|step| other.priority(step as u32).into()];
        for order in orders {
            let mut tree = Tree::new(0x1234_5678);
            for step in 0..65_536 {
                tree.insert(order(step)..order(step) + 1, 0);
            }
            assert!(depth(&tree, tree.root) <= 48, "{}", depth(&tree, tree.root));
        }
    }
}
