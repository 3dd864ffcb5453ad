//! Text as people save it, and text as people like to read it.

pub mod format;
mod input;
mod lines;

pub use input::Input;
pub use lines::{Line, for_each_line};
