//! Which row a portal that sends stored rows is on, and how its real plan gets to the same row.

use xxhash_rust::xxh3::xxh3_64;

use crate::pg::executor::Executor;
use crate::pg::replay;
use crate::pg::tuples::Tuple;
use crate::pg::wait::timeouts::Suspended;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Position {
    rows: u64,
    /// The hashes of the current row, and of all so far in their order.
    current: u64,
    all: u64,
}

impl Position {
    #[inline]
    pub(in crate::pg) fn after(self, tuple: Tuple) -> Position {
        let current = xxh3_64(tuple.0);
        Position {
            rows: self.rows + 1,
            current,
            all: (self.all.rotate_left(23) ^ current).wrapping_mul(0x9E37_79B9_7F4A_7C15),
        }
    }

    /// Runs the real plan for as many rows as have been sent. True if they were the same rows.
    pub fn catch_up(self, executor: Executor) -> bool {
        self.rows == 0 || run(executor, self.rows, |_| ()) == self
    }

    /// Puts the real plan on the row that equals the current one. False unless exactly one does.
    pub fn find_row(self, executor: Executor) -> bool {
        let (mut matches, mut place) = (0, 0);
        run(executor, 0, |other| {
            if other.current == self.current {
                (matches, place) = (matches + 1, other.rows);
            }
        });
        matches == 1 && run(executor, place, |_| ()).current == self.current
    }
}

/// The time belongs to fetches that are over, and not to the statement that is waiting to run.
fn run(executor: Executor, count: u64, mut see: impl FnMut(Position)) -> Position {
    let _timeouts = Suspended::new();
    let (mut position, mut tuple) = (Position::default(), Vec::new());
    replay::rerun(executor, count, &mut |row| {
        tuple.clear();
        row.append_to(&mut tuple, usize::MAX);
        position = position.after(Tuple(&tuple));
        see(position);
    });
    position
}
