//! A tracked column: how its values are told apart and ordered.

use pgrx::pg_catalog::pg_proc::PgProc;
use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};
use pgrx::varlena;
use query_cache_core::region::{MAX_IMAGE, Value};
use std::cell::UnsafeCell;
use std::cmp::Ordering;
use std::ffi::{CStr, CString};

/// The languages `internal` and `c`.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

pub struct Column {
    pub name: CString,
    pub number: i16,
    /// The declared type, or the type under its domains.
    pub(super) base_type: Oid,
    /// The default B-tree operator family, and the type that its operators take this column as.
    pub(super) family: Oid,
    pub(super) input_type: Oid,
    pub(super) collation: Oid,
    length: i16,
    by_value: bool,
    /// Not needed for integers, so boxed.
    routines: Option<Box<Routines>>,
}

/// Equal for columns, of any table, whose values are compared and encoded alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Encoding([u32; 4]);

struct Routines {
    hash: UnsafeCell<FmgrInfo>,
    compare: UnsafeCell<FmgrInfo>,
}

/// A value that owns its image.
#[derive(Clone, Copy)]
pub enum Scalar {
    Int(i64),
    Opaque { hash: u64, length: u8, image: Image },
}

/// Aligned for any type.
#[derive(Clone, Copy)]
#[repr(align(8))]
pub struct Image([u8; MAX_IMAGE]);

impl Image {
    fn of(bytes: &[u8]) -> Image {
        let mut image = Image([0; MAX_IMAGE]);
        image.0[..bytes.len()].copy_from_slice(bytes);
        image
    }
}

impl Scalar {
    pub fn value(&self) -> Value<'_> {
        match self {
            Scalar::Int(number) => Value::Int(*number),
            Scalar::Opaque {
                hash,
                length,
                image,
            } => Value::Opaque {
                hash: *hash,
                image: &image.0[..usize::from(*length)],
            },
        }
    }
}

/// The value, if its type is compared as an integer is.
pub(super) fn as_integer(type_oid: Oid, datum: Datum) -> Option<i64> {
    let bits = datum.value();
    Some(match type_oid {
        pg_sys::BOOLOID => i64::from(bits as u8 != 0),
        pg_sys::INT2OID => i64::from(bits as i16),
        pg_sys::INT4OID | pg_sys::DATEOID => i64::from(bits as i32),
        pg_sys::INT8OID
        | pg_sys::TIMEOID
        | pg_sys::TIMESTAMPOID
        | pg_sys::TIMESTAMPTZOID
        | pg_sys::MONEYOID => bits as i64,
        _ => return None,
    })
}

