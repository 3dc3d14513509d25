//! What the postmaster can tell of the data directory and of the installed code, with no catalogs.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::ffi::{CStr, OsStr};
use std::fs;
use std::hash::{BuildHasher, Hash, RandomState};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pgrx::{pg_guard, pg_sys};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use super::Local;

const CONTROL_FILE: &str = "global/pg_control";

/// False in single-user mode and under `pg_upgrade`.
pub fn is_postmaster() -> bool {
    // SAFETY: reads globals.
    unsafe { pg_sys::IsPostmasterEnvironment && !pg_sys::IsBinaryUpgrade }
}

/// Whether this start will replay WAL that came from elsewhere.
pub fn is_set_to_recover() -> bool {
    ["standby.signal", "recovery.signal", "backup_label"]
        .iter()
        .any(|name| Path::new(name).exists())
}

/// A hash of `pg_control` and its inode, if it says that a primary was shut down cleanly.
pub fn control_if_shut_down() -> Option<u64> {
    let bytes = fs::read(CONTROL_FILE).ok()?;
    let state = bytes
        .get(std::mem::offset_of!(pg_sys::ControlFileData, state)..)?
        .first_chunk()?;
    let is_shut_down = u32::from_ne_bytes(*state) == pg_sys::DBState::DB_SHUTDOWNED;
    is_shut_down.then_some(xxh3_64_with_seed(
        &bytes,
        fs::metadata(CONTROL_FILE).ok()?.ino(),
    ))
}

/// The first transaction id that had not been given out at the last checkpoint.
pub fn next_xid_at_checkpoint() -> Option<u64> {
    let bytes = fs::read(CONTROL_FILE).ok()?;
    let at = std::mem::offset_of!(pg_sys::ControlFileData, checkPointCopy.nextXid);
    Some(u64::from_ne_bytes(*bytes.get(at..)?.first_chunk()?)).filter(|&xid| xid != 0)
}

/// A hash of the size and time of all that decides what a function returns: the server, the
/// libraries that it has loaded or could load, and the data for time zones, locales and text search.
pub fn build() -> u64 {
    let mut share = [0u8; pg_sys::MAXPGPATH as usize];
    // SAFETY: both paths are set before libraries are loaded, and the buffer has the length expected.
    let [server, libraries, share] = unsafe {
        let server = (&raw const pg_sys::my_exec_path).cast();
        pg_sys::get_share_path(server, share.as_mut_ptr().cast());
        [
            server,
            (&raw const pg_sys::pkglib_path).cast(),
            share.as_ptr().cast(),
        ]
        .map(|path| PathBuf::from(OsStr::from_bytes(CStr::from_ptr(path).to_bytes())))
    };
    let mut paths = BTreeSet::from([server]);
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let loaded = maps
        .lines()
        .filter_map(|line| Some(&line[line.find('/')?..]));
    paths.extend(
        loaded
            .filter(|path| path.contains(".so"))
            .map(PathBuf::from),
    );
    let data = ["timezone", "timezonesets", "tsearch_data"].map(|name| share.join(name));
    let system = ["/usr/share/zoneinfo", "/usr/lib/locale"].map(PathBuf::from);
    for directory in data.into_iter().chain(system).chain([libraries]) {
        paths.extend(
            fs::read_dir(directory)
                .into_iter()
                .flatten()
                .flatten()
                .map(|file| file.path()),
        );
    }
    let mut hasher = Xxh3::new();
    for path in paths {
        let found = fs::metadata(&path).ok().filter(fs::Metadata::is_file);
        (
            found.map(|file| (file.len(), file.mtime(), file.mtime_nsec())),
            path,
        )
            .hash(&mut hasher);
    }
    hasher.digest()
}

pub fn random() -> u64 {
    RandomState::new().hash_one(super::now_us())
}

/// Runs `work` when the postmaster exits with no failure, while shared memory is still there.
pub fn at_clean_exit(work: impl FnOnce() + 'static) {
    type Work = Box<dyn FnOnce()>;
    static WORK: Local<Cell<Option<Work>>> = Local::new(Cell::new(None));
    #[pg_guard]
    unsafe extern "C-unwind" fn exit(code: i32, _arg: pg_sys::Datum) {
        WORK.take()
            .filter(|_| code == 0)
            .into_iter()
            .for_each(|work| work());
    }
    WORK.set(Some(Box::new(work)));
    // SAFETY: the callback is static. Children clear the list when they are forked.
    unsafe { pg_sys::on_shmem_exit(Some(exit), pg_sys::Datum::from(0)) }
}
