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
mod plan_data;
pub mod policy;
pub mod projections;
mod relations;
mod set_clauses;
mod statement;
pub mod table_code;
mod walker;

pub use analysis::Analysis;
pub use facts::{
    forget_facts, has_interpreted_support, load_libraries, may_change_environment, require_guarded,
};
pub use inputs::Inputs;
pub use key::{Key, select_settings, session_hash, text_of_key};
pub use libraries::is_hint_table;
pub use plan_data::{GateData, PlanData};
pub use relations::sources_of_bounds;
pub use statement::{HintOptions, Statement, UNKNOWN_SCANS};
pub use walker::forget_privileges;
