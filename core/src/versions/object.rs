//! What a result depends on, and which slot stands for it.
//!
//! ```text
//! | cluster | roles | databases | code | tags | definitions |    rows    |
//! |<---------------------- catalog ----------------------->|<-- data -->|
//! ```
//! Each kind has a zone of its own, so that a busy table cannot collide with a whole database.
//! Objects that share a slot cost each other misses and nothing else.

use serde::{Deserialize, Serialize};

const PER_DATABASE: u32 = 512;
const PER_OBJECT: u32 = 16_384;

const DATABASES: u32 = 2;
const CODE: u32 = DATABASES + PER_DATABASE;
const FIRST_TAG: u32 = CODE + PER_DATABASE;
const DEFINITIONS: u32 = FIRST_TAG + TAGS as u32;
const ROWS: u32 = DEFINITIONS + PER_OBJECT;

/// How many slots the tags of all databases share.
pub const TAGS: usize = 4096;

/// How many slots there are.
pub const SLOTS: usize = (ROWS + PER_OBJECT) as usize;

const VERSION_BITS: u32 = 44;
const VERSION_MASK: u64 = (1 << VERSION_BITS) - 1;
const _: () = assert!(SLOTS < 1 << (64 - VERSION_BITS));

/// Something whose change can change a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Object {
    /// Every entry depends on it.
    Cluster,
    /// Roles and their memberships.
    Roles,
    /// Every entry of the database depends on it.
    Database,
    /// The database's own functions, operators, casts, enum labels and text search objects.
    Code,
    /// The tags that hash to this number, which is below [`TAGS`].
    Tag(u32),
    /// The catalog rows of the relation, type or schema with this OID.
    Definition(u32),
    /// The type or schema, if there is one, whose name PostgreSQL hashes to this number.
    Name(u32),
    /// On a standby, the rows in the table file with this number.
    File(u32),
    /// The rows of the table with this OID.
    Rows(u32),
    /// An entry that read all of this tracked table depends on this, so that a manual
    /// invalidation of any region invalidates it too.
    WholeTable(u32),
}

impl Object {
    /// The slot that stands for this object of `database`.
    #[inline]
    pub fn slot(self, database: u32) -> SlotId {
        // OIDs are handed out in sequence, so an offset keeps neighbours apart where a hash would not.
        let spread = |oid: u32| oid.wrapping_add(database.wrapping_mul(0x9E37_79B1)) % PER_OBJECT;
        SlotId(match self {
            Object::Cluster => 0,
            Object::Roles => 1,
            Object::Database => DATABASES + database % PER_DATABASE,
            Object::Code => CODE + database % PER_DATABASE,
            Object::Tag(number) => FIRST_TAG + number % TAGS as u32,
            Object::Definition(oid) | Object::Name(oid) => DEFINITIONS + spread(oid),
            Object::WholeTable(oid) => DEFINITIONS + spread(oid ^ (PER_OBJECT / 2)),
            Object::Rows(oid) | Object::File(oid) => ROWS + spread(oid),
        })
    }
}

/// The position of a slot, below [`SLOTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotId(u32);

impl SlotId {
    pub(crate) const FIRST: SlotId = SlotId(0);
    pub(crate) const LAST: SlotId = SlotId(SLOTS as u32 - 1);

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// Whether the slot follows the catalogs, which backends cache, rather than table rows.
    #[inline]
    pub fn is_catalog(self) -> bool {
        self.0 < ROWS
    }
}

/// A slot and the version it had when a result was computed, in the one word an entry keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(pub u64);

impl Stamp {
    #[inline]
    pub fn new(slot: SlotId, version: u64) -> Stamp {
        Stamp(u64::from(slot.0) << VERSION_BITS | version & VERSION_MASK)
    }

    #[inline]
    pub fn slot(self) -> SlotId {
        SlotId((self.0 >> VERSION_BITS) as u32)
    }

    #[inline]
    pub fn version(self) -> u64 {
        self.0 & VERSION_MASK
    }
}
