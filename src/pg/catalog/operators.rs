//! Operators and operator classes, and the aggregates and ranges that are built on them.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, FormData_pg_amop, SysCacheIdentifier as Cache};

use super::Row;
use crate::pg::{Oid, is_builtin, value};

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

/// The equality operators of a type's default B-tree and hash classes; 0 where it has none.
pub fn default_equalities(data_type: Oid) -> [Oid; 2] {
    let families = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_HASH_OPFAMILY;
    // SAFETY: entries of the type cache are never freed. Asked only for families, it takes no lock
    // on a composite type's relation.
    unsafe {
        let entry = &*pg_sys::lookup_type_cache(data_type.into(), families as c_int);
        [
            (
                entry.btree_opf,
                entry.btree_opintype,
                pg_sys::BTEqualStrategyNumber,
            ),
            (
                entry.hash_opf,
                entry.hash_opintype,
                pg_sys::HTEqualStrategyNumber,
            ),
        ]
        .map(|(family, input, strategy)| {
            pg_sys::get_opfamily_member(family, input, input, strategy as i16).to_u32()
        })
    }
}

/// For a range or multirange type, the functions that compare its bounds and make it canonical (or 0).
pub fn range_functions(data_type: Oid) -> Option<[Oid; 2]> {
    // rngsubopc and rngcanonical, which pgrx has no struct for.
    const CLASS: u32 = 5;
    const CANONICAL: u32 = 6;
    // SAFETY: catalog look-ups; a range's operator class lasts as long as the range.
    unsafe {
        let range = match pg_sys::get_typtype(data_type.into()) as u8 {
            b'r' => data_type,
            b'm' => pg_sys::get_multirange_range(data_type.into()).to_u32(),
            _ => return None,
        };
        let row = Row::find(Cache::RANGETYPE, range)?;
        let class = (row.column(CLASS)?.value() as Oid).into();
        let (family, input) = (
            pg_sys::get_opclass_family(class),
            pg_sys::get_opclass_input_type(class),
        );
        let compare = pg_sys::get_opfamily_proc(family, input, input, MAIN_SUPPORT);
        Some([compare.to_u32(), row.column(CANONICAL)?.value() as Oid])
    }
}

pub struct Aggregate {
    /// 0 unless it picks the first value in this operator's order, as `min` does.
    pub sort_operator: Oid,
    /// The types of the states that start from a text with a value in it, unlike `{}`.
    pub parsed_states: Vec<Oid>,
}

pub fn aggregate(oid: Oid) -> Option<Aggregate> {
    // aggsortop; aggtranstype with agginitval, and aggmtranstype with aggminitval.
    const SORT_OPERATOR: u32 = 16;
    const STATES: [(u32, u32); 2] = [(17, 21), (19, 22)];
    let row = Row::find(Cache::AGGFNOID, oid)?;
    let parsed_state = |(state, first)| {
        let has_value = |text: &[u8]| text.iter().any(u8::is_ascii_alphanumeric);
        // SAFETY: the column holds text.
        unsafe { value::with_bytes(row.column(first)?, -1, false, has_value) }
            .then_some(row.column(state)?.value() as Oid)
    };
    Some(Aggregate {
        sort_operator: row.column(SORT_OPERATOR)?.value() as Oid,
        parsed_states: STATES.into_iter().filter_map(parsed_state).collect(),
    })
}

/// Whether a function has the privileges that it starts with, under which every role may execute it.
pub fn has_default_privileges(function: Oid) -> bool {
    Row::find(Cache::PROCOID, function)
        .is_some_and(|row| row.column(pg_sys::Anum_pg_proc_proacl).is_none())
}
