//! One workload's figures, judged against its targets.

use std::fmt;

use crate::measure::Outcome;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// What the targets are about.
    Subject,
    /// Counts when a target names the best peer.
    Peer,
    /// Counts only when a target names it.
    Reference,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Column {
    pub name: &'static str,
    pub role: Role,
}

impl Column {
    pub const CLEAVE: Self = Self::subject("Cleave");
    pub const PORTABLE: Self = Self::reference("Cleave-portable");
    pub const BEST_FIT: Self = Self::reference("Cleave-best-fit");

    pub const fn subject(name: &'static str) -> Self {
        Self { name, role: Role::Subject }
    }

    pub const fn peer(name: &'static str) -> Self {
        Self { name, role: Role::Peer }
    }

    pub const fn reference(name: &'static str) -> Self {
        Self { name, role: Role::Reference }
    }
}

pub struct Cell {
    pub column: Column,
    pub figure: Outcome,
}

impl Cell {
    pub fn text(&self, unit: Unit) -> String {
        match (self.figure, unit) {
            (Err(reason), _) => reason.into(),
            (Ok(count), Unit::Bytes | Unit::Packages) => format!("{count:.0}"),
            (Ok(value), _) => number(value),
        }
    }
}

/// At least three significant digits.
pub fn number(value: f64) -> String {
    let decimals = [10.0, 100.0].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Nanoseconds,
    Milliseconds,
    Instructions,
    Bytes,
    Kibibytes,
    Mebibytes,
    Packages,
    BitsAFrame,
    Percent,
    PerThousandOps,
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = [
            "ns",
            "ms",
            "instructions",
            "B",
            "KiB",
            "MiB",
            "packages",
            "bits a frame",
            "%",
            "in 1,000 operations",
        ];
        f.write_str(names[*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Met,
    Missed,
    NotMeasured,
    NoTarget,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["met", "MISSED", "not measured", ""][*self as usize])
    }
}

pub struct Verdict {
    pub ratio: String,
    pub target: String,
    pub status: Status,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ratio, target, status } = self;
        match (status, ratio.is_empty()) {
            (Status::NoTarget, _) => f.write_str(ratio),
            (_, true) => write!(f, "target {target}: {status}"),
            (_, false) => write!(f, "{ratio}; target {target}: {status}"),
        }
    }
}

pub struct Row {
    pub title: String,
    pub unit: Unit,
    pub cells: Vec<Cell>,
    pub verdicts: Vec<Verdict>,
    pub point: Option<Point>,
}

/// Where a row lies in the sweep.
#[derive(Clone, Copy)]
pub struct Point {
    /// What varies.
    pub axis: &'static str,
    pub bytes: usize,
    /// How full the allocator is, and on how many threads.
    pub setting: &'static str,
}

