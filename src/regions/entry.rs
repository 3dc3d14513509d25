//! The regions that an entry depends on, in place of whole tables.
//!
//! ```text
//! regions = nothing | epoch: u64, { table: u32, lengths: [u16; 2], layout: u64, position: u64, stamp: u64, region, narrowed }
//! ```
//! The fields have a fixed width, so that the positions can be advanced in place.

use std::cell::{Cell, LazyCell};
use std::cmp::Ordering;
use std::collections::HashMap;
use std::rc::Rc;

use pgrx::check_for_interrupts;
use query_cache_core::region::{
    Finding, Log, Order, RegionRef, Suspects, Table, overlaps, overlaps_within,
};
use query_cache_core::versions::{self as core, Object, Stamp};

use super::scans::regions_read;
use crate::pg::executor::Executor;
use crate::pg::regions::{Layout, Plan, layout_if_free, layout_of};
use crate::pg::snapshot::Snapshot;
use crate::pg::{Local, Oid};
use crate::shared::{regions as logs, versions};

/// A position is worth rewriting once it is this far behind, or a sixteenth as far if the records had to be read.
const LAG: u64 = 256;

static SUSPECTS: Local<Cell<Option<Suspects>>> = Local::new(Cell::new(None));

/// The part of an entry's head that lists its regions.
#[derive(Clone, Copy)]
pub struct Regions<'a>(pub &'a [u8]);

/// The region of one table.
#[derive(Clone, Copy)]
pub struct Dependency<'a> {
    pub relation: Oid,
    layout: u64,
    /// The entry accounts for the records of the table's log up to this one.
    position: u64,
    /// Of the whole table when the entry was computed. It need not be current.
    pub stamp: Stamp,
    region: RegionRef<'a>,
    /// Where `region` is what a policy or a view shows, the part that the query's own conditions leave.
    narrowed: Option<RegionRef<'a>>,
}

/// Whether this is the rows of a tracked table, of which a query may turn out to need only some.
pub fn is_tracked(object: &Object) -> bool {
    matches!(*object, Object::Rows(table) if layout_of(table).is_some())
}

/// Replaces each tracked table in `objects` with the region that the started plan reads, where
/// `may_narrow` agrees and no unseen writer overlaps it. Returns the bytes of [`Regions`].
pub fn narrow(
    executor: &Executor,
    objects: &mut Vec<Object>,
    may_narrow: impl Fn(Oid) -> bool,
) -> Vec<u8> {
    let tracked = objects.iter().filter_map(|object| match *object {
        Object::Rows(table) => Some((table, layout_of(table)?)),
        _ => None,
    });
    let layouts: HashMap<_, _> = tracked.collect();
    if layouts.is_empty() {
        return Vec::new();
    }
    let snapshot = executor.snapshot();
    let mut regions = match snapshot.is_from_standby() {
        true => HashMap::new(),
        false => regions_read(&Plan::of(executor), &layouts),
    };
    let mut bytes = Vec::new();
    regions.retain(|&relation, reach| {
        check_for_interrupts!();
        let Some((region, narrowed)) = reach.regions().filter(|_| may_narrow(relation)) else {
            return false;
        };
        let (layout, slot) = (
            layouts[&relation].hash,
            versions::id_of(Object::Rows(relation)),
        );
        let dependency = Dependency {
            relation,
            layout,
            // Before the position, so that the log has every writer that the stamp counts.
            stamp: Stamp::new(slot, versions::slot(slot).version()),
            position: logs::read(logs::table(relation, layout), Log::head),
            region,
            narrowed,
        };
        dependency
            .check(&snapshot)
            .map(|_| dependency.write(&mut bytes))
            .is_some()
    });
    objects.retain(|object| !matches!(object, Object::Rows(table) if regions.contains_key(table)));
    // A partition's definition is no dependency otherwise, and its tracking is part of it.
    objects.extend(
        layouts
            .keys()
            .map(|&table| match regions.contains_key(&table) {
                true => Object::Definition(table),
                false => Object::WholeTable(table),
            }),
    );
    bytes
}

