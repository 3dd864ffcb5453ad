//! The heap's trace events.
//!
//! They are reached through pointers that only [`Tracer::set`] fills in, so a program that never
//! traces links none of this.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::address::{UNIT_BYTES, with_prefix};
use super::attempts::Request;
use super::backend::Backend;
use super::directory::{ArenaRef, Cursor};
use super::policy::{FreeLists, Policy};
use super::source::Source;
use super::store::Store;
use crate::trace::{Level, emit, emit_at};
use crate::{Lock, LockGuard, Platform};

pub(super) enum Event<'a> {
    Served(&'a Request<'a>, usize),
    Failed(&'a Request<'a>),
    /// A block is about to be freed. Its owner may not know its size.
    Free(usize, Option<usize>),
}

pub(super) type Reporter<P, S, A> = Option<fn(&Store<P, S, A>, Event<'_>)>;

pub(super) struct Tracer<P, S, A: 'static> {
    is_on: AtomicBool,
    /// While tracing, each attempt and each free holds it, so that events are in the order of their effects.
    pub(super) order: Lock<Reporter<P, S, A>, P>,
}

impl<P: Platform, S: Source, A: Policy> Tracer<P, S, A> {
    pub(super) const fn new() -> Self {
        Self { is_on: AtomicBool::new(false), order: Lock::for_our_own_use("heap trace", None) }
    }

    /// While tracing there are no caches, so the fast path needs no test of its own.
    pub(super) fn set(&self, backend: &Backend<P, S, A>, level: Level) {
        let (mut reporter, is_on) = (self.order.lock(), level != Level::Off);
        // Checked mode has no caches anyway, and a pause would empty its quarantine.
        let pauses = usize::from(!cfg!(feature = "checked"));
        if is_on {
            backend.pauses.add(pauses);
            backend.flush(&mut |_| {});
        }
        if reporter.is_some() {
            backend.pauses.remove(pauses);
        }
        self.is_on.store(is_on, Relaxed);
        *reporter = if is_on { Some(report_call::<P, S, A>) } else { None };
        let (mut state, mut cursor) = (backend.store.lock_at_rest(), Cursor::at(0));
        state.set.watcher = if is_on { Some(report_arena::<P, A>) } else { None };
        state.set.step_watcher = if level == Level::Detail { Some(report_step::<P>) } else { None };
        while is_on && let Some(arena) = backend.store.directory.next(&mut cursor) {
            state.set.report("have", arena, &arena.span());
        }
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// Takes the lock if tracing is on.
    #[inline]
    pub(super) fn lock(&self) -> Option<LockGuard<'_, Reporter<P, S, A>, P>> {
        if self.is_on() { Some(self.order.lock()) } else { None }
    }
}

fn report_call<P: Platform, S: Source, A: Policy>(store: &Store<P, S, A>, event: Event<'_>) {
    let site_of = |request: &Request| request.site.copied().unwrap_or_default();
    let (operation, address, size, old, site) = match event {
        Event::Served(request @ Request { size, old, .. }, address) => (
            if old.is_some() { "resize" } else { "alloc" },
            address,
            Some(*size),
            *old,
            site_of(request),
        ),
        Event::Free(address, size) => ("free", address, size, None, P::call_site()),
        Event::Failed(request @ Request { size, layout, .. }) => {
            let text = format_args!("heap fail size={size} align={}", layout.align());
            return emit_at::<P>(&site_of(request), text);
        }
    };
    let Some((block, id)) = store.locate(address) else { return };
    let granted = block.len();
    #[cfg(feature = "checked")]
    let size = size.or_else(|| Some(super::checked::Guarded::read(block)?.size));
    let keys = fmt::from_fn(|f| {
        write!(f, "size={} granted={granted} arena=", size.unwrap_or(granted))?;
        match id {
            Some(id) => write!(f, "{id}")?,
            None => f.write_str("direct")?,
        }
        let Some((old, layout)) = old else { return Ok(()) };
        write!(f, " old={old:#x} old_size={}", layout.size())
    });
    emit_at::<P>(&site, format_args!("heap {operation} addr={address:#x} {keys}"));
}

fn report_arena<P: Platform, A: Policy>(
    operation: &str,
    arena: ArenaRef,
    memory: &Range<usize>,
    ended: Option<u64>,
) {
    let kind = if A::IS_BUDDY { "" } else { " free=ranges" };
    let keys = fmt::from_fn(|f| match (operation, ended) {
        ("add" | "have", _) => write!(f, " unit={UNIT_BYTES} node={}{kind}", arena.node.index()),
        (_, Some(id)) => write!(f, " from={id}"),
        _ => Ok(()),
    });
    emit::<P>(format_args!("arena {operation} {}{keys}", place(arena, memory)));
}

/// It counts the arena's blocks on every list. That is little beside writing the event to a serial port.
fn report_step<P: Platform>(operation: &str, lists: &FreeLists<'_>, block: &Range<usize>) {
    let Some(arena) = lists.directory.arena_of(block.start) else { return };
    let is_own = |free: &Range<usize>| lists.directory.arena_of(free.start) == Some(arena);
    let free = fmt::from_fn(|f| {
        let mut separator = "";
        for list in 0..FreeLists::COUNT {
            let mut own = lists.blocks(list).filter(is_own);
            let Some(first) = own.next() else { continue };
            let (number, prefix) = with_prefix(first.len());
            write!(f, "{separator}{}x{number}{prefix}", 1 + own.count())?;
            separator = ",";
        }
        if separator.is_empty() { f.write_str("none") } else { Ok(()) }
    });
    emit::<P>(format_args!("buddy {operation} {} free={free}", place(arena, block)));
}

fn place(arena: ArenaRef, memory: &Range<usize>) -> impl fmt::Display {
    let (address, size, id) = (memory.start, memory.len(), arena.id.get());
    fmt::from_fn(move |f| write!(f, "addr={address:#x} size={size} arena={id}"))
}
