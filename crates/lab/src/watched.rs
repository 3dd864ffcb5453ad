//! A policy around a policy, which shows each of its steps to the model.
//!
//! A walk along all the lists is slow, so on a long trace it is made only now and then. After a fault, the
//! trace runs again with a walk after every step since the last good one, which finds the step that did it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use cleave_mm::policy::{Fit, FreeLists, Policy};

use crate::child::{Actor, acting, fault, progress};
use crate::model::{Model, Verdict, is_ample};

/// Each step of the policy pays for a walk over this many blocks.
const BLOCKS_FOR_A_STEP: usize = 2;

thread_local! {
    /// A policy is `Copy` and lies inside its heap, so its watcher cannot be part of it.
    pub static WATCHER: RefCell<Option<Watcher>> = const { RefCell::new(None) };
    /// How often `find` has found no place. It is counted without a watcher too.
    pub static MISSES: Cell<usize> = const { Cell::new(0) };
}

pub struct Watcher {
    pub model: Model,
    /// From this event on, every step is followed by a walk.
    strict_from: usize,
    steps_to_walk: usize,
    /// Whether the heap has a source.
    grows: bool,
    /// What `free` was given, if that was the policy's latest step.
    newest: Option<Range<usize>>,
}

impl Watcher {
    pub fn start(origin: usize, strict_from: usize, grows: bool) {
        let model = Model::new(origin);
        WATCHER.set(Some(Self { model, strict_from, steps_to_walk: 0, grows, newest: None }));
    }

    fn is_strict(&self) -> bool {
        progress().event.load(Relaxed) >= self.strict_from
    }

    fn judge_miss(&self, bytes: usize, align: usize) -> Verdict {
        let Some(new) =
            self.newest.as_ref().filter(|new| self.grows && is_ample(new, bytes, align))
        else {
            return Ok(());
        };
        let new = self.model.show(new);
        Err(format!(
            "found no place even in {new}, which was just added, so the heap grows in vain"
        ))
    }

    /// If the lists from that one on are empty, the heap refuses a request without a search.
    fn judge_first_list(&self, lists: &FreeLists<'_>, list: usize, bytes: usize) -> Verdict {
        // In a heap that grows, the model's gaps may reach across arenas.
        if !self.is_strict() || self.grows || lists.first_filled(list).is_some() {
            return Ok(());
        }
        let Some(gap) = self.model.gaps().find(|gap| gap.len() >= bytes) else { return Ok(()) };
        let gap = self.model.show(&gap);
        Err(format!("gave {list} for {bytes} B, but the gap {gap} has no block from that list on"))
    }

    /// The heap reads free blocks from the start of a fit's `free`, so that must be where one starts.
    fn judge_ends(&self, lists: &FreeLists<'_>, free: &Range<usize>) -> Verdict {
        let listed = || (0..FreeLists::COUNT).flat_map(|list| lists.blocks(list));
        if listed().any(|it| it.start == free.start) && listed().any(|it| it.end == free.end) {
            return Ok(());
        }
        Err(format!("gave {} as `free`, which is no block on the lists", self.model.show(free)))
    }

    fn after_step(&mut self, lists: &FreeLists<'_>) -> Verdict {
        if self.steps_to_walk != 0 && !self.is_strict() {
            self.steps_to_walk -= 1;
            return Ok(());
        }
        let mut listed = acting(Actor::Walk, || walk(lists, self.model.free_bytes));
        self.model.judge_lists(&mut listed)?;
        self.steps_to_walk = listed.len() / BLOCKS_FOR_A_STEP;
        progress().sound_event.store(progress().event.load(Relaxed), Relaxed);
        Ok(())
    }
}

/// It stops once it has seen more than is free, since a list may have become a circle.
fn walk(lists: &FreeLists<'_>, free_bytes: usize) -> Vec<Range<usize>> {
    let (mut listed, mut bytes) = (Vec::new(), 0usize);
    for block in (0..FreeLists::COUNT).flat_map(|list| lists.blocks(list)) {
        bytes = if block.is_empty() { usize::MAX } else { bytes.saturating_add(block.len()) };
        listed.push(block);
        if bytes > free_bytes {
            break;
        }
    }
    listed
}

/// Ends the child if `judge` finds fault with a `method` that was given these `blocks`.
fn watch(method: &str, blocks: &[Range<usize>], judge: impl FnOnce(&mut Watcher) -> Verdict) {
    WATCHER.with_borrow_mut(|watcher| {
        let Some(watcher) = watcher else { return };
        let Err(flaw) = judge(watcher) else { return };
        let mut sentence = format!("`{method}`");
        for (word, block) in ["of", "from"].iter().zip(blocks) {
            sentence += &format!(" {word} {}", watcher.model.show(block));
        }
        fault(&format!("{sentence} {flaw}"))
    });
}

#[derive(Clone, Copy)]
pub struct Watched<A>(pub A);

// SAFETY: it does just what the policy in it does.
unsafe impl<A: Policy> Policy for Watched<A> {
    const IS_BUDDY: bool = A::IS_BUDDY;
    const PADS: bool = A::PADS;

    fn find(&mut self, lists: &FreeLists<'_>, bytes: usize, align: usize) -> Option<Fit> {
        let fit = acting(Actor::Find, || self.0.find(lists, bytes, align));
        MISSES.set(MISSES.get() + usize::from(fit.is_none()));
        watch("first_list_for", &[], |watcher| {
            watcher.judge_first_list(lists, A::first_list_for(bytes), bytes)
        });
        watch("find", &[], |watcher| {
            let Some(fit) = &fit else { return watcher.judge_miss(bytes, align) };
            watcher.model.judge_fit(fit, bytes, align, A::PADS)?;
            if watcher.is_strict() { watcher.judge_ends(lists, &fit.free) } else { Ok(()) }
        });
        fit
    }

    fn allocate(&mut self, lists: &mut FreeLists<'_>, free: Range<usize>, part: Range<usize>) {
        acting(Actor::Allocate, || self.0.allocate(lists, free.clone(), part.clone()));
        watch("allocate", &[part.clone(), free], |watcher| {
            watcher.model.allocate(&part);
            watcher.newest = None;
            watcher.after_step(lists)
        });
    }

    fn free(&mut self, lists: &mut FreeLists<'_>, block: Range<usize>) {
        acting(Actor::Free, || self.0.free(lists, block.clone()));
        watch("free", std::slice::from_ref(&block), |watcher| {
            watcher.model.free(&block);
            watcher.newest = Some(block.clone());
            watcher.after_step(lists)
        });
    }

    fn first_list_for(bytes: usize) -> usize {
        A::first_list_for(bytes)
    }
}
