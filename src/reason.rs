//! Why a query was bypassed, missed or not stored, in plain words.

use std::fmt;

use query_cache_core::hint::Malformed;
use serde::{Deserialize, Serialize};

use crate::pg::{Oid, catalog};

macro_rules! causes {
    ($($name:ident $counter:literal $words:literal,)*) => {
        /// A kind of reason. In its words, `{}` stands for the function, table or setting at fault.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
        pub enum Cause { $($name,)* }

        impl Cause {
            pub const ALL: &[Cause] = &[$(Cause::$name,)*];

            /// Its name among the counters.
            pub fn name(self) -> &'static str {
                match self { $(Cause::$name => $counter,)* }
            }

            fn words(self) -> &'static str {
                match self { $(Cause::$name => $words,)* }
            }
        }
    };
}

causes! {
    ModeOff "mode_off" "the cache mode is off (cache_mode, query_cache.mode)",
    NotHinted "not_hinted" "the cache mode is demand and the query has no hint",
    HintedOff "hinted_off" "a hint turns the cache off for this query",
    MalformedHint "malformed_hint" "the query_cache hint is malformed: {}",
    Never "policy_never" "the table policy of {} is never",
    BackingOff "not_paying" "adaptive admission: this statement's results have not been paying for being cached, so it is left alone for a while",
    Serializable "serializable" "the transaction is SERIALIZABLE, which needs the predicate locks of a real scan",
    OldSnapshot "old_snapshot" "old_snapshot_threshold is set, so a REPEATABLE READ transaction may be due to fail",
    SlotSnapshot "slot_snapshot" "a logical replication slot made this snapshot on a standby",
    Promoted "promoted" "the snapshot was taken before this standby was promoted",
    FuzzySearch "fuzzy_search" "gin_fuzzy_search_limit makes results random",
    NotInstalled "not_installed" "CREATE EXTENSION pg_query_cache has not been run in this database",
    NotSelect "not_select" "only SELECT is cached",
    Cursor "cursor" "a cursor is fetched in parts",
    SelectInto "select_into" "SELECT INTO and CREATE TABLE AS write a table",
    RowLocks "row_locks" "the query takes row locks (FOR UPDATE, FOR SHARE)",
    Writes "writing_cte" "a WITH clause writes to a table",
    SystemColumn "system_column" "the query reads a system column",
    UnseededSample "tablesample" "TABLESAMPLE is random without REPEATABLE and a built-in method",
    Record "anonymous_record" "an anonymous record value has a type that only this session knows",
    TooDeep "too_deep" "the query is nested too deeply",
    TooLong "too_long" "the statement or its parameters are too large",
    Unreviewed "unreviewed" "the query uses a construct that is not known to be safe to cache",
    Volatile "volatile_function" "function {}() is volatile",
    Stable "stable_function" "function {}() is stable, and may read more than its arguments",
    Clock "clock" "{} depends on the current time",
    NotImmutable "mislabelled_function" "a function is declared IMMUTABLE, but {}",
    Language "function_language" "function {}() is written in a language whose code the cache cannot read",
    Unseen "unreadable_body" "the body of function {}() could not be analysed without an error or a wait",
    SavedConstants "saved_constants" "a function of the query keeps constants or declarations from when this session compiled it, which a new session may not share",
    Syntax "nonstandard_syntax" "this session has had standard_conforming_strings off or transform_null_equals on, or forbids backslash_quote, which a compiled function keeps",
    Setting "setting" "current_setting() is given {}",
    Conversion "conversion" "a conversion of type {} to or from text may read the clock or the catalogs",
    Domain "domain_check" "a check of domain {} reads more than the value",
    Untrusted "untrusted_function" "function {}() is declared IMMUTABLE, but is compiled and not known to read only its arguments (query_cache.set_function_policy)",
    FunctionNever "function_never" "the function policy of {}() is never",
    TypeFunction "type_function" "the query may call {}, which is not known to read only its arguments",
    OldProjections "old_projections" "spatial_ref_sys has changed since this session read it, and PostGIS keeps what it read until the session ends",
    SearchConfiguration "text_search_config" "default_text_search_config names a configuration that is missing, or in a schema that the role may not use",
    TemporarySchema "temporary_schema" "search_path names pg_temp, which current_schema may have to create",
    Excluded "constraint_function" "the planner may have left out {} because of a constraint that calls a function of yours, or a revoked one",
    Temporary "temporary_table" "{} is a temporary table",
    Foreign "foreign_table" "{} is a foreign table",
    CustomScan "custom_scan" "the plan gets rows from another extension's scan, {}, which may read other servers",
    System "system_table" "{} is a system table or view",
    Sequence "sequence" "{} is a sequence",
    AccessMethod "access_method" "{} uses a table access method other than heap",
    Unpopulated "unpopulated" "materialized view {} has not been populated",
    Approximate "approximate_index" "{} has an index whose answers may be approximate",
    DefaultBounds "under_default_partition" "{} is, or lies under, a default partition, whose bounds can change without notice",
    Detaching "detaching" "a partition of {} is being detached",
    HiddenRead "hidden_read" "a function that is declared IMMUTABLE read table {}",
    Notice "notice" "the query raised a notice or warning",
    Denied "denied" "the role may not call a function of the query",
    Restricted "restricted_function" "PostgreSQL called {}(), which the query does not name and not every role may execute",
    OwnWrites "own_writes" "this transaction has written {}",
    OwnCatalog "own_ddl" "this transaction has changed a definition that the query depends on",
    NoCounts "track_counts" "track_counts was off, so what this transaction has written is unknown",
    Unsettled "concurrent_write" "this snapshot does not see the latest write to {}",
    UnsettledCatalog "concurrent_ddl" "this snapshot does not see the latest change to a definition, or a transaction prepared before the last restart is still open",
    BeforeInvalidation "before_invalidation" "this transaction began before an invalidation by hand, so its result may be older than that",
    OldPlan "old_plan" "the plan was made before a definition changed, or while the cache was not in use",
    Absent "absent" "no entry yet",
    Changed "changed" "{} has changed since the entry was stored",
    Invalidated "invalidated" "the entry was invalidated",
    Expired "expired" "the entry is older than the ttl or the staleness allowed",
    Refresh "refresh" "a refresh hint asks for a new result",
    Unfinished "unfinished" "not stored: the query did not run to its end",
    Partial "partial" "not stored: the portal was fetched in parts",
    OutOfLine "out_of_line" "not stored: a row has a TOASTed value, and the client may never fetch it",
    TooLarge "too_large" "not stored: the result is larger than query_cache.max_entry_size",
    NoRoom "no_room" "not stored: the result does not fit in query_cache.capacity",
    NoRoomOnDisk "no_room_on_disk" "not stored: the result is larger than query_cache.max_entry_size, and the disk tier could not take it (query_cache.disk_size, or see the server log)",
    CheapToRecompute "cheap_to_recompute" "not stored: the result is larger than query_cache.max_entry_size, and reading it from disk would save too little",
    TooFast "too_fast" "not stored: faster than query_cache.min_duration",
    NotRepeated "not_repeated" "not stored: adaptive admission stores a cheap query once it has repeated",
    Overtaken "overtaken" "not stored: a table it reads was written while it ran",
    Reconfigured "reconfigured" "not stored: a setting, the role or a definition may have changed between Bind and Execute",
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Subject {
    None,
    Text(Box<str>),
    /// Named only when somebody asks.
    Relation(Oid),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reason {
    pub cause: Cause,
    subject: Subject,
}

impl Cause {
    pub fn of(self, subject: impl Into<Box<str>>) -> Reason {
        Reason {
            cause: self,
            subject: Subject::Text(subject.into()),
        }
    }

    pub fn of_relation(self, relation: Oid) -> Reason {
        Reason {
            cause: self,
            subject: Subject::Relation(relation),
        }
    }
}

impl Reason {
    pub fn relation(&self) -> Option<Oid> {
        match self.subject {
            Subject::Relation(oid) => Some(oid),
            _ => None,
        }
    }
}

impl From<Cause> for Reason {
    #[inline]
    fn from(cause: Cause) -> Reason {
        Reason {
            cause,
            subject: Subject::None,
        }
    }
}

impl From<Malformed> for Reason {
    #[cold]
    fn from(malformed: Malformed) -> Reason {
        Cause::MalformedHint.of(malformed.to_string())
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = match &self.subject {
            Subject::None => "a table".into(),
            Subject::Text(text) => text.to_string(),
            Subject::Relation(oid) => format!("\"{}\"", catalog::relation_name(*oid)),
        };
        out.write_str(&self.cause.words().replacen("{}", &subject, 1))
    }
}
