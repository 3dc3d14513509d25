//! The one owner of what passes from hook to hook.
//!
//! What the planner hook decides travels in the plan, because the plan cache may keep that for any
//! length of time. Everything else is here, and nobody has to reset it:
//!
//! - A [`Lent`] field points to a value on the stack of the command that it belongs to. One guard
//!   puts back the outer command's value, whether the inner one returns or fails.
//! - A hit or a miss belongs to its executor, and goes when PostgreSQL frees the executor's memory.

use std::cell::RefCell;
use std::ffi::c_char;

use query_cache_core::hint::{Hints, Malformed};

use super::hit::Hit;
use super::miss::Miss;
use super::report::advisor::TimedBypass;
use super::report::status::{Serial, StatusLog};
use crate::pg::executor::Executor;
use crate::pg::explain::ExplainedParams;
use crate::pg::plan::StatementText;
use crate::pg::plan::locks::PlannerLocks;
use crate::pg::{Lent, Local};
use crate::query::bodies::Observed;

pub struct Context {
    /// The innermost `EXECUTE`, if it is a command of the client's.
    pub execute: Lent<Execute>,
    /// The innermost `EXPLAIN`, if it is of an `EXECUTE`.
    pub explain: Lent<ExplainedParams>,
    /// Of the client's statement that is being planned.
    pub planner_locks: Lent<PlannerLocks>,
    /// The innermost watch.
    pub(super) watch: Lent<Watch>,
    /// The started executors that the cache has a part in: several, if portals are open at once.
    running: RefCell<Vec<(Executor, Running)>>,
    /// What became of the latest statements.
    pub statuses: StatusLog,
}

pub static CONTEXT: Local<Context> = Local::new(Context {
    execute: Lent::new(),
    explain: Lent::new(),
    planner_locks: Lent::new(),
    watch: Lent::new(),
    running: RefCell::new(Vec::new()),
    statuses: StatusLog::new(),
});

/// An `EXECUTE` of the client's, whose hints replace those of the prepared statement.
pub struct Execute {
    /// The text of the prepared statement, by whose address the planner hook knows it.
    prepared: *const c_char,
    hints: Option<Result<Hints, Malformed>>,
}

impl Execute {
    #[inline]
    pub fn new(command: StatementText<'_>, prepared: *const c_char) -> Execute {
        Execute {
            prepared,
            hints: Execute::hints_of(command),
        }
    }

    /// The hints of an `EXECUTE` command, if it has any.
    #[inline]
    pub fn hints_of(command: StatementText<'_>) -> Option<Result<Hints, Malformed>> {
        Some(command.scan().hints).filter(|hints| !matches!(hints, Ok(Hints { mode: None, .. })))
    }
}

pub(super) struct Watch {
    /// How many watches it is inside.
    pub depth: u32,
    /// Empty until there is something to note, as there is not for most queries.
    pub observed: RefCell<Option<Box<Observed>>>,
}

pub(super) enum Running {
    Hit(Hit, Serial),
    Miss(Box<Miss>, Serial),
    /// A bypass whose time `advice()` wants to know.
    TimedBypass(TimedBypass),
}

impl Context {
    /// Whether `text` is that of the statement that the client's `EXECUTE` names.
    #[inline]
    pub fn is_executed(&self, text: *const c_char) -> bool {
        self.execute.with(|execute| execute.prepared == text) == Some(true)
    }

    #[inline]
    pub(super) fn has_execute_hints(&self) -> bool {
        self.execute.with(|execute| execute.hints.is_some()) == Some(true)
    }

    #[inline]
    pub(super) fn execute_hints(&self) -> Option<Result<Hints, Malformed>> {
        self.execute.with(|execute| execute.hints.clone())?
    }

    #[inline]
    pub fn is_watching(&self) -> bool {
        self.watch.is_some()
    }

    #[inline]
    pub fn is_any_running(&self) -> bool {
        !self.running.borrow().is_empty()
    }

    /// Keeps `running` until the executor's present memory goes.
    #[inline]
    pub(super) fn keep(&self, executor: Executor, running: Running) {
        executor.on_end(|executor| drop(CONTEXT.take(executor)));
        self.put_back(executor, running);
    }

    /// Takes it out for as long as PostgreSQL's code runs, which may start and end other executors.
    /// An error meanwhile drops it.
    pub(super) fn take(&self, executor: Executor) -> Option<Running> {
        let mut running = self.running.borrow_mut();
        let place = running.iter().rposition(|(other, _)| *other == executor)?;
        Some(running.swap_remove(place).1)
    }

    #[inline]
    pub(super) fn put_back(&self, executor: Executor, running: Running) {
        self.running.borrow_mut().push((executor, running));
    }

    /// `see` must not call PostgreSQL.
    pub(super) fn for_each_running(&self, mut see: impl FnMut(Executor, &mut Running)) {
        for (executor, running) in self.running.borrow_mut().iter_mut() {
            see(*executor, running);
        }
    }
}
