//! Text and values on their way to a user.

pub mod encoding;

use pgrx::callconv::{BoxRet, FcInfo};
use pgrx::datum::Datum;
use pgrx::pgrx_sql_entity_graph::metadata::{
    ArgumentError, Returns, ReturnsError, SqlMapping, SqlTranslatable,
};
use pgrx::{IntoDatum, pg_sys};

use super::{Oid, value};
pub use encoding::to_server;
use encoding::to_utf8;

/// `text` as an SQL string constant that reaches the client intact.
pub fn literal(text: &str) -> String {
    let text = to_server(text);
    if encoding::client_can_take(text.as_bytes()) {
        // SAFETY: takes and returns a C string.
        return to_utf8(unsafe { value::c_bytes(pg_sys::quote_literal_cstr(text.as_ptr())) });
    }
    let escape = |&byte: &u8| match byte {
        b'\'' | b'\\' | 0x80.. => format!("\\x{byte:02x}"),
        _ => char::from(byte).into(),
    };
    format!(
        "E'{}'",
        text.as_bytes().iter().map(escape).collect::<String>()
    )
}

/// The name of a database, which is in the encoding of whichever database it was given from.
pub fn database_name(database: Oid) -> Option<Text> {
    // SAFETY: a look-up that returns a C string, or null for a database that is gone.
    let name = unsafe { value::c_bytes(pg_sys::get_database_name(database.into())) };
    (!name.is_empty()).then(|| Text::of(&encoding::escape_for_utf8(name)))
}

/// A relation's name with its schema, quoted as SQL needs. `None` if it is gone.
pub fn qualified_name(relation: Oid) -> Option<String> {
    // SAFETY: look-ups that return a C string, or null for an object that is gone.
    unsafe {
        let name = pg_sys::get_rel_name(relation.into());
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation.into()));
        (!name.is_null() && !schema.is_null()).then(|| {
            to_utf8(value::c_bytes(pg_sys::quote_qualified_identifier(
                schema, name,
            )))
        })
    }
}

/// A `text` in the database's encoding. pgrx would hand over a `String` as UTF-8 whatever that is.
pub struct Text(Vec<u8>);

impl Text {
    /// One character that the client lacks would otherwise fail a whole report.
    pub fn of(text: &[u8]) -> Text {
        Text(encoding::escape_for_client(text))
    }
}

impl<T: AsRef<str>> From<T> for Text {
    fn from(text: T) -> Text {
        Text::of(to_server(text.as_ref()).as_bytes())
    }
}

pub struct RegClass(pg_sys::Oid);

impl From<Oid> for RegClass {
    fn from(oid: Oid) -> RegClass {
        RegClass(oid.into())
    }
}

/// Lets a function return the type, alone or in an array.
macro_rules! returned_as {
    ($type:ty, $sql:literal, $oid:ident) => {
        impl IntoDatum for $type {
            fn into_datum(self) -> Option<pg_sys::Datum> {
                self.0.into_datum()
            }

            fn type_oid() -> pg_sys::Oid {
                pg_sys::$oid
            }
        }

        // SAFETY: the datum is laid out as that SQL type is.
        unsafe impl SqlTranslatable for $type {
            fn argument_sql() -> Result<SqlMapping, ArgumentError> {
                Ok(SqlMapping::literal($sql))
            }

            fn return_sql() -> Result<Returns, ReturnsError> {
                Ok(Returns::One(SqlMapping::literal($sql)))
            }
        }

        // SAFETY: as above.
        unsafe impl BoxRet for $type {
            unsafe fn box_into<'call>(self, call: &mut FcInfo<'call>) -> Datum<'call> {
                // SAFETY: as above.
                unsafe { self.0.box_into(call) }
            }
        }
    };
}

returned_as!(Text, "text", TEXTOID);
returned_as!(RegClass, "regclass", REGCLASSOID);
