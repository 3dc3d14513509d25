//! Notices what a query does on the side while it is planned or run: a hit would not do it again.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use crate::pg::executor::Executor;
use crate::pg::notices::Listener;
use crate::pg::wait::Process;
use crate::pg::{Local, Oid};
use crate::reason::{Cause, Reason};
use crate::shared;

#[derive(Clone, Copy, PartialEq)]
enum Seen {
    NotWatching,
    Nothing,
    Table(Oid),
    Utility,
}

static SEEN: Local<Cell<Seen>> = Local::new(Cell::new(Seen::NotWatching));

/// Watches until it is dropped.
pub struct Watch {
    listener: Listener,
    outer: Seen,
}

impl Watch {
    pub fn start() -> Watch {
        if !is_watching() {
            shared::get().read_by_worker(Process::me()).store(0, SeqCst);
        }
        Watch {
            listener: Listener::start(),
            outer: SEEN.replace(Seen::Nothing),
        }
    }

    pub fn finish(self) -> Result<(), Reason> {
        let by_worker = shared::get().read_by_worker(Process::me()).load(SeqCst);
        match SEEN.get() {
            _ if by_worker != 0 => Err(Cause::HiddenRead.of_relation(by_worker)),
            Seen::Table(oid) => Err(Cause::HiddenRead.of_relation(oid)),
            Seen::Utility => Err(Cause::Mislabelled.of("it ran a utility command")),
            _ if self.listener.has_heard() => Err(Cause::Notice.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if matches!(
            self.outer,
            Seen::NotWatching | Seen::Table(_) | Seen::Utility
        ) {
            SEEN.set(self.outer);
        }
    }
}

#[inline]
pub fn is_watching() -> bool {
    SEEN.get() != Seen::NotWatching
}

/// For every executor that starts: it may be a query that a function of the watched one runs,
/// here or in a parallel worker.
#[inline]
pub fn note_query(executor: Executor) {
    #[cold]
    fn note_nested(executor: Executor, leader: Option<Process>) {
        let plan = executor.plan();
        let plan = plan.as_stand_in().map_or(plan, |stand_in| stand_in.plan);
        match (plan.relations().next(), leader) {
            (Some((_, oid, _)), _) if crate::query::is_hint_table(oid) => {}
            (Some((_, oid, _)), None) => SEEN.set(Seen::Table(oid)),
            (Some((_, oid, _)), Some(leader)) if !executor.is_parallel_part() => {
                shared::get().read_by_worker(leader).store(oid, SeqCst)
            }
            _ => {}
        }
    }
    let leader = Process::leader();
    if is_watching() || leader.is_some() {
        note_nested(executor, leader);
    }
}

#[inline]
pub fn nested_utility() {
    if is_watching() {
        SEEN.set(Seen::Utility);
    }
}
