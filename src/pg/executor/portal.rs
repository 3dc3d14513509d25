//! The portal that runs a client's statement.

use pgrx::pg_sys::{self, PortalStatus};

use crate::pg::executor::Executor;
use crate::pg::value;

/// Valid as long as its executor, whose memory is inside the portal's.
#[derive(Clone, Copy)]
pub struct Portal(pub(in crate::pg) pg_sys::Portal);

impl Portal {
    /// For an executor that [`Executor::is_portal_select`], while it starts.
    #[inline]
    pub fn active() -> Portal {
        // SAFETY: reads a global.
        Portal(unsafe { pg_sys::ActivePortal })
    }

    #[inline]
    fn get(&self) -> &pg_sys::PortalData {
        // SAFETY: see the type.
        unsafe { &*self.0 }
    }

    pub fn name(&self) -> &[u8] {
        // SAFETY: a portal's name lives as long as it does.
        unsafe { value::c_bytes(self.get().name) }
    }

    /// Whether the client gave it a name, so that it stays open beside later statements.
    #[inline]
    pub fn is_named(self) -> bool {
        // SAFETY: a name has at least its terminator.
        self.get().visible && unsafe { *self.get().name } != 0
    }

    /// Whether a Bind made it, so that other messages can come before it runs.
    #[inline]
    pub fn is_bound(self) -> bool {
        self.get().visible
    }

    /// Whether it runs a prepared statement for some form of `EXECUTE`.
    #[inline]
    pub fn is_of_execute(self) -> bool {
        !self.get().visible && !self.get().cplan.is_null()
    }

    /// Whether it waits for a fetch. One that has failed no longer owns any resources.
    pub fn is_ready(self) -> bool {
        self.get().status == PortalStatus::PORTAL_READY
    }

    pub fn is_at_end(self) -> bool {
        self.get().atEnd
    }

    /// Does `work` for a portal that [`Portal::is_ready`] in the way that a fetch runs: with the
    /// portal's snapshot, memory and resource owner, and so that an error fails the portal.
    pub fn enter<R>(self, executor: Executor, work: impl FnOnce() -> R) -> R {
        struct Outer {
            entered: pg_sys::Portal,
            portal: pg_sys::Portal,
            owner: pg_sys::ResourceOwner,
            context: pg_sys::MemoryContext,
        }
        impl Drop for Outer {
            fn drop(&mut self) {
                // SAFETY: what `PortalRunFetch` does on its way out.
                unsafe {
                    if (*self.entered).status == PortalStatus::PORTAL_ACTIVE {
                        pg_sys::MarkPortalFailed(self.entered);
                    }
                    pg_sys::ActivePortal = self.portal;
                    pg_sys::CurrentResourceOwner = self.owner;
                    pg_sys::PortalContext = self.context;
                }
            }
        }
        // SAFETY: the steps of `PortalRunFetch`. After an error, the abort pops the snapshot.
        unsafe {
            pg_sys::MarkPortalActive(self.0);
            let _outer = Outer {
                entered: self.0,
                portal: (&raw mut pg_sys::ActivePortal).replace(self.0),
                owner: (&raw mut pg_sys::CurrentResourceOwner).replace((*self.0).resowner),
                context: (&raw mut pg_sys::PortalContext).replace((*self.0).portalContext),
            };
            let memory = pg_sys::MemoryContextSwitchTo((*self.0).portalContext);
            pg_sys::PushActiveSnapshot(executor.get().snapshot);
            let result = work();
            pg_sys::PopActiveSnapshot();
            pg_sys::MemoryContextSwitchTo(memory);
            (*self.0).status = PortalStatus::PORTAL_READY;
            result
        }
    }
}
