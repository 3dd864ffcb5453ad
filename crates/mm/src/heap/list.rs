//! A doubly linked list whose links lie in its members, so that it never allocates.

#![forbid(unsafe_code)]

use core::cell::Cell;

/// A handle to something that is in at most one list.
pub(super) trait Member: Copy + PartialEq {
    fn links(&self) -> &Links<Self>;
}

pub(super) struct Links<M> {
    previous: Cell<Option<M>>,
    next: Cell<Option<M>>,
}

impl<M> Links<M> {
    pub(super) const fn new() -> Self {
        Self { previous: Cell::new(None), next: Cell::new(None) }
    }
}

pub(super) struct List<M>(Option<M>);

impl<M: Member> List<M> {
    pub(super) const EMPTY: Self = Self(None);

    #[inline]
    pub(super) fn first(&self) -> Option<M> {
        self.0
    }

    #[inline]
    pub(super) fn push(&mut self, member: M) {
        member.links().previous.set(None);
        member.links().next.set(self.0);
        if let Some(old) = self.0.replace(member) {
            old.links().previous.set(Some(member));
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, member: M) {
        let (previous, next) = (member.links().previous.get(), member.links().next.get());
        match previous {
            Some(previous) => previous.links().next.set(next),
            None => self.0 = next,
        }
        if let Some(next) = next {
            next.links().previous.set(previous);
        }
    }

    /// The member last yielded may be removed meanwhile.
    pub(super) fn iter(&self) -> impl Iterator<Item = M> + use<M> {
        core::iter::successors(self.0, |member| member.links().next.get())
    }
}
