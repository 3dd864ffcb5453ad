//! Lets compaction move the heap's tables, so that they never split the memory that a request needs.

use super::address::{PAGE_BYTES, pointer};
use super::directory::table::{BLANK, CHUNK_BYTES};
use super::directory::{Cursor, Directory, Kind};
use crate::grace::wait_for_readers;

pub(crate) trait Mover {
    /// If the table in `page` should move, its new page.
    fn destination(&mut self, page: usize) -> Option<usize>;

    /// # Safety
    ///
    /// `page` had a table that has moved, and no CPU can reach it any more.
    unsafe fn vacated(&mut self, page: usize);
}

/// Offers `mover` a page. If that moves, `switch` has all that led to it lead to the copy.
///
/// # Safety
///
/// `page` is one of the heap's tables, whose lock is held.
pub(super) unsafe fn move_page(mover: &mut dyn Mover, page: usize, switch: impl FnOnce(usize)) {
    let Some(new) = mover.destination(page) else { return };
    // SAFETY: both pages are ours.
    unsafe { pointer(page).copy_to_nonoverlapping(pointer(new), PAGE_BYTES) };
    switch(new);
    wait_for_readers();
    // SAFETY: so nobody can reach the old one.
    unsafe { mover.vacated(page) };
}

/// Offers each page of the arenas' bookkeeping. A seed's stays, and so does a record of several pages.
/// The caller has the heap's lock.
pub(super) fn move_tables(directory: &Directory, mover: &mut dyn Mover) {
    let mut cursor = Cursor::default();
    while let Some(arena) = directory.next(&mut cursor) {
        let table = arena.table();
        for chunk in arena.span().step_by(CHUNK_BYTES) {
            if arena.is_paged() && table.entry(chunk) & BLANK == 0 {
                // SAFETY: the entry is all that leads to the page.
                unsafe { move_page(mover, table.entry(chunk), |new| table.set_entry(chunk, new)) };
            }
        }
        if arena.kind == Kind::Grown && arena.bookkeeping().len() == PAGE_BYTES {
            let switch = |new| {
                directory.remove(arena);
                // SAFETY: it is a copy of that page, and the original has left the directory.
                directory.insert(unsafe { arena.copied_to(new) });
            };
            // SAFETY: the directory is all that leads to the record.
            unsafe { move_page(mover, arena.record(), |new| directory.change(|| switch(new))) };
        }
    }
}
