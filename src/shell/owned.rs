//! What the shell has allocated. It frees nothing else, so no typing error can harm the kernel.

use heapless::Vec;

use super::reply::{Text, fail};

const MAX_ENTRIES: usize = 16_384;

/// Lives in the kernel's image, because the heap may be exhausted.
pub struct Owned<T>(Vec<T, MAX_ENTRIES>);

impl<T> Owned<T> {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Calls `allocate` only if there is room to remember the result.
    pub fn add(&mut self, allocate: impl FnOnce() -> Result<T, Text>) -> Result<&mut T, Text> {
        let full = || fail!("the shell holds {MAX_ENTRIES} of these, which is its limit");
        if self.0.is_full() {
            return Err(full());
        }
        self.0.push(allocate()?).map_err(|_| full())?;
        self.0.last_mut().ok_or_else(full)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    pub fn find(&mut self, is_it: impl Fn(&T) -> bool) -> Option<&mut T> {
        self.0.iter_mut().rfind(|entry| is_it(entry))
    }

    pub fn remove(&mut self, is_it: impl Fn(&T) -> bool) -> Option<T> {
        self.0.iter().rposition(is_it).map(|index| self.0.swap_remove(index))
    }
}
