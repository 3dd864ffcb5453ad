//! A command's closing line.

use core::fmt::{self, Write};

/// What follows `ok`, or the cause of an error.
pub type Outcome = Result<Text, Text>;

/// Text on the stack. What does not fit is cut off.
#[derive(Default)]
pub struct Text(heapless::String<400>);

impl Text {
    pub fn new(text: fmt::Arguments) -> Self {
        let mut result = Self::default();
        let _ = result.0.write_fmt(text);
        result
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl<E: core::error::Error> From<E> for Text {
    fn from(error: E) -> Self {
        Self::new(format_args!("{error}"))
    }
}

/// Success, with `key = value` pairs.
macro_rules! ok {
    ($($key:ident = $value:expr),* $(,)?) => {
        Ok($crate::shell::reply::Text::new(format_args!(
            concat!($(" ", stringify!($key), "={}"),*), $($value),*
        )))
    };
}

/// The cause of an error, formatted.
macro_rules! fail {
    ($($text:tt)*) => { $crate::shell::reply::Text::new(format_args!($($text)*)) };
}

pub(super) use {fail, ok};

/// Prints an address.
pub struct Hex(pub u64);

impl fmt::Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}
