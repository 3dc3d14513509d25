//! The names that text search looks up as it runs. A session keeps what it first found.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache, ffi::pg_guard_ffi_boundary};

use super::syscache::{Class, Row, is_in_place, name, named};
use crate::pg::compat::raw;
use crate::pg::{Oid, compat, is_builtin, list, relation, session, value};

/// The parts of a name that may be qualified. There are none if it is malformed.
///
/// # Safety
/// `text` is a C string. The parts live in the current memory context.
unsafe fn split<'a>(text: *const c_char) -> Vec<&'a CStr> {
    let mut parts = std::ptr::null_mut();
    // SAFETY: splits a copy into C strings.
    unsafe {
        match pg_sys::SplitIdentifierString(pg_sys::pstrdup(text), b'.' as c_char, &mut parts) {
            true => (list::items::<c_char>(parts).map(|part| CStr::from_ptr(part))).collect(),
            false => Vec::new(),
        }
    }
}

/// What `default_text_search_config` means to this session, or 0 if its text says that already.
/// `None` if looking it up could fail.
pub fn default_search_configuration() -> Option<Oid> {
    // SAFETY: the setting is a C string, and the look-ups allow a missing name.
    unsafe {
        match value::c_bytes(raw::TSCurrentConfig) {
            [] => return None,
            text if text.starts_with(b"pg_catalog.") => return Some(0),
            _ => {}
        }
        let may_look = match split(raw::TSCurrentConfig)[..] {
            [_] => true,
            [schema, _] => {
                let schema = pg_sys::get_namespace_oid(schema.as_ptr(), true).to_u32();
                schema != 0 && compat::may_use_schema_as(session::role(), schema)
            }
            _ => false,
        };
        may_look
            .then(|| pg_guard_ffi_boundary(|| raw::getTSCurrentConfig(false)))
            .filter(|&found| found != 0)
    }
}

/// The name of each thesaurus, and whether its subdictionary is the same for every session.
pub fn thesauruses() -> Vec<(String, bool)> {
    const DICTIONARIES: Oid = 3600;
    let mut own = Vec::new();
    relation::scan_catalog(DICTIONARIES, |row| own.push(row[0].value() as Oid));
    own.retain(|&dictionary| !is_builtin(dictionary));
    let describe = |dictionary| {
        // dictname, dicttemplate, dictinitoption and tmplinit, which pgrx has no struct for.
        let row = Row::find(Cache::TSDICTOID, dictionary)?;
        let template = Row::find(Cache::TSTEMPLATEOID, row.column(5)?.value() as Oid)?;
        if template.column(4)?.value() as Oid != pg_sys::F_THESAURUS_INIT {
            return None;
        }
        // SAFETY: the options are a text that PostgreSQL wrote from a list of DefElem, each with a value.
        unsafe {
            let options =
                list::items::<pg_sys::DefElem>(pg_sys::deserialize_deflist(row.column(6)?));
            let is_fixed = options
                .filter(|&option| value::c_bytes((*option).defname) == b"dictionary")
                .all(|option| match split(pg_sys::defGetString(option))[..] {
                    [bare] => (named(Cache::TSDICTNAMENSP, bare.to_bytes()).into_iter())
                        .all(|it| is_in_place(Class::SearchDictionary, it)),
                    [schema, _] => schema == c"pg_catalog",
                    _ => false,
                });
            let own_name = row.column(2)?.cast_mut_ptr();
            Some((name(&*own_name), is_fixed))
        }
    };
    own.into_iter().filter_map(describe).collect()
}
