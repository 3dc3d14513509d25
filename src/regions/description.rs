//! Reads the region that `invalidate_region()` is given.

use crate::pg::Oid;
use crate::pg::catalog::{relation_name, to_utf8};
use crate::pg::regions::{Column, Json, Layout, Scalar, Unsuitable};
use crate::pg::report::fail;
use pgrx::PgSqlErrorCode as Code;
use query_cache_core::region::{Piece, Region};
use std::ffi::{CStr, CString};
use std::ops::Bound::{self, Excluded, Included, Unbounded};

/// A set of values of one column.
enum Values {
    Null,
    Point(Scalar),
    Range(Bound<Scalar>, Bound<Scalar>),
}

/// Raises an error unless every column that `description` names is in the layout of `table`.
pub fn check_columns(description: &Json, table: Oid, layout: &Layout) {
    let mut names = alternatives(description).flatten().map(|(name, _)| name);
    if let Some(name) = names.find(|name| layout.columns.iter().all(|column| column.name != **name))
    {
        let column = format!(
            "column \"{}\" of relation \"{}\"",
            to_utf8(name.as_bytes()),
            relation_name(table)
        );
        let (code, fault) = match Column::find(table, name) {
            Err(Unsuitable::Missing) => (Code::ERRCODE_UNDEFINED_COLUMN, "does not exist"),
            _ => (
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                "is not tracked",
            ),
        };
        fail(
            code,
            format!("{column} {fault}"),
            "query_cache.tables() lists the tracked columns.",
        );
    }
}

/// The region, for a table with this layout. A column that it does not track restricts nothing.
pub fn region(description: &Json, layout: &Layout) -> Region {
    let term = |(name, wanted): &(CString, Json)| {
        let index = layout
            .columns
            .iter()
            .position(|column| column.name == *name)?;
        let members = one_or_many(wanted)
            .iter()
            .map(|member| values(&layout.columns[index], member));
        let members: Vec<_> = members.collect::<Option<_>>()?;
        Some(Region::of(index, members.iter().map(Values::piece)))
    };
    let intersection = |keys: &[(CString, Json)]| {
        keys.iter()
            .filter_map(term)
            .fold(Region::everything(), Region::and)
    };
    alternatives(description)
        .map(intersection)
        .fold(Region::nothing(), Region::or)
}

fn one_or_many(json: &Json) -> &[Json] {
    match json {
        Json::List(members) => members,
        one => std::slice::from_ref(one),
    }
}

fn alternatives(description: &Json) -> impl Iterator<Item = &[(CString, Json)]> {
    one_or_many(description)
        .iter()
        .map(|alternative| match alternative {
            Json::Object(keys) => keys.as_slice(),
            _ => malformed("the value must be an object, or an array of objects".into()),
        })
}

fn values(column: &Column, json: &Json) -> Option<Values> {
    let complain = |fault: &str| -> ! {
        malformed(format!(
            "\"{}\" has {fault}",
            to_utf8(column.name.as_bytes())
        ))
    };
    let bounds = match json {
        Json::Null => return Some(Values::Null),
        Json::Scalar(text) => return column.parse(text).map(Values::Point),
        Json::List(_) => complain("a list inside a list"),
        Json::Object(bounds) if bounds.is_empty() => complain("a range with no bound"),
        Json::Object(bounds) => bounds,
    };
    let (mut low, mut high) = (Unbounded, Unbounded);
    for (word, value) in bounds {
        let (end, side, bound): (_, _, fn(_) -> _) = match CStr::to_bytes(word) {
            b"from" => (&mut low, "lower", Included),
            b"after" => (&mut low, "lower", Excluded),
            b"to" => (&mut high, "upper", Included),
            b"before" => (&mut high, "upper", Excluded),
            other => complain(&format!("the unknown bound \"{}\"", to_utf8(other))),
        };
        match (&end, value) {
            (Unbounded, Json::Scalar(text)) => *end = bound(column.parse(text)?),
            (Unbounded, _) => complain("a bound that is not a string, number or boolean"),
            _ => complain(&format!("two {side} bounds")),
        }
    }
    Some(Values::Range(low, high))
}

impl Values {
    fn piece(&self) -> Piece<'_> {
        match self {
            Values::Null => Piece::Null,
            Values::Point(scalar) => Piece::Point(scalar.value()),
            Values::Range(low, high) => Piece::Range(
                low.as_ref().map(Scalar::value),
                high.as_ref().map(Scalar::value),
            ),
        }
    }
}

fn malformed(fault: String) -> ! {
    fail(
        Code::ERRCODE_INVALID_PARAMETER_VALUE,
        format!("malformed region: {fault}"),
        r#"For example: {"state": ["OR", "WA"], "day": {"from": "2024-04-01", "before": "2024-05-01"}}. The bounds are from, after, to and before."#,
    )
}
