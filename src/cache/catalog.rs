//! Keeps this backend's picture of the catalogs up to date.

use std::cell::Cell;

use query_cache_core::versions::Object;

use crate::pg::invalidation::{self, Change};
use crate::pg::{Local, catalog};
use crate::shared::versions;
use crate::{query, writes};

static IS_INSTALLED: Local<Cell<Option<bool>>> = Local::new(Cell::new(None));

/// For [`invalidation::listen`].
pub fn on_change((object, _): Change) {
    // Creating or dropping the extension does that to its functions.
    if matches!(object, Object::Code | Object::Database) {
        IS_INSTALLED.set(None);
    }
    if object == Object::Database {
        query::forget_privileges();
    }
    query::forget_facts();
    query::bodies::history::on_catalog_change(object);
    writes::note_catalog_change(object);
}

/// Whether `CREATE EXTENSION` has been run in this database.
#[inline]
pub fn is_installed() -> bool {
    #[cold]
    fn look_up() -> bool {
        let is_installed = catalog::is_extension_installed();
        assert!(
            !is_installed || invalidation::can_decode(),
            "this server hashes catalog keys in a way that pg_query_cache cannot read"
        );
        IS_INSTALLED.set(Some(is_installed));
        is_installed
    }
    IS_INSTALLED.get().unwrap_or_else(look_up)
}

/// Returns the catalog epoch, having read every message that was sent before it began.
pub(super) fn catch_up() -> u64 {
    static CAUGHT_UP_TO: Local<Cell<u64>> = Local::new(Cell::new(0));
    let epoch = versions::catalog_epoch();
    if CAUGHT_UP_TO.get() != epoch {
        invalidation::catch_up();
        CAUGHT_UP_TO.set(epoch);
    }
    epoch
}
