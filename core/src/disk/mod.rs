//! The disk tier: a directory with a file for each entry, and an index in shared memory.
//!
//! Nothing here decides whether an entry is valid. A file keeps the stamps that the entry had
//! in memory, and the reader checks them in the same way. No file is ever synced: whatever a
//! crash or a fault leaves fails a checksum.

mod cost;
mod file;
mod frame;
mod index;
mod saved;
mod strays;
mod tier;

pub use cost::Speed;
pub use file::{Description, EntryFile};
pub use frame::{CHUNK_BYTES, MAX_CHUNK_BYTES};
pub use index::{Filed, IndexSlot, WAYS};
pub use saved::{SavedReader, SavedWriter};
pub use tier::{Draft, Tier, Totals};
