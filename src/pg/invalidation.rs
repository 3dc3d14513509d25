//! PostgreSQL's invalidation messages, as the catalog objects that they name.

use std::ffi::c_int;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, SharedInvalidationMessage, SysCacheIdentifier::*};
use query_cache_core::versions::Object;

use super::{Local, Oid, is_builtin, session};

/// The caches of catalogs that functions are made of, or whose rows they read.
const CODE: [u32; 14] = [
    AGGFNOID,
    AMOPOPID,
    AMPROCNUM,
    CASTSOURCETARGET,
    COLLOID,
    CONVOID,
    ENUMOID,
    LANGOID,
    OPEROID,
    TRFOID,
    TSCONFIGOID,
    TSCONFIGMAP,
    TSDICTOID,
    TSPARSEROID,
];

/// Changes with most DDL. A child that leaves a parent without columns sends no other message than
/// the one for `pg_depend`, which names no row.
pub const DEPENDENCIES: Object = Object::Definition(PG_DEPEND);
const PG_DEPEND: Oid = 2608;

/// Changes when this transaction writes to `pg_constraint`. A commit names the rows instead.
pub const OWN_CONSTRAINTS: Object = Object::Definition(PG_CONSTRAINT);
const PG_CONSTRAINT: Oid = 2606;

/// The object that a write to this catalog changes, among those that [`listen`] does not report.
pub fn of_catalog(catalog: Oid) -> Option<Object> {
    match catalog {
        // pg_authid, pg_auth_members
        1260 | 1261 => Some(Object::Roles),
        PG_DEPEND => Some(DEPENDENCIES),
        PG_CONSTRAINT => Some(OWN_CONSTRAINTS),
        // pg_inherits: a parent gets no message when it loses a child, and its new plans do not name the child.
        2611 => Some(Object::Database),
        // pg_opclass, and pg_database, which says who is `pg_database_owner`
        2616 | 1262 => Some(Object::Database),
        // The catalogs of `CODE`, in its order.
        2600 | 2602 | 2603 | 2605 | 3456 | 2607 | 3501 | 2612 | 2617 | 3576 | 3602 | 3603
        | 3600 | 3601 => Some(Object::Code),
        _ => None,
    }
}

/// A catalog object that changed, and its database.
pub type Change = (Object, Oid);

/// The OID that a cache with one OID for a key hashed to `hash`: the hash is MurmurHash3's
/// finaliser, which can be run backwards.
fn unhash(mut hash: u32) -> Oid {
    hash ^= hash >> 16;
    hash = hash.wrapping_mul(0x7ed1_b41d);
    hash ^= (hash >> 13) ^ (hash >> 26);
    hash = hash.wrapping_mul(0xa5cb_9243);
    hash ^ hash >> 16
}

/// Whether this server hashes as [`unhash`] expects.
pub fn can_decode() -> bool {
    let (sample, none) = (0x1234_5678, Datum::from(0));
    // SAFETY: hashes a key of the right type.
    unhash(unsafe {
        pg_sys::GetSysCacheHashValue(PROCOID as c_int, Datum::from(sample), none, none, none)
    }) == sample
}

#[allow(non_upper_case_globals)]
fn catalog_row(cache: u32, hash: u32, database: Oid) -> Option<Change> {
    let oid = unhash(hash);
    let object = match cache {
        DATABASEOID => return Some((Object::Database, oid)),
        AUTHOID | AUTHMEMROLEMEM => Object::Roles,
        // Entries list no built-in objects, as those hardly ever change.
        PROCOID | TYPEOID | OPEROID if is_builtin(oid) => Object::Database,
        // A new default class changes how a built-in type is compared, in queries that have no code.
        CLAOID => Object::Database,
        TYPEOID | NAMESPACEOID | CONSTROID => Object::Definition(oid),
        TYPENAMENSP | NAMESPACENAME => Object::Name(hash),
        PROCOID => Object::Code,
        _ if CODE.contains(&cache) => Object::Code,
        _ => return None,
    };
    Some((object, database))
}

fn relation(oid: pg_sys::Oid, database: Oid) -> Option<Change> {
    match oid.to_u32() {
        0 if database == 0 => Some((Object::Cluster, 0)),
        0 => Some((Object::Database, database)),
        oid => (!is_builtin(oid)).then_some((Object::Definition(oid), database)),
    }
}

