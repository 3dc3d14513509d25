//! Functions and aggregates.

use pgrx::FromDatum;
use pgrx::pg_sys::{self, SysCacheIdentifier as Cache};

use super::operator_classes;
use super::syscache::{Row, name, named, stored_tree};
use crate::pg::{Expression, Oid, is_builtin, library, value};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Volatility {
    Immutable,
    Stable,
    Volatile,
}

/// Where a function's code is.
pub enum Code {
    /// In the server.
    Internal,
    /// In the library of this name.
    Library(Vec<u8>),
    /// In its parts: the rest of its row means nothing.
    Aggregate,
    /// In its row, in SQL or a procedural language.
    Interpreted,
}

pub struct Function {
    pub name: String,
    pub schema: Oid,
    pub owner: Oid,
    /// The function that helps the planner with its calls, or 0.
    pub support: Oid,
    pub volatility: Volatility,
    /// The C symbol, or the text of the body.
    pub source: Vec<u8>,
    pub code: Code,
    pub is_compiled: bool,
    pub is_parallel_safe: bool,
    /// It is in SQL and runs as its caller, with no settings of its own, as the built-ins do.
    pub is_as_shipped: bool,
    pub is_definer: bool,
    /// Its `SET` clauses, each as `name=value`.
    pub settings: Vec<Vec<u8>>,
    /// Every role may execute it.
    pub is_public: bool,
    pub argument_types: Vec<Oid>,
    /// The functions that run in its place: those that compute an aggregate, those with which an
    /// operator's families sort and hash, and those that PostGIS adds for an index.
    pub parts: Vec<Oid>,
}

pub fn function(oid: Oid) -> Option<Function> {
    let row = Row::find(Cache::PROCOID, oid)?;
    // SAFETY: a pg_proc row, whose columns have the types they are read as.
    unsafe {
        let form = row.form::<pg_sys::FormData_pg_proc>();
        let language = form.prolang.to_u32();
        let source = row.column(pg_sys::Anum_pg_proc_prosrc);
        let (mut types, mut names, mut modes) = Default::default();
        let count = pg_sys::get_func_arg_info(row.1, &mut types, &mut names, &mut modes) as usize;
        let is_aggregate = form.prokind as u8 == b'a';
        let may_be_operator =
            !is_builtin(oid) && form.pronargs == 2 && form.prorettype == pg_sys::BOOLOID;
        Some(Function {
            name: name(&form.proname),
            schema: form.pronamespace.to_u32(),
            owner: form.proowner.to_u32(),
            support: form.prosupport.to_u32(),
            volatility: match form.provolatile as u8 {
                b'i' => Volatility::Immutable,
                b's' => Volatility::Stable,
                _ => Volatility::Volatile,
            },
            source: source
                .map(|text| value::with_bytes(text, -1, false, <[u8]>::to_vec))
                .unwrap_or_default(),
            code: match (language, row.column(pg_sys::Anum_pg_proc_probin)) {
                _ if is_aggregate => Code::Aggregate,
                (INTERNAL_LANGUAGE, _) => Code::Internal,
                (C_LANGUAGE, Some(path)) => {
                    Code::Library(value::with_bytes(path, -1, false, library::name_of))
                }
                _ => Code::Interpreted,
            },
            is_parallel_safe: form.proparallel as u8 == b's',
            is_as_shipped: language == SQL_LANGUAGE
                && !form.prosecdef
                && row.column(pg_sys::Anum_pg_proc_proconfig).is_none(),
            is_definer: form.prosecdef,
            settings: (row.column(pg_sys::Anum_pg_proc_proconfig))
                .and_then(|array| pgrx::Array::<&[u8]>::from_datum(array, false))
                .map_or(Vec::new(), |all| {
                    all.iter().flatten().map(Vec::from).collect()
                }),
            is_compiled: matches!(language, INTERNAL_LANGUAGE | C_LANGUAGE),
            is_public: row.column(pg_sys::Anum_pg_proc_proacl).is_none_or(|list| {
                let list = pg_sys::pg_detoast_datum(list.cast_mut_ptr()).cast();
                let (public, mode) = (pg_sys::InvalidOid, pg_sys::ACL_EXECUTE as pg_sys::AclMode);
                pg_sys::aclmask(
                    list,
                    public,
                    form.proowner,
                    mode,
                    pg_sys::AclMaskHow::ACLMASK_ANY,
                ) != 0
            }),
            argument_types: (0..count).map(|i| (*types.add(i)).to_u32()).collect(),
            parts: if is_aggregate {
                aggregate_parts(oid)
            } else if !is_builtin(form.prosupport.to_u32()) {
                expansions(form)
            } else if may_be_operator {
                operator_classes::substitutes(oid, form.proargtypes.values.as_slice(1)[0].to_u32())
            } else {
                Vec::new()
            },
        })
    }
}

