//! The path of one SELECT through the cache.
//!
//! [`driver`] has one file for each hook, and only it decides what happens next. The other modules
//! are its steps, and none of them calls it. In the order in which a read meets them:
//!
//! | Module | Job |
//! |---|---|
//! | [`admission`] | Whether a statement is worth keying, and whether its result is worth storing |
//! | [`planning`] | Skips the planner if there is an entry, and otherwise notes what the planner did |
//! | [`lookup`] | Finds the entry, and answers hit, miss, needs a plan, or bypass |
//! | [`reader`] | The consistency rule, by which the lookup validates an entry |
//! | [`sharing`] | Waits for another session that is computing the same result |
//! | [`hit`], [`miss`] | Send an entry's rows; capture and store the real plan's |
//! | [`watch`], [`nested`] | Notice what the statement's functions do meanwhile |
//! | [`report`] | What `last_query()`, `tables()` and `advice()` say |
//!
//! The planner hook returns a *wrapper plan*. It holds the real plan, or the query if planning was
//! *deferred*, and the *plan data* that the executor hook needs. The first bytes of that are the
//! *gate data*, which are all that admission reads. `docs/architecture.md` defines the other terms.
//!
//! [`context`] holds all else that passes from one hook to another. [`execution`] names one run of
//! a statement, and [`catalog`] follows changes to definitions. [`forecast`] takes the driver's first
//! steps for `explain()` and `EXPLAIN`.

pub mod admission;
pub mod catalog;
pub mod context;
pub mod driver;
mod execution;
pub mod forecast;
mod hit;
mod lookup;
mod miss;
pub mod nested;
mod planning;
mod reader;
pub mod report;
mod sharing;
pub mod watch;

pub use reader::is_current;
