//! Starts a hit, and sends its rows.

use std::cell::Cell;

use query_cache_core::admission::Outcome;
use query_cache_core::versions::{SlotId, Stamp};

use crate::cache::admission;
use crate::cache::execution::Execution;
use crate::cache::lookup::{Buffers, Contents, Valid};
use crate::cache::reader::Freshness;
use crate::cache::report::status::{Entry, Source, Status};
use crate::pg::executor::{Executor, Run, Start};
use crate::pg::patches::object_access;
use crate::pg::position::Position;
use crate::pg::{Oid, cached_scan, catalog, session, transaction};
use crate::query::{Inputs, Statement, UNKNOWN_SCANS, load_libraries};
use crate::result::{Encode, Head, Packed, Rows};
use crate::shared::counters::{self, Counter};
use crate::shared::{self, tables, versions};
use crate::{disk, settings};

/// An entry gets its encoded rows, which double its size, at the hit after this many.
const HITS_BEFORE_ENCODING: u64 = 1;

/// The state of the real plan. `portal.rs` moves it from `NotStarted` to one of the next two, and
/// from `Started` to `Diverged`. A named portal, or a statement that had to wait, begins at `Started`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Real {
    NotStarted,
    /// It could not be started before other statements ran, and now it is too late.
    Unavailable,
    Started,
    /// It gives the rows in another order than the entry has, so it cannot take over.
    Diverged,
}

pub struct Hit {
    pub(super) execution: Execution,
    pub(super) buffers: Buffers,
    rows: Rows,
    /// Kept up only by fetches in parts.
    pub(super) position: Cell<Position>,
    /// The depth of subtransactions at the last such fetch.
    pub(super) fetched_at_level: i32,
    pub(super) real: Real,
    pub(super) real_position: Position,
    pub(super) is_stale: bool,
    pub(super) must_stay_on_entry: bool,
    pub(super) has_new_memory: bool,
    pub(super) has_fetched: bool,
    pub(super) saw_other_statement: bool,
    pub(super) role: Oid,
    /// The running statement for whose `WHERE CURRENT OF` the real plan was put on the client's row.
    /// If it fails, its executor may outlive its subtransaction.
    pub(super) positioned_for: Option<(Executor, transaction::Subtransaction)>,
    looked_up_at: Moment,
    is_printable: bool,
    _calls: Option<object_access::Listener>,
}

/// What can change the settings or the catalogs without a statement of this session.
type Moment = (i64, u64, u64);
const NEVER: Moment = (0, u64::MAX, 0);

#[inline]
fn moment() -> Moment {
    (
        session::reload_time(),
        versions::catalog_epoch(),
        object_access::heard(),
    )
}

