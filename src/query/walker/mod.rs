//! Walks an analysed and rewritten query, and tells a [`Visitor`] what its names resolved to.
//!
//! The walk also serializes the tree, for the key. `expressions`, `clauses` and `json` list every field
//! of every accepted node as in it or skipped, so a major that adds a field fails the build. A node
//! of a kind that is not listed stops the walk, so a new major's nodes are never cached unreviewed.
//!
//! It reads PostgreSQL's nodes directly, and is the only part of `src/query` that has unsafe code.

mod checks;
mod clauses;
mod expressions;
mod fields;
mod implied;
#[cfg(not(feature = "pg15"))]
mod json;
mod visitor;
mod walk;

pub use implied::forget_privileges;
pub use visitor::{Flow, Item, Stop, Visitor};
pub use walk::{for_each, walk};
