//! Look-ups in the system catalogs.

mod functions;
mod library_tables;
mod operator_classes;
mod operators;
mod relations;
mod routines;
mod syscache;
mod table_expressions;
mod text_search;
mod types;

pub use super::text::encoding::to_utf8;
pub use {
    functions::*, library_tables::*, operator_classes::*, operators::*, relations::*, routines::*,
    syscache::*, table_expressions::*, text_search::*, types::*,
};
