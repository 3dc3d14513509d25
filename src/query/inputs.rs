//! The hidden inputs that a query can have.

use serde::{Deserialize, Serialize};

bitflags::bitflags! {
    /// What a query reads besides its tables, parameters and the settings in every key.
    #[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct Inputs: u32 {
        const DATE = 1 << 0;
        const CURRENT_USER = 1 << 1;
        const SESSION_USER = 1 << 2;
        const DATABASE = 1 << 3;
        const SCHEMA = 1 << 4;
        const SEARCH_PATH = 1 << 5;
        /// The body of a function, which resolves names and checks privileges as it runs.
        const BODY = 1 << 6;
        const CLOCK = 1 << 7;
        const SETTING = 1 << 8;
        /// The database's own functions, operators, enums or text search objects.
        const CODE = 1 << 9;
        /// The configuration that `default_text_search_config` names.
        const SEARCH_CONFIGURATION = 1 << 10;
        /// Values of any of the query's types may be turned into text, or made from it.
        const PRINTS = 1 << 11;
        const PARSES = 1 << 12;
        /// A type for which that reads more than the value.
        const UNPRINTABLE = 1 << 13;
        const UNPARSABLE = 1 << 14;
        const ORDERED = 1 << 16;
        /// A policy reads tables or the clock, or there is a security-barrier view, so old rows could mean old privileges.
        const ACCESS_BY_TABLES = 1 << 17;
        /// A domain's check calls a function that is written in SQL or PL/pgSQL, or has a constant
        /// that a setting can shape.
        const CHECK_CODE = 1 << 18;
        /// A value of any of the query's types may be cast to text, by a cast that it does not name.
        const CASTS_TO_TEXT = 1 << 19;
        /// The elements, fields or bounds of a value may be compared.
        const COMPARES = 1 << 20;
        /// A type whose cast to text, comparison or subscript handler may read more than the value.
        const UNCASTABLE = 1 << 21;
        const UNCOMPARABLE = 1 << 22;
        const UNSUBSCRIPTABLE = 1 << 23;
        const CLIENT_ENCODING = 1 << 24;
        /// The settings that contrib's functions read.
        const CONTRIB_SETTINGS = 1 << 25;
        /// The settings of a library that has not been reviewed.
        const LIBRARY_SETTINGS = 1 << 26;
        /// PostGIS's `spatial_ref_sys`: for a projection, or for a coordinate system's name.
        const PROJECTIONS = 1 << 27;
        const SRS_NAMES = 1 << 28;
        /// Another library's hints may choose the plan.
        const HINTED_PLAN = 1 << 29;

        const SESSION = Self::DATE.bits() | Self::CURRENT_USER.bits() | Self::SESSION_USER.bits()
            | Self::DATABASE.bits() | Self::SCHEMA.bits() | Self::CLOCK.bits() | Self::SETTING.bits();
    }
}

impl Inputs {
    /// Whether a type with this flaw may meet the conversion that the flaw is about.
    pub fn converts_despite(self, flaw: Inputs) -> bool {
        self.contains(match flaw {
            Inputs::UNPRINTABLE => flaw | Inputs::PRINTS,
            Inputs::UNPARSABLE => flaw | Inputs::PARSES,
            _ => flaw | Inputs::CASTS_TO_TEXT,
        })
    }
}
