//! What the scans of one table read, and how much of that a role may be told.
//!
//! Whether an entry survives a write shows whether the written rows lie in its region. A role that
//! chose the region could so guess the values of rows hidden from it. Where a policy or a
//! security-barrier view hides rows, a region is therefore kept only if it is exactly the visible
//! rows, and the query's own conditions tell apart only rows within it.

use query_cache_core::region::{Region, RegionRef};

pub struct Reach {
    read: Region,
    /// The rows that the scans may see. For a scan from which nothing is hidden, those that it reads.
    visible: Region,
    hides_rows: bool,
}

impl Reach {
    /// Of a scan that reads `read`, and sees only the rows that lie in all of `required`.
    pub fn new(read: Region, required: Vec<Region>) -> Reach {
        let visible = required.into_iter().reduce(Region::and);
        Reach {
            hides_rows: visible.is_some(),
            visible: visible.unwrap_or_else(|| read.clone()),
            read,
        }
    }

    pub fn whole_table() -> Reach {
        Reach::new(Region::everything(), Vec::new())
    }

    pub fn or(self, other: Reach) -> Reach {
        Reach {
            read: self.read.or(other.read),
            visible: self.visible.or(other.visible),
            hides_rows: self.hides_rows || other.hides_rows,
        }
    }

    /// The region to depend on, and a narrower one for the visible rows. `None` for the whole table.
    pub fn regions(&self) -> Option<(RegionRef<'_>, Option<RegionRef<'_>>)> {
        let (visible, read) = (self.visible.as_ref(), self.read.as_ref());
        if visible.is_everything() || (self.hides_rows && self.visible.is_widened()) {
            return None;
        }
        Some((visible, (self.read != self.visible).then_some(read)))
    }
}
