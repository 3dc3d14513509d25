//! What other libraries add to a key: their settings, and their say in the plan.
//!
//! A library defines its settings when a backend first loads it. Until then a setting is absent,
//! or is a placeholder that holds the text it was given. Only values that differ from their
//! defaults go into a key, so that loading a library changes no key.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;

use xxhash_rust::xxh3::xxh3_128;

use super::Inputs;
use crate::pg::guc::{self, Setter, Setting, Value};
use crate::pg::plan::{Plan, Query};
use crate::pg::{Local, Oid, catalog, library, node_text};

/// The inputs that [`append_settings`] covers.
pub const SETTINGS: Inputs = Inputs::BODY
    .union(Inputs::CHECK_CODE)
    .union(Inputs::CLIENT_ENCODING)
    .union(Inputs::CONTRIB_SETTINGS)
    .union(Inputs::LIBRARY_SETTINGS);

/// A setting of a reviewed library.
struct Known {
    name: &'static CStr,
    default: Value<'static>,
    /// Only a superuser may set it, which is checked when the library is loaded.
    is_privileged: bool,
}

const fn known(name: &'static CStr, default: Value<'static>) -> Known {
    Known {
        name,
        default,
        is_privileged: false,
    }
}

const fn privileged(name: &'static CStr, default: &'static [u8]) -> Known {
    Known {
        is_privileged: true,
        ..known(name, Value::Text(default))
    }
}

const KNOWN: [Known; 9] = [
    known(c"plpgsql.check_asserts", Value::Switch(true)),
    known(c"plpgsql.print_strict_params", Value::Switch(false)),
    known(c"plpgsql.extra_errors", Value::Text(b"none")),
    known(c"plpgsql.extra_warnings", Value::Text(b"none")),
    privileged(c"plpgsql.variable_conflict", b"error"),
    known(c"pg_trgm.similarity_threshold", THRESHOLD),
    known(c"pg_trgm.word_similarity_threshold", THRESHOLD),
    known(c"pg_trgm.strict_word_similarity_threshold", THRESHOLD),
    privileged(c"pgcrypto.builtin_crypto_enabled", b"on"),
];
const OF_PLPGSQL: std::ops::Range<usize> = 0..5;
const OF_CONTRIB: std::ops::Range<usize> = 5..KNOWN.len();

/// Equal to no placeholder: the defaults' last digits differ between majors.
const THRESHOLD: Value = Value::Real(f64::NAN);

/// What the loaded libraries have defined.
struct Defined {
    all: Vec<Setting>,
    known: [Option<Setting>; KNOWN.len()],
    planner: Vec<Setting>,
    hints: Option<Setting>,
    hint_table: Option<Setting>,
    /// Libraries of which any setting may matter, and that are not loaded yet.
    awaited: Vec<Vec<u8>>,
}

static DEFINED: Local<RefCell<Defined>> = Local::new(RefCell::new(Defined {
    all: Vec::new(),
    known: [None; KNOWN.len()],
    planner: Vec::new(),
    hints: None,
    hint_table: None,
    awaited: Vec::new(),
}));
/// The [`library::epoch`] that `DEFINED` is as of.
static EPOCH: Local<Cell<usize>> = Local::new(Cell::new(0));
/// Whether `DEFINED` has planner settings, so that most servers pay one test.
static IS_PLANNER_STEERED: Local<Cell<bool>> = Local::new(Cell::new(false));

#[inline]
fn catch_up() {
    #[cold]
    fn survey() {
        let is_ours = |name: &[u8]| name.starts_with(b"query_cache.") || name == b"cache_mode";
        let all: Vec<_> = Setting::all()
            .filter(|setting| setting.is_of_library() && !setting.is_placeholder())
            .filter(|setting| !is_ours(setting.name()))
            .collect();
        let find = |name: &[u8]| all.iter().copied().find(|setting| setting.name() == name);
        let loaded = library::loaded();
        let mut defined = DEFINED.borrow_mut();
        defined.known = KNOWN.each_ref().map(|known| find(known.name.to_bytes()));
        defined.hints = find(b"pg_hint_plan.enable_hint");
        defined.hint_table = find(b"pg_hint_plan.enable_hint_table");
        defined.planner = all.iter().copied().filter(|s| s.steers_planner()).collect();
        defined.awaited.retain(|name| !loaded.contains(name));
        defined.all = all;
        IS_PLANNER_STEERED.set(!defined.planner.is_empty() || defined.hints.is_some());
        EPOCH.set(library::epoch());
    }
    if EPOCH.get() != library::epoch() {
        survey();
    }
}

/// The inputs of a function that is trusted without a review. Nothing says which settings are its
/// library's, so the key holds those of every library.
pub fn with_any_setting(name: &[u8]) -> Inputs {
    let is_loaded = library::loaded().iter().any(|loaded| loaded == name);
    let awaited = &mut DEFINED.borrow_mut().awaited;
    if !is_loaded && !awaited.iter().any(|awaited| awaited == name) {
        awaited.push(name.to_vec());
    }
    Inputs::LIBRARY_SETTINGS | Inputs::CLIENT_ENCODING
}

