//! Functions that are written in SQL or in a procedural language.

use std::ffi::{CString, c_char};

use pgrx::FromDatum;
use pgrx::pg_sys::{self, NodeTag, SysCacheIdentifier as Cache};

use super::syscache::Row;
use super::{function, relation, stored_body};
use crate::pg::compat::raw;
use crate::pg::{Oid, list, value};

/// Stands for a type that is not known.
pub const ANY: Oid = pg_sys::ANYOID.to_u32();

#[derive(Clone, Copy, PartialEq)]
pub enum Language {
    Sql,
    PlPgSql,
    Other,
}

pub struct Routine {
    pub language: Language,
    /// `None` if the body is kept as a tree.
    pub source: Option<CString>,
    /// The names in its `SET` clauses.
    pub settings: Vec<Vec<u8>>,
    pub is_definer: bool,
    pub may_be_inlined: bool,
    pub is_polymorphic: bool,
    pub returns_set: bool,
    /// Whether its result is a row.
    pub returns_row: bool,
}

pub fn routine(oid: Oid) -> Option<Routine> {
    let row = Row::find(Cache::PROCOID, oid)?;
    // SAFETY: a pg_proc row, whose columns have the types they are read as.
    unsafe {
        let form = row.form::<pg_sys::FormData_pg_proc>();
        let language = language(form.prolang.to_u32());
        let clauses = row.column(pg_sys::Anum_pg_proc_proconfig);
        let clauses = clauses.and_then(|array| pgrx::Array::<&[u8]>::from_datum(array, false));
        let name = |clause: &[u8]| clause.split(|&byte| byte == b'=').next().map(Vec::from);
        let settings = clauses.iter().flat_map(pgrx::Array::iter).flatten();
        let source = match row.column(pg_sys::Anum_pg_proc_prosqlbody) {
            Some(_) => None,
            None => row.column(pg_sys::Anum_pg_proc_prosrc),
        };
        let arguments = form.proargtypes.values.as_slice(form.pronargs as usize);
        Some(Routine {
            language,
            source: source.and_then(|text| {
                value::with_bytes(text, -1, false, |text| CString::new(text)).ok()
            }),
            settings: settings.filter_map(name).collect(),
            is_definer: form.prosecdef,
            may_be_inlined: language == Language::Sql && !form.prosecdef && clauses.is_none(),
            is_polymorphic: (arguments.iter()).any(|&one| is_pseudo_type(one.to_u32())),
            returns_set: form.proretset,
            returns_row: is_row_type(form.prorettype.to_u32()),
        })
    }
}

fn language(oid: Oid) -> Language {
    const SQL: Oid = 14;
    // pg_language.lanplcallfoid, which pgrx has no struct for.
    const HANDLER: u32 = 6;
    let handler = || function(Row::find(Cache::LANGOID, oid)?.column(HANDLER)?.value() as Oid);
    match oid {
        SQL => Language::Sql,
        _ if handler().is_some_and(|handler| handler.source == b"plpgsql_call_handler") => {
            Language::PlPgSql
        }
        _ => Language::Other,
    }
}

pub(in crate::pg) fn with_function_row<R>(
    oid: Oid,
    read: impl FnOnce(pg_sys::HeapTuple) -> R,
) -> Option<R> {
    Row::find(Cache::PROCOID, oid).map(|row| read(row.1))
}

/// The statements of a function whose body is kept as a tree, in the current memory context.
pub(in crate::pg) fn stored_queries(oid: Oid) -> Vec<*mut pg_sys::Query> {
    // SAFETY: the column holds a query, or for BEGIN ATOMIC a list whose one item lists them.
    stored_body(oid).map_or(Vec::new(), |body| unsafe {
        let body = body.as_ptr();
        match list::is_a(body, NodeTag::T_List) {
            true => list::items(body.cast())
                .flat_map(|all| list::items(all))
                .collect(),
            false => vec![body.cast()],
        }
    })
}

/// A type's name, in the database's encoding, and its schema.
pub fn type_name(oid: Oid) -> Option<(CString, Oid)> {
    let row = Row::find(Cache::TYPEOID, oid)?;
    // SAFETY: a pg_type row, whose name ends with a zero byte.
    unsafe {
        let form = row.form::<pg_sys::FormData_pg_type>();
        let name = std::ffi::CStr::from_ptr(form.typname.data.as_ptr());
        Some((name.into(), form.typnamespace.to_u32()))
    }
}

/// The relation that defines a composite type, or the one under a domain.
fn defining_relation(data_type: Oid) -> Option<pg_sys::Oid> {
    type_name(data_type)?;
    // SAFETY: look-ups of a type that exists.
    let relation = unsafe { pg_sys::get_typ_typrelid(pg_sys::getBaseType(data_type.into())) };
    (relation != pg_sys::InvalidOid).then_some(relation)
}

/// Whether it is the row type of a partition or of a child by inheritance.
pub fn is_row_of_child(data_type: Oid) -> bool {
    // SAFETY: a catalog scan, guarded because it is declared by hand.
    defining_relation(data_type).is_some_and(|table| unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| raw::has_superclass(table))
    })
}

/// The polymorphic types are among these.
pub fn is_pseudo_type(data_type: Oid) -> bool {
    // SAFETY: a look-up that gives 0 for a type that is gone.
    unsafe { pg_sys::get_typtype(data_type.into()) as u8 == pg_sys::TYPTYPE_PSEUDO }
}

pub fn is_row_type(data_type: Oid) -> bool {
    data_type == pg_sys::RECORDOID.to_u32() || defining_relation(data_type).is_some()
}

/// The types of a composite type's fields. It takes no lock.
pub fn field_types(data_type: Oid) -> Vec<Oid> {
    let Some(table) = defining_relation(data_type) else {
        return Vec::new();
    };
    let count = relation(table.to_u32()).map_or(0, |relation| relation.columns);
    // SAFETY: a look-up that gives 0 for a column that is gone.
    let types = (1..=count).map(|number| unsafe { pg_sys::get_atttype(table, number) }.to_u32());
    types.filter(|&oid| oid != 0).collect()
}

/// # Safety
/// `name` is a C string.
pub(in crate::pg) unsafe fn field_type(data_type: Oid, name: *const c_char) -> Option<Oid> {
    let table = defining_relation(data_type)?;
    // SAFETY: the caller's promise; both look-ups give 0 for a column that is gone.
    let found = unsafe { pg_sys::get_atttype(table, pg_sys::get_attnum(table, name)) };
    Some(found.to_u32()).filter(|&oid| oid != 0)
}

/// The schema and the name of a type, or of an array's element.
pub fn qualified_type_name(data_type: Oid) -> Option<[String; 2]> {
    // SAFETY: look-ups that give 0 or null for what is gone.
    unsafe {
        let element = pg_sys::get_element_type(data_type.into()).to_u32();
        let (name, schema) = type_name(if element == 0 { data_type } else { element })?;
        let schema = value::c_bytes(pg_sys::get_namespace_name(schema.into()));
        Some([schema, name.as_bytes()].map(super::to_utf8))
    }
}

pub fn types_named(name: &[u8]) -> Vec<Oid> {
    super::named(Cache::TYPENAMENSP, name)
}
