//! Rows of the system caches, and the look-ups that apply to any kind of object.

use std::ffi::{CString, c_int};

use pgrx::pg_sys::{self, Datum, SysCacheIdentifier as Cache};

use crate::pg::text::encoding::to_utf8;
use crate::pg::{Expression, Oid, value};

/// A pinned row of a catalog cache.
pub(super) struct Row(pub Cache::Type, pub pg_sys::HeapTuple);

impl Row {
    pub(super) fn find(cache: Cache::Type, oid: Oid) -> Option<Row> {
        // SAFETY: callers name caches whose one key is an OID.
        let tuple = unsafe { pg_sys::SearchSysCache1(cache as c_int, Datum::from(oid)) };
        (!tuple.is_null()).then(|| Row(cache, tuple))
    }

    /// # Safety
    /// `T` is the fixed part of this catalog's rows.
    pub(super) unsafe fn form<T>(&self) -> &T {
        // SAFETY: the caller's promise; the row stays pinned while it is borrowed.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.1) }
    }

    pub(super) fn column(&self, number: u32) -> Option<Datum> {
        let mut null = false;
        // SAFETY: the row is pinned, and PostgreSQL checks the number.
        let datum =
            unsafe { pg_sys::SysCacheGetAttr(self.0 as c_int, self.1, number as i16, &mut null) };
        (!null).then_some(datum)
    }
}

impl Drop for Row {
    fn drop(&mut self) {
        // SAFETY: `find` pinned it.
        unsafe { pg_sys::ReleaseSysCache(self.1) }
    }
}

/// Whether there is a relation, type, schema, constraint or function with this OID.
pub fn exists(oid: Oid) -> bool {
    use Cache::{CONSTROID, NAMESPACEOID, PROCOID, RELOID, TYPEOID};
    [RELOID, TYPEOID, NAMESPACEOID, CONSTROID, PROCOID]
        .into_iter()
        .any(|cache| Row::find(cache, oid).is_some())
}

pub(super) fn name(data: &pg_sys::NameData) -> String {
    // SAFETY: a name ends with a zero byte.
    to_utf8(unsafe { value::c_bytes(data.data.as_ptr()) })
}

/// The OIDs of the rows with this name, in any schema.
pub(super) fn named(cache: Cache::Type, name: &[u8]) -> Vec<Oid> {
    let Ok(name) = CString::new(&name[..name.len().min(pg_sys::NAMEDATALEN as usize - 1)]) else {
        return Vec::new();
    };
    let none = Datum::from(0);
    // SAFETY: callers name caches whose first key is a name, of catalogs whose rows start with their OID.
    unsafe {
        let found = pg_sys::SearchSysCacheList(cache as c_int, 1, name.as_ptr().into(), none, none);
        let members = (*found).members.as_slice((*found).n_members as usize);
        let oids = members
            .iter()
            .map(|&row| *pg_sys::heap_tuple_get_struct::<Oid>(&raw mut (*row).tuple))
            .collect();
        pg_sys::ReleaseCatCacheList(found);
        oids
    }
}

/// # Safety
/// `text` is a `pg_node_tree`.
pub(super) unsafe fn stored_tree<'a>(text: Datum) -> Expression<'a> {
    // SAFETY: the caller's promise; the tree lives in the current memory context.
    unsafe {
        Expression::new(pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())).cast())
    }
}

/// A kind of object that a tree names, besides relations, functions and types.
#[derive(Clone, Copy)]
pub enum Class {
    Operator,
    Collation,
    SearchConfiguration,
    SearchDictionary,
}

/// `None` if the object is gone.
pub fn schema_of(class: Class, oid: Oid) -> Option<Oid> {
    // Each of these catalogs starts with the OID, the name and the schema.
    const SCHEMA: u32 = 3;
    let cache = match class {
        Class::Operator => Cache::OPEROID,
        Class::Collation => Cache::COLLOID,
        Class::SearchConfiguration => Cache::TSCONFIGOID,
        Class::SearchDictionary => Cache::TSDICTOID,
    };
    Some(Row::find(cache, oid)?.column(SCHEMA)?.value() as Oid)
}

/// Whether it is a built-in that has not been moved out of `pg_catalog`, or is no object at all.
pub fn is_in_place(class: Class, oid: Oid) -> bool {
    oid == 0
        || (crate::pg::is_builtin(oid)
            && schema_of(class, oid) == Some(pg_sys::PG_CATALOG_NAMESPACE))
}

pub fn is_extension_installed() -> bool {
    // SAFETY: a catalog scan by name.
    unsafe { pg_sys::get_extension_oid(c"pg_query_cache".as_ptr(), true) != pg_sys::InvalidOid }
}
