//! Shows a stage's progress: in place on a terminal, and otherwise in a line now and then.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

pub struct Meter<'a> {
    title: &'a str,
    jobs: usize,
    due: Instant,
}

impl<'a> Meter<'a> {
    pub fn new(title: &'a str, jobs: usize) -> Self {
        Self { title, jobs, due: Instant::now() }
    }

    pub fn show(&mut self, jobs_left: usize) {
        if Instant::now() >= self.due {
            let (ending, pause_ms) =
                if io::stderr().is_terminal() { ("\r", 200) } else { ("\n", 5000) };
            eprint!(
                "{}: {} of {} done{ending}",
                self.title,
                self.jobs.saturating_sub(jobs_left),
                self.jobs
            );
            self.due = Instant::now() + Duration::from_millis(pause_ms);
        }
    }

    pub fn finish(self) {
        if io::stderr().is_terminal() {
            eprint!("\x1b[K");
        }
    }
}
