//! Keeps a hit's portal right while other statements run.
//!
//! Before the first of them, the portal gets what it would have without the cache: a started real
//! plan, on the row that the client is on.

use pgrx::PgSqlErrorCode::ERRCODE_INVALID_CURSOR_STATE;
use query_cache_core::versions::Object;

use super::cached::{Hit, Real};
use crate::disk;
use crate::pg::cached_scan::takeover;
use crate::pg::catalog::Kind;
use crate::pg::executor::{Executor, Run};
use crate::pg::plan::nodes;
use crate::pg::wait::timeouts::outside_timeouts;
use crate::pg::{Oid, catalog, compat, invalidation, report, session, transaction};
use crate::query::Inputs;
use crate::reason::Cause;
use crate::standby::RecoveryState;
use crate::writes::OwnWrites;

/// Where a portal's remaining rows come from.
#[derive(Clone, Copy, PartialEq)]
pub enum RowsFrom {
    Entry,
    /// The cache has no further part in the statement.
    Plan,
}

impl Hit {
    /// For the fetch that is beginning. If its rows cannot come from the entry after all, starts the
    /// real plan and returns why.
    #[inline]
    pub fn switch_to_plan_if_changed(&mut self, next: Run) -> Option<Cause> {
        if self.has_fetched {
            self.require_row_unwanted();
            None
        } else if self.real == Real::Started && self.could_lose_its_row(next) {
            Some(Cause::Cursor)
        } else if self.is_undisturbed() && !self.is_damaged() {
            None
        } else {
            self.reconsider(next)
        }
    }

    /// A fetch from the entry does not move the real plan, so that statement would take the row before.
    fn require_row_unwanted(&self) {
        if self
            .positioned_for
            .is_some_and(|(_, within)| within.is_open())
        {
            let name = catalog::to_utf8(self.execution.portal.name());
            report::fail(
                ERRCODE_INVALID_CURSOR_STATE,
                format!(
                    "cursor \"{name}\" is on a cached row, and cannot move during a statement that uses it in WHERE CURRENT OF"
                ),
                "Select FOR UPDATE, or fetch in a statement of its own.",
            );
        }
    }

    /// Whether `by` has just asked for its row. [`Hit::note_end`] must then hear of its end.
    pub fn is_positioned_for(&self, by: Executor) -> bool {
        self.positioned_for.is_some_and(|(own, _)| own == by)
    }

    pub fn note_end(&mut self, ended: Executor) {
        self.positioned_for.take_if(|(by, _)| *by == ended);
    }

    /// Once another session has changed a function or a type, the plan could not be brought to the
    /// row that this fetch stops on, which `WHERE CURRENT OF` may ask for.
    fn could_lose_its_row(&self, next: Run) -> bool {
        self.is_partial(next)
            && self.execution.portal.is_named()
            && nodes::has_current_row(self.execution.executor.plan())
            && self.uses_code()
    }

    fn uses_code(&self) -> bool {
        (self.execution.statement()).is_ok_and(|it| it.inputs.contains(Inputs::CODE))
    }

    #[inline]
    fn is_damaged(&self) -> bool {
        (self.buffers.on_disk.as_ref()).is_some_and(disk::Found::is_damaged)
    }

    #[cold]
    fn reconsider(&mut self, next: Run) -> Option<Cause> {
        let is_damaged = self.is_damaged();
        // Only a plan that was started before another session's change takes it as PostgreSQL's would.
        let is_same = !is_damaged
            && self.key_still_holds()
            && (self.real != Real::Started || self.changed_definitions().next().is_none())
            && (!self.saw_other_statement
                || OwnWrites::now().is_ok_and(|own| !own.has_catalog_changes()));
        // A function that fetches can change a setting between two fetches, and no hook sees that.
        let may_change = (self.saw_other_statement || session::role() != self.role)
            && self.is_partial(next)
            && !nodes::computes_all_at_once(self.execution.executor.plan());
        if is_same && !may_change {
            return None;
        }
        if self.can_start_real() {
            self.start_real();
        }
        if self.real != Real::Started {
            return None;
        }
        Some(match is_damaged {
            true => Cause::Invalidated,
            false => Cause::Reconfigured,
        })
    }

    /// Notes that another statement is about to run.
    pub fn note_other_statement(&mut self) {
        self.saw_other_statement = true;
    }

    /// For a utility command that runs although the real plan still lags. It may change any
    /// definition, so the query can no longer be planned, or its rows be computed again.
    pub fn stay_on_entry(&mut self) {
        self.must_stay_on_entry = true;
    }

    /// Whether its portal can be fetched from.
    pub fn is_open(&self) -> bool {
        self.execution.portal.is_ready()
    }

    /// Whether [`Hit::bring_up_real_plan`] may have work to do.
    pub fn real_plan_may_lag(&self) -> bool {
        self.execution.portal.is_ready() && (self.real == Real::NotStarted || self.is_on_a_row())
    }

