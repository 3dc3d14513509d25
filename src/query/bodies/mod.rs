//! What the bodies of SQL and PL/pgSQL functions read and do. `docs/functions.md` has the rules.
//!
//! IMMUTABLE proves nothing, so each body is checked by its analysed trees, through the walker that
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
pub mod learned;
mod literals;
mod memo;
mod observed;
mod runs;
mod written;

pub use findings::{Environment, Findings};
pub use inspector::{add_parsed_domains, of_call, of_checks};
pub use observed::Observed;
pub use runs::Runs;
