//! The names that a body looked for and did not find. Creating one changes what the body means.
//!
//! A key is the hash under which PostgreSQL announces a catalog row with that name, whether or not
//! there is one now.

use std::ffi::{CString, c_char, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, SysCacheIdentifier as Cache};
use query_cache_core::hint::{self, Word};

use crate::pg::{Oid, catalog, is_builtin, list, session, value};

/// # Safety
/// `name` is a C string, and the cache's keys are a name and, if there is a second, an OID.
unsafe fn key(cache: Cache::Type, name: *const c_char, schema: Oid) -> u32 {
    let none = Datum::from(0);
    // SAFETY: the caller's promise.
    unsafe { pg_sys::GetSysCacheHashValue(cache as c_int, name.into(), schema.into(), none, none) }
}

/// An array is named by its element.
fn named_type(data_type: Oid) -> pg_sys::Oid {
    // SAFETY: a catalog look-up.
    match unsafe { pg_sys::get_element_type(data_type.into()) } {
        pg_sys::InvalidOid => data_type.into(),
        element => element,
    }
}

/// The keys of the type's names in the schemas that are searched before its own.
pub fn type_name_keys(data_type: Oid) -> Vec<u32> {
    let element = Some(named_type(data_type).to_u32()).filter(|&it| it != data_type);
    let names = element
        .into_iter()
        .chain([data_type])
        .filter_map(catalog::type_name);
    // SAFETY: a C string.
    let keys = |(name, own): (CString, Oid)| unsafe { keys_of_types_before(name.as_ptr(), own) };
    names.flat_map(keys).collect()
}

/// The code of a body's text, with its names as PostgreSQL's lexer gives them.
pub fn words(source: &[u8]) -> Vec<Word> {
    hint::words(source, |name, is_quoted| {
        let (text, length) = (name.as_ptr().cast(), name.len() as c_int);
        // SAFETY: each reads that many bytes. The first returns a new C string.
        unsafe {
            if is_quoted {
                let most = pg_sys::NAMEDATALEN as c_int - 1;
                return name[..pg_sys::pg_mbcliplen(text, length, most) as usize].to_vec();
            }
            let folded = pg_sys::downcase_truncate_identifier(text, length, false);
            let name = value::c_bytes(folded).to_vec();
            pg_sys::pfree(folded.cast());
            name
        }
    })
}

/// The schema of this name, if there is one, whether or not it may be used.
pub fn schema_named(name: &[u8]) -> Option<Oid> {
    let name = CString::new(name).ok()?;
    // SAFETY: a look-up that allows a missing name.
    Some(unsafe { pg_sys::get_namespace_oid(name.as_ptr(), true) }.to_u32()).filter(|&it| it != 0)
}

/// The keys of a type of this name, in the given schema or along the search path.
pub fn any_type_keys(schema: Option<Oid>, name: &[u8]) -> Vec<u32> {
    // SAFETY: a C string, and that cache's keys are a name and a schema.
    CString::new(name).map_or(Vec::new(), |name| unsafe {
        match schema {
            Some(schema) => vec![key(Cache::TYPENAMENSP, name.as_ptr(), schema)],
            None => keys_of_types_before(name.as_ptr(), 0),
        }
    })
}

/// The keys of a type with the function's name, which would turn a call with one argument into a cast.
pub fn cast_name_keys(function: Oid) -> Vec<u32> {
    // SAFETY: a look-up that gives a C string, or null for a function that is gone.
    unsafe {
        match pg_sys::get_func_name(function.into()) {
            name if name.is_null() => Vec::new(),
            name => keys_of_types_before(name, 0),
        }
    }
}

/// # Safety
/// `name` is a C string.
unsafe fn keys_of_types_before(name: *const c_char, last: Oid) -> Vec<u32> {
    let path = session::temporary_schema().into_iter();
    path.chain(session::search_path())
        .take_while(|&schema| schema != last)
        // SAFETY: that cache's keys are a name and a schema.
        .map(|schema| unsafe { key(Cache::TYPENAMENSP, name, schema) })
        .collect()
}

/// The keys of the schemas that `search_path` names.
pub fn schema_name_keys() -> Vec<u32> {
    let mut names = null_mut();
    // SAFETY: splits a copy of the setting, which was checked when it was set, into C strings.
    unsafe {
        let path = pg_sys::pstrdup(pg_sys::namespace_search_path);
        pg_sys::SplitIdentifierString(path, b',' as c_char, &mut names);
        list::items::<c_char>(names)
            .map(|name| match value::c_bytes(name) {
                b"$user" => pg_sys::GetUserNameFromId(pg_sys::GetUserId(), true),
                _ => name,
            })
            .filter(|name| !name.is_null())
            .map(|name| key(Cache::NAMESPACENAME, name, 0))
            .collect()
    }
}

/// Whether the type's bare name means this type now, and could have meant no other along another
/// search path.
pub fn is_only_meaning_of_its_name(data_type: Oid) -> bool {
    let named = named_type(data_type);
    catalog::type_name(named.to_u32()).is_some_and(|(name, _)| {
        // SAFETY: a look-up that allows a missing name.
        let visible = unsafe { pg_sys::TypenameGetTypid(name.as_ptr()) };
        visible == named
            && (is_builtin(named.to_u32()) || catalog::types_named(name.as_bytes()).len() == 1)
    })
}

/// Whether the bare name of the relation that defines this type leads to another relation now.
pub fn is_relation_hidden(data_type: Oid) -> bool {
    catalog::type_name(data_type).is_some_and(|(name, _)| {
        // SAFETY: look-ups that give 0 for what is not there.
        let [own, visible] = unsafe {
            [
                pg_sys::get_typ_typrelid(data_type.into()),
                pg_sys::RelnameGetRelid(name.as_ptr()),
            ]
        };
        own != pg_sys::InvalidOid && visible != pg_sys::InvalidOid && visible != own
    })
}
