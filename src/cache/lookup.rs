//! Looks a statement up. The planner hook, the executor hook and `explain()` all ask here.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use query_cache_core::store::{Copied, Header};
use query_cache_core::versions::Object;

use super::reader::{self, Freshness, Reader};
use crate::pg::params::Params;
use crate::pg::plan::Plan;
use crate::pg::snapshot::Snapshot;
use crate::pg::{Local, Oid, pause};
use crate::query::bodies::Findings;
use crate::query::{Key, Statement};
use crate::reason::{Cause, Reason};
use crate::shared::flights::{self, Claim, Flight};
use crate::shared::manual;
use crate::{disk, shared};

/// A session keeps no more than this between statements.
const MAX_SPARE_BYTES: usize = 1 << 20;
const MAX_PARAMETER_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To run the statement.
    Serve,
    /// To learn what running it would find. This copies no rows, and takes on no work.
    Peek,
}

pub enum Found<'a> {
    Hit(Valid),
    Miss(Box<Missed<'a>>),
    /// There is nothing to serve, and the caller has no plan to run instead.
    NeedsPlan,
    Bypass(Reason),
}

/// An entry that may be served.
pub struct Valid {
    pub buffers: Buffers,
    pub freshness: Freshness,
    /// When it was validated.
    pub at: u64,
    /// Whether another session computed it while this one waited, with its plan started.
    pub was_awaited: bool,
}

/// A statement that has to run.
pub struct Missed<'a> {
    pub buffers: Buffers,
    pub reader: Reader<'a>,
    pub plan: Plan,
    pub reason: Reason,
    pub previous: Previous,
    /// Set if other sessions may wait for this one's result.
    pub flight: Option<Flight>,
    pub objects: Vec<Object>,
    /// The relations that the query names, in order.
    pub named: Vec<Oid>,
    /// Set if it waited for another session, which it does with its plan started.
    pub started: Option<Started>,
}

/// What starting a real plan showed.
pub struct Started {
    /// What the functions that ran depend on, or why the result cannot be stored.
    pub found: Result<Findings, Reason>,
    pub took_us: u64,
}

/// The entry that a miss could not use.
#[derive(Clone, Copy)]
pub enum Previous {
    None,
    /// It is too old for this reader, or too new for its snapshot.
    Unsuitable(Header),
    Invalid(Header),
}

impl Previous {
    pub fn exists(self) -> bool {
        !matches!(self, Previous::None)
    }
}

/// `plan` is the real plan, unless planning is being deferred. Then `statement` need not have been
/// read from plan data.
#[inline(always)]
pub fn look_up<'a>(
    statement: &Statement<'a>,
    params: Params,
    snapshot: Snapshot<'a>,
    plan: Option<Plan>,
    purpose: Purpose,
) -> Found<'a> {
    let bypass = |reason| plan.map_or(Found::NeedsPlan, |_| Found::Bypass(reason));
    let reader = match Reader::new(statement, snapshot) {
        Ok(reader) => reader,
        Err(reason) => return bypass(reason),
    };
    let mut buffers = match Buffers::with_key(statement, params) {
        Ok(buffers) => buffers,
        Err(reason) => return bypass(reason),
    };
    let verdict = match statement.options.refresh {
        true => None,
        false => buffers.fetch_and_validate(&reader, purpose),
    };
    let (had_entry, mut flight) = (verdict.is_some(), None);
    let reason = match verdict {
        Some(Ok(freshness)) => {
            if purpose == Purpose::Serve && freshness != Freshness::Exact {
                flight = claim_renewal(&buffers, &reader);
            }
            if flight.is_none() {
                return Found::Hit(Valid {
                    buffers,
                    freshness,
                    at: reader.now(),
                    was_awaited: false,
                });
            }
            Cause::Expired.into()
        }
        Some(Err(reason)) => reason,
        None if statement.options.refresh => Cause::Refresh.into(),
        None => Cause::Absent.into(),
    };
    let Some(plan) = plan else {
        return Found::NeedsPlan;
    };
    let previous = match had_entry {
        false => Previous::None,
        true if reader::is_current(&buffers.entry) => Previous::Unsuitable(buffers.entry.header),
        true => Previous::Invalid(buffers.entry.header),
    };
    let (mut objects, named) = statement.dependencies();
    objects.extend(statement.options.tag.map(manual::tag_object));
    Found::Miss(Box::new(Missed {
        buffers,
        reader,
        plan,
        reason,
        previous,
        flight,
        objects,
        named,
        started: None,
    }))
}

/// Near the end of a stale entry's bound, one reader computes it again while the others are served.
#[inline(never)]
fn claim_renewal(buffers: &Buffers, reader: &Reader) -> Option<Flight> {
    let hash = buffers.key.hash;
    match (reader.is_due(&buffers.entry)).then(|| flights::claim(hash, hash))? {
        Claim::Mine(flight) => Some(flight),
        _ => None,
    }
}

/// A key and the entry found under it. The memory is reused, so that a hit allocates nothing.
pub struct Buffers(Option<Box<Contents>>);

#[derive(Default)]
pub struct Contents {
    pub key: Key,
    pub entry: Copied,
    /// Set if the entry came from the disk tier.
    pub on_disk: Option<disk::Found>,
}

static SPARE: Local<Cell<Option<Box<Contents>>>> = Local::new(Cell::new(None));

impl Buffers {
    #[inline]
    pub fn with_key(statement: &Statement, params: Params) -> Result<Buffers, Reason> {
        let mut buffers = Buffers(Some(SPARE.take().unwrap_or_default()));
        buffers.key.set(statement, params)?;
        if buffers.key.bytes.len() > statement.key_prefix.len() + MAX_PARAMETER_BYTES {
            return Err(Cause::TooLong.into());
        }
        Ok(buffers)
    }

    /// Copies the entry of this key, and says whether it may be served. `None` if there is none.
    #[inline(always)]
    pub fn fetch_and_validate(
        &mut self,
        reader: &Reader,
        purpose: Purpose,
    ) -> Option<Result<Freshness, Reason>> {
        let Contents {
            key,
            entry,
            on_disk,
        } = &mut **self;
        let serves = purpose == Purpose::Serve;
        *on_disk = None;
        let is_found = shared::get().store.get(key.hash, &key.bytes, serves, entry) || {
            *on_disk = disk::fetch(key, serves, entry, reader::is_current);
            on_disk.is_some()
        };
        if serves {
            pause::at("after_copy");
        }
        let verdict = is_found.then(|| reader.validate(entry));
        if serves {
            reader.save_progress(key.hash, entry);
        }
        verdict
    }
}

impl Deref for Buffers {
    type Target = Contents;

    #[inline]
    fn deref(&self) -> &Contents {
        self.0.as_ref().expect("kept until the drop")
    }
}

impl DerefMut for Buffers {
    #[inline]
    fn deref_mut(&mut self) -> &mut Contents {
        self.0.as_mut().expect("kept until the drop")
    }
}

impl Drop for Buffers {
    #[inline]
    fn drop(&mut self) {
        self.on_disk = None;
        SPARE.set(self.0.take().filter(|spare| {
            spare.entry.body.capacity() + spare.key.bytes.capacity() <= MAX_SPARE_BYTES
        }));
    }
}
