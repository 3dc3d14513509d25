//! Hands an open portal over from the cached scan to its real plan, on the row that the client is on.

use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::pg::executor::portal::Portal;
use crate::pg::executor::{Executor, Run};
use crate::pg::patches::permission_hook::Unaudited;
use crate::pg::plan::Plan;
use crate::pg::position::Position;
use crate::pg::tuples::{Row, Tuple};
use crate::pg::wait::timeouts::outside_timeouts;
use crate::pg::{compat, list, receiver};

/// Moves the executor of the active `portal` from the scan node to the real plan, under the same
/// snapshot. Other extensions have seen the statement start, and do not see it again. The table
/// privileges were checked then, too.
pub fn restart(executor: Executor, portal: Portal, real: Plan) {
    // SAFETY: a second executor like the first, in the portal's memory. Once it has started, the
    // two descriptors trade contents, so that the portal's own has the new one and the old one ends.
    unsafe {
        let desc = executor.0;
        let mut plan = *real.get();
        compat::waive_privileges(&mut plan);
        let other = pg_sys::CreateQueryDesc(
            list::allocate(plan),
            (*desc).sourceText,
            (*desc).snapshot,
            null_mut(),
            (*desc).dest,
            (*desc).params,
            (*desc).queryEnv,
            0,
        );
        let unaudited = Unaudited::begin();
        pg_sys::standard_ExecutorStart(other, 0);
        drop(unaudited);
        desc.swap(other);
        (*portal.0).tupDesc = (*desc).tupDesc;
        pg_sys::standard_ExecutorFinish(other);
        pg_sys::standard_ExecutorEnd(other);
        pg_sys::FreeQueryDesc(other);
    }
}

impl Position {
    /// Runs the real plan, which is on this row, on to the row of `client`. True if it gave the
    /// rows that the client was sent.
    pub fn advance_to(&mut self, client: Position, executor: Executor) -> bool {
        if client.rows > self.rows {
            *self = run(executor, *self, client.rows - self.rows, |_| ());
        }
        *self == client
    }

    /// Puts the real plan on the row that equals this one. False unless exactly one does.
    pub fn find_row(self, executor: Executor) -> bool {
        let from_start = |count, see: &mut dyn FnMut(Position)| {
            // SAFETY: the executor has started on a SELECT.
            unsafe { pg_sys::ExecutorRewind(executor.0) };
            run(executor, Position::default(), count, see)
        };
        let (mut matches, mut place) = (0, 0);
        from_start(u64::MAX, &mut |other| {
            if other.current == self.current {
                (matches, place) = (matches + 1, other.rows);
            }
        });
        matches == 1 && from_start(place, &mut |_| ()).current == self.current
    }
}

/// Runs the real plan from `position` for `count` rows, which only `see` hears of. The time belongs
/// to fetches that are over, and not to the statement that is waiting to run.
fn run(
    executor: Executor,
    mut position: Position,
    count: u64,
    mut see: impl FnMut(Position),
) -> Position {
    // SAFETY: the executor has started on a SELECT, and each fetch sets the receiver anew. The zero
    // says that more runs may follow, and a count keeps the plan serial, as a fetch in parts is.
    let fetch = unsafe {
        (*executor.0).dest = pg_sys::None_Receiver;
        Run::new(
            compat::raw::standard_ExecutorRun,
            pg_sys::ScanDirection::ForwardScanDirection,
            count,
            std::mem::zeroed(),
        )
    };
    let mut tuple = Vec::new();
    let mut follow = |row: &Row| {
        tuple.clear();
        row.append_to(&mut tuple, usize::MAX);
        position = position.after(Tuple(&tuple));
        see(position);
    };
    outside_timeouts(|| receiver::run_tapped(executor, fetch, &Default::default(), &mut follow));
    position
}