    fn is_on_a_row(&self) -> bool {
        self.has_fetched && !self.execution.portal.is_at_end()
    }

    /// Brings the real plan to where the client is, while nothing has changed yet. `by` is the
    /// executor that is about to run, if there is one.
    pub fn bring_up_real_plan(&mut self, by: Option<Executor>) -> RowsFrom {
        let (executor, portal) = (self.execution.executor, self.execution.portal);
        let asks_for_row = by.is_some_and(|by| nodes::is_current_of(by, portal.name()));
        // This may be the inside of a function that has settings of its own, or of a parallel plan.
        let is_bad_moment = || transaction::is_parallel() || !self.key_still_holds();
        if !portal.is_ready() || (!asks_for_row && is_bad_moment()) {
            return RowsFrom::Entry;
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
            return RowsFrom::Entry;
        }
        let asker = by
            .filter(|_| asks_for_row)
            .map(|by| (by, transaction::Subtransaction::current()));
        self.positioned_for = self
            .positioned_for
            .filter(|(_, within)| within.is_open())
            .or(asker);
        // The query's functions must not run with the rights of a SECURITY DEFINER function.
        let may_run = session::role() == self.role && self.computes_the_same();
        let position = self.position.get();
        // They lose their state when an exception block ends, and newer rows may make them fail.
        let may_take_over = transaction::level() <= self.fetched_at_level
            && !self.is_stale
            && self.definitions_mean_the_same()
            && (executor.plan().relations()).all(|(_, oid, _)| catalog::is_toast_free(oid));
        if may_run && self.real == Real::Started && (may_take_over || asks_for_row) {
            let is_on_the_row = portal.enter(executor, || {
                self.real_position.advance_to(position, executor)
            });
            match (is_on_the_row, may_take_over) {
                (true, true) => return RowsFrom::Plan,
                (true, false) => return RowsFrom::Entry,
                (false, _) => self.real = Real::Diverged,
            }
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
        RowsFrom::Entry
    }

    /// Whether the started plan would give the same values for the same rows as at the lookup. If
    /// not, a match with a row that was sent could be another row.
    fn computes_the_same(&self) -> bool {
        self.key_still_holds() && (!self.uses_code() || self.definitions_mean_the_same())
    }

    /// Whether the query still means what it did at the lookup. The lock on a table allows only
    /// changes that leave its meaning alone, such as ANALYZE, unless it gains or loses a child.
    fn definitions_mean_the_same(&self) -> bool {
        let recovery = RecoveryState::now();
        let is_of_lone_table = |slot| {
            self.execution.wrapper.plan.relations().any(|(_, oid, _)| {
                recovery.slot_of(Object::Definition(oid)) == slot
                    && catalog::relation(oid).is_some_and(|it| !it.has_children)
            })
        };
        // As the planner would on its first lock.
        invalidation::catch_up();
        !self.must_stay_on_entry && self.changed_definitions().all(is_of_lone_table)
    }

    /// Whether the real plan can be made and started as it would have been at the lookup.
    fn can_start_real(&self) -> bool {
        if self.real != Real::NotStarted || !self.definitions_mean_the_same() {
            return false;
        }
        let wrapper = self.execution.wrapper;
        let Ok(statement) = self.execution.statement() else {
            return false;
        };
        let may_call = |&function: &Oid| {
            catalog::exists(function) && compat::may_execute_as(self.role, function)
        };
        // The planner checks the privileges on views itself. It also trusts a new unique index or a
        // newly validated constraint, which need not hold for the rows of this snapshot.
        let may_plan = || {
            let is_view =
                |(_, oid, _)| catalog::relation(oid).is_some_and(|it| it.kind == Kind::View);
            let snapshot = self.execution.executor.snapshot();
            let has_news = |(_, oid, _)| catalog::has_newer_planner_facts(oid, &snapshot);
            (self.changed_definitions().next().is_none() || !wrapper.plan.relations().any(has_news))
                && (!wrapper.plan.relations().any(is_view)
                    || session::as_role(self.role, || wrapper.plan.is_readable()))
        };
        // Estimates and pruning evaluate what reads the session, and resolve the names in a body.
        let reads_session = statement.inputs.intersects(Inputs::BODY | Inputs::SESSION);
        (!reads_session || self.key_still_holds())
            && (wrapper.real().is_some() || may_plan())
            && statement.guarded_functions.iter().all(may_call)
    }

    fn start_real(&mut self) {
        // This is the work of a Bind that is over, and not of the statement that is running.
        let executor = self.execution.executor;
        let start = || {
            let real = executor.real_plan(self.execution.wrapper);
            takeover::restart(executor, self.execution.portal, real);
        };
        outside_timeouts(|| session::as_role(self.role, start));
        (self.real, self.has_new_memory) = (Real::Started, true);
    }

    /// Whether the executor's memory has been replaced since the last call.
    #[inline]
    pub fn take_new_memory(&mut self) -> bool {
        std::mem::take(&mut self.has_new_memory)
    }
}
