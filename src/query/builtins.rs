//! The review of PostgreSQL's own functions and types: what each reads besides its arguments.
//!
//! A STABLE built-in is cached only if it is listed here. The settings named in the reasons are
//! in every key; see `key.rs`.

use super::Inputs;
use crate::pg::Oid;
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
        concat concat_ws format anytextcat textanycat array_to_string quote_literal quote_nullable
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
    Group { inputs: Inputs::CODE.union(Inputs::SEARCH_PATH), names: "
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

/// C functions behind a reviewed name that take the zone's offset on today's date.
const READ_TODAY: [&[u8]; 3] = [b"time_timetz", b"timetz_zone", b"timetz_at_local"];

/// Declared IMMUTABLE, yet they read the definitions of tables that the query does not name.
const READ_CATALOGS: [&str; 2] = ["pg_partition_root", "satisfies_hash_partition"];

/// What a built-in reads besides its arguments, or `None` if its result cannot be cached.
pub fn inputs_of(function: &Function) -> Option<Inputs> {
    match function.volatility {
        _ if READ_TODAY.contains(&&function.source[..])
            || READ_CATALOGS.contains(&&function.name[..]) =>
        {
            None
        }
        Volatility::Immutable => Some(Inputs::empty()),
        // With one argument it counts from today's midnight.
        Volatility::Stable if function.name == "age" && function.argument_types != [XID] => {
            Some(Inputs::DATE)
        }
        Volatility::Stable => REVIEWED
            .iter()
            .find(|group| {
                group
                    .names
                    .split_ascii_whitespace()
                    .any(|name| name == function.name)
            })
            .map(|group| group.inputs),
        Volatility::Volatile => None,
    }
}

const XID: Oid = 28;

/// Whether a volatile built-in only waits, so that a function that calls it can still be immutable.
pub fn only_waits(function: &Function) -> bool {
    function.name.starts_with("pg_sleep") || function.name.starts_with("pg_advisory_")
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

/// Whether a word of a function's body is SQL's way to ask for the time or the session.
pub fn is_session_keyword(word: &[u8]) -> bool {
    const KEYWORDS: &str = "current_date current_time current_timestamp localtime localtimestamp \
        current_user current_role session_user system_user current_catalog current_schema";
    KEYWORDS
        .split(' ')
        .any(|keyword| keyword.as_bytes() == word)
}