impl Column {
    /// Describes a column, or says what makes it unsuitable.
    pub fn find(table: crate::pg::Oid, name: &CStr) -> Result<Column, Unsuitable> {
        let table = Oid::from(table);
        // SAFETY: catalog look-ups of a column that exists. Type cache entries are never freed.
        let (number, base_type, collation, entry) = unsafe {
            let number = match pg_sys::get_attnum(table, name.as_ptr()) {
                0 => return Err(Unsuitable::Missing),
                ..0 => return Err(Unsuitable::System),
                number => number,
            };
            if pg_sys::get_attgenerated(table, number) as u8 == b'v' {
                return Err(Unsuitable::Virtual);
            }
            let (mut declared, mut modifier, mut collation) = (Oid::INVALID, 0, Oid::INVALID);
            pg_sys::get_atttypetypmodcoll(
                table,
                number,
                &mut declared,
                &mut modifier,
                &mut collation,
            );
            let base_type = pg_sys::getBaseType(declared);
            if pg_sys::type_is_rowtype(base_type)
                || pg_sys::type_is_range(base_type)
                || pg_sys::type_is_multirange(base_type)
                || pg_sys::get_element_type(base_type) != Oid::INVALID
            {
                return Err(Unsuitable::Container(base_type));
            }
            let wanted = pg_sys::TYPECACHE_EQ_OPR
                | pg_sys::TYPECACHE_BTREE_OPFAMILY
                | pg_sys::TYPECACHE_CMP_PROC
                | pg_sys::TYPECACHE_HASH_PROC;
            (
                number,
                base_type,
                collation,
                *pg_sys::lookup_type_cache(base_type, wanted as i32),
            )
        };
        if entry.cmp_proc == Oid::INVALID || entry.typlen < -1 {
            return Err(Unsuitable::Unordered(base_type));
        }
        // Other hash functions, such as that of `name`, ignore a collation that equality honours.
        let heeds_collation =
            [pg_sys::F_HASHTEXT, pg_sys::F_HASHBPCHAR].contains(&entry.hash_proc.to_u32());
        // SAFETY: a look-up of the column's collation, which exists.
        let is_deterministic = || unsafe { pg_sys::get_collation_isdeterministic(collation) };
        if collation != Oid::INVALID && !heeds_collation && !is_deterministic() {
            return Err(Unsuitable::Nondeterministic(base_type));
        }
        let routines =
            if as_integer(entry.btree_opintype, Datum::null()).is_some() && entry.typbyval {
                None
            } else {
                let both = routine(entry.hash_proc).zip(routine(entry.cmp_proc));
                let (hash, compare) = both.ok_or(Unsuitable::Unhashed(base_type))?;
                Some(Box::new(Routines { hash, compare }))
            };
        Ok(Column {
            name: name.to_owned(),
            number,
            base_type,
            family: entry.btree_opf,
            input_type: entry.btree_opintype,
            collation,
            length: entry.typlen,
            by_value: entry.typbyval,
            routines,
        })
    }

    /// All that gives an encoded value its meaning.
    pub(super) fn identity(&self) -> [u32; 5] {
        let hash = self
            .routines
            .as_ref()
            // SAFETY: nothing writes to it meanwhile.
            .map(|r| unsafe { (*r.hash.get()).fn_oid });
        let oids = [
            self.base_type,
            self.family,
            self.collation,
            hash.unwrap_or_default(),
        ];
        let [a, b, c, d] = oids.map(Oid::to_u32);
        [self.number as u32, a, b, c, d]
    }

    pub fn encoding(&self) -> Encoding {
        let [_, rest @ ..] = self.identity();
        Encoding(rest)
    }

    /// The number of the column of this name in `table`, a parent of its own.
    pub fn number_in(&self, table: crate::pg::Oid) -> Option<i16> {
        // SAFETY: a catalog look-up that allows a missing column.
        Some(unsafe { pg_sys::get_attnum(table.into(), self.name.as_ptr()) }).filter(|&n| n > 0)
    }

    #[inline]
    pub(super) fn is_integer(&self) -> bool {
        self.routines.is_none()
    }

