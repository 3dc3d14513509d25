//! Which columns of a table are tracked. The table's trigger is the only record of it, so it is
//! dumped, restored, copied to new partitions and dropped with no help from here.

use super::Column;
use crate::pg::{Local, Oid, catalog, relation, value};
use pgrx::pg_sys;
use pgrx::{PgRelation, pg_guard};
use query_cache_core::region::{MAX_COLUMNS, Order};
use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The trigger is known by its name. Unlike its function's name, that cannot change without a lock
/// on the table, so readers and writers always agree on whether a table is tracked.
pub(super) const TRIGGER_PREFIX: &str = "query_cache_track_";

/// # Safety
/// `name` is a C string.
#[inline]
pub unsafe fn is_named_as_ours(name: *const std::ffi::c_char) -> bool {
    // SAFETY: it stops at the first difference, which the name's zero byte is at the latest.
    (TRIGGER_PREFIX.bytes().enumerate()).all(|(at, byte)| unsafe { *name.add(at) } as u8 == byte)
}

/// A tracking trigger.
pub struct Tracking {
    pub trigger: Oid,
    function: Oid,
    pub name: CString,
    /// Whether it was copied from a partitioned table.
    pub is_inherited: bool,
    pub columns: Vec<CString>,
}

impl Tracking {
    /// False if somebody has given a trigger of their own such a name.
    pub(super) fn calls_our_function(&self) -> bool {
        catalog::function(self.function).is_some_and(|function| {
            function.is_compiled && function.source == b"query_cache_note_row"
        })
    }
}

/// The tracked columns of a table, in the order in which regions number them.
pub struct Layout {
    pub(in crate::pg) trigger: Oid,
    /// The tracking triggers that call our function. A table that was tracked before it became
    /// a partition of a tracked one has two.
    pub(in crate::pg) our_triggers: Vec<Oid>,
    pub columns: Vec<Column>,
    /// Equal for layouts whose regions can be compared.
    pub hash: u64,
}

static LAYOUTS: Local<RefCell<BTreeMap<Oid, Option<Rc<Layout>>>>> =
    Local::new(RefCell::new(BTreeMap::new()));
/// How many invalidations have arrived. `None` until the callback is registered.
static INVALIDATIONS: Local<Cell<Option<u64>>> = Local::new(Cell::new(None));

/// The tracking triggers of a table on which the caller holds a lock, the one in force first.
pub fn tracking_of(table: Oid) -> Vec<Tracking> {
    // SAFETY: the relation stays open while its triggers are read, and nothing invalidates it.
    unsafe {
        let relation = pg_sys::RelationIdGetRelation(table.into());
        if relation.is_null() {
            return Vec::new();
        }
        let relation = PgRelation::from_pg_owned(relation);
        let Some(all) = relation.trigdesc.as_ref() else {
            return Vec::new();
        };
        let triggers = std::slice::from_raw_parts(all.triggers, all.numtriggers as usize);
        let ours = |trigger: &&pg_sys::Trigger| is_named_as_ours(trigger.tgname);
        let describe = |trigger: &pg_sys::Trigger| Tracking {
            trigger: trigger.tgoid.to_u32(),
            function: trigger.tgfoid.to_u32(),
            name: text(trigger.tgname),
            is_inherited: trigger.tgisclone,
            columns: (0..trigger.tgnargs as usize)
                .map(|i| text(*trigger.tgargs.add(i)))
                .collect(),
        };
        let mut found: Vec<_> = triggers.iter().filter(ours).map(describe).collect();
        found.sort_by_key(|tracking| !tracking.is_inherited);
        found
    }
}

