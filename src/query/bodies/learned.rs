//! The inputs that showed only when a function ran. The keys of later statements hold them.

use std::cell::RefCell;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::pg::{Local, Oid};
use crate::query::Inputs;

/// By function. One that is no longer true only lengthens a key.
static LEARNED: Local<RefCell<FxHashMap<Oid, Inputs>>> =
    Local::new(RefCell::new(FxHashMap::with_hasher(FxBuildHasher)));

/// For a run in which one of these functions turned out to have these inputs.
pub fn add(functions: &[Oid], inputs: Inputs) {
    let mut learned = LEARNED.borrow_mut();
    (functions.iter()).for_each(|&function| *learned.entry(function).or_default() |= inputs);
}

pub fn of(function: Oid) -> Inputs {
    LEARNED.borrow().get(&function).copied().unwrap_or_default()
}
