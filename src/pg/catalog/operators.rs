//! Operators, and the families that they are in.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, FormData_pg_amop, SysCacheIdentifier as Cache};

use super::syscache::Row;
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
    members(Cache::AMOPOPID, operator)
}

/// The rows of `pg_amop` with this operator or family, whichever is the cache's first key.
fn members(cache: Cache::Type, key: Oid) -> Vec<FormData_pg_amop> {
    let none = Datum::from(0);
    // SAFETY: callers name caches of pg_amop, whose rows are copied while they are pinned.
    unsafe {
        let found = pg_sys::SearchSysCacheList(cache as c_int, 1, key.into(), none, none);
        let members = (*found).members.as_slice((*found).n_members as usize);
        let rows = members
            .iter()
            .map(|&row| *pg_sys::heap_tuple_get_struct(&raw mut (*row).tuple))
            .collect();
        pg_sys::ReleaseCatCacheList(found);
        rows
    }
}

/// The operators that users have put in the B-tree families of this one.
pub fn added_siblings(operator: Oid) -> Vec<Oid> {
    (memberships(operator).into_iter())
        .filter(|it| it.amopmethod == pg_sys::BTREE_AM_OID)
        .flat_map(|it| members(Cache::AMOPSTRATEGY, it.amopfamily.to_u32()))
        .map(|it| it.amopopr.to_u32())
        .filter(|&it| !is_builtin(it))
        .collect()
}

/// The functions of a family's operators, and of all that the planner may swap those for.
pub(super) fn functions_of_family(family: Oid) -> Vec<Oid> {
    let found = members(Cache::AMOPSTRATEGY, family).into_iter();
    let mut pending = Vec::from_iter(found.map(|it| it.amopopr.to_u32()));
    let (mut seen, mut functions) = (Vec::new(), Vec::new());
    while let Some(oid) = pending.pop() {
        if let Some(found) = operator(oid).filter(|_| !seen.contains(&oid)) {
            seen.push(oid);
            functions.push(found.function);
            pending.extend([found.commutator, found.negator]);
        }
    }
    functions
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

/// The functions that a plan may call for an operator, checking the privilege to execute them.
pub fn checked_in_place_of(oid: Oid, found: &Operator) -> Vec<Oid> {
    let mut operators = vec![oid, found.commutator, found.negator];
    operators.extend(operator(found.negator).map(|negator| negator.commutator));
    // A long IN list is hashed, and so is a long NOT IN list, by way of the negator.
    let mut functions = Vec::new();
    for member in [oid, found.negator].into_iter().flat_map(memberships) {
        let (family, input) = (member.amopfamily, member.amoplefttype);
        let is_equality =
            |it: &FormData_pg_amop| it.amopstrategy == pg_sys::BTEqualStrategyNumber as i16;
        if member.amopmethod == pg_sys::HASH_AM_OID {
            // SAFETY: a catalog look-up.
            functions.push(
                unsafe { pg_sys::get_opfamily_proc(family, input, input, MAIN_SUPPORT) }.to_u32(),
            );
        } else if member.amopmethod == pg_sys::BTREE_AM_OID && is_equality(&member) {
            // From a = b and b = c the planner derives a = c, whatever their types.
            let family = members(Cache::AMOPSTRATEGY, family.to_u32());
            operators.extend(
                family
                    .into_iter()
                    .filter(is_equality)
                    .map(|it| it.amopopr.to_u32()),
            );
        }
    }
    functions.extend(
        operators
            .into_iter()
            .filter_map(operator)
            .map(|it| it.function),
    );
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
