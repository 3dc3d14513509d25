//! What the cache did with this session's latest SELECT.

use std::cell::{Cell, RefCell};

use crate::pg::executor::PortalId;
use crate::pg::{Local, report};
use crate::reason::{Cause, Reason};
use crate::settings;
use crate::shared::counters::{self, Counter};

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Memory,
    Disk,
    /// Another session computed it while this one waited.
    Shared,
}

/// The entry that a query was served from, or made.
#[derive(Clone, Copy)]
pub struct Entry {
    pub id: u64,
    pub rows: u64,
    pub bytes: u64,
    pub age_us: u64,
}

#[derive(Clone)]
pub enum Outcome {
    Hit(Entry, Source),
    /// Why it missed if it was stored; otherwise why it was not.
    Miss {
        reason: Reason,
        rows: Option<u64>,
        stored: Option<Entry>,
    },
    Bypass(Reason),
}

impl Outcome {
    #[cold]
    fn report(&self) {
        let said = match self {
            Outcome::Hit(..) => "hit".into(),
            Outcome::Miss { reason, .. } => format!("miss ({reason})"),
            Outcome::Bypass(reason) => format!("bypass ({reason})"),
        };
        report::notice(&format!("query cache: {said}"));
    }

    #[inline]
    fn counter(&self) -> Counter {
        match self {
            Outcome::Hit(..) => Counter::Hits,
            Outcome::Miss { .. } => Counter::Misses,
            Outcome::Bypass(reason) => Counter::Bypasses(reason.cause),
        }
    }
}

/// Names a statement's outcome, so that it can be completed later.
#[derive(Clone, Copy)]
pub struct Serial(usize, Counter);

/// The latest two, by the parity of their serial numbers.
static RECENT: Local<RefCell<[Option<Outcome>; 2]>> = Local::new(RefCell::new([None, None]));
/// Overrides `RECENT` for a statement that was left alone, which should pay for one byte only.
static LEFT_ALONE: Local<[Cell<Option<Cause>>; 2]> = Local::new([Cell::new(None), Cell::new(None)]);
static LATEST: Local<Cell<usize>> = Local::new(Cell::new(0));
static LATEST_PORTAL: Local<Cell<PortalId>> = Local::new(Cell::new(PortalId::NONE));

#[inline]
pub fn record(outcome: Outcome) -> Serial {
    counters::add(outcome.counter(), 1);
    // A miss is reported once it has run.
    if settings::reports() && !matches!(outcome, Outcome::Miss { .. }) {
        outcome.report();
    }
    let serial = Serial(advance(None), outcome.counter());
    RECENT.borrow_mut()[serial.0 % 2] = Some(outcome);
    serial
}

#[inline(always)]
fn advance(left_alone: Option<Cause>) -> usize {
    let serial = LATEST.get().wrapping_add(1);
    LEFT_ALONE[serial % 2].set(left_alone);
    LATEST.set(serial);
    LATEST_PORTAL.set(PortalId::active());
    serial
}

/// Records a bypass that the gate decided on.
#[inline(always)]
pub fn leave_alone(cause: Cause) {
    counters::add(Counter::Bypasses(cause), 1);
    advance(Some(cause));
    if settings::reports() {
        report_cause(cause);
    }
}

#[cold]
fn report_cause(cause: Cause) {
    Outcome::Bypass(cause.into()).report();
}

#[inline]
pub fn bypass(reason: Reason) {
    if reason.cause == Cause::MalformedHint {
        warn_of_hint(&reason);
    }
    record(Outcome::Bypass(reason));
}

#[cold]
fn warn_of_hint(reason: &Reason) {
    let hint =
        "The words are on, off, refresh, ttl=30s, stale=5s and tag=name. The query runs uncached.";
    report::warn(
        pgrx::PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
        reason.to_string(),
        hint,
    );
}

/// Replaces what was recorded, unless a later statement has been.
pub fn revise(serial: Serial, outcome: Outcome) {
    if let Outcome::Bypass(_) = outcome {
        counters::take_back(serial.1);
        counters::add(outcome.counter(), 1);
    }
    if settings::reports() {
        outcome.report();
    }
    if serial.0 == LATEST.get() {
        RECENT.borrow_mut()[serial.0 % 2] = Some(outcome);
    }
}

/// Strikes the running statement from the record: looking at the cache is not using it.
pub fn forget_running() {
    let active = PortalId::active();
    if active != PortalId::NONE && LATEST_PORTAL.get() == active {
        LATEST_PORTAL.set(PortalId::NONE);
        latest().inspect(|outcome| counters::take_back(outcome.counter()));
        LEFT_ALONE[LATEST.get() % 2].set(None);
        RECENT.borrow_mut()[LATEST.get() % 2] = None;
        LATEST.set(LATEST.get().wrapping_sub(1));
    }
}

pub fn latest() -> Option<Outcome> {
    let place = LATEST.get() % 2;
    let left_alone = LEFT_ALONE[place]
        .get()
        .map(|cause| Outcome::Bypass(cause.into()));
    left_alone.or_else(|| RECENT.borrow()[place].clone())
}
