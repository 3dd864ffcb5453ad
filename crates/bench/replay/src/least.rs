//! The least region in which a trace runs.

/// Regions are multiples of this.
const STEP_BYTES: usize = 256;
/// A heap that fails in this many times the peak is given up.
const MOST_TIMES_PEAK: usize = 64;

/// Closes in on a size that works, just above one that does not. Success is not monotonic in size, so a
/// smaller one may work by luck.
pub struct Bisection {
    pub fails: usize,
    pub works: Option<usize>,
    most_bytes: usize,
}

impl Bisection {
    pub fn new(peak_bytes: usize) -> Self {
        let fails = peak_bytes.saturating_sub(1) / STEP_BYTES * STEP_BYTES;
        Self { fails, works: None, most_bytes: MOST_TIMES_PEAK * peak_bytes.max(4 * STEP_BYTES) }
    }

    /// The size to try next, if there is one.
    pub fn guess(&self) -> Option<usize> {
        let bytes = match self.works {
            Some(works) => works.midpoint(self.fails) / STEP_BYTES * STEP_BYTES,
            None => 2 * self.fails + STEP_BYTES,
        };
        (bytes > self.fails && self.fails <= self.most_bytes).then_some(bytes)
    }

    pub fn learn(&mut self, bytes: usize, works: bool) {
        if works { self.works = Some(bytes) } else { self.fails = bytes }
    }
}

/// In percent of a heap. Tables in the allocator's own struct are bookkeeping too.
pub fn share(live_bytes: usize, region_bytes: usize, struct_bytes: usize) -> f64 {
    100.0 * live_bytes as f64 / (region_bytes + struct_bytes) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bisection_finds_the_edge_or_gives_up() {
        for edge in [101, 137, 201, 202, 999, 1 << 20].map(|steps| steps * STEP_BYTES) {
            let mut search = Bisection::new(100 * STEP_BYTES);
            while let Some(bytes) = search.guess() {
                search.learn(bytes, bytes >= edge);
            }
            assert_eq!(search.works, Some(edge).filter(|&edge| edge < 1 << 20));
        }
    }
}
