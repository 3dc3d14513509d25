//! The review of PostgreSQL's own functions and types: what each reads besides its arguments.
//!
//! A STABLE built-in is cached only if it is listed here. The settings named in the reasons are
//! in every key; see `key.rs`. An IMMUTABLE one is cached unless it is listed as misdeclared, and
//! the test `every_risky_built_in_has_been_reviewed` fails when a major adds a likely one.

use super::Inputs;
use super::extensions::lists;
use crate::pg::catalog::{Function, Volatility};

struct Group {
    inputs: Inputs,
    names: &'static str,
}

#[rustfmt::skip]
const REVIEWED: &[Group] = &[
    // Read TimeZone and timezone_abbreviations.
    Group { inputs: Inputs::empty(), names: "
        date time timetz timestamp timestamptz timezone make_timestamptz date_part extract date_trunc date_add
        date_subtract generate_series in_range overlaps timestamptz_pl_interval timestamptz_mi_interval
        interval_pl_timestamptz
        date_cmp_timestamptz date_eq_timestamptz date_ne_timestamptz date_lt_timestamptz date_le_timestamptz
        date_gt_timestamptz date_ge_timestamptz
        timestamptz_cmp_date timestamptz_eq_date timestamptz_ne_date timestamptz_lt_date timestamptz_le_date
        timestamptz_gt_date timestamptz_ge_date
        timestamp_cmp_timestamptz timestamp_eq_timestamptz timestamp_ne_timestamptz timestamp_lt_timestamptz
        timestamp_le_timestamptz timestamp_gt_timestamptz timestamp_ge_timestamptz
        timestamptz_cmp_timestamp timestamptz_eq_timestamp timestamptz_ne_timestamp timestamptz_lt_timestamp
        timestamptz_le_timestamp timestamptz_gt_timestamp timestamptz_ge_timestamp" },
    // As above, and today's date when they compare a time with a zone to one without.
    Group { inputs: Inputs::DATE, names: "
        jsonb_path_exists_tz jsonb_path_match_tz jsonb_path_query_tz jsonb_path_query_array_tz jsonb_path_query_first_tz" },
    // Read lc_time, lc_numeric, lc_monetary and TimeZone. Unlike a cast, they take no 'now' or 'today'.
    Group { inputs: Inputs::empty(), names: "to_char to_date to_timestamp to_number money numeric" },
    // Read xmloption, or the database's encoding, which never changes.
    Group { inputs: Inputs::empty(), names: "xml xml_is_well_formed getdatabaseencoding length" },
    // Read only the types of their arguments, and a query that names an enum depends on its labels.
    Group { inputs: Inputs::empty(), names: "pg_typeof enum_first enum_last enum_range" },
    // Call the output function of whatever they are given.
    Group { inputs: Inputs::PRINTS, names: "
        concat concat_ws format array_to_string
        to_json array_to_json row_to_json json_build_array json_build_object
        to_jsonb jsonb_build_array jsonb_build_object
        json_agg json_agg_transfn json_agg_strict json_agg_strict_transfn
        json_object_agg json_object_agg_transfn json_object_agg_strict json_object_agg_strict_transfn
        json_object_agg_unique json_object_agg_unique_transfn
        json_object_agg_unique_strict json_object_agg_unique_strict_transfn
        jsonb_agg jsonb_agg_transfn jsonb_agg_finalfn jsonb_agg_strict jsonb_agg_strict_transfn
        jsonb_object_agg_transfn jsonb_object_agg_finalfn jsonb_object_agg_strict_transfn
        jsonb_object_agg_unique_transfn jsonb_object_agg_unique_strict_transfn" },
    // Call the input function of whatever they fill.
    Group { inputs: Inputs::PARSES, names: "
        json_populate_record json_populate_recordset json_to_record json_to_recordset
        jsonb_populate_record jsonb_populate_recordset jsonb_to_record jsonb_to_recordset" },
    // Read default_text_search_config, which may be a name to look up, and the text search catalogs.
    Group { inputs: Inputs::CODE.union(Inputs::SEARCH_PATH).union(Inputs::SEARCH_CONFIGURATION), names: "
        to_tsvector json_to_tsvector jsonb_to_tsvector to_tsquery plainto_tsquery phraseto_tsquery
        websearch_to_tsquery ts_headline ts_match_tq ts_match_tt get_current_ts_config" },
    // Look for the default conversion along the search path.
    Group { inputs: Inputs::CODE.union(Inputs::SEARCH_PATH), names: "convert convert_from convert_to" },
    // Their value goes into the key.
    Group { inputs: Inputs::CURRENT_USER, names: "current_user getpgusername" },
    Group { inputs: Inputs::SESSION_USER, names: "session_user" },
    Group { inputs: Inputs::DATABASE, names: "current_database" },
    Group { inputs: Inputs::SCHEMA, names: "current_schema" },
    Group { inputs: Inputs::SETTING, names: "current_setting" },
    // Only for readers who accept staleness.
    Group { inputs: Inputs::CLOCK, names: "now transaction_timestamp statement_timestamp" },
];

/// By C symbol: those that read more than their declared volatility or their reviewed name says. The first three
/// take the zone's offset on today's date, the next three read the definitions of objects that the
/// query does not name, and the last two read the server's timeline.
const MISDECLARED: &str = "time_timetz timetz_zone timetz_at_local
    pg_partition_root satisfies_hash_partition pg_indexam_progress_phasename
    pg_walfile_name pg_walfile_name_offset";

/// By C symbol: those that take a text search parser by its OID.
const READ_PARSERS: &str = "ts_parse_byid ts_token_type_byid";

/// By C symbol: those that compare or hash the elements, fields or bounds of what they are given.
const COMPARE: &str = "array_eq array_ne array_lt array_le array_gt array_ge btarraycmp array_larger array_smaller
    arraycontains arraycontained arrayoverlap array_position* array_remove array_replace array_sort*
    width_bucket_array hash_array* record_* btrecordcmp hash_record* range* multirange* elem_contained_by_*
    hash_range* hash_multirange*";

/// What a built-in that is written in C reads besides its arguments, or `None` if its result
/// cannot be cached.
pub fn inputs_of(function: &Function) -> Option<Inputs> {
    let symbol = &function.source[..];
    let reviewed = REVIEWED
        .iter()
        .find(|group| lists(group.names, function.name.as_bytes()))
        .map(|group| group.inputs);
    let mut inputs = match function.volatility {
        _ if lists(MISDECLARED, symbol) => None,
        // Built-ins get declared IMMUTABLE, to be used in an index. Only among the functions that look for
        // a default along the search path are there forms that are rightly IMMUTABLE.
        Volatility::Immutable => reviewed
            .filter(|inputs| {
                !inputs.contains(Inputs::SEARCH_PATH)
                    || !symbol.windows(5).any(|part| part == b"_byid")
            })
            .or(function.is_parallel_safe.then(Inputs::empty)),
        Volatility::Stable => reviewed,
        Volatility::Volatile => None,
    }?;
    if lists(READ_PARSERS, symbol) {
        inputs |= Inputs::CODE;
    }
    inputs.set(Inputs::COMPARES, lists(COMPARE, symbol));
    Some(inputs)
}

/// Whether a volatile built-in only waits, so that a function that calls it can still be immutable.
pub fn only_waits(function: &Function) -> bool {
    function.name.starts_with("pg_sleep")
}

/// What turning a built-in base type into text, or text into it, reads.
pub fn inputs_of_type(name: &str) -> Inputs {
    match name {
        // 'now', 'today' and the offset of a zone on today's date.
        "date" | "time" | "timetz" | "timestamp" | "timestamptz" => Inputs::UNPARSABLE,
        "tsvector" | "tsquery" => Inputs::CODE,
        "regconfig" | "regdictionary" => Inputs::CODE | Inputs::UNPRINTABLE | Inputs::UNPARSABLE,
        // They spell the names of other objects.
        _ if name.starts_with("reg") || name == "aclitem" => {
            Inputs::UNPRINTABLE | Inputs::UNPARSABLE
        }
        _ => Inputs::empty(),
    }
}
