//! Types and domains.

use std::ffi::c_int;

use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::relation;
use super::syscache::{Row, name, stored_tree};
use crate::pg::{Expression, Oid};

pub struct Type {
    pub name: String,
    pub schema: Oid,
    /// The types it is made of: an element, a base, a subtype or columns.
    pub parts: Vec<Oid>,
    /// The relation that defines its columns.
    pub relation: Option<Oid>,
    /// For a base type that is no array: its input, output and send functions (0 if it has none).
    pub io: Option<[Oid; 3]>,
    /// 0 if it has none.
    pub subscript_handler: Oid,
    pub is_domain: bool,
}

pub fn data_type(oid: Oid) -> Option<Type> {
    let row = Row::find(Cache::TYPEOID, oid)?;
    // SAFETY: a pg_type row; each look-up is for the kind of type that it is.
    unsafe {
        let form = row.form::<pg_sys::FormData_pg_type>();
        let element = pg_sys::get_element_type(oid.into());
        let parts = match form.typtype as u8 {
            b'd' => vec![form.typbasetype],
            b'r' => vec![pg_sys::get_range_subtype(oid.into())],
            b'm' => vec![pg_sys::get_multirange_range(oid.into())],
            // The type cache would lock the relation, which a query that only names the type does not.
            b'c' => {
                let columns =
                    relation(form.typrelid.to_u32()).map_or(0, |relation| relation.columns);
                (1..=columns)
                    .map(|number| pg_sys::get_atttype(form.typrelid, number))
                    .collect()
            }
            _ => vec![element],
        };
        let is_scalar = form.typtype as u8 == b'b' && element == pg_sys::InvalidOid;
        Some(Type {
            name: name(&form.typname),
            schema: form.typnamespace.to_u32(),
            parts: parts
                .into_iter()
                .map(pg_sys::Oid::to_u32)
                .filter(|&oid| oid != 0)
                .collect(),
            relation: Some(form.typrelid.to_u32()).filter(|&oid| oid != 0),
            io: is_scalar
                .then(|| [form.typinput, form.typoutput, form.typsend].map(pg_sys::Oid::to_u32)),
            subscript_handler: form.typsubscript.to_u32(),
            is_domain: form.typtype as u8 == b'd',
        })
    }
}

/// The type and all that it is made of, at any depth, each once.
pub fn with_parts(oid: Oid) -> Vec<Oid> {
    let (mut types, mut next) = (vec![oid], 0);
    while let Some(&oid) = types.get(next) {
        next += 1;
        for part in data_type(oid).into_iter().flat_map(|found| found.parts) {
            if !types.contains(&part) {
                types.push(part);
            }
        }
    }
    types
}

/// The function that `to_json` would call for this type, or 0.
pub fn json_cast(oid: Oid) -> Oid {
    cast_function(oid, pg_sys::JSONOID)
}

/// The function that applies a modifier such as `(5, 1)` to this type, or 0.
pub fn length_cast(oid: Oid) -> Oid {
    let mut function = pg_sys::InvalidOid;
    // SAFETY: a catalog look-up of a type that exists.
    unsafe { pg_sys::find_typmod_coercion_function(oid.into(), &mut function) };
    function.to_u32()
}

/// The function that `::text` calls for this type, or 0.
pub fn text_cast(oid: Oid) -> Oid {
    cast_function(oid, pg_sys::TEXTOID)
}

fn cast_function(from: Oid, to: pg_sys::Oid) -> Oid {
    let (context, mut function) = (
        pg_sys::CoercionContext::COERCION_EXPLICIT,
        pg_sys::InvalidOid,
    );
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::find_coercion_pathway(to, from.into(), context, &mut function) };
    function.to_u32()
}

/// Shows `read` the OID and expression of each CHECK of a domain, as written: not yet simplified.
pub fn domain_checks(domain: Oid, mut read: impl FnMut(Oid, Expression<'_>)) {
    let lock = pg_sys::AccessShareLock as c_int;
    // SAFETY: a scan of pg_constraint by its index on contypid. A row starts with its OID, and
    // conbin holds a node tree.
    unsafe {
        let table = pg_sys::table_open(pg_sys::Oid::from(CONSTRAINTS), lock);
        let column = |name: &std::ffi::CStr| pg_sys::get_attnum(CONSTRAINTS.into(), name.as_ptr());
        let mut key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(
            &mut key,
            column(c"contypid"),
            pg_sys::BTEqualStrategyNumber as u16,
            pg_sys::F_OIDEQ.into(),
            domain.into(),
        );
        let scan = pg_sys::systable_beginscan(
            table,
            CONSTRAINTS_BY_TYPE.into(),
            true,
            std::ptr::null_mut(),
            1,
            &mut key,
        );
        let source = column(c"conbin");
        loop {
            let (tuple, mut null) = (pg_sys::systable_getnext(scan), false);
            if tuple.is_null() {
                break;
            }
            let text = pg_sys::SysCacheGetAttr(Cache::CONSTROID as c_int, tuple, source, &mut null);
            if !null {
                read(
                    *pg_sys::heap_tuple_get_struct::<Oid>(tuple),
                    stored_tree(text),
                );
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
}

const CONSTRAINTS: Oid = 2606;
const CONSTRAINTS_BY_TYPE: Oid = 2666;
