//! From a query: whether it may be cached, what it depends on, and its key.

mod analysis;
mod body;
mod builtins;
mod compiled;
mod facts;
mod inputs;
mod key;
mod note;
pub mod policy;
mod relations;

pub use analysis::{Analysis, analyse};
pub use facts::forget_facts;
pub use inputs::Inputs;
pub use key::{Key, text_of_key, watch_settings};
pub use note::{Label, Note, Statement, Wishes};
