//! The disk tier's shared memory, of which next to nothing is touched while the tier is off.
//!
//! ```text
//! | fixed part | index of the files | outbox: a store of entries waiting to be written |
//! ```

use std::cell::Cell;
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use pgrx::pg_sys;
use query_cache_core::disk::{IndexSlot, Speed, Totals, WAYS};
use query_cache_core::store::{self, Store};

use super::memory::Locks;
use crate::pg::{Local, wait::Process};
use crate::settings;

const NAME: &CStr = c"pg_query_cache disk";

#[repr(C, align(128))]
pub struct Fixed {
    pub totals: Totals,
    pub speed: Speed,
    is_index_prepared: AtomicBool,
    /// One more than the worker's process number, or 0.
    worker: AtomicUsize,
}

pub struct Disk {
    pub fixed: &'static Fixed,
    pub slots: &'static [IndexSlot],
    pub outbox: Store<Locks>,
}

impl Disk {
    /// Call before the tier gets a size.
    pub fn prepare_index(&self) {
        if !self.fixed.is_index_prepared.load(SeqCst) {
            self.slots.iter().for_each(IndexSlot::release);
            self.fixed.is_index_prepared.store(true, SeqCst);
        }
    }

    pub fn enlist_worker(&self) {
        self.fixed.worker.store(Process::me().0 + 1, SeqCst);
    }

    /// If the worker has died, another process may be woken instead, which does no harm.
    pub fn wake_worker(&self) {
        if let Some(worker) = self.fixed.worker.load(SeqCst).checked_sub(1) {
            Process(worker).wake();
        }
    }
}

static DISK: Local<Cell<Option<&'static Disk>>> = Local::new(Cell::new(None));

#[inline]
pub fn get() -> &'static Disk {
    DISK.get().expect("the library is preloaded")
}

fn slot_count() -> usize {
    (settings::shared_memory_bytes() / 2048)
        .clamp(1 << 14, 1 << 19)
        .next_multiple_of(WAYS)
}

/// At least enough for an entry of the default `max_entry_size`.
fn outbox_bytes() -> usize {
    (settings::shared_memory_bytes() / 16).clamp(10 << 20, 256 << 20)
}

fn outbox_offset() -> usize {
    size_of::<Fixed>() + slot_count() * size_of::<IndexSlot>()
}

/// For `shmem_request_hook`.
pub fn request() {
    // SAFETY: called from that hook.
    unsafe {
        pg_sys::RequestAddinShmemSpace(outbox_offset() + outbox_bytes());
        pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), store::LOCKS as i32);
    }
}

/// For `shmem_startup_hook`.
pub fn attach() {
    let mut found = false;
    // SAFETY: the memory is new, ours alone, as long as was requested and aligned to 128 bytes. The
    // fixed part and the slots are atomics, and nobody reads a slot before `prepare_index`.
    let disk = unsafe {
        let base =
            pg_sys::ShmemInitStruct(NAME.as_ptr(), outbox_offset() + outbox_bytes(), &mut found)
                .cast::<u8>();
        assert!(!found && base.addr().is_multiple_of(align_of::<Fixed>()));
        base.write_bytes(0, size_of::<Fixed>());
        let locks = Locks(pg_sys::GetNamedLWLockTranche(NAME.as_ptr()));
        Disk {
            fixed: &*base.cast(),
            slots: std::slice::from_raw_parts(base.add(size_of::<Fixed>()).cast(), slot_count()),
            outbox: Store::create(base.add(outbox_offset()), outbox_bytes(), locks),
        }
    };
    DISK.set(Some(Box::leak(Box::new(disk))));
}
