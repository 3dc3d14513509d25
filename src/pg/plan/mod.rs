//! Planned statements.

pub mod locks;
pub mod nodes;
mod planned;
mod query;
mod wrapper;

pub use planned::{Annotation, Plan};
pub use query::{CLIENT_OPTIONS, FORECAST_OPTIONS, Query, REPLACEMENT_OPTIONS, StatementText};
pub use wrapper::WrapperPlan;
