//! The results, as tables for the terminal and as a page.

use cleave_cli::text::format::table;
use cleave_cli::web::{self, Template};
use cleave_replay::{Trace, share};
use serde_json::{Value, json};

use crate::entrant::{Entrant, Results};
use crate::picture;

pub struct Table {
    title: &'static str,
    headings: Vec<&'static str>,
    rows: Vec<Vec<String>>,
    notes: Vec<String>,
}

pub fn tables(entrants: &[Entrant], traces: &[Trace]) -> [Table; 2] {
    let title =
        "Live bytes at the peak, in % of the least heap in which the policy places every block";
    let mut live = Table::new(title, entrants, traces, |results| results.live.clone());
    if traces.iter().any(|trace| trace.slub_bytes.is_some()) {
        live.headings.push("SLUB");
        for (row, trace) in live.rows.iter_mut().zip(traces) {
            row.push(slub_cell(trace));
        }
        live.notes.push(
            "SLUB is Linux's own heap, as it was recorded. A figure in brackets is too high,"
                .into(),
        );
        live.notes.push(
            "since SLUB also filled slabs from before the recording, which are not counted.".into(),
        );
    }
    for entrant in entrants.iter().filter(|it| it.is_policy && it.fault.is_none()) {
        for (results, trace) in entrant.results.iter().zip(traces) {
            let (stops, reached) =
                (picture::stops(trace), results.pictures.as_array().map_or(0, Vec::len));
            if reached < stops.len() {
                let (name, percent) = (entrant.name, 100 * reached / stops.len());
                live.notes.push(format!(
                    "{name} was so slow that only {percent}% of {} was checked.",
                    trace.name
                ));
            }
        }
    }
    let title = "Nanoseconds for a call in a roomy heap, with the caches off / on";
    let time = Table::new(title, entrants, traces, |Results { time: [off, on], .. }| {
        if on.is_empty() { off.clone() } else { format!("{off} / {on}") }
    });
    [live, time]
}

impl Table {
    fn new(
        title: &'static str,
        entrants: &[Entrant],
        traces: &[Trace],
        cell: fn(&Results) -> String,
    ) -> Self {
        let scored = || entrants.iter().filter(|entrant| entrant.fault.is_none());
        let headings = [""].into_iter().chain(scored().map(|entrant| entrant.name)).collect();
        let mut rows = Vec::new();
        for (place, trace) in traces.iter().enumerate() {
            let cells = scored().map(|entrant| cell(&entrant.results[place]));
            rows.push(Vec::from_iter([label(trace)].into_iter().chain(cells)));
        }
        let mut notes = Vec::new();
        for (sign, note) in [
            ("..", "A range is as far as the search came before it was stopped as too slow."),
            ("~", "A time with ~ is that of the calls until the trace was stopped as too slow."),
            ("no room", "No room: some request found no place in any heap that was tried."),
        ] {
            if rows.iter().flatten().any(|cell| cell.contains(sign)) {
                notes.push(note.into());
            }
        }
        Self { title, headings, rows, notes }
    }

    pub fn text(&self) -> String {
        let right = Vec::from_iter(self.headings[1..].iter().map(|name| format!(">{name}")));
        let headings = Vec::from_iter([""].into_iter().chain(right.iter().map(String::as_str)));
        let notes = String::from_iter(self.notes.iter().map(|note| format!("  {note}\n")));
        format!("{}\n{}{notes}", self.title, table(headings, self.rows.clone()))
    }
}

fn slub_cell(trace: &Trace) -> String {
    let Some(bytes) = trace.slub_bytes else { return String::new() };
    let percent = share(trace.peak_bytes, bytes, 0);
    if trace.name == "boot" { format!("{percent:.0}") } else { format!("({percent:.0})") }
}

fn label(trace: &Trace) -> String {
    if trace.slub_bytes.is_some() { format!("Linux: {}", trace.name) } else { trace.name.clone() }
}

pub fn page(entrants: &[Entrant], traces: &[Trace], tables: &[Table]) -> String {
    let mut films = Vec::new();
    for (place, trace) in traces.iter().enumerate() {
        let sound = entrants.iter().filter(|entrant| entrant.is_policy && entrant.fault.is_none());
        let runs = sound.map(|entrant| json!([entrant.name, entrant.results[place].pictures]));
        films.push(json!({
            "name": label(trace),
            "heapBytes": picture::heap_bytes(trace),
            "stops": picture::stops(trace),
            "peak": trace.calls_to_peak,
            "runs": Value::from_iter(runs),
        }));
    }
    let mut shown = Vec::new();
    for Table { title, headings, rows, notes } in tables {
        shown.push(json!({ "title": title, "headings": headings, "rows": rows, "notes": notes }));
    }
    let faults = entrants.iter().flat_map(|entrant| entrant.fault.as_deref());
    let data = json!({
        "traces": films,
        "tables": shown,
        "faults": Value::from_iter(faults),
    });
    let script = [include_str!("web/lab.js")];
    Template::new(include_str!("web/lab.html"), include_str!("web/lab.css"), &script)
        .fill(web::json(&data))
}
