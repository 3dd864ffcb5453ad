//! Trace events about arenas and the splits and merges inside them.

#![forbid(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::{ArenaRef, Manager, bytes_of};
use crate::Platform;
use crate::buddy::{Block, Buddy, Watcher};
use crate::heap::Source;
use crate::trace::{Level, emit};

/// Holds the arena if the detailed trace is on.
pub(super) struct Watch<P>(Option<ArenaRef>, PhantomData<fn() -> P>);

impl<P> Clone for Watch<P> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P> Copy for Watch<P> {}

impl<P: Platform> Watcher for Watch<P> {
    #[inline]
    fn split(self, whole: Block, buddy: &Buddy<'_>) {
        if let Some(arena) = self.0 {
            trace_step::<P>("split", arena, whole, buddy);
        }
    }

    #[inline]
    fn merged(self, whole: Block, buddy: &Buddy<'_>) {
        if let Some(arena) = self.0 {
            trace_step::<P>("merge", arena, whole, buddy);
        }
    }
}

#[cold]
fn trace_step<P: Platform>(operation: &str, arena: ArenaRef, whole: Block, buddy: &Buddy<'_>) {
    let free = fmt::from_fn(|f| {
        let mut separator = "";
        for (order, blocks) in buddy.free_blocks().enumerate().filter(|&(_, blocks)| blocks != 0) {
            let exponent = order + arena.grain.shift() as usize;
            write!(
                f,
                "{separator}{blocks}x{}{}",
                1 << (exponent % 10),
                ["", "K", "M", "G", "T"][exponent / 10]
            )?;
            separator = ",";
        }
        if separator.is_empty() { f.write_str("none") } else { Ok(()) }
    });
    let block = bytes_of(whole.units(), arena.grain);
    let (address, size, id) = (block.start, block.len(), arena.id);
    emit::<P>(format_args!(
        "buddy {operation} addr={address:#x} size={size} arena={id} free={free}"
    ));
}

impl<P: Platform, S: Source> Manager<'_, P, S> {
    #[inline]
    pub(super) fn watch(&self, arena: ArenaRef) -> Watch<P> {
        Watch(self.arenas.traces(Level::Detail).then_some(arena), PhantomData)
    }

    pub(in crate::heap) fn set_trace(&mut self, level: Level) {
        self.arenas.trace_level.store(level as u8, Relaxed);
        self.all().for_each(|arena| self.trace_arena("have", arena));
    }

    pub(super) fn trace_arena(&self, operation: &str, arena: ArenaRef) {
        let (unit, node) = (1 << arena.grain.shift(), arena.node.index());
        self.trace_with(operation, arena, &arena.span, format_args!(" unit={unit} node={node}"));
    }

    pub(super) fn trace_part(&self, operation: &str, arena: ArenaRef, part: &Range<usize>) {
        self.trace_with(operation, arena, part, format_args!(""));
    }

    fn trace_with(
        &self,
        operation: &str,
        arena: ArenaRef,
        part: &Range<usize>,
        keys: fmt::Arguments<'_>,
    ) {
        if self.arenas.traces(Level::Events) {
            let (address, size, id) = (part.start, part.len(), arena.id);
            emit::<P>(format_args!(
                "arena {operation} addr={address:#x} size={size} arena={id}{keys}"
            ));
        }
    }
}
