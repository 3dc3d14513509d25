//! Security labels, which hold the table and function policies. PostgreSQL dumps and upgrades a
//! label with its object, and drops it with it.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::{Local, Oid, relation, value};

const PROVIDER: &CStr = c"query_cache";
/// `pg_seclabel`. Invalidating it tells every backend that a label has changed.
pub const CATALOG: Oid = 3596;

/// An object that can have a policy.
#[derive(Clone, Copy)]
pub enum Labelled {
    Relation(Oid),
    Function(Oid),
}

impl Labelled {
    fn new(catalog: pg_sys::Oid, oid: Oid) -> Option<Labelled> {
        match catalog {
            pg_sys::RelationRelationId => Some(Labelled::Relation(oid)),
            pg_sys::ProcedureRelationId => Some(Labelled::Function(oid)),
            _ => None,
        }
    }

    fn address(self) -> pg_sys::ObjectAddress {
        let (catalog, oid) = match self {
            Labelled::Relation(oid) => (pg_sys::RelationRelationId, oid),
            Labelled::Function(oid) => (pg_sys::ProcedureRelationId, oid),
        };
        pg_sys::ObjectAddress {
            classId: catalog,
            objectId: oid.into(),
            objectSubId: 0,
        }
    }
}

/// # Safety
/// `provider` is null or a C string.
pub unsafe fn is_ours(provider: *const c_char) -> bool {
    // SAFETY: the caller's promise.
    unsafe { value::c_bytes(provider) == PROVIDER.to_bytes() }
}

/// The objects that have a label of ours, each with its label.
pub fn all() -> Vec<(Labelled, Vec<u8>)> {
    let mut found = Vec::new();
    relation::scan_catalog(CATALOG, |row| {
        // SAFETY: pg_seclabel's fourth and fifth columns are texts that are never null.
        let text =
            |index: usize| unsafe { value::with_bytes(row[index], -1, false, <[u8]>::to_vec) };
        if text(3) == PROVIDER.to_bytes() {
            let object = Labelled::new((row[1].value() as Oid).into(), row[0].value() as Oid);
            found.extend(object.map(|object| (object, text(4))));
        }
    });
    found
}

pub fn get(object: Labelled) -> Option<Vec<u8>> {
    // SAFETY: an index scan that returns null, or a C string in the current memory context.
    unsafe {
        let label = pg_sys::GetSecurityLabel(&object.address(), PROVIDER.as_ptr());
        (!label.is_null()).then(|| value::c_bytes(label).to_vec())
    }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::superuser() }
}

/// Fails in a read-only transaction, and so on a standby.
pub fn require_writable(command: &CStr) {
    // SAFETY: it only reads the text.
    unsafe { pg_sys::PreventCommandIfReadOnly(command.as_ptr()) }
}

/// Takes the lock that `SECURITY LABEL` takes, which blocks neither readers nor writers.
pub fn lock(object: Labelled) {
    let mode = pg_sys::ShareUpdateExclusiveLock as c_int;
    // SAFETY: any OID may be locked.
    unsafe {
        match object {
            Labelled::Relation(oid) => pg_sys::LockRelationOid(oid.into(), mode),
            Labelled::Function(oid) => {
                pg_sys::LockDatabaseObject(pg_sys::ProcedureRelationId, oid.into(), 0, mode)
            }
        }
    }
}

/// Sets or removes the label of an object that is locked, and lets this transaction see that.
pub fn set(object: Labelled, label: Option<&CStr>) {
    // SAFETY: PostgreSQL copies the texts.
    unsafe {
        let label = label.map_or(null(), CStr::as_ptr);
        pg_sys::SetSecurityLabel(&object.address(), PROVIDER.as_ptr(), label);
        pg_sys::CommandCounterIncrement();
    }
}

/// Has every backend, at commit, drop what it knows of a relation that exists.
pub fn announce(relation: Oid) {
    // SAFETY: a catalog look-up, and a message added to the transaction's.
    unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation.into()) }
}

/// Has every backend, at commit, act as if the function had been replaced, and drop its saved plans.
/// PostgreSQL does the second for any change to a schema; a plan does not list the built-ins that
/// it calls, nor the functions that those call.
pub fn announce_function(function: Oid) {
    let lock = pg_sys::AccessShareLock as c_int;
    for (catalog, cache, oid) in [
        (pg_sys::ProcedureRelationId, Cache::PROCOID, function),
        (
            pg_sys::NamespaceRelationId,
            Cache::NAMESPACEOID,
            pg_sys::PG_CATALOG_NAMESPACE,
        ),
    ] {
        // SAFETY: the row is pinned, and its catalog open, while messages about it are made.
        unsafe {
            let table = pg_sys::table_open(catalog, lock);
            let row = pg_sys::SearchSysCache1(cache as c_int, oid.into());
            if !row.is_null() {
                pg_sys::CacheInvalidateHeapTuple(table, row, std::ptr::null_mut());
                pg_sys::ReleaseSysCache(row);
            }
            pg_sys::table_close(table, lock);
        }
    }
}

/// Sees the object, or `None` for one that can have no policy, and the label that it is about to get.
pub type Check = fn(Option<Labelled>, Option<&[u8]>);

/// Makes `SECURITY LABEL FOR query_cache` work in this backend.
pub fn provide(check: Check) {
    static CHECK: Local<Cell<Option<Check>>> = Local::new(Cell::new(None));
    #[pg_guard]
    unsafe extern "C-unwind" fn relabel(
        object: *const pg_sys::ObjectAddress,
        label: *const c_char,
    ) {
        // SAFETY: PostgreSQL passes an address, and a C string or null.
        let (object, label) =
            unsafe { (&*object, (!label.is_null()).then(|| value::c_bytes(label))) };
        let labelled = Labelled::new(object.classId, object.objectId.to_u32());
        let check = CHECK.get().expect("set with the provider");
        check(labelled.filter(|_| object.objectSubId == 0), label);
    }
    if CHECK.replace(Some(check)).is_none() {
        // SAFETY: the name is copied and the hook is static.
        unsafe { pg_sys::register_label_provider(PROVIDER.as_ptr(), Some(relabel)) }
    }
}

/// Whether `pg_upgrade` is restoring a schema.
pub fn is_upgrading() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::IsBinaryUpgrade }
}

/// Lets this transaction see what its current command has done to the catalogs.
pub fn see_own_changes() {
    // SAFETY: called between the steps of a utility command.
    unsafe { pg_sys::CommandCounterIncrement() }
}

/// The row that a trigger is fired for, if it is a new one of two texts.
pub fn restored_row(trigger: &pgrx::PgTrigger<'_>) -> Option<[Vec<u8>; 2]> {
    let data = trigger.trigger_data();
    // SAFETY: a row trigger has a row of its open table, and each column is checked to be a text.
    unsafe {
        let (row, columns) = (data.tg_trigtuple.as_mut()?, (*data.tg_relation).rd_att);
        let mut text = |number| {
            let mut is_null = false;
            (pg_sys::SPI_gettypeid(columns, number) == pg_sys::TEXTOID).then_some(())?;
            let datum = pg_sys::SPI_getbinval(row, columns, number, &mut is_null);
            (!is_null).then(|| value::with_bytes(datum, -1, false, <[u8]>::to_vec))
        };
        Some([text(1)?, text(2)?])
    }
}