impl<'a> Regions<'a> {
    pub fn iter(self) -> impl Iterator<Item = Dependency<'a>> {
        let mut rest = self.0.get(8..).unwrap_or_default();
        std::iter::from_fn(move || Dependency::read(&mut rest))
    }

    fn are_of_this_start(self) -> bool {
        self.0
            .first_chunk()
            .is_none_or(|epoch| u64::from_le_bytes(*epoch) == logs::epoch())
    }

    /// Whether no writer has registered in them since: enough to tell that an entry is invalid, never
    /// that it may be served. The entry is of this database.
    pub fn are_current(self) -> bool {
        self.are_of_this_start()
            && self
                .iter()
                .all(|dependency| dependency.check(&AllEnded).is_some())
    }

    /// The same by whole tables, which tells nothing of the values that were written.
    pub fn are_tables_unwritten(self) -> bool {
        self.iter()
            .all(|dependency| versions::is_current(dependency.stamp.0))
    }

    /// Whether a result with these regions is exact for `snapshot`. `may_be_stale` is asked about
    /// each that is not, and an error names one that it refused. `advanced` gets the bytes that the
    /// entry had better keep from now on, if any.
    pub fn validate(
        self,
        snapshot: &Snapshot,
        may_be_stale: impl Fn(&Dependency) -> bool,
        advanced: &Cell<Option<Vec<u8>>>,
    ) -> Result<bool, Oid> {
        let (mut is_exact, mut copy, mut end) = (true, None, 8);
        for dependency in self.iter() {
            let start = end;
            end += HEADER + dependency.region.bytes().len() + dependency.narrowed_bytes().len();
            if !self.are_of_this_start() || snapshot.is_from_standby() {
                return Err(dependency.relation);
            }
            match dependency.check(snapshot) {
                Some(position) if position == dependency.position => {}
                Some(position) => {
                    let bytes = copy.get_or_insert_with(|| self.0.to_vec());
                    bytes[start + POSITION_AT..][..8].copy_from_slice(&position.to_le_bytes());
                }
                None if may_be_stale(&dependency) && !dependency.may_be_flushed() => {
                    is_exact = false
                }
                None => return Err(dependency.relation),
            }
        }
        advanced.set(copy);
        Ok(is_exact)
    }
}

const HEADER: usize = 32;
const POSITION_AT: usize = 16;

impl<'a> Dependency<'a> {
    fn write(&self, out: &mut Vec<u8>) {
        if out.is_empty() {
            out.extend(logs::epoch().to_le_bytes());
        }
        let (region, narrowed) = (self.region.bytes(), self.narrowed_bytes());
        let first =
            u64::from(self.relation) | (region.len() as u64) << 32 | (narrowed.len() as u64) << 48;
        out.extend(
            [first, self.layout, self.position, self.stamp.0]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        out.extend(region.iter().chain(narrowed));
    }

    fn narrowed_bytes(&self) -> &'a [u8] {
        self.narrowed.map_or(&[], RegionRef::bytes)
    }

    fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        let words: [[u8; 8]; 4] = bytes.split_off(..HEADER)?.as_chunks().0.try_into().ok()?;
        let [first, layout, position, stamp] = words.map(u64::from_le_bytes);
        let region = RegionRef::from_bytes(bytes.split_off(..usize::from((first >> 32) as u16))?);
        let narrowed = bytes.split_off(..(first >> 48) as usize)?;
        Some(Dependency {
            relation: first as Oid,
            layout,
            position,
            stamp: Stamp(stamp),
            region,
            narrowed: (!narrowed.is_empty()).then(|| RegionRef::from_bytes(narrowed)),
        })
    }

    fn table(&self) -> Table {
        logs::table(self.relation, self.layout)
    }

    /// The position to keep, unless a writer that counts for `snapshot` may overlap the region.
    fn check(&self, snapshot: &impl core::Snapshot) -> Option<u64> {
        let mut suspects = SUSPECTS.take().unwrap_or_else(Suspects::with_room);
        let table = self.table();
        let (finding, head) = logs::read(table, |log| {
            (
                log.check(table, self.region, self.position, snapshot, &mut suspects),
                log.head(),
            )
        });
        let lag = match finding {
            Finding::Clear => Some(LAG),
            Finding::Compare if !self.overlaps(suspects.iter()) => Some(LAG / 16),
            _ => None,
        };
        SUSPECTS.set(Some(suspects));
        Some(if head - self.position >= lag? {
            head
        } else {
            self.position
        })
    }

    /// Whether the region overlaps one of `others`, which have the same layout.
    fn overlaps<'b>(&self, others: impl IntoIterator<Item = RegionRef<'b>>) -> bool {
        let layout = || layout_if_free(self.relation).filter(|layout| layout.hash == self.layout);
        let order = LazyOrder(LazyCell::new(layout));
        check_for_interrupts!();
        match self.narrowed {
            Some(narrowed) => overlaps_within(self.region, narrowed, others, &order),
            None => overlaps(self.region, others, &order),
        }
    }

    pub fn may_overlap(&self, table: Table, region: RegionRef) -> bool {
        table != self.table() || self.overlaps([region])
    }

    fn may_be_flushed(&self) -> bool {
        logs::read(self.table(), Log::last_manual_invalidation) > self.position
    }
}

/// Most comparisons are of integers or hashes, and need no look at the catalogs.
struct LazyOrder<F>(LazyCell<Option<Rc<Layout>>, F>);

impl<F: FnOnce() -> Option<Rc<Layout>>> Order for LazyOrder<F> {
    fn compare(&self, column: usize, left: &[u8], right: &[u8]) -> Option<Ordering> {
        self.0.as_ref()?.compare(column, left, right)
    }
}

struct AllEnded;

impl core::Snapshot for AllEnded {
    fn saw_end(&self, _: u64, _: u64) -> bool {
        true
    }
}