impl Hit {
    #[inline]
    pub fn start(
        execution: &Execution,
        statement: &Statement,
        valid: Valid,
        next: Start,
    ) -> (Hit, Status) {
        let Valid {
            buffers,
            freshness,
            at,
            was_awaited,
        } = valid;
        let Execution {
            executor,
            portal,
            wrapper,
            gate,
        } = *execution;
        let (header, meta) = (&buffers.entry.header, &buffers.entry.header.meta);
        let head = Head::read(&buffers.entry.head);
        // Starting checks the table privileges, so count nothing before it.
        let real = match wrapper.real() {
            _ if was_awaited => Real::Started,
            // A named portal may stay open for long, and what the plan needs may be gone or
            // forbidden by then. Or only the plan knows which locks to take, and when to wait.
            Some(real) if portal.is_named() || !try_lock_indexes(statement, &head) => {
                executor.set_plan(real);
                next.call(executor);
                Real::Started
            }
            real => {
                let type_modifiers = head.type_modifiers.iter().map(|word| word as i32);
                cached_scan::start(executor, wrapper, real.is_none(), type_modifiers, next);
                for &function in &statement.guarded_functions {
                    session::announce_call(function);
                    load_libraries(function);
                }
                Real::NotStarted
            }
        };
        head.called.iter().for_each(load_libraries);

        let exact_at = if freshness == Freshness::Exact { at } else { 0 };
        (shared::get().store).touch(buffers.key.hash, header.id, exact_at);
        counters::add(Counter::SavedMicroseconds, meta.compute_us);
        counters::add(Counter::DiskHits, buffers.on_disk.is_some().into());
        tables::count_hit(head.named.iter(), meta.compute_us);
        admission::record(gate, Outcome::Hit, meta.compute_us);
        let served = Entry {
            id: header.id,
            rows: meta.rows,
            bytes: header.bytes,
            age_us: at.saturating_sub(meta.stored_at),
        };
        let source = match buffers.on_disk {
            _ if was_awaited => Source::Shared,
            Some(_) => Source::Disk,
            None => Source::Memory,
        };
        let mut hit = Hit {
            execution: *execution,
            buffers,
            rows: Rows::default(),
            position: Cell::default(),
            fetched_at_level: 0,
            real,
            real_position: Position::default(),
            must_stay_on_entry: false,
            is_stale: freshness == Freshness::Stale,
            has_new_memory: false,
            has_fetched: false,
            saw_other_statement: false,
            role: session::role(),
            positioned_for: None,
            looked_up_at: moment(),
            is_printable: !statement.inputs.contains(Inputs::UNPRINTABLE),
            _calls: portal.is_bound().then(object_access::Listener::start),
        };
        // Starting the plan may have waited for a session that changed a definition.
        if real == Real::Started && hit.changed_definitions().next().is_some() {
            hit.looked_up_at = NEVER;
        }
        (hit, Status::Hit(served, source))
    }

    /// Sends the rows of one fetch.
    pub fn run(&mut self, next: Run) {
        let position = self.is_partial(next).then_some(&self.position);
        if position.is_some() {
            self.fetched_at_level = transaction::level();
        }
        let encode = match self.buffers.entry.header.hits {
            _ if !self.is_printable || !self.is_undisturbed() || position.is_some() => {
                Encode::Never
            }
            // Not at every hit: the entry may have no room for them.
            hits if hits < HITS_BEFORE_ENCODING || !hits.is_power_of_two() => Encode::Reuse,
            // Other sessions will get them, so trust nothing about the settings.
            _ if self.key_still_holds() => Encode::Make(settings::max_entry_bytes()),
            _ => Encode::Never,
        };
        let Contents {
            key,
            entry,
            on_disk,
        } = &mut *self.buffers;
        let total = entry.header.meta.rows;
        let mut encoded = None;
        cached_scan::run(self.execution.executor, next, |client| {
            let client = client.keeping(position);
            if let Some(disk::Found::Streamed(stream)) = on_disk {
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

    #[inline]
    pub(super) fn is_undisturbed(&self) -> bool {
        !self.saw_other_statement && moment() == self.looked_up_at
    }

    #[inline]
    pub(super) fn is_partial(&self, next: Run) -> bool {
        (1..=self.buffers.entry.header.meta.rows).contains(&next.count)
    }

    pub(super) fn changed_definitions(&self) -> impl Iterator<Item = SlotId> {
        (self.buffers.entry.stamps.iter())
            .filter(|&&stamp| Stamp(stamp).slot().is_catalog() && !versions::is_current(stamp))
            .map(|&stamp| Stamp(stamp).slot())
    }

    /// Whether the settings and the role still give the key that was looked up.
    pub(super) fn key_still_holds(&self) -> bool {
        self.execution.has_key(&self.buffers.key)
    }
}

/// The plan cache locks the tables of a saved plan, and leaves its indexes to the executor. False if
/// that has to take them after all: an entry that did not read a child may be from another plan, so
/// it does not show whether this one would prune it.
#[inline]
fn try_lock_indexes(statement: &Statement, head: &Head) -> bool {
    if statement.index_scans.is_empty() {
        return true;
    }
    let (scans, children) = (Packed(statement.index_scans).pairs(), head.children);
    statement.index_scans != UNKNOWN_SCANS
        && scans
            .clone()
            .all(|[child, _]| child == 0 || children.contains(child))
        && catalog::try_lock_all(scans.map(|[_, index]| index), || true)
}
