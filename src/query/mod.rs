//! From a query: whether it may be cached, what it depends on, and its key.

mod analysis;
pub mod bodies;
mod builtins;
mod compiled;
mod extensions;
mod facts;
pub mod function_policy;
mod implicit;
mod inputs;
mod key;
mod libraries;
mod note;
pub mod policy;
pub mod projections;
mod relations;
mod set_clauses;

pub use analysis::{Analysis, analyse};
pub use facts::{forget_facts, load_libraries, may_change_context};
pub use inputs::Inputs;
pub use key::{Key, text_of_key, watch_settings};
pub use libraries::is_hint_table;
pub use note::{Label, Note, Statement, Wishes};
