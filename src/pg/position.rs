//! Which row a portal that sends stored rows is on.

use xxhash_rust::xxh3::xxh3_64;

use super::tuples::Tuple;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Position {
    pub(super) rows: u64,
    /// The hashes of the current row, and of all so far in their order.
    pub(super) current: u64,
    all: u64,
}

impl Position {
    #[inline]
    pub(super) fn after(self, tuple: Tuple) -> Position {
        let current = xxh3_64(tuple.0);
        Position {
            rows: self.rows + 1,
            current,
            all: (self.all.rotate_left(23) ^ current).wrapping_mul(0x9E37_79B9_7F4A_7C15),
        }
    }
}
