//! The functions that sorting, grouping, hashing and joining call in place of an operator's own.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, SysCacheIdentifier as Cache};

use super::operators::functions_of_family;
use crate::pg::{Oid, is_builtin};

/// What comparing two values of a type calls where no operator is named, as in `GREATEST` or in an
/// array or a range. PostgreSQL's own operator classes are left out.
pub fn comparison_functions(data_type: Oid) -> Vec<Oid> {
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_HASH_OPFAMILY;
    let mut functions = Vec::new();
    // SAFETY: catalog look-ups. These flags lock no relation, and the entry is never freed.
    unsafe {
        let entry = *pg_sys::lookup_type_cache(data_type.into(), wanted as c_int);
        for (family, input, equality) in [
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
        ] {
            if !is_builtin(family.to_u32()) {
                functions.extend(support_functions(family, [input, input]));
                let operator = pg_sys::get_opfamily_member(family, input, input, equality as i16);
                functions.push(pg_sys::get_opcode(operator).to_u32());
            }
        }
    }
    let (family, canonical) = range_parts(data_type);
    if let Some((family, input)) = family {
        functions.extend(support_functions(family, [input, input]));
    }
    functions.extend((!is_builtin(canonical)).then_some(canonical));
    functions
}

/// What the planner may call, from 17 on, to test containment in a constant range of this type.
pub fn containment_functions(data_type: Oid) -> Vec<Oid> {
    let (family, _) = range_parts(data_type);
    family.map_or(Vec::new(), |(it, _)| functions_of_family(it.to_u32()))
}

/// Of a range: the family and input type of its class, if that is a user's, and its canonical function.
fn range_parts(data_type: Oid) -> (Option<(pg_sys::Oid, pg_sys::Oid)>, Oid) {
    let Some(range) = super::Row::find(Cache::RANGETYPE, data_type) else {
        return (None, 0);
    };
    // rngsubopc and rngcanonical, which pgrx has no struct for.
    let [class, canonical] = [5, 6].map(|it| range.column(it).map_or(0, Datum::value) as Oid);
    // SAFETY: catalog look-ups, of a class that the range depends on.
    let family = (!is_builtin(class)).then(|| unsafe {
        (
            pg_sys::get_opclass_family(class.into()),
            pg_sys::get_opclass_input_type(class.into()),
        )
    });
    (family, canonical)
}

/// What a sort or a join may call in place of an operator that `function` implements.
pub(super) fn substitutes(function: Oid, left: Oid) -> Vec<Oid> {
    const OPERATORS: [Oid; 2] = [2602, 2756];
    // SAFETY: pg_amop and its index on OIDs, and a catalog look-up.
    unsafe {
        let is_its = |row: &pg_sys::FormData_pg_amop| {
            matches!(row.amopmethod, pg_sys::BTREE_AM_OID | pg_sys::HASH_AM_OID)
                && row.amoplefttype.to_u32() == left
                && pg_sys::get_opcode(row.amopopr).to_u32() == function
        };
        (added_rows(OPERATORS).into_iter().filter(is_its))
            .flat_map(|it| support_functions(it.amopfamily, [it.amoplefttype, it.amoprighttype]))
            .collect()
    }
}

/// Every support function that was added to an operator family of this database.
pub fn added_support_functions() -> Vec<Oid> {
    const SUPPORT_FUNCTIONS: [Oid; 2] = [2603, 2757];
    // SAFETY: pg_amproc and its index on OIDs.
    let rows = unsafe { added_rows::<pg_sys::FormData_pg_amproc>(SUPPORT_FUNCTIONS) };
    rows.iter().map(|row| row.amproc.to_u32()).collect()
}

/// The rows of a catalog that initdb did not make.
///
/// # Safety
/// `Form` is the whole of the table's row, and the index is on its OIDs.
unsafe fn added_rows<Form: Copy>([table, index]: [Oid; 2]) -> Vec<Form> {
    let lock = pg_sys::AccessShareLock as c_int;
    let mut rows = Vec::new();
    // SAFETY: the caller's promise.
    unsafe {
        let table = pg_sys::table_open(table.into(), lock);
        let mut key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(
            &mut key,
            1,
            pg_sys::BTGreaterEqualStrategyNumber as u16,
            pg_sys::F_OIDGE.into(),
            pg_sys::FirstNormalObjectId.into(),
        );
        let scan = pg_sys::systable_beginscan(table, index.into(), true, null_mut(), 1, &mut key);
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            rows.push(*pg_sys::heap_tuple_get_struct::<Form>(tuple));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
    rows
}

/// Those that compare or hash these types: numbers 1 and 2, in both kinds of family.
fn support_functions(family: pg_sys::Oid, [left, right]: [pg_sys::Oid; 2]) -> Vec<Oid> {
    let mut functions = Vec::new();
    for (left, right) in [(left, right), (left, left), (right, right)] {
        for number in [1, 2] {
            // SAFETY: a catalog look-up.
            let function = unsafe { pg_sys::get_opfamily_proc(family, left, right, number) };
            functions.push(function.to_u32());
        }
    }
    functions.retain(|&function| function != 0);
    functions.sort_unstable();
    functions.dedup();
    functions
}
