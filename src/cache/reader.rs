//! The reader's half of the consistency rule: which entries this statement may be served, and
//! under which stamps its own result may be stored. See `docs/consistency.md`.

use std::cell::Cell;

use query_cache_core::store::{Copied, Meta};
use query_cache_core::versions::{Object, Stamp, Writer};

use crate::pg::snapshot::Snapshot;
use crate::pg::transaction::{self, Transaction};
use crate::pg::{self, Oid, compat};
use crate::query::bodies::history;
use crate::query::{Inputs, Statement};
use crate::reason::{Cause, Reason};
use crate::regions::{Dependency, Regions};
use crate::result::Head;
use crate::settings;
use crate::shared::{self, manual, versions};
use crate::standby::RecoveryState;
use crate::writes::{self, OwnWrites};

/// A statement that is about to run, with what it sees and what it will accept.
pub struct Reader<'a> {
    snapshot: Snapshot<'a>,
    recovery: RecoveryState,
    own: OwnWrites,
    catalog_epoch: u64,
    reads_clock: bool,
    calls_body: bool,
    ttl_us: u64,
    stale_us: u64,
    tag: Option<&'a [u8]>,
    /// When its tag was last invalidated. The entry may be from a query without that tag.
    tag_invalidated_at: u64,
    /// Read before any slot, so a result found exact was exact at this time.
    now: u64,
    /// The regions of the entry last validated, if their positions are worth moving up.
    advanced: Cell<Option<Vec<u8>>>,
    /// The stamps that its tables had before it waited, sorted: those on which it was settled.
    remembered: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Freshness {
    Exact,
    /// It is exact for this snapshot, and a write that the snapshot does not see has invalidated it since.
    ExactForSnapshot,
    /// It was exact within the reader's bound.
    Stale,
}

/// The versions under which a result may be stored. Only [`Reader::settle`] makes one.
pub struct Settled {
    stamps: Vec<u64>,
    exact_at: u64,
    /// The reader accepts staleness, so even an entry that is invalid on arrival is of use.
    accepts_staleness: bool,
}

impl Settled {
    pub fn stamps(&self) -> &[u64] {
        &self.stamps
    }

    /// Names the work of computing this key now. Sessions with the same can use each other's result.
    pub fn work(&self, key_hash: u64) -> u64 {
        if self.accepts_staleness {
            key_hash
        } else {
            versions::work(key_hash, &self.stamps)
        }
    }

    /// Adds definitions that the run turned out to depend on. Unlike rows, they can be settled
    /// afterwards: that checks that they are as they were before the query was planned.
    pub fn add(&mut self, definitions: Settled) {
        self.stamps.extend(definitions.stamps);
        self.stamps.sort_unstable();
        self.stamps.dedup();
    }

    pub fn exact_at(&self) -> u64 {
        self.exact_at
    }

    pub fn is_worth_storing(&self) -> bool {
        self.accepts_staleness || self.stamps.iter().all(|&stamp| versions::is_current(stamp))
    }
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(statement: &Statement<'a>, snapshot: Snapshot<'a>) -> Result<Self, Reason> {
        let stale_us = match statement.inputs.contains(Inputs::ACCESS_BY_TABLES) {
            true => 0,
            false => statement
                .options
                .stale_us
                .unwrap_or_else(settings::max_staleness_us)
                .min(settings::staleness_limit_us()),
        };
        let reads_clock = statement.inputs.contains(Inputs::CLOCK);
        if reads_clock && stale_us == 0 {
            return Err(Cause::Clock.of(String::from_utf8_lossy(statement.clock)));
        }
        if statement.planned_in != 0
            && Transaction::current().is_none_or(|current| current.xid() != statement.planned_in)
        {
            return Err(Cause::OldPlan.into());
        }
        if !statement
            .guarded_functions
            .iter()
            .all(|&function| compat::may_execute(function))
        {
            return Err(Cause::Denied.into());
        }
        if compat::limits_snapshot_age() && transaction::keeps_snapshot() {
            return Err(Cause::OldSnapshot.into());
        }
        let recovery = RecoveryState::enter(&snapshot)?;
        let ttl_us = statement.options.ttl_us.unwrap_or_else(settings::ttl_us);
        Ok(Reader {
            snapshot,
            recovery,
            own: OwnWrites::now()?,
            catalog_epoch: statement.catalog_epoch,
            reads_clock,
            calls_body: statement.inputs.contains(Inputs::BODY),
            ttl_us,
            stale_us,
            tag: statement.options.tag,
            tag_invalidated_at: statement.options.tag.map_or(0, manual::of_tag),
            now: pg::now_us(),
            advanced: Cell::new(None),
            remembered: Vec::new(),
        })
    }

