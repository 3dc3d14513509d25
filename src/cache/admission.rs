//! Whether a statement is worth keying, and whether its result is worth storing.

use std::cell::RefCell;

use query_cache_core::admission::{self, Admission, EXPENSIVE_US, Outcome};

use super::lookup::Previous;
use crate::pg::plan::{Plan, Query};
use crate::pg::{Local, guc, transaction};
use crate::query::{GateData, Inputs, Statement, policy};
use crate::reason::Cause;
use crate::settings::{self, Mode};
use crate::shared;

/// The planner's cost above which a query is taken to be expensive before it has run.
const EXPENSIVE_ESTIMATE: f64 = 200.0;

static ADMISSION: Local<RefCell<Admission>> = Local::new(RefCell::new(Admission::new()));

/// For a statement with this `text`, less its comments, and what its hints say of the mode.
#[inline]
pub(super) fn gate_data(query: &Query, text: &[u8], hint: Option<bool>) -> GateData {
    GateData {
        fingerprint: admission::fingerprint(text, query.table_count()),
        hint: hint.or_else(|| policy::is_always(query).then_some(true)),
        was_asked: false,
    }
}

/// Why this run of a statement bypasses the cache. Ask once a run: it counts down a back-off.
#[inline]
pub(super) fn bypass_cause(gate: GateData) -> Option<Cause> {
    let backs_off = || ADMISSION.borrow_mut().backs_off(gate.fingerprint);
    match (settings::mode(), gate.hint) {
        (Mode::Off, _) => Some(Cause::ModeOff),
        (_, Some(false)) => Some(Cause::HintedOff),
        (Mode::Demand, None) => Some(Cause::NotHinted),
        _ if transaction::is_serializable() => Some(Cause::Serializable),
        _ if is_adaptive(gate) && backs_off() => Some(Cause::BackingOff),
        _ if guc::is_search_fuzzy() => Some(Cause::FuzzySearch),
        _ => None,
    }
}

/// What [`bypass_cause`] will say next.
pub(super) fn next_bypass_cause(gate: GateData) -> Option<Cause> {
    let untouched = ADMISSION.borrow().clone();
    let cause = bypass_cause(gate);
    ADMISSION.replace(untouched);
    cause
}

/// The causes that no hint overrules, and that are checked again whatever was decided earlier.
#[inline]
pub(super) fn forced_bypass_cause() -> Option<Cause> {
    match settings::mode() {
        Mode::Off => Some(Cause::ModeOff),
        _ if transaction::is_serializable() => Some(Cause::Serializable),
        _ => guc::is_search_fuzzy().then_some(Cause::FuzzySearch),
    }
}

/// Whether adaptive admission has a say: a hint overrules it.
#[inline]
pub(super) fn is_adaptive(gate: GateData) -> bool {
    gate.hint.is_none() && settings::is_adaptive()
}

/// The planner cannot see into a function's body.
pub(super) fn looks_expensive(plan: Plan, statement: &Statement) -> bool {
    plan.estimate() >= EXPENSIVE_ESTIMATE || statement.inputs.contains(Inputs::BODY)
}

#[inline]
pub(super) fn record(gate: GateData, outcome: Outcome, compute_us: u64) {
    if is_adaptive(gate) {
        (ADMISSION.borrow_mut()).record(gate.fingerprint, outcome, compute_us);
    }
}

/// Records a run that was keyed and then bypassed, and so is not timed.
pub(super) fn record_bypass(gate: GateData, plan: Plan) {
    if plan.estimate() < EXPENSIVE_ESTIMATE {
        record(gate, Outcome::Fruitless, 0);
    }
}

/// Records what the planner expects of a statement that was not keyed.
#[inline]
pub(super) fn record_estimate(fingerprint: u32, plan: Plan) {
    if plan.estimate() >= EXPENSIVE_ESTIMATE {
        ADMISSION.borrow_mut().end_backoff(fingerprint);
    }
}

/// Whether to store the result of a miss, as far as that is known before it runs. Each but the
/// first has the outcome to record.
#[derive(Clone, Copy)]
pub(super) enum Decision {
    /// A hint or a setting overrules adaptive admission.
    Forced,
    /// It was missed before with nothing written since, or its last entry was hit.
    Store(Outcome),
    StoreIfExpensive(Outcome),
    /// Its recent runs were cheap, so its rows are not even copied.
    Skip(Outcome),
}

impl Decision {
    /// `work` is a hash of the key and of the versions of its tables.
    pub fn new(gate: GateData, work: u64, previous: Previous, has_flight: bool) -> Decision {
        if !is_adaptive(gate) {
            return Decision::Forced;
        }
        let was_wasted = matches!(previous, Previous::Invalid(header) if header.hits == 0);
        let failure = match was_wasted {
            true => Outcome::Wasted,
            false => Outcome::Fruitless,
        };
        let has_been_cheap = || ADMISSION.borrow().has_been_cheap(gate.fingerprint);
        match shared::get().fixed.doorkeeper.earlier_misses(work) {
            1 => Decision::Store(Outcome::Repeated),
            2.. => Decision::Store(failure),
            _ if previous.exists() && !was_wasted => Decision::Store(failure),
            _ if !has_flight && has_been_cheap() => Decision::Skip(failure),
            _ => Decision::StoreIfExpensive(failure),
        }
    }

    /// Records a run that took `run_us`, and says whether to store its result. Planning does not
    /// count: a session's first plans are slow whatever the query.
    pub fn conclude(self, gate: GateData, run_us: u64) -> bool {
        let (Decision::Store(outcome)
        | Decision::StoreIfExpensive(outcome)
        | Decision::Skip(outcome)) = self
        else {
            return true;
        };
        record(gate, outcome, run_us);
        run_us >= EXPENSIVE_US || matches!(self, Decision::Store(_))
    }
}
