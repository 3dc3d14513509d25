//! Raw memory, addressed by offsets. Offset 0 holds the totals, so it also means "none".

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A shared integer. Locks give the ordering, so every access is relaxed.
#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Returns the new value.
    #[inline]
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed).wrapping_add(amount)
    }

    #[inline]
    pub fn sub(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }

    #[inline]
    pub fn raise(&self, value: u64) {
        if self.get() < value {
            self.0.fetch_max(value, Relaxed);
        }
    }

    /// Applies `change` in one step, unless it declines.
    pub fn update(&self, change: impl FnMut(u64) -> Option<u64>) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, change).is_ok()
    }
}

/// A type that may be laid over the area.
///
/// # Safety
/// It must consist of atomics only, so that any bytes are valid and sharing is sound.
pub unsafe trait Shared {}

// SAFETY: one atomic.
unsafe impl Shared for Word {}

pub struct Area {
    base: *mut u8,
    len: u64,
}

// SAFETY: structures in the area are atomics, and plain bytes follow the lock rules.
unsafe impl Send for Area {}
// SAFETY: as above.
unsafe impl Sync for Area {}

impl Area {
    const ALIGN: usize = 128;

    /// # Safety
    /// `base` must stay valid for `len` bytes, at least 128, that nothing else uses.
    pub unsafe fn new(base: *mut u8, len: usize) -> Self {
        let padding = base.addr().next_multiple_of(Self::ALIGN) - base.addr();
        Area {
            base: base.wrapping_add(padding),
            len: (len - padding) as u64,
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// An offset out of bounds means that shared memory is corrupt. Unwinding would leave
    /// it in use, whereas an abort makes the server start afresh.
    #[inline]
    fn pointer(&self, offset: u64, len: usize, align: usize) -> *mut u8 {
        if offset.saturating_add(len as u64) > self.len || !offset.is_multiple_of(align as u64) {
            std::process::abort();
        }
        self.base.wrapping_add(offset as usize)
    }

    #[inline]
    pub fn at<T: Shared>(&self, offset: u64) -> &T {
        let pointer = self.pointer(offset, size_of::<T>(), align_of::<T>());
        // SAFETY: in bounds and aligned, and `Shared` types are valid for any bytes.
        unsafe { &*pointer.cast() }
    }

    /// Element `index` of the array that starts at `offset`.
    #[inline]
    pub fn element<T: Shared>(&self, offset: u64, index: usize) -> &T {
        self.at(offset + (index * size_of::<T>()) as u64)
    }

    /// The caller owns the extent that holds these bytes, or has its entry's lock.
    #[inline]
    pub fn bytes(&self, offset: u64, len: usize) -> &[u8] {
        // SAFETY: in bounds, and by the lock rules nobody writes them meanwhile.
        unsafe { std::slice::from_raw_parts(self.pointer(offset, len, 1), len) }
    }

    /// The caller owns the extent that holds these bytes, or has its entry's exclusive lock.
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let to = self.pointer(offset, bytes.len(), 1);
        // SAFETY: in bounds, and by the lock rules nobody else uses them meanwhile.
        unsafe { to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }

    /// Only for formatting, before the area is shared.
    pub fn zero(&self, offset: u64, len: u64) {
        let to = self.pointer(offset, len as usize, 1);
        // SAFETY: in bounds, and nobody else has the area yet.
        unsafe { to.write_bytes(0, len as usize) }
    }
}
