//! The heap's trace events.
//!
//! They are reached through pointers that only [`Tracer::set`] fills in, so a program that never
//! traces links none of this.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::address::UNIT_BYTES;
use super::arenas::Change;
use super::attempts::Placed;
use super::backend::Backend;
use super::directory::{ArenaRef, Cursor};
use super::errors::NotAllocated;
use super::policy::{FreeLists, Policy, Step};
use super::source::Source;
use crate::trace::{CallSite, Level, emit, emit_at};
use crate::{Lock, LockGuard, Platform};

/// A call that allocates or resizes, as its caller made it.
pub(super) struct Call<'a> {
    layout: Layout,
    old: Option<&'a (usize, Layout)>,
    site: Option<&'a CallSite>,
}

#[derive(Clone, Copy)]
pub(super) enum Outcome<'a> {
    Served(&'a Call<'a>, usize),
    Failed(&'a Call<'a>),
    Freed { address: usize, size: usize, site: &'a CallSite },
}

type Reporter<P, S, A> = fn(&Backend<P, S, A>, Outcome<'_>);
pub(super) type OrderGuard<'a, P, S, A> = LockGuard<'a, Option<Reporter<P, S, A>>, P>;

pub(super) struct Tracer<P, S, A> {
    is_on: AtomicBool,
    /// While tracing, each attempt holds it, so that events are in the order of their effects.
    pub(super) order: Lock<Option<Reporter<P, S, A>>, P>,
}

impl<P: Platform, S: Source, A: Policy> Tracer<P, S, A> {
    pub(super) const fn new() -> Self {
        Self { is_on: AtomicBool::new(false), order: Lock::for_our_own_use("heap trace", None) }
    }

    /// While tracing there are no caches, so the fast path needs no test of its own.
    pub(super) fn set(&self, backend: &Backend<P, S, A>, level: Level) {
        let (mut reporter, is_on) = (self.order.lock(), level != Level::Off);
        if is_on {
            backend.slots.pauses.add(1);
            backend.flush(None);
        }
        if reporter.is_some() {
            backend.slots.pauses.remove(1);
        }
        self.is_on.store(is_on, Relaxed);
        *reporter = if is_on { Some(report_call::<P, S, A>) } else { None };
        let (mut state, mut cursor) = (backend.store.lock_at_rest(), Cursor::default());
        state.set.watcher = if is_on { Some(report_arena::<P, A>) } else { None };
        state.set.step_watcher = if level == Level::Detail { Some(report_step::<P>) } else { None };
        while is_on && let Some(arena) = state.arenas().directory.next(&mut cursor) {
            announce::<P, A>("have", arena);
        }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// The site is taken as a call begins, since the slow path is deeper than a site reaches.
    #[inline]
    pub(super) fn begin<'a>(
        &self,
        layout: Layout,
        old: Option<&'a (usize, Layout)>,
        site: &'a mut MaybeUninit<CallSite>,
    ) -> Call<'a> {
        Call {
            layout,
            old,
            site: if self.is_on() { Some(site.write(P::call_site())) } else { None },
        }
    }

    /// The lock is not held between attempts, when reclaimers may use the heap.
    #[inline(always)]
    pub(super) fn attempt(
        &self,
        backend: &Backend<P, S, A>,
        call: &Call<'_>,
        way: &dyn Fn() -> Option<Placed>,
    ) -> Option<Placed> {
        if self.is_on() { self.attempt_in_order(backend, call, way) } else { way() }
    }

    #[cold]
    fn attempt_in_order(
        &self,
        backend: &Backend<P, S, A>,
        call: &Call<'_>,
        way: &dyn Fn() -> Option<Placed>,
    ) -> Option<Placed> {
        let reporter = self.order.lock();
        let placed = way()?;
        if let Some(report) = *reporter {
            report(backend, Outcome::Served(call, placed.address));
        }
        Some(placed)
    }

    pub(super) fn report_failure(&self, backend: &Backend<P, S, A>, call: &Call<'_>) {
        if self.is_on()
            && let Some(report) = *self.order.lock()
        {
            report(backend, Outcome::Failed(call));
        }
    }

    #[cold]
    pub(super) fn free(
        &self,
        backend: &Backend<P, S, A>,
        address: usize,
        size: usize,
        free: &dyn Fn() -> Result<(), NotAllocated>,
    ) -> Result<(), NotAllocated> {
        let reporter = self.order.lock();
        if let Some(report) = *reporter {
            report(backend, Outcome::Freed { address, size, site: &P::call_site() });
        }
        free()
    }
}