/// The functions that PostGIS's support function looks up by name, to widen an argument of this one.
fn expansions(form: &pg_sys::FormData_pg_proc) -> Vec<Oid> {
    // SAFETY: a pg_proc row has that many argument types.
    let first = |it: &pg_sys::FormData_pg_proc| unsafe {
        it.proargtypes
            .values
            .as_slice(it.pronargs as usize)
            .first()
            .copied()
    };
    let is_meant = |&oid: &Oid| {
        Row::find(Cache::PROCOID, oid).is_some_and(|row| {
            // SAFETY: a pg_proc row.
            let other = unsafe { row.form::<pg_sys::FormData_pg_proc>() };
            other.pronamespace == form.pronamespace && first(other) == first(form)
        })
    };
    [&b"st_expand"[..], b"_st_expand"]
        .into_iter()
        .flat_map(|name| named(Cache::PROCNAMEARGSNSP, name))
        .filter(is_meant)
        .collect()
}

const INTERNAL_LANGUAGE: Oid = 12;
const C_LANGUAGE: Oid = 13;
const SQL_LANGUAGE: Oid = 14;

/// Loads the library that a call of the function would: its own, or that of its language.
pub fn load_library_of(function: Oid) {
    // pg_language.lanplcallfoid, which pgrx has no struct for.
    const HANDLER: u32 = 6;
    let compiled = || {
        let row = Row::find(Cache::PROCOID, function)?;
        // SAFETY: a pg_proc row.
        match unsafe { row.form::<pg_sys::FormData_pg_proc>() }
            .prolang
            .to_u32()
        {
            C_LANGUAGE => Some(row),
            other => {
                let handler = Row::find(Cache::LANGOID, other)?.column(HANDLER)?;
                Row::find(Cache::PROCOID, handler.value() as Oid)
            }
        }
    };
    let names = compiled().and_then(|row| {
        // SAFETY: both columns hold a text.
        let text = |it| Some(unsafe { pg_sys::text_to_cstring(row.column(it)?.cast_mut_ptr()) });
        text(pg_sys::Anum_pg_proc_probin).zip(text(pg_sys::Anum_pg_proc_prosrc))
    });
    if let Some((path, symbol)) = names {
        // SAFETY: as the function manager does, which skips this step for a SECURITY DEFINER function
        // until it is called.
        unsafe { pg_sys::load_external_function(path, symbol, false, std::ptr::null_mut()) };
    }
}

/// The built-in that a function in `LANGUAGE internal` is another name for.
pub fn builtin_behind(alias: &Function) -> Option<Function> {
    let symbol = std::ffi::CString::new(&alias.source[..]).ok()?;
    // SAFETY: a search of the table of built-ins, which gives no OID if there is none.
    function(unsafe { pg_sys::fmgr_internal_function(symbol.as_ptr()) }.to_u32())
}

/// What `to_regprocedure` finds.
pub fn function_with_signature(signature: &[u8]) -> Option<Oid> {
    // SAFETY: it takes a text, and returns an OID or NULL.
    let found = unsafe {
        let text =
            pg_sys::cstring_to_text_with_len(signature.as_ptr().cast(), signature.len() as i32);
        pgrx::direct_function_call_as_datum(pg_sys::to_regprocedure, &[Some(text.into())])
    };
    found.map(|oid| oid.value() as Oid)
}

/// The analysed body of a function that was defined with `RETURN` or `BEGIN ATOMIC`.
pub fn stored_body<'a>(function: Oid) -> Option<Expression<'a>> {
    let row = Row::find(Cache::PROCOID, function)?;
    // SAFETY: the column holds a node tree.
    Some(unsafe { stored_tree(row.column(pg_sys::Anum_pg_proc_prosqlbody)?) })
}

/// The type and the text of each state that an aggregate starts from, if it is not NULL.
pub fn initial_states(aggregate: Oid) -> Vec<(Oid, Vec<u8>)> {
    // aggtranstype with agginitval, and aggmtranstype with aggminitval.
    const COLUMNS: [(u32, u32); 2] = [(17, 21), (19, 22)];
    let Some(row) = Row::find(Cache::AGGFNOID, aggregate) else {
        return Vec::new();
    };
    let state = |(data_type, text)| {
        // SAFETY: the column holds a text.
        let text = unsafe { value::with_bytes(row.column(text)?, -1, false, <[u8]>::to_vec) };
        Some((row.column(data_type)?.value() as Oid, text))
    };
    COLUMNS.into_iter().filter_map(state).collect()
}

fn aggregate_parts(oid: Oid) -> Vec<Oid> {
    // aggtransfn to aggmfinalfn, which pgrx has no struct for.
    const FUNCTIONS: std::ops::RangeInclusive<u32> = 4..=11;
    let Some(row) = Row::find(Cache::AGGFNOID, oid) else {
        return Vec::new();
    };
    FUNCTIONS
        .filter_map(|number| row.column(number))
        .map(|datum| datum.value() as Oid)
        .filter(|&oid| oid != 0)
        .collect()
}

/// Shows `read` the defaults of a function's arguments, which the planner puts into each call.
pub fn argument_defaults(function: Oid, read: impl FnOnce(Expression<'_>)) {
    let row = Row::find(Cache::PROCOID, function);
    if let Some(text) = row
        .as_ref()
        .and_then(|row| row.column(pg_sys::Anum_pg_proc_proargdefaults))
    {
        // SAFETY: the column holds a node tree.
        read(unsafe { stored_tree(text) });
    }
}
