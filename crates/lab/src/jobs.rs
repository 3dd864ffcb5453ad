//! All that is to be done for each policy and peer, and doing it on every CPU.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use cleave_cli::text::format::count;
use cleave_mm::policy::Policy;
use cleave_policies::Visitor;
use cleave_replay::Trace;
use serde_json::Value;

use crate::check::{self, HeapKind};
use crate::child::{Child, Fault, POLL_EVERY};
use crate::score::{Cleave, Peer, Trial, score};

#[derive(Clone, Copy)]
pub enum Task {
    CheckStrictly(HeapKind),
    /// With pictures.
    Check {
        strict_from: usize,
    },
    Score(Trial),
}

pub const CHECK: Task = Task::Check { strict_from: usize::MAX };

type Work = Box<dyn Fn(Task, &Trace) -> Value>;

/// A policy or a peer, and what has come of it.
pub struct Entrant {
    pub name: &'static str,
    pub is_policy: bool,
    work: Work,
    /// For each trace.
    pub results: Vec<Results>,
    /// The first job that failed, by its number, and what happened.
    pub fault: Option<(usize, String)>,
}

#[derive(Clone, Default)]
pub struct Results {
    pub pictures: Value,
    pub live: String,
    /// Without caches, and with them.
    pub time: [String; 2],
}

struct Entrants(Vec<Entrant>, usize);

impl Entrants {
    fn add(&mut self, name: &'static str, is_policy: bool, work: Work) {
        let results = vec![Results::default(); self.1];
        self.0.push(Entrant { name, is_policy, work, results, fault: None });
    }
}

impl Visitor for Entrants {
    fn visit(&mut self, name: &'static str, policy: impl Policy) {
        let work = move |task, trace: &Trace| match task {
            Task::CheckStrictly(kind) => {
                check::strictly(policy, trace, kind);
                Value::Null
            }
            Task::Check { strict_from } => check::with_pictures(policy, trace, strict_from),
            Task::Score(trial) => score(Cleave(policy), trial, trace).into(),
        };
        self.add(name, true, Box::new(work));
    }
}

#[derive(Clone, Copy)]
struct Job<'t> {
    number: usize,
    entrant: usize,
    task: Task,
    /// Its place among the traces that are scored.
    place: usize,
    trace: &'t Trace,
}

/// Checks each policy on `random` and on the `traces`, and scores those that pass, and the peers.
pub fn run(random: &Trace, traces: &[Trace]) -> Result<Vec<Entrant>> {
    let mut entrants = Entrants(Vec::new(), traces.len());
    cleave_policies::for_each(&mut entrants);
    for (name, peer) in [("talc", Peer::Talc), ("linked_list_allocator", Peer::LinkedList)] {
        let work = move |task, trace: &Trace| match task {
            Task::Score(trial) => score(peer, trial, trace).into(),
            _ => Value::Null,
        };
        entrants.add(name, false, Box::new(work));
    }
    let Entrants(mut entrants, _) = entrants;
    let strict = [HeapKind::Full, HeapKind::Cached, HeapKind::Growing].map(Task::CheckStrictly);
    let times = [false, true].map(|has_caches| Task::Score(Trial::Time { has_caches }));
    run_stage("Checking on random calls", &mut entrants, &strict, std::slice::from_ref(random))?;
    run_stage("Checking on the traces", &mut entrants, &[CHECK], traces)?;
    run_stage("Finding the least heaps", &mut entrants, &[Task::Score(Trial::Space)], traces)?;
    run_stage("Timing", &mut entrants, &times, traces)?;
    Ok(entrants)
}