fn report_call<P: Platform, S: Source, A: Policy>(
    backend: &Backend<P, S, A>,
    outcome: Outcome<'_>,
) {
    let (operation, address, size, old, site) = match outcome {
        Outcome::Served(Call { layout, old, site }, address) => {
            let operation = if old.is_some() { "resize" } else { "alloc" };
            (operation, address, layout.size(), *old, site.copied().unwrap_or_default())
        }
        Outcome::Freed { address, size, site } => ("free", address, size, None, *site),
        Outcome::Failed(Call { layout, site, .. }) => {
            let (size, align) = (layout.size(), layout.align());
            return emit_at::<P>(
                &site.copied().unwrap_or_default(),
                format_args!("heap fail size={size} align={align}"),
            );
        }
    };
    let (granted, id) = backend.locate(address).map_or((0, None), |(block, id)| (block.len(), id));
    let rest = fmt::from_fn(|f| {
        match id {
            Some(id) => write!(f, "arena={id}")?,
            None => f.write_str("arena=direct")?,
        }
        let Some((old, layout)) = old else { return Ok(()) };
        write!(f, " old={old:#x} old_size={}", layout.size())
    });
    emit_at::<P>(
        &site,
        format_args!("heap {operation} addr={address:#x} size={size} granted={granted} {rest}"),
    );
}

fn report_arena<P: Platform, A: Policy>(change: Change, arena: ArenaRef, memory: &Range<usize>) {
    let (operation, absorbed) = match change {
        Change::Added => return announce::<P, A>("add", arena),
        Change::Returned => ("return", None),
        Change::Regained => ("regain", None),
        Change::Removed => ("remove", None),
        Change::Joined(absorbed) => ("join", absorbed),
    };
    let from = fmt::from_fn(|f| absorbed.map_or(Ok(()), |id| write!(f, " from={id}")));
    emit_about::<P>(format_args!("arena {operation}"), arena, memory, format_args!("{from}"));
}

fn announce<P: Platform, A: Policy>(operation: &str, arena: ArenaRef) {
    let kind = if A::IS_BUDDY { "" } else { " free=ranges" };
    let keys = format_args!(" unit={UNIT_BYTES} node={}{kind}", arena.node.index());
    emit_about::<P>(format_args!("arena {operation}"), arena, &arena.span(), keys);
}

/// It counts the arena's blocks on every list. That is little beside writing the event to a serial port.
fn report_step<P: Platform>(step: Step, lists: &FreeLists<'_>, block: &Range<usize>) {
    let Some(arena) = lists.directory.arena_of(block.start) else { return };
    let free = fmt::from_fn(|f| {
        let mut separator = "";
        for list in 0..FreeLists::COUNT {
            let mut own = lists
                .blocks(list)
                .filter(|free| lists.directory.arena_of(free.start) == Some(arena));
            let Some(first) = own.next() else { continue };
            let order = first.len().ilog2() as usize;
            let unit = ["", "K", "M", "G", "T", "P", "E"][order / 10];
            write!(f, "{separator}{}x{}{unit}", 1 + own.count(), 1 << (order % 10))?;
            separator = ",";
        }
        if separator.is_empty() { f.write_str("none") } else { Ok(()) }
    });
    let operation = match step {
        Step::Split => "split",
        Step::Merge => "merge",
    };
    emit_about::<P>(format_args!("buddy {operation}"), arena, block, format_args!(" free={free}"));
}

fn emit_about<P: Platform>(
    kind: fmt::Arguments<'_>,
    arena: ArenaRef,
    memory: &Range<usize>,
    keys: fmt::Arguments<'_>,
) {
    let (address, size, id) = (memory.start, memory.len(), arena.id);
    emit::<P>(format_args!("{kind} addr={address:#x} size={size} arena={id}{keys}"));
}
