//! A reclaimer that holds frames, and notes what it is asked.

use std::sync::Mutex;

use cleave_mm::{Compaction, Frames, NodeId, Reclaim, Request};

use super::machine::Pages;
use super::sim::Sim;

#[derive(Default)]
pub struct PageCache {
    pub frames: Mutex<Vec<Frames<'static, Sim>>>,
    pub questions: Mutex<Vec<&'static str>>,
}

impl PageCache {
    /// It must be empty by the time that `pages` goes.
    pub fn of(pages: &Pages) -> &'static Self {
        let cache: &Self = Box::leak(Box::default());
        pages.set_reclaimer(cache);
        cache
    }

    /// Takes every frame that can be had, and gives none up meanwhile.
    pub fn fill(&self, pages: &'static Pages) {
        let mut all = self.take();
        all.extend(std::iter::from_fn(|| pages.allocate(Request::FRAME).ok()));
        *self.frames.lock().unwrap() = all;
        self.questions.lock().unwrap().clear();
    }

    pub fn take(&self) -> Vec<Frames<'static, Sim>> {
        std::mem::take(&mut self.frames.lock().unwrap())
    }

    fn note(&self, question: &'static str) {
        let mut questions = self.questions.lock().unwrap();
        if questions.len() < 100 {
            questions.push(question);
        }
    }
}

impl Reclaim for PageCache {
    fn release(&self, node: Option<NodeId>) {
        self.note(if node.is_some() { "cheap" } else { "all" });
        if node.is_none() {
            drop(self.take());
        }
    }

    fn drop_caches(&self, _: NodeId) {
        self.note("caches");
    }

    fn compact(&self, _: Compaction) {
        self.note("compact");
    }
}
