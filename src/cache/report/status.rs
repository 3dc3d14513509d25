//! What the cache did with a SELECT: hit, miss or bypass.

use std::cell::{Cell, RefCell};

use crate::pg::executor::PortalId;
use crate::pg::report;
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
pub enum Status {
    Hit(Entry, Source),
    /// Why it missed if it was stored; otherwise why it was not.
    Miss {
        reason: Reason,
        rows: Option<u64>,
        stored: Option<Entry>,
    },
    Bypass(Reason),
}

impl Status {
    pub(in crate::cache) fn unstored(cause: Cause, rows: Option<u64>) -> Status {
        Status::Miss {
            reason: cause.into(),
            rows,
            stored: None,
        }
    }

    #[cold]
    fn report(&self) {
        let said = match self {
            Status::Hit(..) => "hit".into(),
            Status::Miss { reason, .. } => format!("miss ({reason})"),
            Status::Bypass(reason) => format!("bypass ({reason})"),
        };
        report::notice(&format!("query cache: {said}"));
    }

    #[inline]
    fn counter(&self) -> Counter {
        match self {
            Status::Hit(..) => Counter::Hits,
            Status::Miss { .. } => Counter::Misses,
            Status::Bypass(reason) => Counter::Bypasses(reason.cause),
        }
    }
}

/// Names a statement's status, so that it can be completed later.
#[derive(Clone, Copy)]
pub struct Serial(usize, Counter);

/// The statuses of this session's latest two statements, by the parity of their serial numbers.
/// The latest may be the one that asks about the other.
pub struct StatusLog {
    statuses: RefCell<[Option<Status>; 2]>,
    /// Overrides `statuses` for a statement that was not keyed, which should pay for one byte only.
    unkeyed: [Cell<Option<Cause>>; 2],
    latest: Cell<usize>,
    latest_portal: Cell<PortalId>,
}

impl StatusLog {
    pub(in crate::cache) const fn new() -> StatusLog {
        StatusLog {
            statuses: RefCell::new([None, None]),
            unkeyed: [Cell::new(None), Cell::new(None)],
            latest: Cell::new(0),
            latest_portal: Cell::new(PortalId::NONE),
        }
    }

    #[inline]
    pub fn record(&self, status: Status) -> Serial {
        counters::add(status.counter(), 1);
        // A miss is reported once it has run.
        if settings::reports() && !matches!(status, Status::Miss { .. }) {
            status.report();
        }
        let serial = Serial(self.advance(None), status.counter());
        self.statuses.borrow_mut()[serial.0 % 2] = Some(status);
        serial
    }

    /// Records a bypass that was decided before the statement was keyed.
    #[inline(always)]
    pub fn record_unkeyed(&self, cause: Cause) {
        #[cold]
        fn report(cause: Cause) {
            Status::Bypass(cause.into()).report();
        }
        counters::add(Counter::Bypasses(cause), 1);
        self.advance(Some(cause));
        if settings::reports() {
            report(cause);
        }
    }

    #[inline]
    pub fn record_bypass(&self, reason: Reason) {
        if reason.cause == Cause::MalformedHint {
            warn_of_hint(&reason);
        }
        self.record(Status::Bypass(reason));
    }

    #[inline(always)]
    fn advance(&self, unkeyed: Option<Cause>) -> usize {
        let serial = self.latest.get().wrapping_add(1);
        self.unkeyed[serial % 2].set(unkeyed);
        self.latest.set(serial);
        self.latest_portal.set(PortalId::active());
        serial
    }

    /// Replaces what was recorded, unless a later statement has been.
    pub fn revise(&self, serial: Serial, status: Status) {
        if let Status::Bypass(_) = status {
            counters::take_back(serial.1);
            counters::add(status.counter(), 1);
        }
        if settings::reports() {
            status.report();
        }
        if serial.0 == self.latest.get() {
            self.statuses.borrow_mut()[serial.0 % 2] = Some(status);
        }
    }

    /// Strikes the running statement from the log: looking at the cache is not using it.
    pub fn forget_running(&self) {
        let active = PortalId::active();
        if active != PortalId::NONE && self.latest_portal.get() == active {
            self.latest_portal.set(PortalId::NONE);
            (self.latest()).inspect(|status| counters::take_back(status.counter()));
            let serial = self.latest.get();
            self.unkeyed[serial % 2].set(None);
            self.statuses.borrow_mut()[serial % 2] = None;
            self.latest.set(serial.wrapping_sub(1));
        }
    }

    pub fn latest(&self) -> Option<Status> {
        let place = self.latest.get() % 2;
        let unkeyed = self.unkeyed[place].get();
        (unkeyed.map(|cause| Status::Bypass(cause.into())))
            .or_else(|| self.statuses.borrow()[place].clone())
    }
}

#[cold]
fn warn_of_hint(reason: &Reason) {
    let hint = "Valid options are on, off, refresh, ttl=30s, stale=5s and tag=name. The query runs uncached.";
    report::warn(
        pgrx::PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
        reason.to_string(),
        hint,
    );
}
