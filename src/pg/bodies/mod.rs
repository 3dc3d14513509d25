//! What checking the bodies of functions needs of PostgreSQL: their trees, PL/pgSQL's statements
//! as they run, and how the names in them were resolved.

mod calls;
mod harmless;
mod names;
mod plpgsql;
mod records;
mod sql;
mod straight;

pub use calls::{Call, conversion, has_cast_function};
pub use names::{
    any_type_keys, cast_name_keys, is_only_meaning_of_its_name, is_relation_hidden,
    schema_name_keys, schema_named, type_name_keys, words,
};
pub use plpgsql::{Compiled, Statement, Step};
pub use sql::{Inlined, has_only_selects, inlined_body};
pub use straight::is_straight;
