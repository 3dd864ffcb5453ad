//! The stages of the lab, and doing each one's jobs on every CPU.

use std::collections::{BTreeMap, VecDeque};
use std::thread;

use anyhow::Result;
use cleave_cli::text::format::count;
use cleave_replay::Trace;

use crate::check::HeapKind;
use crate::child::{Child, POLL_EVERY};
use crate::entrant::{Entrant, Task};
use crate::meter::Meter;
use crate::score::Trial;
use crate::traces;

#[derive(Clone, Copy)]
struct Job<'t> {
    /// Of an entrant's faults, that of the job with the lowest number is reported. So no race decides.
    number: usize,
    entrant: usize,
    task: Task,
    /// That of its trace.
    place: usize,
    trace: &'t Trace,
}

/// Checks each policy on random calls and on the `traces`, and scores those that pass, and the peers.
pub fn run(traces: &[Trace]) -> Result<Vec<Entrant>> {
    let mut entrants = Entrant::all(traces.len())?;
    let strict = [HeapKind::Full, HeapKind::Cached, HeapKind::Growing].map(Task::CheckStrictly);
    let times = [false, true].map(|has_caches| Task::Score(Trial::Time { has_caches }));
    let ladder = [Task::CheckStrictly(HeapKind::Ladder)];
    run_stage("Checking on random calls", &mut entrants, &strict, &[traces::random()])?;
    run_stage("Checking on large blocks", &mut entrants, &ladder, &[traces::large()])?;
    run_stage("Checking on the traces", &mut entrants, &[Task::Check(None)], traces)?;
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
            for entrant in (0..entrants.len()).filter(|&at| entrants[at].is_up_for(task)) {
                waiting.push_back(Job { number: waiting.len(), entrant, task, place, trace });
            }
        }
    }
    let (mut meter, mut running, mut faults) =
        (Meter::new(title, waiting.len()), Vec::new(), BTreeMap::new());
    let cpus = thread::available_parallelism().map_or(1, usize::from);
    while !waiting.is_empty() || !running.is_empty() {
        while running.len() < cpus
            && let Some(job) = waiting.pop_front()
        {
            // After a fault, only the same job is worth doing again.
            if faults.range((job.entrant, 0)..(job.entrant, job.number)).next().is_none() {
                running.push((
                    job,
                    Child::start(|| (entrants[job.entrant].work)(job.task, job.trace))?,
                ));
            }
        }
        thread::sleep(POLL_EVERY);
        for index in (0..running.len()).rev() {
            let Some(outcome) = running[index].1.poll()? else { continue };
            let (job, _) = running.swap_remove(index);
            let fault = match outcome {
                Ok(value) => {
                    entrants[job.entrant].keep(job.task, job.place, value);
                    continue;
                }
                Err(fault) => fault,
            };
            let mut when = "at";
            if let Task::Check(None) = job.task {
                // The step that did it may have been earlier.
                waiting.push_front(Job { task: Task::Check(Some(fault.sound_event)), ..job });
                when = "by";
            }
            let report =
                format!("fails {when} {}:\n  {}", describe(job, fault.event), fault.sentence);
            faults.insert((job.entrant, job.number), report);
        }
        meter.show(waiting.len() + running.len());
    }
    meter.finish();
    for ((entrant, _), report) in faults {
        if let Entrant { name, fault: fault @ None, .. } = &mut entrants[entrant] {
            println!("{}", fault.insert(format!("{name} {report}")));
        }
    }
    Ok(())
}

fn describe(Job { task, trace, .. }: Job, event: usize) -> String {
    let heap = match task {
        Task::CheckStrictly(HeapKind::Cached) | Task::Score(Trial::Time { has_caches: true }) => {
            " with caches"
        }
        Task::CheckStrictly(HeapKind::Growing) => " in a heap that grows",
        Task::CheckStrictly(HeapKind::Ladder) => " in arenas of up to 1 GiB",
        _ => "",
    };
    let call = trace.calls[event];
    let earlier = trace.calls[..event].iter().rfind(|earlier| earlier.slot == call.slot);
    let what = match [earlier.map_or(0, |earlier| earlier.bytes), call.bytes].map(u64::from) {
        [0, new] => {
            format!("allocate {} B at a multiple of {}", count(new), count(1 << call.align_log2))
        }
        [old, 0] => format!("free {} B", count(old)),
        [old, new] => format!("resize {} B to {} B", count(old), count(new)),
    };
    format!("event {} of `{}`{heap} ({what})", count(event as u64 + 1), trace.name)
}
