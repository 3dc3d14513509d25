//! What row-level invalidation needs of PostgreSQL: column types, triggers and the shape of plans.

mod arguments;
mod column;
mod constant;
mod ddl;
mod expr;
mod fallible;
mod foreign;
mod json;
pub(super) mod layout;
mod operator;
mod plan;
mod security;
pub(super) mod trigger;

pub use arguments::Names;
pub use column::{Column, Encoding, Scalar, Unsuitable};
pub use ddl::{
    ColumnRename, create_trigger, drop_trigger, is_materialized_view, lock_against_writers,
    set_tracked_columns,
};
pub use expr::{Constant, Expr, ExprKind, Operator, Source};
pub use foreign::{may_copy_trigger, silence_copies};
pub use json::Json;
pub use layout::{Layout, all_tracked, layout_if_free, layout_of, tracking_of};
pub use operator::{Comparison, Place, Strategy};
pub use plan::{Join, Node, NodeKind, Plan, Scan};
pub use security::Security;
pub use trigger::{WrittenRow, report_fired, watch_subtransactions};