    /// The value of `datum`, or `None` if it is stored out of line, which is too costly to read.
    ///
    /// # Safety
    /// `datum` is a value of this column's type, not NULL, and what it points to lives as long.
    #[inline]
    pub(super) unsafe fn value<'a>(&self, datum: &'a Datum) -> Option<Value<'a>> {
        let Some(routines) = &self.routines else {
            return as_integer(self.input_type, *datum).map(Value::Int);
        };
        let pointer = datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: the type says how long the value is, and the hash function takes that type.
        unsafe {
            let (start, length) = match self.length {
                _ if self.by_value => (std::ptr::from_ref(datum).cast(), size_of::<Datum>()),
                -1 if varlena::varatt_is_1b_e(pointer) => return None,
                -1 if varlena::varatt_is_4b_c(pointer) => (pointer.cast_const(), 0),
                -1 => (pointer.cast_const(), varlena::varsize_any(pointer)),
                length => (pointer.cast_const(), length as usize),
            };
            let hash = pg_sys::FunctionCall1Coll(routines.hash.get(), self.collation, *datum);
            Some(Value::Opaque {
                hash: u64::from(hash.value() as u32),
                image: std::slice::from_raw_parts(
                    start.cast(),
                    if length > MAX_IMAGE { 0 } else { length },
                ),
            })
        }
    }

    /// # Safety
    /// As for [`Column::value`].
    pub(super) unsafe fn scalar(&self, datum: Datum) -> Option<Scalar> {
        // SAFETY: the caller's promise.
        Some(match unsafe { self.value(&datum) }? {
            Value::Int(number) => Scalar::Int(number),
            Value::Opaque { hash, image } => Scalar::Opaque {
                hash,
                length: image.len() as u8,
                image: Image::of(image),
            },
        })
    }

    /// Reads a value as the type's input function does, and raises its errors.
    pub fn parse(&self, text: &CStr) -> Option<Scalar> {
        // SAFETY: the input function takes a C string and returns a value of this type.
        unsafe {
            let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
            pg_sys::getTypeInputInfo(self.base_type, &mut function, &mut parameter);
            let text = pg_sys::pstrdup(text.as_ptr());
            self.scalar(pg_sys::OidInputFunctionCall(function, text, parameter, -1))
        }
    }

    /// Orders two images.
    ///
    /// # Safety
    /// Both were made by a column with the same identity.
    pub(super) unsafe fn compare(&self, left: &[u8], right: &[u8]) -> Option<Ordering> {
        let routines = self.routines.as_ref()?;
        let images = [Image::of(left), Image::of(right)];
        let datum = |image: &Image| match image.0.first_chunk() {
            Some(word) if self.by_value => Datum::from(usize::from_ne_bytes(*word)),
            _ => Datum::from(image.0.as_ptr()),
        };
        let (left, right) = (datum(&images[0]), datum(&images[1]));
        // SAFETY: both are whole, aligned values of the type that the function compares.
        let order = unsafe {
            pg_sys::FunctionCall2Coll(routines.compare.get(), self.collation, left, right)
        };
        Some((order.value() as i32).cmp(&0))
    }
}

/// Prepares a function for calls, unless it is missing or could run SQL in the middle of a write.
fn routine(function: Oid) -> Option<UnsafeCell<FmgrInfo>> {
    if !COMPILED_LANGUAGES.contains(&PgProc::new(function)?.prolang().to_u32()) {
        return None;
    }
    let mut info = FmgrInfo::default();
    // SAFETY: the function exists, and the context lasts as long as the backend.
    unsafe { pg_sys::fmgr_info_cxt(function, &mut info, pg_sys::CacheMemoryContext) };
    Some(UnsafeCell::new(info))
}

/// Why a column cannot be tracked.
pub enum Unsuitable {
    Missing,
    System,
    Virtual,
    Container(Oid),
    Unordered(Oid),
    Unhashed(Oid),
    Nondeterministic(Oid),
}

impl std::fmt::Display for Unsuitable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (type_oid, fault) = match self {
            Unsuitable::Missing => return f.write_str("it does not exist"),
            Unsuitable::System => return f.write_str("it is a system column"),
            Unsuitable::Virtual => return f.write_str("it is a virtual generated column"),
            Unsuitable::Container(oid) => (oid, "is an array, composite or range type"),
            Unsuitable::Unordered(oid) => (oid, "has no default equality and order"),
            Unsuitable::Unhashed(oid) => (oid, "has no hash and comparison functions written in C"),
            Unsuitable::Nondeterministic(oid) => {
                (oid, "cannot be hashed under a nondeterministic collation")
            }
        };
        // SAFETY: the type exists, and its name is a C string.
        let name = unsafe { CStr::from_ptr(pg_sys::format_type_be(*type_oid)) };
        write!(
            f,
            "type {} {fault}",
            crate::pg::catalog::to_utf8(name.to_bytes())
        )
    }
}
