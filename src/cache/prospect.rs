//! Whether the result of a miss is likely to be asked for while it is still valid.

use query_cache_core::admission::{EXPENSIVE_US, Yield};

use super::{attempt::Missed, gate};
use crate::query::Label;
use crate::shared;

#[derive(Clone, Copy)]
pub enum Prospect {
    /// A hint or a setting overrules adaptive admission.
    Forced,
    /// It was missed before with nothing written since, or its last entry was hit.
    Repeats(Yield),
    /// Only if it turns out to be expensive. What to book if it does not.
    Unproven(Yield),
    /// The same, of a statement whose recent runs were cheap: its rows are not even copied.
    Hopeless(Yield),
}

impl Prospect {
    /// `work` names the query and the state of its tables.
    pub fn of(label: Label, work: u64, missed: &Missed) -> Prospect {
        if !gate::is_governed(label) {
            return Prospect::Forced;
        }
        let was_wasted = missed.dead.is_some_and(|dead| dead.hits == 0);
        let failure = if was_wasted {
            Yield::Wasted
        } else {
            Yield::Fruitless
        };
        match shared::get().fixed.doorkeeper.earlier_misses(work) {
            1 => Prospect::Repeats(Yield::Repeated),
            2.. => Prospect::Repeats(failure),
            _ if missed.is_known && !was_wasted => Prospect::Repeats(failure),
            _ if missed.flight.is_none() && gate::has_been_cheap(label) => {
                Prospect::Hopeless(failure)
            }
            _ => Prospect::Unproven(failure),
        }
    }

    pub fn is_hopeless(self) -> bool {
        matches!(self, Prospect::Hopeless(_))
    }

    /// Books a run that took `run_us`, and says whether to store its result. Planning does not
    /// count: a session's first plans are slow whatever the query.
    pub fn conclude(self, label: Label, run_us: u64) -> bool {
        let (Prospect::Repeats(outcome)
        | Prospect::Unproven(outcome)
        | Prospect::Hopeless(outcome)) = self
        else {
            return true;
        };
        gate::book(label, outcome, run_us);
        run_us >= EXPENSIVE_US || matches!(self, Prospect::Repeats(_))
    }
}
