//! The shared libraries that this backend has loaded.

use pgrx::pg_sys;

use super::compat::raw;

/// A number that grows whenever a library is loaded. None is ever unloaded.
#[inline]
pub fn epoch() -> usize {
    // SAFETY: it adds up the lengths of their paths, which cannot fail, so it needs no guard.
    unsafe { raw::EstimateLibraryStateSpace() }
}

/// Their names, as [`name_of`] gives them.
pub fn loaded() -> Vec<Vec<u8>> {
    let mut paths = vec![0u8; epoch()];
    // SAFETY: it writes each path and a zero byte, into a buffer of the size that it asked for.
    unsafe { pg_sys::SerializeLibraryState(paths.len(), paths.as_mut_ptr().cast()) };
    paths.split(|&byte| byte == 0).map(name_of).collect()
}

/// `$libdir/postgis-3` and `/usr/lib/postgis-3.4.so` are both `postgis`.
pub fn name_of(path: &[u8]) -> Vec<u8> {
    let file = path.rsplit(|&byte| byte == b'/').next().unwrap_or(path);
    let ends_name = |&place: &usize| match file[place..] {
        [b'-', next, ..] => next.is_ascii_digit(),
        [first, ..] => first == b'.',
        [] => true,
    };
    file[..(0..file.len()).find(ends_name).unwrap_or(file.len())].to_vec()
}
