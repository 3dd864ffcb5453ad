//! A policy or a peer, what it can be given to do, and what has come of that.

use anyhow::{Result, ensure};
use cleave_mm::policy::Policy;
use cleave_policies::Visitor;
use cleave_replay::Trace;
use serde_json::Value;

use crate::check::{self, HeapKind};
use crate::score::{Cleave, Peer, Trial, score};

#[derive(Clone, Copy)]
pub enum Task {
    CheckStrictly(HeapKind),
    /// With pictures. It is strict only from that event on, if there is one.
    Check(Option<usize>),
    Score(Trial),
}

type Work = Box<dyn Fn(Task, &Trace) -> Value>;

pub struct Entrant {
    pub name: &'static str,
    pub is_policy: bool,
    pub work: Work,
    /// For each trace.
    pub results: Vec<Results>,
    /// The event at which it has failed, and a sentence.
    pub fault: Option<String>,
}

#[derive(Clone, Default)]
pub struct Results {
    pub pictures: Value,
    pub live: String,
    /// Without caches, and with them.
    pub time: [String; 2],
}

struct Roll {
    entrants: Vec<Entrant>,
    traces: usize,
}

impl Roll {
    fn add(&mut self, name: &'static str, is_policy: bool, work: Work) {
        let results = vec![Results::default(); self.traces];
        self.entrants.push(Entrant { name, is_policy, work, results, fault: None });
    }
}

impl Visitor for Roll {
    fn visit(&mut self, name: &'static str, policy: impl Policy) {
        let work = move |task, trace: &Trace| match task {
            Task::CheckStrictly(kind) => {
                check::strictly(policy, trace, kind);
                Value::Null
            }
            Task::Check(strict_from) => check::with_pictures(policy, trace, strict_from),
            Task::Score(trial) => score(Cleave(policy), trial, trace).into(),
        };
        self.add(name, true, Box::new(work));
    }
}

impl Entrant {
    /// The policies and then the peers, with room for the results of that many `traces`.
    pub fn all(traces: usize) -> Result<Vec<Self>> {
        let mut roll = Roll { entrants: Vec::new(), traces };
        cleave_policies::for_each(&mut roll);
        for (name, peer) in [("talc", Peer::Talc), ("linked_list_allocator", Peer::LinkedList)] {
            let work = move |task, trace: &Trace| match task {
                Task::Score(trial) => score(peer, trial, trace).into(),
                _ => Value::Null,
            };
            roll.add(name, false, Box::new(work));
        }
        for Self { name, .. } in &roll.entrants {
            let is_own = roll.entrants.iter().filter(|other| other.name == *name).count() == 1;
            ensure!(
                is_own && !name.is_empty(),
                "in policies/list.rs, {name:?} is taken or is no name"
            );
        }
        Ok(roll.entrants)
    }

    /// A peer is not checked, and has no caches.
    pub fn is_up_for(&self, task: Task) -> bool {
        let suits_peers =
            matches!(task, Task::Score(Trial::Space | Trial::Time { has_caches: false }));
        self.fault.is_none() && (self.is_policy || suits_peers)
    }

    /// Keeps what `task` gave for the trace in that `place`.
    pub fn keep(&mut self, task: Task, place: usize, value: Value) {
        let text = value.as_str().unwrap_or_default().to_owned();
        match task {
            Task::CheckStrictly(_) => {}
            Task::Check(_) => self.results[place].pictures = value,
            Task::Score(Trial::Space) => self.results[place].live = text,
            Task::Score(Trial::Time { has_caches }) => {
                self.results[place].time[usize::from(has_caches)] = text
            }
        }
    }
}