/// The tracked tables of this database and the names of their columns. It locks none of them.
pub fn all_tracked() -> BTreeMap<Oid, Vec<Vec<u8>>> {
    let mut tracked = BTreeMap::<Oid, Vec<Vec<u8>>>::new();
    relation::scan_catalog(pg_sys::TriggerRelationId.to_u32(), |row| {
        let column = |number: u32| row[number as usize - 1];
        // SAFETY: pg_trigger's name and arguments are never null; each argument ends in a zero byte.
        unsafe {
            let name = value::c_bytes(column(pg_sys::Anum_pg_trigger_tgname).cast_mut_ptr());
            if name.starts_with(TRIGGER_PREFIX.as_bytes()) {
                let names =
                    value::with_bytes(column(pg_sys::Anum_pg_trigger_tgargs), -1, false, |all| {
                        let names = all.split(|&byte| byte == 0).filter(|name| !name.is_empty());
                        names.map(<[u8]>::to_vec).collect()
                    });
                let table = column(pg_sys::Anum_pg_trigger_tgrelid).value() as Oid;
                tracked.insert(table, names);
            }
        }
    });
    // The trigger still names a column that has been dropped.
    for (&table, names) in &mut tracked {
        names.retain(|name| has_column(table, name));
    }
    tracked
}

fn has_column(table: Oid, name: &[u8]) -> bool {
    // SAFETY: a catalog look-up that allows a missing table or column.
    CString::new(name)
        .is_ok_and(|name| unsafe { pg_sys::get_attnum(table.into(), name.as_ptr()) } > 0)
}

/// # Safety
/// `name` is a C string.
unsafe fn text(name: *const std::ffi::c_char) -> CString {
    // SAFETY: as the caller promised.
    unsafe { CStr::from_ptr(name) }.to_owned()
}

/// The layout of a table on which the caller holds a lock, if it is tracked.
pub fn layout_of(table: Oid) -> Option<Rc<Layout>> {
    if let Some(known) = LAYOUTS.borrow().get(&table) {
        return known.clone();
    }
    if INVALIDATIONS.get().is_none() {
        // SAFETY: the callback lasts as long as the backend.
        unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(forget), pg_sys::Datum::null()) };
        INVALIDATIONS.set(Some(0));
    }
    let before = INVALIDATIONS.get();
    let layout = Layout::new(table, &tracking_of(table)).map(Rc::new);
    if INVALIDATIONS.get() == before {
        LAYOUTS.borrow_mut().insert(table, layout.clone());
    }
    layout
}

/// The same for a caller with no lock, who has values to compare. It is `None` too if the table is
/// being changed.
pub fn layout_if_free(table: Oid) -> Option<Rc<Layout>> {
    // SAFETY: always allowed. A value may be of an enum, and newer than the catalog snapshot.
    unsafe { pg_sys::InvalidateCatalogSnapshot() };
    if let Some(known) = LAYOUTS.borrow().get(&table) {
        return known.clone();
    }
    let mode = pg_sys::AccessShareLock as i32;
    // SAFETY: any id may be locked, and the lock is released only if it was taken.
    unsafe {
        pg_sys::ConditionalLockRelationOid(table.into(), mode).then(|| {
            let layout = layout_of(table);
            pg_sys::UnlockRelationOid(table.into(), mode);
            layout
        })?
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn forget(_argument: pg_sys::Datum, table: pg_sys::Oid) {
    INVALIDATIONS.set(INVALIDATIONS.get().map(|count| count + 1));
    match table.to_u32() {
        0 => LAYOUTS.borrow_mut().clear(),
        table => drop(LAYOUTS.borrow_mut().remove(&table)),
    }
}

impl Layout {
    /// Leaves out the columns that are gone, or whose type has changed to an unsuitable one.
    fn new(table: Oid, triggers: &[Tracking]) -> Option<Layout> {
        let tracking = triggers.first()?;
        let usable = tracking
            .columns
            .iter()
            .filter_map(|name| Column::find(table, name).ok());
        let columns: Vec<_> = usable.take(MAX_COLUMNS).collect();
        let words = columns.iter().flat_map(Column::identity);
        let hash = words.fold(0, |seed, word| xxh3_64_with_seed(&word.to_le_bytes(), seed));
        let ours = triggers.iter().filter(|one| one.calls_our_function());
        Some(Layout {
            trigger: tracking.trigger,
            our_triggers: ours.map(|one| one.trigger).collect(),
            columns,
            hash,
        })
    }
}

/// Only for regions made under the same hash.
impl Order for Layout {
    fn compare(&self, column: usize, left: &[u8], right: &[u8]) -> Option<Ordering> {
        // SAFETY: the log and the entries keep the hash beside each region, and compare it.
        unsafe { self.columns.get(column)?.compare(left, right) }
    }
}
