//! Rows as minimal tuples, one after another, each padded to 8 bytes.

use pgrx::pg_sys::{self, Datum, TupleTableSlot};

use super::compat;

/// A row on its way to the client.
pub struct Row(pub(super) *mut TupleTableSlot);

impl Row {
    /// The columns that have a value of variable length, with that value.
    fn variable_values(&self) -> impl Iterator<Item = (usize, Datum)> {
        let slot = self.0;
        // SAFETY: the slot holds a row; once deformed, its arrays have a cell for each column.
        unsafe {
            let description = (*slot).tts_tupleDescriptor;
            let count = (*description).natts as usize;
            if ((*slot).tts_nvalid as usize) < count {
                pg_sys::slot_getsomeattrs_int(slot, count as i32);
            }
            let (values, nulls) = ((*slot).tts_values, (*slot).tts_isnull);
            (0..count)
                .filter(move |&i| !*nulls.add(i) && (*compat::column(description, i)).attlen == -1)
                .map(move |i| (i, *values.add(i)))
        }
    }

    /// Whether copying it would read a TOAST table.
    pub fn has_out_of_line_value(&self) -> bool {
        // SAFETY: each is a value of variable length, and an external one has a tag.
        self.variable_values().any(|(_, value)| unsafe {
            pgrx::varatt_is_1b_e(value.cast_mut_ptr())
                && pgrx::vartag_external(value.cast_mut_ptr())
                    == pg_sys::vartag_external::VARTAG_ONDISK as u8
        })
    }

    /// Appends the row, with every value that is stored elsewhere fetched. False, and nothing
    /// appended, if `out` would grow past `limit`.
    pub fn append_to(&self, out: &mut Vec<u8>, limit: usize) -> bool {
        // SAFETY: the slot holds a row; once deformed, its arrays have a cell for each column.
        unsafe {
            let description = (*self.0).tts_tupleDescriptor;
            let count = (*description).natts as usize;
            let (values, nulls) = ((*self.0).tts_values, (*self.0).tts_isnull);
            let mut size = 0;
            let mut external = Vec::new();
            for (index, value) in self.variable_values() {
                if pgrx::varatt_is_1b_e(value.cast_mut_ptr()) {
                    size += pg_sys::toast_datum_size(value);
                    external.push(index);
                } else {
                    size += pgrx::varsize_any(value.cast_mut_ptr());
                }
            }
            if out.len() + size > limit {
                return false;
            }
            let mut fetched = if external.is_empty() {
                Vec::new()
            } else {
                std::slice::from_raw_parts(values, count).to_vec()
            };
            for &index in &external {
                fetched[index] =
                    Datum::from(pg_sys::detoast_external_attr(fetched[index].cast_mut_ptr()));
            }
            let tuple = compat::form_tuple(
                description,
                if external.is_empty() {
                    values
                } else {
                    fetched.as_mut_ptr()
                },
                nulls,
            );
            let length = (*tuple).t_len as usize;
            let fits = out.len() + length <= limit && out.try_reserve(length + 8).is_ok();
            if fits {
                out.extend_from_slice(std::slice::from_raw_parts(tuple.cast(), length));
                out.resize(out.len().next_multiple_of(8), 0);
            }
            pg_sys::pfree(tuple.cast());
            external
                .iter()
                .for_each(|&index| pg_sys::pfree(fetched[index].cast_mut_ptr()));
            fits
        }
    }
}

/// One stored row.
#[derive(Clone, Copy)]
pub struct Tuple<'a>(pub(super) &'a [u8]);

/// Reads back what [`Row::append_to`] wrote.
pub struct Tuples<'a>(&'a [u8]);

impl<'a> Tuples<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        assert!(
            bytes.is_empty() || bytes.as_ptr().addr().is_multiple_of(8),
            "stored rows must be aligned"
        );
        Tuples(bytes)
    }

    /// The bytes not read yet.
    pub fn remaining(&self) -> usize {
        self.0.len()
    }
}

impl<'a> Iterator for Tuples<'a> {
    type Item = Tuple<'a>;

    #[inline]
    fn next(&mut self) -> Option<Tuple<'a>> {
        let length = u32::from_ne_bytes(*self.0.first_chunk()?) as usize;
        let (tuple, rest) = self.0.split_at(length.next_multiple_of(8));
        self.0 = rest;
        Some(Tuple(tuple))
    }
}
