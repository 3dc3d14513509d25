//! State that belongs to one backend.

use std::cell::Cell;
use std::ops::Deref;

/// A static of one backend. Unlike a thread local, it costs no call to reach from a library.
pub struct Local<T>(T);

// SAFETY: a backend runs our code on its one thread; pgrx refuses calls from any other.
unsafe impl<T> Sync for Local<T> {}

impl<T> Local<T> {
    pub const fn new(value: T) -> Self {
        Local(value)
    }
}

impl<T> Deref for Local<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// A value that a caller lends to whatever it calls, also through PostgreSQL's code and hooks.
pub struct Lent<T>(Cell<*const T>);

/// Puts back what was lent before, whether the work returns or fails.
struct Guard<'a, T>(&'a Lent<T>, *const T);

impl<T> Drop for Guard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.set(self.1);
    }
}

impl<T> Lent<T> {
    pub const fn new() -> Self {
        Lent(Cell::new(std::ptr::null()))
    }

    /// Lends `value` while `work` runs. It hides any that an outer caller has lent, as `None` does.
    /// An error must reach this frame as a panic: `work` guards its calls into PostgreSQL.
    #[inline]
    pub fn lend<R>(&self, value: Option<&T>, work: impl FnOnce() -> R) -> R {
        let lent = value.map_or(std::ptr::null(), std::ptr::from_ref);
        let _guard = Guard(self, self.0.replace(lent));
        work()
    }

    #[inline]
    pub fn is_some(&self) -> bool {
        !self.0.get().is_null()
    }

    /// Shows `read` the value that the innermost caller has lent, if there is one.
    #[inline]
    pub fn with<R>(&self, read: impl FnOnce(&T) -> R) -> Option<R> {
        // SAFETY: the pointer is set only while `lend` is on this stack, below `read`, with the value.
        unsafe { self.0.get().as_ref() }.map(read)
    }
}
