//! Chrome's trace event JSON: a track of instant events for each CPU, and a counter of live bytes.

use std::io::{self, Write};

use super::{Spool, Step};
use crate::trace::sites::Sites;
use crate::trace::totals::{Totals, slot};

#[derive(Default)]
pub struct Perfetto {
    body: Spool,
    /// Indexed by site.
    sites: Vec<Option<String>>,
}

impl Perfetto {
    pub fn event(&mut self, step: &Step, sites: &Sites) -> io::Result<()> {
        let (out, event) = (&mut self.body.0, step.event);
        let time = format!("{}.{:03}", event.nanoseconds / 1000, event.nanoseconds % 1000);
        // Perfetto takes thread 0 for the idle task.
        let thread = u32::from(event.cpu) + 1;
        write!(
            out,
            ",\n{{\"ph\":\"i\",\"s\":\"t\",\"pid\":1,\"tid\":{thread},\"ts\":{time},\"name\":"
        )?;
        serde_json::to_writer(&mut *out, &[event.layer, event.name].join(" "))?;
        out.write_all(b",\"cat\":")?;
        serde_json::to_writer(&mut *out, event.layer)?;
        write!(out, ",\"args\":{{\"seq\":{}", event.seq)?;
        for (key, value) in event.keys.iter() {
            out.write_all(b",")?;
            serde_json::to_writer(&mut *out, key)?;
            out.write_all(b":")?;
            if key == "site" {
                let id = step.now.site;
                let quoted = || serde_json::Value::from(sites[id].to_string()).to_string();
                out.write_all(slot(&mut self.sites, id.0).get_or_insert_with(quoted).as_bytes())?;
            } else if let Ok(number) = value.parse::<u64>() {
                serde_json::to_writer(&mut *out, &number)?;
            } else {
                serde_json::to_writer(&mut *out, value)?;
            }
        }
        out.write_all(b"}}")?;
        if step.released.is_some() || step.made.is_some() {
            let bytes = step.live_bytes;
            write!(
                out,
                ",\n{{\"ph\":\"C\",\"pid\":1,\"ts\":{time},\"name\":\"heap\",\"args\":{{\"live bytes\":{bytes}}}}}"
            )?;
        }
        Ok(())
    }

    pub fn write(self, totals: &Totals, out: &mut impl Write) -> io::Result<()> {
        let name = |what, thread, name: &str| serde_json::json!({"ph": "M", "pid": 1, "tid": thread, "name": what, "args": {"name": name}});
        write!(out, "{{\"traceEvents\":[\n{}", name("process_name", 1, "Cleave"))?;
        for (cpu, _) in totals.cpu_events.iter().enumerate().filter(|&(_, &events)| events > 0) {
            write!(out, ",\n{}", name("thread_name", cpu + 1, &format!("CPU {cpu}")))?;
        }
        self.body.copy_to(out)?;
        writeln!(out, "\n]}}")
    }
}
