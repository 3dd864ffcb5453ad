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
        let most_bytes = MOST_TIMES_PEAK * peak_bytes.max(4 * STEP_BYTES);
        Self {
            fails: peak_bytes.saturating_sub(1) / STEP_BYTES * STEP_BYTES,
            works: None,
            most_bytes,
        }
    }

    /// Tries one more size. It returns whether there was one.
    pub fn step(&mut self, works_in: impl FnOnce(usize) -> bool) -> bool {
        let bytes = match self.works {
            Some(works) => works.midpoint(self.fails) / STEP_BYTES * STEP_BYTES,
            None => 2 * self.fails + STEP_BYTES,
        };
        if bytes == self.fails || self.fails > self.most_bytes {
            return false;
        }
        if works_in(bytes) {
            self.works = Some(bytes)
        } else {
            self.fails = bytes
        }
        true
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
            while search.step(|bytes| bytes >= edge) {}
            assert_eq!(search.works, Some(edge).filter(|&edge| edge < 1 << 20));
        }
    }
}