/// Appends the settings that the languages and libraries of a query read.
pub fn append_settings(inputs: Inputs, key: &mut Vec<u8>) {
    catch_up();
    let defined = DEFINED.borrow();
    let has_bodies = inputs.intersects(Inputs::BODY | Inputs::CHECK_CODE);
    if has_bodies || inputs.contains(Inputs::CLIENT_ENCODING) {
        key.push(guc::client_encoding());
    }
    let of_plpgsql = OF_PLPGSQL.filter(|_| has_bodies);
    let of_contrib = OF_CONTRIB.filter(|_| inputs.contains(Inputs::CONTRIB_SETTINGS));
    for place in of_plpgsql.chain(of_contrib) {
        append_known(&KNOWN[place], defined.known[place], key);
    }
    if inputs.contains(Inputs::LIBRARY_SETTINGS) {
        defined.append_changed(key);
        // A body may call a function of a library that has not been met yet.
        if has_bodies || !defined.awaited.is_empty() {
            append_placeholders(key);
        }
    }
    key.push(0);
}

/// Appends all that a library's function may have read while a plan was being made.
pub fn append_loaded_settings(key: &mut Vec<u8>) {
    catch_up();
    key.push(guc::client_encoding());
    DEFINED.borrow().append_changed(key);
}

impl Defined {
    fn append_changed(&self, key: &mut Vec<u8>) {
        for setting in self.all.iter().filter(|setting| !setting.is_default()) {
            append(setting.name(), setting.value(), key);
        }
    }
}

fn append_known(known: &Known, defined: Option<Setting>, key: &mut Vec<u8>) {
    match defined {
        Some(setting) if setting.is_default() => {}
        Some(setting) => append(known.name.to_bytes(), setting.value(), key),
        None => {
            if let Some(text) = guc::text_of(known.name) {
                append_known_placeholder(known, text, key);
            }
        }
    }
}

/// A value that the library refuses gives way to an earlier one, which need not be the default.
#[cold]
fn append_known_placeholder(known: &Known, text: &[u8], key: &mut Vec<u8>) {
    let name = known.name.to_bytes();
    let placeholder = Setting::all().find(|it| it.name().eq_ignore_ascii_case(name));
    let value = known.default.parse_like(text);
    match placeholder.and_then(Setting::setter) {
        Some(setter @ Setter::Role(_)) if known.is_privileged => {
            append(name, value, key);
            append_setter(setter, key);
        }
        Some(_) if value != known.default => append(name, value, key),
        _ => {}
    }
}

/// Any of them may turn out to be a setting of a library that is about to be loaded.
#[cold]
fn append_placeholders(key: &mut Vec<u8>) {
    for setting in Setting::all().filter(|setting| setting.is_placeholder()) {
        if let Some(setter) = setting.setter() {
            append(setting.name(), setting.value(), key);
            append_setter(setter, key);
        }
    }
}

/// Whether a placeholder's value will be accepted depends on who set it.
fn append_setter(setter: Setter, key: &mut Vec<u8>) {
    match setter {
        Setter::Configuration => {}
        Setter::Superuser => key.push(b'!'),
        Setter::Role(role) => key.extend(b"?".iter().chain(&role.to_le_bytes())),
    }
}

fn append(name: &[u8], value: Value, key: &mut Vec<u8>) {
    key.extend_from_slice(name);
    key.push(0);
    value.append_to(key);
}

/// Appends the settings that libraries have marked as steering the planner.
#[inline]
pub fn append_planner_settings(key: &mut Vec<u8>) {
    #[inline(never)]
    fn append_all(key: &mut Vec<u8>) {
        for setting in &DEFINED.borrow().planner {
            append(setting.name(), setting.value(), key);
        }
    }
    if IS_PLANNER_STEERED.get() {
        append_all(key);
    }
}

fn is_on(setting: Option<Setting>) -> bool {
    setting.is_some_and(|setting| setting.value() == Value::Switch(true))
}

/// Whether pg_hint_plan may choose this query's plan. Only it knows by which hint: it reads its
/// table when the text is parsed, and takes comments from anywhere in the client's message.
#[inline]
pub fn is_hinted(query: &Query) -> bool {
    #[inline(never)]
    fn ask(text: &[u8]) -> bool {
        let defined = DEFINED.borrow();
        is_on(defined.hints)
            && (is_on(defined.hint_table) || text.windows(3).any(|bytes| bytes == b"/*+"))
    }
    catch_up();
    IS_PLANNER_STEERED.get() && ask(query.source().text)
}

/// Ends the key prefix of a hinted query. Without its plan it matches no entry, so it is always planned.
#[cold]
pub fn append_plan(plan: Plan, prefix: &mut Vec<u8>) {
    prefix.extend_from_slice(&xxh3_128(&node_text::of_plan(plan)).to_le_bytes());
}

/// Whether a nested read of this table is pg_hint_plan's own. What it finds shows in the plan.
pub fn is_hint_table(table: Oid) -> bool {
    catch_up();
    let is_used = is_on(DEFINED.borrow().hint_table);
    is_used && catalog::is_named(table, c"hint_plan", c"hints")
}
