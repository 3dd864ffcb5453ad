//! The heap's trace events.
//!
//! They are reached through pointers that only [`Tracer::set`] fills in, so a program that never
//! traces links none of this.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::arenas::{ArenaRef, Change, Cursor};
use super::backend::Backend;
use super::buddies::Buddies;
use super::lanes;
use super::{Source, UNIT_BYTES};
use crate::trace::{CallSite, Level, emit, emit_at};
use crate::{Lock, LockGuard, Platform};

/// A heap call, with the address of its block.
#[derive(Clone, Copy)]
pub(super) enum Call {
    Allocate { size: usize },
    Free { size: usize },
    Resize { size: usize, old: usize, old_size: usize },
    Fail(Layout),
}

type Reporter<P, S> = fn(&Backend<P, S>, Call, usize, &CallSite);
pub(super) type TurnGuard<'a, P, S> = LockGuard<'a, Option<Reporter<P, S>>, P>;

/// One call's turn, which is held only while tracing.
pub(super) struct Turn<'a, P: Platform, S>(Option<TurnGuard<'a, P, S>>);

pub(super) struct Tracer<P, S> {
    is_on: AtomicBool,
    /// While tracing, each call holds it, so that events are in the order of their effects.
    pub(super) turn: Lock<Option<Reporter<P, S>>, P>,
}

impl<P: Platform, S: Source> Tracer<P, S> {
    pub(super) const fn new() -> Self {
        Self { is_on: AtomicBool::new(false), turn: Lock::for_our_own_use("heap trace", None) }
    }

    /// While tracing there are no caches, so the fast path needs no test of its own.
    pub(super) fn set(&self, backend: &Backend<P, S>, level: Level) {
        let (mut turn, is_on) = (self.turn.lock(), level != Level::Off);
        if is_on {
            backend.caches.pauses.add(1);
            backend.flush();
        }
        if turn.is_some() {
            backend.caches.pauses.remove(1);
        }
        self.is_on.store(is_on, Relaxed);
        *turn = if is_on { Some(report_call::<P, S>) } else { None };
        let (arenas, mut cursor) = (&mut backend.store.lock_at_rest().arenas, Cursor::default());
        arenas.watcher = match level {
            Level::Off => None,
            Level::Events => Some(report_arena::<P, S>),
            Level::Detail => Some(report_in_detail::<P, S>),
        };
        while is_on && let Some(arena) = arenas.next_arena(&mut cursor) {
            announce::<P, S>("have", arena);
        }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// Taken as a call begins, since the slow path is deeper than a site reaches.
    #[inline(always)]
    pub(super) fn site(&self) -> CallSite {
        if self.is_on() { P::call_site() } else { CallSite::default() }
    }

    pub(super) fn take_turn(&self) -> Turn<'_, P, S> {
        Turn(if self.is_on() { Some(self.turn.lock()) } else { None })
    }
}

impl<P: Platform, S: Source> Turn<'_, P, S> {
    pub(super) fn is_traced(&self) -> bool {
        self.0.is_some()
    }

    #[inline(always)]
    pub(super) fn report(
        &self,
        backend: &Backend<P, S>,
        call: Call,
        address: usize,
        site: &CallSite,
    ) {
        if let Some(turn) = &self.0
            && let Some(reporter) = **turn
        {
            reporter(backend, call, address, site);
        }
    }
}

fn report_call<P: Platform, S: Source>(
    backend: &Backend<P, S>,
    call: Call,
    address: usize,
    site: &CallSite,
) {
    let (granted, id) = backend.locate(address).map_or((0, None), |(block, id)| (block.len(), id));
    let (operation, size) = match call {
        Call::Allocate { size } => ("alloc", size),
        Call::Free { size } => ("free", size),
        Call::Resize { size, .. } => ("resize", size),
        Call::Fail(layout) => {
            let (size, align) = (layout.size(), layout.align());
            return emit_at::<P>(site, format_args!("heap fail size={size} align={align}"));
        }
    };
    let rest = fmt::from_fn(|f| {
        match id {
            Some(id) => write!(f, "arena={id}")?,
            None => f.write_str("arena=direct")?,
        }
        let Call::Resize { old, old_size, .. } = call else { return Ok(()) };
        write!(f, " old={old:#x} old_size={old_size}")
    });
    emit_at::<P>(
        site,
        format_args!("heap {operation} addr={address:#x} size={size} granted={granted} {rest}"),
    );
}

fn report_arena<P: Platform, S: Source>(change: Change, arena: ArenaRef, memory: &Range<usize>) {
    let (operation, absorbed) = match change {
        Change::Taking | Change::Freeing => return,
        Change::Added => return announce::<P, S>("add", arena),
        Change::Returned => ("return", None),
        Change::Regained => ("regain", None),
        Change::Removed => ("remove", None),
        Change::Joined(absorbed) => ("join", absorbed),
    };
    let from = fmt::from_fn(|f| absorbed.map_or(Ok(()), |id| write!(f, " from={id}")));
    emit_about::<P>(format_args!("arena {operation}"), arena, memory, format_args!("{from}"));
}

fn announce<P: Platform, S: Source>(operation: &str, arena: ArenaRef) {
    let keys = format_args!(" unit={UNIT_BYTES} node={}", lanes::node_of::<S>(arena.node).index());
    emit_about::<P>(format_args!("arena {operation}"), arena, &arena.span(), keys);
}

fn report_in_detail<P: Platform, S: Source>(
    change: Change,
    arena: ArenaRef,
    memory: &Range<usize>,
) {
    if !matches!(change, Change::Taking | Change::Freeing) {
        return report_arena::<P, S>(change, arena, memory);
    }
    let is_taking = change == Change::Taking;
    let operation = if is_taking { "split" } else { "merge" };
    let mut step = |block: Range<usize>, free: &Buddies| {
        emit_about::<P>(
            format_args!("buddy {operation}"),
            arena,
            &block,
            format_args!(" free={free}"),
        );
    };
    // A walk over the whole arena. That is little beside writing the events to a serial port.
    let (mut buddies, mut around) = (Buddies::new(), memory.clone());
    for gap in arena.gaps() {
        buddies.add_gap(gap.clone());
        if gap.start <= memory.end && memory.start <= gap.end {
            around = around.start.min(gap.start)..around.end.max(gap.end);
        }
    }
    match is_taking {
        true => buddies.take(around, memory, &mut step),
        false => buddies.free(around, memory, &mut step),
    }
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
