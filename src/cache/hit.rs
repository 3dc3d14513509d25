//! A statement that is served from an entry.
//!
//! Other statements can run while its portal is open. Before the first of them, the portal gets
//! what it would have without the cache: a started real plan, on the row that the client is on.

use std::cell::Cell;

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_CURSOR_STATE;
use query_cache_core::admission::Yield;
use query_cache_core::versions::{Object, SlotId, Stamp};

use super::attempt::Attempt;
use super::gate;
use super::lookup::Buffers;
use super::outcome::{self, Entry, Outcome, Serial, Source};
use super::reader::Fit;
use crate::disk::Found;
use crate::pg::catalog::Kind;
use crate::pg::executor::{Executor, Run, Start, calls};
use crate::pg::plan::nodes;
use crate::pg::replay::position::Position;
use crate::pg::{Oid, catalog, compat, invalidation, replay, report, session};
use crate::query::{Inputs, Note, Statement, load_libraries};
use crate::reason::Cause;
use crate::result::{Encode, Head, Rows, Words};
use crate::settings;
use crate::shared::counters::{self, Counter};
use crate::shared::{self, tables, versions};
use crate::standby::Side;
use crate::writes::OwnWrites;

/// An entry gets its encoded rows, which double its size, at the hit after this many.
const HITS_BEFORE_ENCODING: u64 = 1;

/// Where a portal's remaining rows come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Rest {
    FromEntry,
    /// The cache has no further part in the statement.
    FromPlan,
}

/// The state of the real plan.
#[derive(Clone, Copy, PartialEq)]
enum Real {
    NotStarted,
    /// It could not be started before other statements ran, and now it is too late.
    Unavailable,
    Started,
    /// It gives the rows in another order than the entry has, so it cannot take over.
    Diverged,
}

pub struct Hit {
    attempt: Attempt,
    rows: Rows,
    /// Kept up only by fetches in parts.
    position: Cell<Position>,
    real: Real,
    was_restarted: bool,
    has_fetched: bool,
    was_interrupted: bool,
    serial: Serial,
    role: Oid,
    looked_up_at: Moment,
    is_printable: bool,
    _calls: Option<calls::Listener>,
}

/// What can change the settings or the catalogs without a statement of this session.
type Moment = (i64, u64, u64);

#[inline]
fn moment() -> Moment {
    (
        session::reload_time(),
        versions::catalog_clock(),
        calls::heard(),
    )
}

impl Hit {
    #[inline]
    pub fn start(
        attempt: Attempt,
        statement: &Statement,
        fit: Fit,
        source: Source,
        now: u64,
        next: Start,
    ) -> Hit {
        let (key, entry) = (&attempt.lookup.key, &attempt.lookup.entry);
        let (header, meta) = (entry.header, entry.header.meta);
        let (executor, stand_in) = (attempt.executor, attempt.stand_in);
        let head = Head::read(&entry.head);
        // Starting checks the table privileges, so count nothing before it.
        let real = match stand_in.real() {
            // It may stay open for long, and what the plan needs may be gone or forbidden by then.
            Some(real) if attempt.portal.is_named() => {
                executor.set_plan(real);
                next.call(executor);
                Real::Started
            }
            real => {
                let type_modifiers = head.type_modifiers.iter().map(|word| word as i32);
                replay::start(executor, stand_in, real.is_none(), type_modifiers, next);
                lock_indexes(statement, &head);
                for &function in &statement.guarded_functions {
                    session::announce_call(function);
                    load_libraries(function);
                }
                Real::NotStarted
            }
        };
        head.called.iter().for_each(load_libraries);

        shared::get()
            .store
            .touch(key.hash, header.id, if fit == Fit::Exact { now } else { 0 });
        counters::add(Counter::SavedMicroseconds, meta.compute_us);
        tables::count_hit(head.named.iter(), meta.compute_us);
        gate::book(attempt.label, Yield::Hit, meta.compute_us);
        let served = Entry {
            id: header.id,
            rows: meta.rows,
            bytes: header.bytes,
            age_us: now.saturating_sub(meta.stored_at),
        };
        let is_from_disk = attempt.lookup.on_disk.is_some();
        counters::add(Counter::DiskHits, is_from_disk.into());
        let source = if is_from_disk && source == Source::Memory {
            Source::Disk
        } else {
            source
        };
        let serial = outcome::record(Outcome::Hit(served, source));
        let is_printable = !statement.inputs.contains(Inputs::UNPRINTABLE);
        let calls =
            (real == Real::NotStarted && attempt.portal.is_bound()).then(calls::Listener::start);
        Hit {
            attempt,
            rows: Rows::default(),
            position: Cell::default(),
            real,
            was_restarted: false,
            has_fetched: false,
            was_interrupted: false,
            serial,
            role: session::role(),
            looked_up_at: moment(),
            is_printable,
            _calls: calls,
        }
    }

