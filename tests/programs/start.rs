//! What Rust's library needs of the kernel: a file, random keys, a panic, and `abort`.

use std::collections::HashSet;
use std::{env, fs, panic, process};

fn main() {
    let text = fs::read_to_string(env::args().nth(1).unwrap()).unwrap();
    println!("{} different words", HashSet::<&str>::from_iter(text.split_whitespace()).len());
    panic::set_hook(Box::new(|_| {}));
    println!("caught: {}", panic::catch_unwind(|| panic!()).is_err());
    process::abort();
}
