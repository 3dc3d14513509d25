//! Capturing and sending a result, and the format of an entry's head and body.

mod capture;
mod format;
mod send;

pub use capture::{Capture, Captured, Sink};
pub use format::{Head, Packed};
pub use send::{Encode, Rows};
