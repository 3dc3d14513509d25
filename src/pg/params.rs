//! The parameters of a statement.

use pgrx::pg_sys;

use super::value;

/// The values bound to a statement's parameters.
#[derive(Clone, Copy)]
pub struct Params(pub(super) pg_sys::ParamListInfo);

impl Params {
    /// A plan that is made with values is used once.
    pub fn are_bound(self) -> bool {
        !self.0.is_null()
    }

    /// Whether they are fetched as needed, as PL/pgSQL's variables are.
    pub fn are_of_plpgsql(self) -> bool {
        // SAFETY: the list is null or valid.
        unsafe { self.0.as_ref() }.is_some_and(|list| list.paramFetch.is_some())
    }

    /// Appends types and values to `key`. False if one cannot be compared across sessions.
    #[inline]
    pub fn append_to(self, key: &mut Vec<u8>) -> bool {
        // SAFETY: the list is null or holds `numParams` values of the types it names.
        unsafe {
            let Some(list) = self.0.as_ref() else {
                return true;
            };
            if list.paramFetch.is_some() {
                return false;
            }
            for param in list.params.as_slice(list.numParams as usize) {
                key.extend_from_slice(&param.ptype.to_u32().to_le_bytes());
                if param.isnull || param.ptype == pg_sys::InvalidOid {
                    key.extend_from_slice(&u32::MAX.to_le_bytes());
                    continue;
                }
                let (mut length, mut by_value) = (0, true);
                match param.ptype {
                    pg_sys::RECORDOID | pg_sys::RECORDARRAYOID => return false,
                    pg_sys::INT4OID => length = 4,
                    pg_sys::INT8OID => length = 8,
                    other => pg_sys::get_typlenbyval(other, &mut length, &mut by_value),
                }
                value::with_bytes(param.value, length.into(), by_value, |bytes| {
                    key.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
                    key.extend_from_slice(bytes);
                });
            }
        }
        true
    }
}
