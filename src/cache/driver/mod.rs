//! The order of a read's steps: [`plan()`] in the planner hook, [`start()`] at `ExecutorStart`, and
//! [`run()`] at each fetch. In each file a function stands above those that it calls.

mod plan;
mod run;
mod start;

pub use plan::{Life, Planned, plan};
pub use run::{before_other_statement, bring_up_real_plans, run};
pub use start::{is_unconcerned, start};
