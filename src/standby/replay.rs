//! Registers each replayed transaction in the slots of all that it changed, before anyone can see
//! it commit.

use std::cell::{Cell, OnceCell, RefCell, RefMut};

use query_cache_core::ledger::Ledger;
use query_cache_core::versions::Object;

use crate::pg::wal::{Commit, Follower};
use crate::pg::{Local, Oid, is_builtin, pause};
use crate::shared::versions;
use crate::writes;

static LEDGER: Local<OnceCell<RefCell<Ledger>>> = Local::new(OnceCell::new());
/// The ledger has every write of the transactions from this id on.
static KNOWN_FROM: Local<Cell<u64>> = Local::new(Cell::new(0));

#[inline]
fn ledger() -> RefMut<'static, Ledger> {
    LEDGER.get_or_init(Default::default).borrow_mut()
}

/// Commits are replayed one at a time, so each finds that all who registered before it have ended.
pub struct Replay;

impl Follower for Replay {
    fn begin(next_xid: u64) {
        KNOWN_FROM.set(next_xid);
    }

    #[inline]
    fn write(xid: u32, database: Oid, file: Oid) {
        if !is_builtin(file) {
            ledger().record(xid, Object::File(file).slot(database));
        }
    }

    #[inline]
    fn commit(commit: Commit<'_>, apply: impl FnOnce()) {
        ledger().finish(commit.xid as u32, commit.subxids, |id| {
            versions::slot(id).register_alone(commit.xid);
        });
        if commit.xid < KNOWN_FROM.get() {
            versions::slot(Object::Cluster.slot(0)).register_alone(commit.xid);
        }
        let apply = || {
            pause::at("replay_registered");
            apply();
            pause::at("replay_applied");
        };
        match commit.has_messages() {
            true => commit_catalog(&commit, apply),
            false => apply(),
        }
    }

    fn abort(xid: u32, subxids: &[u32]) {
        ledger().finish(xid, subxids, drop);
    }

    fn oldest_running(xid: u64) {
        KNOWN_FROM.set(KNOWN_FROM.get().max(xid));
        ledger().forget_before(xid as u32);
    }

    fn end(next_xid: u64) {
        writes::after_replay(next_xid);
    }
}

/// As on a primary, backends see the commit before they get its messages.
#[cold]
fn commit_catalog(commit: &Commit<'_>, apply: impl FnOnce()) {
    let mut slots: Vec<_> = commit
        .catalog_changes()
        .map(|(object, database)| object.slot(database))
        .collect();
    slots.sort_unstable();
    slots.dedup();
    for &id in &slots {
        versions::slot(id).register_alone(commit.xid);
        versions::slot(id).begin_delivery();
    }
    apply();
    versions::delivered(&slots);
}
