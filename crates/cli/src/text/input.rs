//! A file or standard input, which shows progress when reading it takes long.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::format::size;

pub struct Input {
    source: Box<dyn Read>,
    /// What messages call this input.
    pub name: String,
    /// The length, where it is known beforehand.
    pub total_bytes: Option<u64>,
    read_bytes: u64,
    next_progress: Instant,
    progress_on_screen: bool,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (source, name, total_bytes): (Box<dyn Read>, _, _) = if path == "-" {
            if io::stdin().is_terminal() {
                eprintln!("Paste the text, then press Ctrl-D on an empty line.");
            }
            (Box::new(io::stdin()), "standard input".to_owned(), None)
        } else {
            let name = path.display().to_string();
            let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
            let metadata = file.metadata()?;
            (Box::new(file), name, metadata.is_file().then_some(metadata.len()))
        };
        let next_progress = Instant::now() + Duration::from_secs(1);
        Ok(Self {
            source,
            name,
            total_bytes,
            read_bytes: 0,
            next_progress,
            progress_on_screen: false,
        })
    }

    fn show_progress(&mut self) {
        let total = self.total_bytes.map(|total| format!(" of {}", size(total)));
        let message = format!("read {}{}", size(self.read_bytes), total.unwrap_or_default());
        self.progress_on_screen = io::stderr().is_terminal();
        let (ending, pause_ms) =
            if self.progress_on_screen { ("\x1b[K\r", 200) } else { ("\n", 5000) };
        // Progress that cannot be shown is no reason to stop.
        let _ = write!(io::stderr(), "{message}{ending}");
        self.next_progress = Instant::now() + Duration::from_millis(pause_ms);
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.read_bytes += count as u64;
        // A small input is slow only because someone is typing it.
        if self.read_bytes > 1 << 20 && Instant::now() >= self.next_progress {
            self.show_progress();
        }
        Ok(count)
    }
}

impl Drop for Input {
    fn drop(&mut self) {
        if self.progress_on_screen {
            let _ = write!(io::stderr(), "\x1b[K");
        }
    }
}
