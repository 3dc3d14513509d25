//! What the bodies of SQL and PL/pgSQL functions read and do. `docs/functions.md` has the rules.
//!
//! A label proves nothing, so each body is judged by its analysed trees, through the walker that
//! reads the client's statement:
//!
//! | The planner or executor | The tree comes from |
//! |---|---|
//! | inlines an SQL function | [`of_call`], which analyses the body as the planner does |
//! | plans a statement of a body | the planner hook, through [`history`] |
//! | runs a saved plan or a simple expression | [`history`], by the statement's text |
//!
//! [`Runs`] adds what PL/pgSQL does between its statements.

mod declarations;
mod findings;
pub mod history;
mod inspector;
mod literals;
mod runs;

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::{FxBuildHasher, FxHashMap};

pub use findings::{Context, Findings};
use inspector::Inspector;
pub use runs::Runs;

use super::Inputs;
use super::facts::Generation;
use crate::pg::bodies::Call;
use crate::pg::tree::Expression;
use crate::pg::{Local, Oid, subtransaction};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Subject {
    /// A function, and the types that it is called with.
    Call(Oid, Vec<Oid>),
    Checks(Oid),
}

/// More than a session's working set, so that one that keeps changing its settings stays small.
const MAX_KNOWN: usize = 4096;

/// With the context in which the names were resolved, if any were.
type Known = FxHashMap<(Subject, Option<Context>), Rc<Findings>>;

static KNOWN: Local<RefCell<Known>> = Local::new(RefCell::new(Known::with_hasher(FxBuildHasher)));
static KNOWN_IN: Local<Generation> = Local::new(Generation::new());

fn remembered(subject: Subject, inspect: impl FnOnce() -> Findings) -> Rc<Findings> {
    if KNOWN_IN.has_ended() || KNOWN.borrow().len() >= MAX_KNOWN {
        KNOWN.borrow_mut().clear();
    }
    let mut key = (subject, None);
    let find = |key: &_| KNOWN.borrow().get(key).cloned();
    if let Some(found) = find(&key) {
        return found;
    }
    key.1 = Some(Context::now());
    find(&key).unwrap_or_else(|| {
        let found = Rc::new(inspect());
        key.1 = key.1.filter(|_| found.inputs.contains(Inputs::BODY));
        // In parallel mode a body cannot be analysed, and later it can.
        if subtransaction::is_possible() {
            KNOWN.borrow_mut().insert(key, found.clone());
        }
        found
    })
}

/// What the planner may put in the place of a call: the defaults of its arguments, and its body.
pub fn of_call(function: Oid, call: Option<Expression>) -> Rc<Findings> {
    of_analysed_call(function, call.map(Call::new))
}

fn of_analysed_call(function: Oid, call: Option<Call>) -> Rc<Findings> {
    let subject = Subject::Call(function, call.map_or(Vec::new(), Call::signature));
    remembered(subject, || Inspector::run(|it| it.expand(function, call)))
}

/// What making a value of a domain runs.
pub fn of_checks(domain: Oid) -> Rc<Findings> {
    remembered(Subject::Checks(domain), || {
        Inspector::run(|it| it.checks(domain))
    })
}
