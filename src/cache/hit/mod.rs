//! A statement that is served from an entry.

mod cached;
mod portal;

pub use cached::Hit;
pub use portal::RowsFrom;
