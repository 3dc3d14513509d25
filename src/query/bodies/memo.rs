//! What calls and the checks of domains were found to depend on, kept until the catalogs change.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{Environment, Findings};
use crate::pg::{Local, Oid, subtransaction};
use crate::query::Inputs;
use crate::query::facts::Generation;

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    /// A function, and the types that it is called with.
    Call(Oid, Vec<Oid>),
    Checks(Oid),
}

/// More than a session's working set, so that one that keeps changing its settings stays small.
const MAX_KNOWN: usize = 4096;

/// With the environment in which the names were resolved, if any were.
type Known = FxHashMap<(Subject, Option<Environment>), Rc<Findings>>;

static KNOWN: Local<RefCell<Known>> = Local::new(RefCell::new(Known::with_hasher(FxBuildHasher)));
static KNOWN_IN: Local<Generation> = Local::new(Generation::new());

pub fn remembered(subject: Subject, inspect: impl FnOnce() -> Findings) -> Rc<Findings> {
    if KNOWN_IN.has_ended() || KNOWN.borrow().len() >= MAX_KNOWN {
        KNOWN.borrow_mut().clear();
    }
    let mut key = (subject, None);
    let find = |key: &_| KNOWN.borrow().get(key).cloned();
    if let Some(found) = find(&key) {
        return found;
    }
    key.1 = Some(Environment::now());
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