/// What a message says has changed, if a result can depend on it.
pub fn decode(message: &SharedInvalidationMessage) -> Option<Change> {
    // SAFETY: the id says which member of the union is meant.
    unsafe {
        match i32::from(message.id) {
            cache @ 0.. => {
                catalog_row(cache as u32, message.cc.hashValue, message.cc.dbId.to_u32())
            }
            pg_sys::SHAREDINVALRELCACHE_ID => relation(message.rc.relId, message.rc.dbId.to_u32()),
            pg_sys::SHAREDINVALSNAPSHOT_ID if message.sn.relId.to_u32() == PG_DEPEND => {
                Some((DEPENDENCIES, message.sn.dbId.to_u32()))
            }
            // The others say that a file moved or a comment changed, which changes no row.
            _ => None,
        }
    }
}

/// The messages that this transaction will send when it commits. Ask at the top level only.
#[inline]
pub fn pending() -> Option<impl Iterator<Item = Change>> {
    let (mut messages, mut init_file) = Default::default();
    // SAFETY: returns an array of that length in the transaction's memory. It fails only for want of
    // that, and the one caller has nothing to drop.
    let messages: &[_] = unsafe {
        match super::compat::raw::xactGetCommittedInvalidationMessages(
            &mut messages,
            &mut init_file,
        ) {
            0 => return None,
            count => std::slice::from_raw_parts(messages, count as usize),
        }
    };
    Some(messages.iter().filter_map(decode))
}

static LISTENER: Local<std::cell::Cell<fn(Change)>> = Local::new(std::cell::Cell::new(|_| ()));

static RELATION_LISTENER: Local<std::cell::Cell<fn(Oid)>> =
    Local::new(std::cell::Cell::new(|_| ()));

/// Has [`listen`] also tell `listener` of each relation, the catalogs included; 0 stands for all.
pub fn listen_to_relations(listener: fn(Oid)) {
    RELATION_LISTENER.set(listener);
}

/// Tells `listener` of changes to relations, types, schemas, functions and casts: this backend's
/// own at the end of the command, others' when their messages arrive. It must not read the catalogs.
pub fn listen(listener: fn(Change)) {
    #[pg_guard]
    unsafe extern "C-unwind" fn on_row(_arg: Datum, cache: c_int, hash: u32) {
        let database = session::database();
        // Hash 0 stands for every row.
        let change = if hash == 0 {
            Some((Object::Database, database))
        } else {
            catalog_row(cache as u32, hash, database)
        };
        change.into_iter().for_each(LISTENER.get());
    }
    #[pg_guard]
    unsafe extern "C-unwind" fn on_relation(_arg: Datum, oid: pg_sys::Oid) {
        RELATION_LISTENER.get()(oid.to_u32());
        relation(oid, session::database())
            .into_iter()
            .for_each(LISTENER.get());
    }
    LISTENER.set(listener);
    // SAFETY: the callbacks are static. All extensions share a few dozen places for them, so take few.
    unsafe {
        [
            PROCOID,
            TYPEOID,
            NAMESPACEOID,
            TYPENAMENSP,
            NAMESPACENAME,
            CASTSOURCETARGET,
            AMOPOPID,
            AMPROCNUM,
            CLAOID,
            OPEROID,
            COLLOID,
            ENUMOID,
            TSCONFIGOID,
            TSDICTOID,
        ]
        .into_iter()
        .for_each(|cache| {
            pg_sys::CacheRegisterSyscacheCallback(cache as c_int, Some(on_row), Datum::from(0))
        });
        pg_sys::CacheRegisterRelcacheCallback(Some(on_relation), Datum::from(0));
    }
}

/// Brings this backend's caches up to the messages sent so far.
pub fn catch_up() {
    // SAFETY: allowed wherever taking a lock is, as that does the same.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// Drops this backend's saved plans and compiled domain checks, as a reset of its caches would.
pub fn forget_plans() {
    // SAFETY: it only marks plans invalid, which a message may do at any time.
    unsafe { pg_sys::ResetPlanCache() };
    forget_domain_checks();
}

pub fn forget_domain_checks() {
    // SAFETY: as a message about a constraint does, which may come at any time.
    unsafe { pg_sys::CallSyscacheCallbacks(CONSTROID as c_int, 0) }
}
