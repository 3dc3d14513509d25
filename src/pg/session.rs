//! Who and where this backend is.

use pgrx::pg_sys;

use super::{Oid, value};

#[inline]
pub fn database() -> Oid {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

pub fn role() -> Oid {
    // SAFETY: set before any statement runs.
    unsafe { super::compat::raw::GetUserId() }.to_u32()
}

pub fn has_privileges_of(role: Oid) -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role.into()) }
}

/// Whether this role may see what others ran, as in `pg_stat_statements`.
pub fn may_read_all_stats() -> bool {
    has_privileges_of(pg_sys::ROLE_PG_READ_ALL_STATS)
}

#[inline]
pub fn is_in_recovery() -> bool {
    // SAFETY: reads shared state and cannot fail.
    unsafe { super::compat::raw::RecoveryInProgress() }
}

pub fn is_autovacuum() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyBackendType == pg_sys::BackendType::B_AUTOVAC_WORKER }
}

pub fn temporary_schema() -> Option<Oid> {
    let (mut schema, mut toast) = Default::default();
    // SAFETY: writes the two OIDs.
    unsafe { pg_sys::GetTempNamespaceState(&mut schema, &mut toast) };
    (schema != pg_sys::InvalidOid).then(|| schema.to_u32())
}

/// Whether asking for the current schema may create the temporary one, as it does if that comes first.
pub fn may_create_temporary_schema() -> bool {
    // SAFETY: a setting's variable, which holds a C string.
    let path = unsafe { value::c_bytes(pg_sys::namespace_search_path) };
    temporary_schema().is_none()
        && path
            .windows(7)
            .any(|it| it.eq_ignore_ascii_case(b"pg_temp"))
}

/// Whether the settings that change what a text means, as old applications need, are off.
#[inline]
pub fn has_standard_syntax() -> bool {
    // SAFETY: reads a setting.
    standard_strings() && !unsafe { pg_sys::Transform_null_equals }
}

/// Whether `\'` is a syntax error now. A function that was compiled earlier does not notice.
pub fn forbids_backslash_quote() -> bool {
    const LAST_SERVER_ENCODING: i32 = pg_sys::pg_enc::PG_KOI8U as i32;
    use pg_sys::BackslashQuoteType::{BACKSLASH_QUOTE_OFF, BACKSLASH_QUOTE_ON};
    // SAFETY: reads settings.
    unsafe {
        match pg_sys::backslash_quote as u32 {
            BACKSLASH_QUOTE_OFF => true,
            BACKSLASH_QUOTE_ON => false,
            _ => super::compat::raw::pg_get_client_encoding() > LAST_SERVER_ENCODING,
        }
    }
}

#[inline]
pub fn standard_strings() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::standard_conforming_strings }
}

/// Does `work` as `role`, in the way that a SECURITY DEFINER function does.
pub fn as_role<R>(role: Oid, work: impl FnOnce() -> R) -> R {
    let (mut outer, mut context) = Default::default();
    // SAFETY: they read and set globals. After an error, the abort puts the role back.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut outer, &mut context);
        let local = pg_sys::SECURITY_LOCAL_USERID_CHANGE as i32;
        pg_sys::SetUserIdAndSecContext(role.into(), context | local);
        let result = work();
        pg_sys::SetUserIdAndSecContext(outer, context);
        result
    }
}

/// When the configuration was last read; it tells one reload from the next.
#[inline]
pub fn reload_time() -> i64 {
    // SAFETY: reads a global.
    unsafe { pg_sys::PgReloadTime }
}

/// Tells extensions that audit calls about one that a hit stands for.
pub fn announce_call(function: Oid) {
    // SAFETY: what the executor does before a call.
    unsafe {
        if (&raw const pg_sys::object_access_hook).read().is_some() {
            pg_sys::RunFunctionExecuteHook(function.into());
        }
    }
}

/// A value that comes from the session rather than from a table or an argument.
#[derive(Clone, Copy)]
pub enum SessionValue {
    Date,
    /// With the keyword that asks for it.
    Clock(&'static str),
    CurrentUser,
    SessionUser,
    Database,
    Schema,
}

/// Appends what a query that asks for `wanted` would get.
pub fn append_value(wanted: SessionValue, key: &mut Vec<u8>) {
    // SAFETY: catalog look-ups that return a name in the current memory context, or null.
    unsafe {
        let name = match wanted {
            SessionValue::Date => {
                return key.extend_from_slice(&pg_sys::GetSQLCurrentDate().to_le_bytes());
            }
            // Only readers who accept an old answer get this far.
            SessionValue::Clock(_) => return,
            SessionValue::CurrentUser => pg_sys::GetUserNameFromId(pg_sys::GetUserId(), true),
            SessionValue::SessionUser => {
                pg_sys::GetUserNameFromId(pg_sys::GetSessionUserId(), true)
            }
            SessionValue::Database => pg_sys::get_database_name(pg_sys::MyDatabaseId),
            SessionValue::Schema => super::list::oids(pg_sys::fetch_search_path(false))
                .next()
                .map_or(std::ptr::null_mut(), |schema| {
                    pg_sys::get_namespace_name(schema.into())
                }),
        };
        key.extend_from_slice(value::c_bytes(name));
        key.push(0);
    }
}

/// Appends the schemas in which a function's body would look for names.
pub fn append_search_path(key: &mut Vec<u8>) {
    key.extend(search_path().chain([0]).flat_map(Oid::to_le_bytes));
}

/// Appends `search_path` as it was set.
pub fn append_search_path_setting(key: &mut Vec<u8>) {
    // SAFETY: a setting's variable, which holds a C string.
    key.extend_from_slice(unsafe { value::c_bytes(pg_sys::namespace_search_path) });
    key.push(0);
}

/// Without the temporary schema, in which only types and relations are looked for.
pub fn search_path() -> impl Iterator<Item = Oid> {
    let mut schemas = vec![pg_sys::InvalidOid; 16];
    loop {
        // SAFETY: writes at most that many OIDs, and returns how many there are.
        let count =
            unsafe { pg_sys::fetch_search_path_array(schemas.as_mut_ptr(), schemas.len() as i32) }
                as usize;
        let fitted = count <= schemas.len();
        schemas.resize(count, pg_sys::InvalidOid);
        if fitted {
            break;
        }
    }
    schemas.into_iter().map(pg_sys::Oid::to_u32)
}