    #[inline]
    fn is_undisturbed(&self) -> bool {
        !self.was_interrupted && moment() == self.looked_up_at
    }

    /// Says where the rows of the fetch that is beginning come from.
    #[inline]
    pub fn before_fetch(&mut self, next: Run) -> Rest {
        // A named portal does not listen for calls, as it may stay open for long.
        let is_same = || self.real == Real::NotStarted || self.attempt.key_still_holds();
        if self.has_fetched || (self.is_undisturbed() && is_same() && !self.is_damaged()) {
            Rest::FromEntry
        } else {
            self.reconsider(next)
        }
    }

    #[inline]
    fn is_damaged(&self) -> bool {
        (self.attempt.lookup.on_disk.as_ref()).is_some_and(Found::is_damaged)
    }

    #[cold]
    fn reconsider(&mut self, next: Run) -> Rest {
        let is_damaged = self.is_damaged();
        // Only a plan that was started before another session's change takes it as PostgreSQL's would.
        let is_same = !is_damaged
            && self.attempt.key_still_holds()
            && (self.real != Real::Started || self.changed_definitions().next().is_none())
            && (!self.was_interrupted
                || OwnWrites::now().is_ok_and(|own| !own.has_catalog_changes()));
        // A function that fetches can change a setting between two fetches, and no hook sees that.
        let may_change = self.was_interrupted
            && self.is_partial(next)
            && !nodes::computes_all_at_once(self.attempt.executor.plan());
        if is_same && !may_change {
            return Rest::FromEntry;
        }
        if self.can_start_real() {
            self.start_real();
        }
        if self.real != Real::Started {
            return Rest::FromEntry;
        }
        let cause = match is_damaged {
            true => Cause::Invalidated,
            false => Cause::Reconfigured,
        };
        outcome::revise(self.serial, Outcome::Bypass(cause.into()));
        Rest::FromPlan
    }

    #[inline]
    fn is_partial(&self, next: Run) -> bool {
        (1..=self.attempt.lookup.entry.header.meta.rows).contains(&next.count)
    }

    pub fn run(&mut self, next: Run) {
        let position = self.is_partial(next).then_some(&self.position);
        let encode = match self.attempt.lookup.entry.header.hits {
            _ if !self.is_printable || !self.is_undisturbed() || position.is_some() => {
                Encode::Never
            }
            // Not at every hit: the entry may have no room for them.
            hits if hits < HITS_BEFORE_ENCODING || !hits.is_power_of_two() => Encode::Reuse,
            // Other sessions will get them, so trust nothing about the settings.
            _ if self.attempt.key_still_holds() => Encode::Make(settings::max_entry_bytes()),
            _ => Encode::Never,
        };
        let Buffers {
            key,
            entry,
            on_disk,
        } = &mut *self.attempt.lookup;
        let total = entry.header.meta.rows;
        let mut encoded = None;
        replay::run(self.attempt.executor, next, &mut |client| {
            let client = client.keeping(position);
            if let Some(Found::Streamed(stream)) = on_disk {
                return stream.send(next.count, client);
            }
            let sent;
            (sent, encoded) = self
                .rows
                .send(&entry.body, total, next.count, encode, client);
            sent
        });
        if let Some(encoded) = encoded {
            let extended =
                shared::get()
                    .store
                    .extend(key.hash, entry, &encoded, versions::is_current);
            counters::add(Counter::Evictions, extended.evicted);
            counters::add(Counter::Invalidations, extended.reclaimed);
        }
        self.has_fetched |= next.is_forward();
    }

    /// Notes that something else is about to run. True if [`Hit::prepare_for`] has work to do.
    pub fn interrupt(&mut self) -> bool {
        self.was_interrupted = true;
        self.attempt.portal.is_ready() && (self.real == Real::NotStarted || self.is_on_a_row())
    }

    fn is_on_a_row(&self) -> bool {
        self.has_fetched && !self.attempt.portal.is_at_end()
    }