    /// Before a wait. A snapshot that is settled on a version sees exactly the writers that it
    /// counts, whoever registers later, so an entry under that version stays its answer.
    pub fn remember_versions(&mut self, tables: impl Iterator<Item = Oid>) {
        let settled = tables.filter_map(|table| {
            let id = self.recovery.slot_of(Object::Rows(table));
            let seen = versions::slot(id).observe();
            (seen.is_settled(&self.snapshot) && !self.own.contains(id))
                .then(|| Stamp::new(id, seen.version).0)
        });
        self.remembered = settled.collect();
        self.remembered.sort_unstable();
    }

    /// An entry that was never exact has made-up versions, and is dated before it was stored.
    #[inline]
    fn remembers(&self, stamp: Stamp, meta: &Meta) -> bool {
        self.remembered.binary_search(&stamp.0).is_ok() && meta.exact_at >= meta.stored_at
    }

    /// After a wait.
    pub fn resume(&mut self) -> Result<(), Reason> {
        self.recovery.confirm()?;
        self.tag_invalidated_at = self.tag.map_or(0, manual::of_tag);
        self.now = pg::now_us();
        Ok(())
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    pub fn accepts_staleness(&self) -> bool {
        self.stale_us > 0
    }

    /// Whether the entry may be served, or why not. The caller holds the locks on its tables.
    #[inline]
    pub fn validate(&self, entry: &Copied) -> Result<Freshness, Reason> {
        self.recovery.confirm()?;
        let meta = &entry.header.meta;
        let is_recent =
            self.accepts_staleness() && self.now.saturating_sub(meta.exact_at) <= self.stale_us;
        let mut freshness = if self.reads_clock {
            Freshness::Stale
        } else {
            Freshness::Exact
        };
        for &stamp in &entry.stamps {
            let (stamp, id) = (Stamp(stamp), Stamp(stamp).slot());
            let slot = versions::slot(id);
            let seen = slot.observe();
            let is_exact = seen.version == stamp.version() && seen.is_settled(&self.snapshot);
            if !is_exact && self.remembers(stamp, meta) {
                freshness = freshness.max(Freshness::ExactForSnapshot);
                continue;
            }
            let is_usable = match id.is_catalog() {
                true => is_exact && slot.is_delivered_by(self.catalog_epoch),
                false => is_exact || (is_recent && writes::has_own_commits(stamp, meta.exact_at)),
            };
            if !is_usable || self.own.contains(id) {
                return Err(blame(entry, stamp, self.recovery));
            }
            if !is_exact {
                freshness = Freshness::Stale;
            }
        }
        let regions = Regions(Head::read_regions(&entry.head));
        if !regions.0.is_empty() {
            if regions
                .iter()
                .all(|region| self.remembers(region.stamp, meta))
            {
                freshness = freshness.max(Freshness::ExactForSnapshot);
            } else if !self.validate_regions(regions, is_recent, meta.exact_at)? {
                freshness = Freshness::Stale;
            }
        }
        if self.reads_clock && has_clock_before_own_commit(entry) {
            return Err(Cause::Expired.into());
        }
        if self.calls_body && !history::agrees_with(Head::read(&entry.head).constants) {
            return Err(Cause::SavedConstants.into());
        }
        // Invalidating a tag at commit reaches only the entries that carry it.
        let lacks_tag = freshness == Freshness::Stale
            && self.tag.is_some()
            && Head::read(&entry.head).tag != self.tag;
        if lacks_tag || (meta.stored_at <= self.tag_invalidated_at && self.tag_invalidated_at != 0)
        {
            return Err(Cause::Invalidated.into());
        }
        if freshness == Freshness::Stale && is_recent && !self.has_same_access(entry) {
            return Err(Cause::Changed.of("a role or a schema"));
        }
        let is_too_old = self.ttl_us > 0 && self.now.saturating_sub(meta.stored_at) > self.ttl_us;
        if is_too_old || (freshness == Freshness::Stale && !is_recent) {
            Err(Cause::Expired.into())
        } else {
            Ok(freshness)
        }
    }

    /// Whether the roles, and the schemas of the entry's tables, are as they were when it was last
    /// exact. If not, it may hold rows that were gone before this reader was let in.
    #[inline(never)]
    fn has_same_access(&self, entry: &Copied) -> bool {
        let schemas = Head::read(&entry.head)
            .named
            .iter()
            .map(pg::catalog::relation_schema);
        // COMMIT PREPARED announces its changes in the cluster's slot alone.
        [Object::Roles, Object::Cluster]
            .into_iter()
            .chain(schemas.map(Object::Definition))
            .map(versions::id_of)
            .all(|id| {
                !self.own.contains(id)
                    && versions::is_unchanged_since(id, entry.header.meta.exact_at)
            })
    }

    /// Whether the regions are exact, or why the entry may not be served.
    fn validate_regions(
        &self,
        regions: Regions,
        is_recent: bool,
        exact_at: u64,
    ) -> Result<bool, Reason> {
        if let Some(written) = regions
            .iter()
            .find(|region| self.own.contains(region.stamp.slot()))
        {
            return Err(Cause::Changed.of_relation(written.relation));
        }
        let may_be_stale =
            |region: &Dependency| is_recent && writes::has_own_commits(region.stamp, exact_at);
        regions
            .validate(&self.snapshot, may_be_stale, &self.advanced)
            .map_err(|table| Cause::Changed.of_relation(table))
    }

    /// Spares later readers of the entry just validated the writes that this one found harmless.
    #[inline]
    pub fn save_progress(&self, hash: u64, entry: &Copied) {
        if let Some(regions) = &self.advanced.take() {
            let head = Head {
                regions,
                ..Head::read(&entry.head)
            };
            shared::get()
                .store
                .set_head(hash, entry.header.id, &head.write());
        }
    }

    /// Whether a result may depend on only a region of `table`.
    pub fn may_narrow(&self, table: Oid) -> bool {
        !self.reads_clock && !self.own.contains(versions::id_of(Object::Rows(table)))
    }

    /// Whether a stale entry is so near the end of the bound that one reader should recompute it
    /// while the others can still be served.
    pub fn is_due(&self, entry: &Copied) -> bool {
        let meta = &entry.header.meta;
        let lead = (meta.compute_us * 2).clamp(self.stale_us / 5, self.stale_us / 2);
        self.now.saturating_sub(meta.exact_at) + lead > self.stale_us
    }

    /// Reads the versions of `objects`, which must come before the query runs.
    pub fn settle(&self, objects: &[Object]) -> Result<Settled, Reason> {
        let mut is_exact = !self.reads_clock;
        let mut stamps = Vec::with_capacity(objects.len());
        for &object in objects {
            let id = self.recovery.slot_of(object);
            let slot = versions::slot(id);
            let seen = slot.observe();
            let version = match (object, seen.is_settled(&self.snapshot)) {
                (Object::Rows(table), _) if self.own.contains(id) => {
                    return Err(Cause::OwnWrites.of_relation(table));
                }
                _ if self.own.contains(id) => return Err(Cause::OwnCatalog.into()),
                (_, false) if id.is_catalog() => return Err(Cause::UnsettledCatalog.into()),
                _ if id.is_catalog() && !slot.is_delivered_by(self.catalog_epoch) => {
                    return Err(Cause::OldPlan.into());
                }
                (_, true) => seen.version,
                // A slot that somebody has registered in is never at version 0 again, so no exact reader gets this entry.
                // An imported snapshot can be of any age.
                _ if self.accepts_staleness() && !writes::may_have_imported_snapshot() => {
                    is_exact = false;
                    0
                }
                (Object::Rows(table), _) => return Err(Cause::Unsettled.of_relation(table)),
                _ => return Err(Cause::Unsettled.into()),
            };
            stamps.push(Stamp::new(id, version).0);
        }
        self.recovery.confirm()?;
        stamps.sort_unstable();
        stamps.dedup();
        // The snapshot, and `now()`, are no older than the transaction.
        let exact_at = if is_exact {
            self.now
        } else {
            let began = pg::now_us().saturating_sub(transaction::age_us());
            began.min(self.now.saturating_sub(1))
        };
        if !is_exact && exact_at <= manual::latest() {
            return Err(Cause::BeforeInvalidation.into());
        }
        Ok(Settled {
            stamps,
            exact_at,
            accepts_staleness: self.accepts_staleness(),
        })
    }
}

/// Whether nothing that an entry of this database depends on has changed.
pub fn is_current(entry: &Copied) -> bool {
    entry
        .stamps
        .iter()
        .all(|&stamp| versions::is_current(stamp))
        && Regions(Head::read_regions(&entry.head)).are_current()
}

/// An older `now()` can hide a time that this session wrote, although the entry saw the row.
#[inline(never)]
fn has_clock_before_own_commit(entry: &Copied) -> bool {
    (entry.stamps.iter())
        .any(|&stamp| writes::last_commit_at(Stamp(stamp).slot()) > entry.header.meta.exact_at)
}

/// Names the relation behind a stamp that no longer holds.
#[cold]
fn blame(entry: &Copied, stamp: Stamp, recovery: RecoveryState) -> Reason {
    let is_behind = |&oid: &u32| {
        [Object::Rows(oid), Object::Definition(oid)]
            .map(|object| recovery.slot_of(object))
            .contains(&stamp.slot())
    };
    Head::read(&entry.head)
        .relations()
        .find(is_behind)
        .map_or(Cause::Invalidated.into(), |oid| {
            Cause::Changed.of_relation(oid)
        })
}
