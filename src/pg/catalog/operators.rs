//! Operators, and the families that they are in.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, FormData_pg_amop, SysCacheIdentifier as Cache};

use super::Row;
use crate::pg::{Oid, is_builtin};

/// The support function that compares in a B-tree family, and that hashes in a hash family. The
/// others are faster ways to the same answer, or are named by the tree that uses them.
const MAIN_SUPPORT: i16 = 1;

pub struct Operator {
    pub function: Oid,
    pub commutator: Oid,
    pub negator: Oid,
    pub is_boolean: bool,
    /// A merge join or a hash join may use it.
    pub can_join: bool,
}

pub fn operator(oid: Oid) -> Option<Operator> {
    let row = Row::find(Cache::OPEROID, oid)?;
    // SAFETY: a pg_operator row.
    let form = unsafe { row.form::<pg_sys::FormData_pg_operator>() };
    Some(Operator {
        function: form.oprcode.to_u32(),
        commutator: form.oprcom.to_u32(),
        negator: form.oprnegate.to_u32(),
        is_boolean: form.oprresult == pg_sys::BOOLOID,
        can_join: form.oprcanmerge || form.oprcanhash,
    })
}

/// An operator's places in operator families.
fn memberships(operator: Oid) -> Vec<FormData_pg_amop> {
    let (cache, none) = (Cache::AMOPOPID as c_int, Datum::from(0));
    // SAFETY: the cache's first key is the operator, and its rows are copied while they are pinned.
    unsafe {
        let found = pg_sys::SearchSysCacheList(cache, 1, operator.into(), none, none);
        let members = (*found).members.as_slice((*found).n_members as usize);
        let rows = members
            .iter()
            .map(|&row| *pg_sys::heap_tuple_get_struct(&raw mut (*row).tuple))
            .collect();
        pg_sys::ReleaseCatCacheList(found);
        rows
    }
}

/// Whether the operator is in a built-in B-tree family, which a sort prefers to any other.
pub fn has_builtin_order(operator: Oid) -> bool {
    memberships(operator).iter().any(|member| {
        member.amopmethod == pg_sys::BTREE_AM_OID && is_builtin(member.amopfamily.to_u32())
    })
}

/// The functions that sort and hash an operator's arguments.
pub fn support_functions(operator: Oid) -> Vec<Oid> {
    let mut functions = Vec::new();
    for member in memberships(operator) {
        if !matches!(
            member.amopmethod,
            pg_sys::BTREE_AM_OID | pg_sys::HASH_AM_OID
        ) {
            continue;
        }
        let (left, right) = (member.amoplefttype, member.amoprighttype);
        let pairs = [(left, right), (left, left), (right, right)];
        for &(left, right) in &pairs[..if left == right { 1 } else { 3 }] {
            // SAFETY: a catalog look-up.
            let function =
                unsafe { pg_sys::get_opfamily_proc(member.amopfamily, left, right, MAIN_SUPPORT) };
            functions.push(function.to_u32());
        }
    }
    functions
}

/// For an aggregate that picks the first value in an operator's order, as `min` does, that operator; else 0.
pub fn sort_operator(aggregate: Oid) -> Oid {
    // aggsortop, which pgrx has no struct for.
    const COLUMN: u32 = 16;
    Row::find(Cache::AGGFNOID, aggregate)
        .and_then(|row| row.column(COLUMN))
        .map_or(0, |datum| datum.value() as Oid)
}

/// Whether a function has the privileges that it starts with, under which every role may execute it.
pub fn has_default_privileges(function: Oid) -> bool {
    Row::find(Cache::PROCOID, function)
        .is_some_and(|row| row.column(pg_sys::Anum_pg_proc_proacl).is_none())
}