    /// Brings the real plan to where the client is, while nothing has changed yet. `by` is the
    /// executor that is about to run.
    pub fn prepare_for(&mut self, by: Option<Executor>) -> Rest {
        let (executor, portal) = (self.attempt.executor, self.attempt.portal);
        let asks_for_row = by.is_some_and(|by| nodes::is_current_of(by, portal.name()));
        // Only a utility command can notice a portal that has sent all of its rows. And the planner
        // may be running a function that has settings of its own, before the statement itself runs.
        let can_wait = by.is_some()
            && !asks_for_row
            && (portal.is_at_end() || !self.attempt.key_still_holds());
        if !portal.is_ready() || can_wait {
            return Rest::FromEntry;
        }
        if self.can_start_real() {
            portal.enter(executor, || self.start_real());
        } else if self.real == Real::NotStarted {
            self.real = Real::Unavailable;
        }
        if self.real == Real::Unavailable
            || !self.is_on_a_row()
            || nodes::computes_all_at_once(executor.plan())
        {
            return Rest::FromEntry;
        }
        // The query's functions must not run with the rights of a SECURITY DEFINER function.
        let (may_run, position) = (session::role() == self.role, self.position.get());
        if may_run && self.real == Real::Started && self.has_same_meaning() {
            if portal.enter(executor, || position.catch_up(executor)) {
                return Rest::FromPlan;
            }
            self.real = Real::Diverged;
        }
        if asks_for_row && !(may_run && portal.enter(executor, || position.find_row(executor))) {
            report::fail(
                ERRCODE_INVALID_CURSOR_STATE,
                format!(
                    "cursor \"{}\" is on a cached row that does not identify one row of the table",
                    catalog::to_utf8(portal.name())
                ),
                "Select FOR UPDATE, or include a unique key in the result.",
            );
        }
        Rest::FromEntry
    }

    fn changed_definitions(&self) -> impl Iterator<Item = SlotId> {
        (self.attempt.lookup.entry.stamps.iter())
            .filter(|&&stamp| Stamp(stamp).slot().is_catalog() && !versions::is_current(stamp))
            .map(|&stamp| Stamp(stamp).slot())
    }

    /// Whether the query still means what it did at the lookup. The lock on a table allows only
    /// changes that leave its meaning alone, such as ANALYZE, unless it gains or loses a child.
    fn has_same_meaning(&self) -> bool {
        let side = Side::now();
        let is_of_lone_table = |slot| {
            self.attempt.stand_in.plan.relations().any(|(_, oid, _)| {
                side.slot_of(Object::Definition(oid)) == slot
                    && catalog::relation(oid).is_some_and(|it| !it.has_children)
            })
        };
        // As the planner would on its first lock.
        invalidation::catch_up();
        self.changed_definitions().all(is_of_lone_table)
    }

    /// Whether the real plan can be made and started as it would have been at the lookup.
    fn can_start_real(&self) -> bool {
        if self.real != Real::NotStarted || !self.has_same_meaning() {
            return false;
        }
        let stand_in = self.attempt.stand_in;
        let Ok(statement) = Note(stand_in.note()).statement() else {
            return false;
        };
        let may_call = |&function: &Oid| {
            catalog::exists(function) && compat::may_execute_as(self.role, function)
        };
        // The planner checks the privileges on views itself, and resolves the names in a body.
        let may_plan = || {
            let is_view =
                |(_, oid, _)| catalog::relation(oid).is_some_and(|it| it.kind == Kind::View);
            (!statement.inputs.contains(Inputs::BODY) || self.attempt.key_still_holds())
                && (!stand_in.plan.relations().any(is_view)
                    || session::as_role(self.role, || stand_in.plan.is_readable()))
        };
        (stand_in.real().is_some() || may_plan())
            && statement.guarded_functions.iter().all(may_call)
    }

    fn start_real(&mut self) {
        let executor = self.attempt.executor;
        session::as_role(self.role, || {
            let real = executor.real_plan(self.attempt.stand_in);
            replay::restart(executor, self.attempt.portal, real);
        });
        (self.real, self.was_restarted) = (Real::Started, true);
    }

    /// Whether the executor's memory has been replaced since the last call.
    #[inline]
    pub fn take_restart(&mut self) -> bool {
        std::mem::take(&mut self.was_restarted)
    }
}

/// The plan cache locks the tables of a saved plan, and leaves its indexes to the executor, which
/// skips those of pruned partitions.
#[inline]
fn lock_indexes(statement: &Statement, head: &Head) {
    if statement.index_scans.is_empty() {
        return;
    }
    let children: Vec<Oid> = head.children.iter().collect();
    let mut words = Words(statement.index_scans).iter();
    while let (Some(child), Some(index)) = (words.next(), words.next()) {
        if child == 0 || children.binary_search(&child).is_ok() {
            catalog::lock_for_reading(index);
        }
    }
}