/// A contender's name and figure.
pub type Entry = (&'static str, f64);

impl Row {
    pub fn new(title: impl Into<String>, unit: Unit, cells: Vec<Cell>) -> Self {
        Self { title: title.into(), unit, cells, verdicts: Vec::new(), point: None }
    }

    /// The best figure among the columns that `counts`.
    fn best(&self, counts: impl Fn(Column) -> bool) -> Option<Entry> {
        let cost = |entry: &Entry| if self.unit == Unit::Percent { -entry.1 } else { entry.1 };
        (self.cells.iter().filter(|cell| counts(cell.column)))
            .filter_map(|cell| Some((cell.column.name, cell.figure.ok()?)))
            .min_by(|a, b| cost(a).total_cmp(&cost(b)))
    }

    pub fn subject(&self) -> Option<Entry> {
        self.best(|column| column.role == Role::Subject)
    }

    pub fn best_peer(&self) -> Option<Entry> {
        self.best(|column| column.role == Role::Peer)
    }

    pub fn named(&self, name: &str) -> Option<Entry> {
        self.best(|column| column.name == name)
    }

    /// Target: `times` as fast as the best peer.
    pub fn beats_peers(self, times: f64) -> Self {
        let speed_up =
            self.best_peer().zip(self.subject()).map(|(peer, ours)| (peer.0, peer.1 / ours.1));
        let ratio = speed_up.map(|(peer, by)| format!("{by:.2}× as fast as {peer}"));
        self.judged(ratio, format!("≥ {times}×"), speed_up.map(|(_, by)| by >= times))
    }

    /// Target: at most `times` the figure of `name`.
    pub fn within(self, times: f64, name: &str) -> Self {
        let other = self.named(name);
        let met = self.subject().zip(other).map(|(ours, other)| ours.1 <= other.1 * times);
        let ratio = self.ratio_to(other);
        self.judged(ratio, format!("≤ {times}×"), met)
    }

    /// Target: at most `times` the best peer's figure.
    pub fn within_peers(self, times: f64) -> Self {
        let best = self.best_peer().map_or("", |(name, _)| name);
        self.within(times, best)
    }

    /// The subject's figure over the best peer's.
    pub fn slowdown(&self) -> Option<f64> {
        Some(self.subject()?.1 / self.best_peer()?.1)
    }

    /// Target: a percentage no more than `points` under that of `name`.
    pub fn trails_by_at_most(self, points: f64, name: &str) -> Self {
        let ours = self.subject();
        self.leads(ours, "", -points, name)
    }

    /// Target: with best fit, a percentage at least `points` over that of `name`.
    pub fn best_fit_leads_by(self, points: f64, name: &str) -> Self {
        let ours = self.named(Column::BEST_FIT.name);
        self.leads(ours, "best fit ", points, name)
    }

    fn leads(self, ours: Option<Entry>, label: &str, points: f64, name: &str) -> Self {
        let lead = ours.zip(self.named(name)).map(|(ours, other)| ours.1 - other.1);
        let ratio = lead.map(|lead| format!("{label}{lead:+.2} points on {name}"));
        let target = match points {
            0.0 => format!("≥ {name}"),
            ..0.0 => format!("≥ {name} − {}", -points),
            _ => format!("≥ {name} + {points}"),
        };
        self.judged(ratio, target, lead.map(|lead| lead >= points))
    }

    pub fn at_least(self, least: f64) -> Self {
        self.bounded('≥', least, |figure| figure >= least)
    }

    pub fn at_most(self, most: f64) -> Self {
        self.bounded('≤', most, |figure| figure <= most)
    }

    /// A ratio to the figure of `name`, with no target.
    pub fn beside(self, name: &str) -> Self {
        let other = self.named(name);
        self.compared(other)
    }

    /// A ratio to the best peer's figure, with no target.
    pub fn beside_peers(self) -> Self {
        let other = self.best_peer();
        self.compared(other)
    }

    fn ratio_to(&self, other: Option<Entry>) -> Option<String> {
        let (ours, (name, theirs)) = (self.subject()?.1, other?);
        Some(format!("{:.2}× {name}", ours / theirs))
    }

    fn bounded(self, sign: char, bound: f64, holds: impl Fn(f64) -> bool) -> Self {
        let space = if self.unit == Unit::Percent { "" } else { " " };
        let target = format!("{sign} {bound}{space}{}", self.unit);
        let (ratio, met) =
            (self.ratio_to(self.best_peer()), self.subject().map(|ours| holds(ours.1)));
        self.judged(ratio, target, met)
    }

    fn compared(mut self, other: Option<Entry>) -> Self {
        let verdict = |ratio| Verdict { ratio, target: String::new(), status: Status::NoTarget };
        self.verdicts.extend(self.ratio_to(other).map(verdict));
        self
    }

    fn judged(mut self, ratio: Option<String>, target: String, met: Option<bool>) -> Self {
        let status = match met {
            Some(true) => Status::Met,
            Some(false) => Status::Missed,
            None => Status::NotMeasured,
        };
        self.verdicts.push(Verdict { ratio: ratio.unwrap_or_default(), target, status });
        self
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.title, self.unit)?;
        if let (Some(_), Some((_, ours)), [verdict]) =
            (self.point, self.subject(), &self.verdicts[..])
        {
            return write!(f, ": {}, {verdict}", number(ours));
        }
        for line in self.cells.chunks(3) {
            let padded =
                |cell: &Cell| format!("{:>24} {:<7}", cell.column.name, cell.text(self.unit));
            write!(f, "\n{}", line.iter().map(padded).collect::<String>().trim_end())?;
        }
        self.verdicts.iter().try_for_each(|verdict| write!(f, "\n  {verdict}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(ours: Outcome) -> Row {
        let cells = [
            (Column::CLEAVE, ours),
            (Column::peer("slow"), Ok(90.0)),
            (Column::peer("fast"), Ok(30.0)),
            (Column::peer("broken"), Err("out of memory")),
            (Column::reference("hosted"), Ok(8.0)),
        ];
        Row::new(
            "",
            Unit::Nanoseconds,
            cells.map(|(column, figure)| Cell { column, figure }).into(),
        )
    }

    #[test]
    fn the_best_peer_that_ran_sets_the_bar() {
        let verdict = |ours| row(ours).beats_peers(3.0).verdicts[0].to_string();
        assert_eq!(verdict(Ok(10.0)), "3.00× as fast as fast; target ≥ 3×: met");
        assert_eq!(verdict(Ok(10.1)), "2.97× as fast as fast; target ≥ 3×: MISSED");
        assert_eq!(verdict(Err("out of memory")), "target ≥ 3×: not measured");
    }

    #[test]
    fn a_share_may_trail_by_its_points_and_no_more() {
        let verdict = |ours| row(Ok(ours)).trails_by_at_most(1.5, "slow").verdicts[0].to_string();
        assert_eq!(verdict(88.5), "-1.50 points on slow; target ≥ slow − 1.5: met");
        assert_eq!(verdict(88.4), "-1.60 points on slow; target ≥ slow − 1.5: MISSED");
    }

    #[test]
    fn limits_hold_up_to_their_edge() {
        let statuses = |ours| {
            let row = row(Ok(ours)).within(1.25, "hosted").at_most(10.0).at_least(10.1);
            row.verdicts.iter().map(|verdict| verdict.status).collect::<Vec<_>>()
        };
        assert_eq!(statuses(10.0), [Status::Met, Status::Met, Status::Missed]);
        assert_eq!(statuses(10.1), [Status::Missed, Status::Missed, Status::Met]);
    }
}
