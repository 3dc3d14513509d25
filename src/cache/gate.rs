//! Whether to use the cache at all: the checks that cost next to nothing.

use std::cell::{Cell, RefCell};
use std::ffi::c_char;

use query_cache_core::admission::{Governor, Yield};
use query_cache_core::hint::{self, Hints, Malformed};
use query_cache_core::versions::Object;

use crate::pg::invalidation::{self, Change};
use crate::pg::plan::Source;
use crate::pg::text::encoding;
use crate::pg::{Local, catalog, guc, session, transaction};
use crate::query::{self, Label};
use crate::reason::Cause;
use crate::settings::{self, Mode};
use crate::writes;

/// The planner's cost above which a query is taken to be expensive before it has run.
pub const EXPENSIVE_ESTIMATE: f64 = 200.0;

static IS_INSTALLED: Local<Cell<Option<bool>>> = Local::new(Cell::new(None));
static GOVERNOR: Local<RefCell<Governor>> = Local::new(RefCell::new(Governor::new()));
/// The innermost `EXECUTE` that is running.
static EXECUTE: Local<RefCell<Execute>> = Local::new(RefCell::new(Execute::NONE));

/// For [`invalidation::listen`].
pub fn on_catalog_change((object, _): Change) {
    // Creating or dropping the extension does that to its functions.
    if matches!(object, Object::Code | Object::Database) {
        IS_INSTALLED.set(None);
    }
    query::forget_facts();
    query::bodies::history::on_catalog_change(object);
    writes::note_catalog_change(object);
}

/// Whether `CREATE EXTENSION` has been run in this database.
#[inline]
pub fn is_installed() -> bool {
    #[cold]
    fn look_up() -> bool {
        let is_installed = catalog::is_extension_installed();
        assert!(
            !is_installed || invalidation::can_decode(),
            "this server hashes catalog keys in a way that pg_query_cache cannot read"
        );
        IS_INSTALLED.set(Some(is_installed));
        is_installed
    }
    IS_INSTALLED.get().unwrap_or_else(look_up)
}

/// Why this run of a statement leaves the cache alone. Ask once a run: it counts down a rest.
#[inline]
pub fn refusal(label: Label) -> Option<Cause> {
    match (settings::mode(), label.hint) {
        (Mode::Off, _) => Some(Cause::ModeOff),
        (_, Some(false)) => Some(Cause::HintedOff),
        (Mode::Demand, None) => Some(Cause::NotHinted),
        _ if transaction::is_serializable() => Some(Cause::Serializable),
        _ if is_governed(label) && GOVERNOR.borrow_mut().rests(label.shape) => Some(Cause::Resting),
        _ if guc::is_search_fuzzy() => Some(Cause::FuzzySearch),
        _ => None,
    }
}

/// The refusals that no hint overrules and that no earlier decision can stand in for.
#[inline]
pub fn hazard() -> Option<Cause> {
    match settings::mode() {
        Mode::Off => Some(Cause::ModeOff),
        _ if transaction::is_serializable() => Some(Cause::Serializable),
        _ => guc::is_search_fuzzy().then_some(Cause::FuzzySearch),
    }
}

/// What [`refusal`] will say next.
pub fn foresee(label: Label) -> Option<Cause> {
    let untouched = GOVERNOR.borrow().clone();
    let cause = refusal(label);
    GOVERNOR.replace(untouched);
    cause
}

/// Whether adaptive admission has a say: a hint overrules it.
#[inline]
pub fn is_governed(label: Label) -> bool {
    label.hint.is_none() && settings::is_adaptive()
}

#[inline]
pub fn book(label: Label, outcome: Yield, compute_us: u64) {
    if is_governed(label) {
        GOVERNOR
            .borrow_mut()
            .record(label.shape, outcome, compute_us);
    }
}

/// Books a run that was keyed and then bypassed, and so is not timed.
pub fn book_bypass(label: Label, estimate: f64) {
    if estimate < EXPENSIVE_ESTIMATE {
        book(label, Yield::Fruitless, 0);
    }
}

pub fn has_been_cheap(label: Label) -> bool {
    GOVERNOR.borrow().has_been_cheap(label.shape)
}

/// Tells admission what the planner expects of a statement that was left alone.
#[inline]
pub fn note_estimate(shape: u32, estimate: f64) {
    if estimate >= EXPENSIVE_ESTIMATE {
        GOVERNOR.borrow_mut().wake(shape);
    }
}

#[inline]
pub fn scan(source: Source<'_>) -> hint::Scanned<'_> {
    hint::statement_in(
        encoding::decode,
        source.text,
        source.location,
        source.length,
        session::standard_strings(),
    )
}

struct Execute {
    /// The text of the prepared statement, by whose address the planner hook knows it.
    text: *const c_char,
    hints: Option<Result<Hints, Malformed>>,
}

impl Execute {
    const NONE: Execute = Execute {
        text: std::ptr::null(),
        hints: None,
    };
}

/// Lives while an `EXECUTE` runs, whose hints replace those of the prepared statement.
pub struct Executing(Execute);

impl Executing {
    /// `from_client` is the command and the prepared text. An `EXECUTE` inside a function or
    /// a `CREATE TABLE AS` has neither, and hides those of the client's.
    pub fn begin(from_client: Option<(Source<'_>, *const c_char)>) -> Executing {
        let execute = from_client.map_or(Execute::NONE, |(source, text)| Execute {
            text,
            hints: Some(scan(source).hints)
                .filter(|hints| !matches!(hints, Ok(Hints { mode: None, .. }))),
        });
        Executing(EXECUTE.replace(execute))
    }
}

impl Drop for Executing {
    fn drop(&mut self) {
        std::mem::swap(&mut *EXECUTE.borrow_mut(), &mut self.0);
    }
}

#[inline]
pub fn is_executed(text: *const c_char) -> bool {
    EXECUTE.borrow().text == text
}

/// Whether the innermost `EXECUTE` is a command of the client's.
#[inline]
pub fn is_client_executing() -> bool {
    !EXECUTE.borrow().text.is_null()
}

#[inline]
pub fn execute_hints() -> Option<Result<Hints, Malformed>> {
    EXECUTE.borrow().hints.clone()
}

#[inline]
pub fn has_execute_hints() -> bool {
    EXECUTE.borrow().hints.is_some()
}
