//! Work for the allocators, shared by the shell and the tests.

pub mod bench;
mod block;
pub mod fragment;
mod hoard;
mod random;
pub mod stress;

pub use block::Block;
pub use hoard::Hoard;
pub use random::Random;