fn run_stage(
    title: &str,
    entrants: &mut [Entrant],
    tasks: &[Task],
    traces: &[Trace],
) -> Result<()> {
    let mut waiting = VecDeque::new();
    for (place, trace) in traces.iter().enumerate() {
        for &task in tasks {
            let suits_peers =
                matches!(task, Task::Score(Trial::Space | Trial::Time { has_caches: false }));
            for entrant in (0..entrants.len()).filter(|&at| entrants[at].is_policy || suits_peers) {
                waiting.push_back(Job { number: waiting.len(), entrant, task, place, trace });
            }
        }
    }
    let were_sound = Vec::from_iter(entrants.iter().map(|entrant| entrant.fault.is_none()));
    let (mut meter, mut running) = (Meter::new(title, waiting.len()), Vec::new());
    let cpus = thread::available_parallelism().map_or(1, usize::from);
    while !waiting.is_empty() || !running.is_empty() {
        while running.len() < cpus
            && let Some(job) = waiting.pop_front()
        {
            let Entrant { work, fault, .. } = &entrants[job.entrant];
            if fault
                .as_ref()
                .is_none_or(|(number, _)| were_sound[job.entrant] && *number >= job.number)
            {
                running.push((job, Child::start(|| work(job.task, job.trace))?));
            }
        }
        thread::sleep(POLL_EVERY);
        for index in (0..running.len()).rev() {
            if let Some(outcome) = running[index].1.poll()? {
                let (job, _) = running.swap_remove(index);
                entrants[job.entrant]
                    .note(job, outcome)
                    .inspect(|&again| waiting.push_front(again));
            }
        }
        meter.show(waiting.len() + running.len());
    }
    meter.finish();
    for (entrant, _) in entrants.iter().zip(were_sound).filter(|(_, was_sound)| *was_sound) {
        entrant.fault.iter().for_each(|(_, sentence)| println!("{sentence}"));
    }
    Ok(())
}

impl Entrant {
    /// Keeps a job's outcome. It may give a job that would say more about a fault.
    fn note<'t>(&mut self, job: Job<'t>, outcome: Result<Value, Fault>) -> Option<Job<'t>> {
        let fault = match outcome {
            Ok(value) => {
                let text = value.as_str().unwrap_or_default().to_owned();
                match job.task {
                    Task::CheckStrictly(_) => {}
                    Task::Check { .. } => self.results[job.place].pictures = value,
                    Task::Score(Trial::Space) => self.results[job.place].live = text,
                    Task::Score(Trial::Time { has_caches }) => {
                        self.results[job.place].time[usize::from(has_caches)] = text;
                    }
                }
                return None;
            }
            Err(fault) => fault,
        };
        if self.fault.as_ref().is_none_or(|(number, _)| *number >= job.number) {
            let (name, event) = (self.name, describe(job, fault.event));
            self.fault =
                Some((job.number, format!("{name} fails at {event}:\n  {}", fault.sentence)));
        }
        let was_lax = matches!(job.task, Task::Check { strict_from: usize::MAX });
        was_lax.then_some(Job { task: Task::Check { strict_from: fault.sound_event }, ..job })
    }
}

fn describe(Job { task, trace, .. }: Job, event: usize) -> String {
    let heap = match task {
        Task::CheckStrictly(HeapKind::Cached) | Task::Score(Trial::Time { has_caches: true }) => {
            " with caches"
        }
        Task::CheckStrictly(HeapKind::Growing) => " in a heap that grows",
        _ => "",
    };
    let call = trace.calls[event];
    let earlier = trace.calls[..event].iter().rfind(|earlier| earlier.slot == call.slot);
    let what = match [earlier.map_or(0, |earlier| earlier.bytes), call.bytes].map(u64::from) {
        [0, new] => {
            format!("allocate {} B at a multiple of {}", count(new), count(call.align.into()))
        }
        [old, 0] => format!("free {} B", count(old)),
        [old, new] => format!("resize {} B to {} B", count(old), count(new)),
    };
    format!("event {} of `{}`{heap} ({what})", count(event as u64 + 1), trace.name)
}

/// Shows a stage's progress: in place on a terminal, and otherwise in a line now and then.
struct Meter<'a> {
    title: &'a str,
    jobs: usize,
    due: Instant,
}

impl<'a> Meter<'a> {
    fn new(title: &'a str, jobs: usize) -> Self {
        Self { title, jobs, due: Instant::now() }
    }

    fn show(&mut self, left: usize) {
        if Instant::now() >= self.due {
            let (ending, pause_ms) =
                if io::stderr().is_terminal() { ("\r", 200) } else { ("\n", 5000) };
            eprint!("{}: {} of {}{ending}", self.title, self.jobs.saturating_sub(left), self.jobs);
            self.due = Instant::now() + Duration::from_millis(pause_ms);
        }
    }

    fn finish(self) {
        if io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
    }
}
