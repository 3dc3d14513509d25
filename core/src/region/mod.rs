//! Regions: the part of a table that a query read, or that a transaction wrote.
//!
//! Readers, writers and manual invalidations all describe rows as a [`Region`]. Writers append theirs to
//! a [`Log`] before they commit, and an entry stays valid while none overlaps its own.
//!
//! Every approximation here widens a region, so it can cost a hit and never a wrong row.

mod digest;
mod log;
mod overlap;
mod shape;
#[cfg(test)]
mod tests;
mod touched;
mod value;

pub use log::{Finding, Log, Suspects, Table};
pub use overlap::{Order, overlaps, overlaps_within};
pub use shape::{Region, RegionRef, Union};
pub use touched::Touched;
pub use value::{MAX_IMAGE, Piece, Value};

/// The most columns that one table can track.
pub const MAX_COLUMNS: usize = 4;
