//! Reserves and lays out the shared memory.
//!
//! ```text
//! | fixed part: slots, doorkeeper, flights, totals | a cell for each backend | the store ... |
//! ```

use std::cell::Cell;
use std::ffi::CStr;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use pgrx::pg_sys::{self, LWLockMode};
use query_cache_core::admission::Doorkeeper;
use query_cache_core::store::{self, Store};

use super::counters::{BackendCounters, Totals};
use super::flights::{Flights, Waiter};
use super::versions::Versions;
use crate::pg::compat::raw;
use crate::pg::{Local, report, wait::Process};
use crate::settings;

const NAME: &CStr = c"pg_query_cache";
/// The store's locks come first.
const COUNTERS_LOCK: usize = store::LOCKS;

#[repr(C)]
pub struct Fixed {
    pub versions: Versions,
    pub doorkeeper: Doorkeeper,
    pub(super) flights: Flights,
    pub(super) totals: Totals,
    pub(super) tables: super::tables::CommonTables,
    pub(super) advisor: super::advisor::Statistics,
    pub(super) manual: super::manual::Times,
    pub(super) configured_at: AtomicI64,
}

/// What one backend writes, on cache lines of its own.
#[repr(C, align(128))]
pub struct Backend {
    pub(super) counters: BackendCounters,
    pub(super) waiter: Waiter,
    pub(super) tables: super::tables::BackendTables,
    pub(super) workers: super::workers::Report,
}

pub struct Shared {
    pub fixed: &'static Fixed,
    pub store: Store<Locks>,
    pub(super) backends: &'static [Backend],
    locks: Locks,
}

#[derive(Clone, Copy)]
pub struct Locks(pub(super) *mut pg_sys::LWLockPadded);

impl store::Locks for Locks {
    #[inline]
    fn acquire(&self, index: usize, exclusive: bool) {
        let mode = if exclusive {
            LWLockMode::LW_EXCLUSIVE
        } else {
            LWLockMode::LW_SHARED
        };
        // SAFETY: the tranche has a lock for each index in use.
        unsafe { raw::LWLockAcquire(&raw mut (*self.0.add(index)).lock, mode) };
    }

    #[inline]
    fn release(&self, index: usize) {
        // SAFETY: as above, and it is held. An error has released it already, and let interrupts in again.
        unsafe {
            if pg_sys::InterruptHoldoffCount > 0 {
                raw::LWLockRelease(&raw mut (*self.0.add(index)).lock);
            }
        }
    }
}

impl Shared {
    pub(super) fn with_counters_lock<R>(&self, work: impl FnOnce() -> R) -> R {
        use store::Locks;
        self.locks.acquire(COUNTERS_LOCK, true);
        let result = work();
        self.locks.release(COUNTERS_LOCK);
        result
    }
}

static SHARED: Local<Cell<Option<&'static Shared>>> = Local::new(Cell::new(None));

/// False if the library was not preloaded.
pub fn is_attached() -> bool {
    SHARED.get().is_some()
}

#[inline]
pub fn get() -> &'static Shared {
    SHARED.get().expect("the library is preloaded")
}

/// The offsets of the backends' cells and of the store.
fn offsets() -> (usize, usize) {
    let backends = size_of::<Fixed>().next_multiple_of(align_of::<Backend>());
    (backends, backends + Process::count() * size_of::<Backend>())
}

fn size() -> usize {
    offsets().1 + settings::shared_memory_bytes()
}

/// PostgreSQL's own message would blame `shared_buffers`. Only a warning, as huge pages may yet do.
fn warn_if_too_large() {
    let (access, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_SHARED | libc::MAP_ANONYMOUS,
    );
    // SAFETY: maps fresh memory, and unmaps it untouched.
    let is_available = unsafe {
        let trial = libc::mmap(std::ptr::null_mut(), size(), access, flags, -1, 0);
        trial != libc::MAP_FAILED && libc::munmap(trial, size()) == 0
    };
    if !is_available {
        report::warn(
            pgrx::PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY,
            format!(
                "could not reserve {} MB of shared memory for pg_query_cache",
                size() >> 20
            ),
            "Lower query_cache.shared_memory.",
        );
    }
}

/// For `shmem_request_hook`.
pub fn request() {
    super::disk::request();
    warn_if_too_large();
    super::regions::request();
    // SAFETY: called from that hook.
    unsafe {
        pg_sys::RequestAddinShmemSpace(size());
        pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), COUNTERS_LOCK as i32 + 1);
    }
}

/// For `shmem_startup_hook`. The postmaster runs it at each start and after each crash, and
/// backends inherit the result.
pub fn attach(on_eviction: fn(&store::Evicted)) {
    super::disk::attach();
    super::regions::attach();
    let (backends, entries) = offsets();
    let mut found = false;
    // SAFETY: the memory is new, ours alone, `size()` long and aligned to 128 bytes; all zeroes is
    // a valid value of what comes before the store, as that is all atomics.
    let shared = unsafe {
        let base = pg_sys::ShmemInitStruct(NAME.as_ptr(), size(), &mut found).cast::<u8>();
        assert!(!found && base.addr().is_multiple_of(align_of::<Backend>()));
        base.write_bytes(0, entries);
        let locks = Locks(pg_sys::GetNamedLWLockTranche(NAME.as_ptr()));
        Shared {
            fixed: &*base.cast(),
            store: Store::create(base.add(entries), settings::shared_memory_bytes(), locks)
                .on_eviction(on_eviction),
            backends: std::slice::from_raw_parts(base.add(backends).cast(), Process::count()),
            locks,
        }
    };
    // SAFETY: reads the clock.
    shared
        .fixed
        .totals
        .reset_at
        .store(unsafe { pg_sys::GetCurrentTimestamp() }, Relaxed);
    SHARED.set(Some(Box::leak(Box::new(shared))));
}
