//! The file system, as the disk tier needs it.

use std::ffi::CString;
use std::fs::DirBuilder;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use pgrx::pg_sys;

/// The room on a file system, in bytes.
pub struct Space {
    /// What an ordinary user may still write.
    pub free: u64,
    pub total: u64,
    device: u64,
}

impl Space {
    /// Whether filling one fills the other. The volumes of a btrfs or ZFS pool are devices of their
    /// own, and give themselves away by having the same room.
    pub fn is_shared_with(&self, other: &Space) -> bool {
        self.device == other.device || self.free.abs_diff(other.free) < 16 << 20
    }
}

/// The room where `path` leads.
pub fn space(path: &Path) -> Option<Space> {
    let device = path.metadata().ok()?.dev();
    let path = CString::new(path.as_os_str().as_encoded_bytes()).ok()?;
    let mut found = MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the call fills in the struct if it succeeds.
    let found = unsafe {
        (libc::statvfs(path.as_ptr(), found.as_mut_ptr()) == 0).then(|| found.assume_init())?
    };
    Some(Space {
        free: found.f_bavail * found.f_frsize,
        total: found.f_blocks * found.f_frsize,
        device,
    })
}

pub fn max_wal_bytes() -> u64 {
    // SAFETY: reads a setting.
    (unsafe { pg_sys::max_wal_size_mb } as u64) << 20
}

pub fn make_private_directory(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn is_alive(pid: u32) -> bool {
    // SAFETY: signal 0 only asks.
    unsafe { libc::kill(pid as i32, 0) == 0 }
}

/// Leave to keep a file open, so that PostgreSQL does not run out of descriptors for its own.
pub struct Descriptor(());

impl Descriptor {
    pub fn reserve() -> Option<Descriptor> {
        // SAFETY: only counts, and may close files that PostgreSQL can open again.
        unsafe { pg_sys::AcquireExternalFD() }.then(|| Descriptor(()))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: one was acquired for this value.
        unsafe { pg_sys::ReleaseExternalFD() }
    }
}
