//! The loop that each CPU runs while there is a program: round robin over one table.

#![forbid(unsafe_code)]

use alloc::boxed::Box;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::time::Duration;

use super::signals::Signal;
use super::syscalls::{self, Call, Stop};
use super::table::{Ending, SHELL, Summary, Table, Turn};
use super::task::{Event, Process};
use crate::machine::platform::Lock;
use crate::machine::{clock, cpu};
use crate::smp::{jobs, timer};
use crate::{console, println};

/// The longest turn. A CPU that is idle looks this often whether a sleep is over.
const TICK: Duration = Duration::from_millis(10);

struct Scheduler<'a, 'f> {
    /// The program's, for messages.
    name: &'a str,
    table: Lock<Table<'f>>,
}

/// Returns once every process has ended.
pub fn run(name: &str, first: Box<Process>) -> Summary {
    let scheduler = Scheduler { name, table: Lock::new("processes", Table::default()) };
    let pid = scheduler.table.lock().new_pid().expect("the table is empty");
    assert!(scheduler.table.lock().add(pid, SHELL, first).is_ok());
    jobs::run_on_all(|_| scheduler.serve());
    console::TERMINAL.lock().consume(usize::MAX);
    console::start_line();
    scheduler.table.lock().summary
}

impl<'f> Scheduler<'_, 'f> {
    fn serve(&self) {
        let has_ticked = AtomicBool::new(false);
        timer::while_ticking(TICK, &|| has_ticked.store(true, Relaxed), || {
            while let Some(turn) = jobs::wait_for(|| self.poll()) {
                has_ticked.store(false, Relaxed);
                self.give(turn, &has_ticked);
            }
        });
    }

    /// A turn, or `Some(None)` when there will be no more.
    fn poll(&self) -> Option<Option<Turn<'f>>> {
        let is_interrupted = cpu::id() == 0 && console::take_control_c();
        let (now, mut table) = (clock::now(), self.table.lock());
        if is_interrupted {
            table.doom_all(Signal::INTERRUPT);
        }
        if table.is_empty() { Some(None) } else { table.begin_turn(now).map(Some) }
    }

    fn give(&self, mut turn: Turn<'f>, has_ticked: &AtomicBool) {
        let (pid, began) = (turn.pid, clock::now());
        let stop = match turn.doom {
            Some(ending) => Stop::End(ending),
            None => turn.process.on_this_cpu(|process| {
                let (table, program) = (&self.table, self.name);
                self.run_until_stop(
                    &mut Call { process, pid, table, turn_began: began, program },
                    has_ticked,
                )
            }),
        };
        turn.process.cpu_time += clock::now() - began;
        match stop {
            Stop::Yield => self.table.lock().end_turn(turn),
            Stop::OutOfMemory => {
                let victim = self.table.lock().end_turn_without_memory(turn);
                if let Some(pid) = victim {
                    self.report(pid, format_args!("memory ran out, and it had the most"));
                }
            }
            Stop::End(ending) => {
                self.table.lock().begin_ending(&turn, ending);
                drop(turn);
                self.table.lock().finish_ending(pid);
            }
        }
    }

    fn run_until_stop(&self, call: &mut Call<'_, 'f>, has_ticked: &AtomicBool) -> Stop {
        while !has_ticked.load(Relaxed) {
            let stop = match call.process.resume() {
                Event::Handled => None,
                Event::SystemCall => syscalls::handle(call),
                Event::OutOfMemory => Some(Stop::OutOfMemory),
                Event::Offence(offence) => {
                    let at = call.process.context.registers.rip;
                    self.report(call.pid, format_args!("{offence} at instruction {at:#x}"));
                    Some(Stop::End(Ending::Signal(offence.signal())))
                }
            };
            if let Some(stop) = stop {
                return stop;
            }
        }
        Stop::Yield
    }

    fn report(&self, pid: u32, cause: core::fmt::Arguments) {
        console::start_line();
        println!("process {pid} of {} ends: {cause}", self.name);
    }
}
