//! Keeps results from before a promotion and from after it apart.
//!
//! Replay registers in the slots of files and a primary's writers in those of tables, so an entry
//! proves nothing to a snapshot that was taken in the other recovery state.

use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::sync::atomic::fence;

use query_cache_core::versions::{Object, SlotId};

use crate::pg::snapshot::Snapshot;
use crate::pg::{catalog, session};
use crate::reason::{Cause, Reason};
use crate::shared::{prepared, versions};

/// What the server was when a snapshot was taken.
#[derive(Clone, Copy, PartialEq)]
pub enum RecoveryState {
    Primary,
    Standby,
}

impl RecoveryState {
    /// For statistics: it may change before the caller acts on it.
    #[inline]
    pub fn now() -> RecoveryState {
        match session::is_in_recovery() {
            true => RecoveryState::Standby,
            false => RecoveryState::Primary,
        }
    }

    /// Call it before reading any slot.
    #[inline]
    pub fn enter(snapshot: &Snapshot) -> Result<RecoveryState, Reason> {
        if !snapshot.is_from_standby() {
            // PostgreSQL does not mark the snapshot of a logical slot as a standby's. After a
            // promotion, `prepared` refuses one that misses any replayed transaction.
            if session::is_in_recovery() {
                return Err(Cause::SlotSnapshot.into());
            }
            invalidate_after_promotion();
            prepared::check(snapshot)?;
            return Ok(RecoveryState::Primary);
        }
        RecoveryState::Standby.confirm()?;
        let flag = &versions::all().has_standby_entries;
        if !flag.load(SeqCst) {
            flag.store(true, SeqCst);
        }
        Ok(RecoveryState::Standby)
    }

    /// Call it after copying an entry or reading versions. If the server is still a standby, no
    /// primary's reader made that entry, and [`invalidate_after_promotion`] has yet to raise those versions.
    #[inline]
    pub fn confirm(self) -> Result<(), Reason> {
        if self == RecoveryState::Standby {
            fence(Acquire);
            if !session::is_in_recovery() {
                return Err(Cause::Promoted.into());
            }
        }
        Ok(())
    }

    /// The slot in which changes to an object of this database are registered. A table gets a new
    /// file only with a new definition, which an entry depends on too.
    #[inline]
    pub fn slot_of(self, object: Object) -> SlotId {
        versions::id_of(match (self, object) {
            (RecoveryState::Standby, Object::Rows(table)) => {
                catalog::relation(table).map_or(object, |table| Object::File(table.file))
            }
            _ => object,
        })
    }
}

/// After a promotion, invalidates the entries that the standby made or is still computing.
#[inline]
pub fn invalidate_after_promotion() {
    let flag = &versions::all().has_standby_entries;
    if flag.load(SeqCst) && !session::is_in_recovery() {
        versions::slot(versions::id_of(Object::Cluster)).invalidate();
        flag.store(false, SeqCst);
    }
}
