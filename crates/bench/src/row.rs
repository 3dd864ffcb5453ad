//! One workload's figures, and how they stand to its floors.

use std::fmt;

pub const CLEAVE: &str = "Cleave";
pub const BEST_FIT: &str = "Cleave-best-fit";
pub const PORTABLE: &str = "Cleave-portable";

/// A result, or why a contender cannot give one.
pub type Outcome<T = f64> = Result<T, &'static str>;
pub const OUT_OF_MEMORY: &str = "out of memory";

/// A contender's name, and its figure.
pub type Cell = (&'static str, Outcome);

pub struct Row {
    pub title: String,
    pub unit: &'static str,
    pub cells: Vec<Cell>,
    pub verdicts: Vec<Verdict>,
}

pub struct Verdict {
    pub ratio: String,
    /// Empty if there is none.
    pub floor: String,
    /// `None` if a figure is missing.
    pub is_met: Option<bool>,
}

impl Row {
    pub fn new(title: impl Into<String>, unit: &'static str, cells: Vec<Cell>) -> Self {
        Self { title: title.into(), unit, cells, verdicts: Vec::new() }
    }

    pub fn figure(&self, name: &str) -> Option<f64> {
        self.cells.iter().find(|cell| cell.0 == name)?.1.ok()
    }

    /// A figure has three digits at least, and a count no more than it needs.
    pub fn text(&self, name: &str) -> String {
        let Some(&(_, outcome)) = self.cells.iter().find(|cell| cell.0 == name) else {
            return String::new();
        };
        let Ok(value) = outcome else { return outcome.unwrap_err().into() };
        let decimals = [10.0, 100.0].iter().filter(|&&limit| value < limit).count();
        format!("{value:.*}", if matches!(self.unit, "B" | "packages") { 0 } else { decimals })
    }

    /// The figure of `ours` over the lowest of `peers`, and that peer.
    pub fn ratio<'a>(&self, ours: &str, peers: &[&'a str]) -> Option<(f64, &'a str)> {
        let figures = peers.iter().filter_map(|&peer| Some((self.figure(peer)?, peer)));
        let (lowest, peer) = figures.min_by(|one, other| one.0.total_cmp(&other.0))?;
        Some((self.figure(ours)? / lowest, peer))
    }

    /// Cleave's figure should be at `most` that many times the lowest of `peers`.
    pub fn beside(self, peers: &[&str], most: impl Into<Option<f64>>) -> Self {
        let (ratio, most) = (self.ratio(CLEAVE, peers), most.into());
        let text = ratio.map(|(ratio, peer)| format!("{ratio:.2}× {peer}"));
        let is_met = ratio.zip(most).map(|((ratio, _), most)| ratio <= most);
        self.judged(text, most.map(|most| format!("≤ {most}")), is_met)
    }

    /// The percentage of `ours` should be at `least` that many points over talc's.
    pub fn points_on_talc(self, ours: &str, least: f64) -> Self {
        let lead = self.figure(ours).zip(self.figure("talc")).map(|(ours, talc)| ours - talc);
        let text = lead.map(|lead| format!("{}{lead:+.2} on talc", label(ours)));
        self.judged(text, Some(format!("≥ {least}")), lead.map(|lead| lead >= least))
    }

    pub fn at_most(self, ours: &str, most: f64) -> Self {
        let text = self.figure(ours).map(|_| format!("{}{}", label(ours), self.text(ours)));
        let is_met = self.figure(ours).map(|figure| figure <= most);
        self.judged(text, Some(format!("≤ {most}")), is_met)
    }

    fn judged(mut self, text: Option<String>, floor: Option<String>, is_met: Option<bool>) -> Self {
        if text.is_some() || floor.is_some() {
            let ratio = text.unwrap_or("not measured".into());
            self.verdicts.push(Verdict { ratio, floor: floor.unwrap_or_default(), is_met });
        }
        self
    }
}

fn label(ours: &str) -> &str {
    if ours == BEST_FIT { "best fit " } else { "" }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let missed = if self.is_met == Some(false) { ": MISSED" } else { "" };
        match self.floor.as_str() {
            "" => f.write_str(&self.ratio),
            floor => write!(f, "{} ({floor}{missed})", self.ratio),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.title, self.unit)?;
        for line in self.cells.chunks(3) {
            let padded = |&(name, _): &Cell| format!("{name:>24} {:<7}", self.text(name));
            write!(f, "\n{}", line.iter().map(padded).collect::<String>().trim_end())?;
        }
        self.verdicts.iter().try_for_each(|verdict| write!(f, "\n  {verdict}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floors_hold_up_to_their_edge_and_the_best_peer_that_ran_sets_them() {
        let verdicts = |ours| {
            let peers = [("rlsf", Ok(90.0)), ("talc", Ok(30.0)), ("other", Err(OUT_OF_MEMORY))];
            let row = Row::new("", "ns", [&[(CLEAVE, ours)], &peers[..]].concat());
            let row = row.beside(&["rlsf", "other", "talc"], 0.5).at_most(CLEAVE, 15.0);
            let row = row.points_on_talc(CLEAVE, -14.7);
            Vec::from_iter(row.verdicts.iter().map(Verdict::to_string)).join("; ")
        };
        let low = "0.50× talc (≤ 0.5); 15.0 (≤ 15); -15.00 on talc (≥ -14.7: MISSED)";
        let high = "0.52× talc (≤ 0.5: MISSED); 15.6 (≤ 15: MISSED); -14.40 on talc (≥ -14.7)";
        assert_eq!([verdicts(Ok(15.0)), verdicts(Ok(15.6))], [low, high]);
        assert_eq!(verdicts(Err(OUT_OF_MEMORY)).matches("not measured").count(), 3);
    }
}
