//! What needs only a shard's shared lock.

use super::entry::{Entry, TRANSIENT};
use super::locks::{Guard, Locks};
use super::{Copied, Store};

impl<L: Locks> Store<L> {
    /// Copies the entry of this key, if there is one and memory for the copy. Without
    /// `with_body`, the copy's body is empty. It does not count as a hit.
    pub fn get(&self, hash: u64, key: &[u8], with_body: bool, into: &mut Copied) -> bool {
        let shard = self.shard_of(hash);
        let find = || self.find_key(shard, hash, key);
        self.copy(shard, find, None, with_body, into)
    }

    /// Like [`Store::get`], for an entry known by its id. It copies the key too.
    pub fn get_by_id(
        &self,
        hash: u64,
        id: u64,
        with_body: bool,
        key: &mut Vec<u8>,
        into: &mut Copied,
    ) -> bool {
        let shard = self.shard_of(hash);
        let find = || self.find_id(shard, hash, id);
        self.copy(shard, find, Some(key), with_body, into)
    }

    /// Counts a hit, and records that the entry was still exact at `exact_at`.
    pub fn touch(&self, hash: u64, id: u64, exact_at: u64) {
        let shard = self.shard_of(hash);
        let _guard = Guard::shared(&self.locks, shard);
        if let Some(entry) = self.find_id(shard, hash, id) {
            entry.hits.add(1);
            entry.exact_at.raise(exact_at);
            // Two readers may count as one, which eviction can bear.
            entry.set_credit(entry.credit().saturating_add(1));
        }
    }

    /// Calls `f`, with no lock held, with the hash, the key and a copy without body of
    /// each entry. One that stays in the store throughout is seen exactly once.
    pub fn for_each(&self, mut f: impl FnMut(u64, &[u8], &Copied)) {
        let (mut listed, mut key, mut copied) = (Vec::new(), Vec::new(), Copied::default());
        for shard in 0..self.layout.shard_count {
            self.list(shard, &mut listed);
            for (hash, id) in listed.drain(..) {
                if self.get_by_id(hash, id, false, &mut key, &mut copied) {
                    f(hash, &key, &copied);
                }
            }
        }
    }

    fn list(&self, shard: usize, into: &mut Vec<(u64, u64)>) {
        let count = || self.shard(shard).entries.get() as usize;
        loop {
            into.reserve(count() + count() / 8);
            let _guard = Guard::shared(&self.locks, shard);
            if count() <= into.capacity() {
                for entry in self.in_shard(shard).filter(|entry| !entry.is(TRANSIENT)) {
                    into.push((entry.hash.get(), entry.id.get()));
                }
                return;
            }
        }
    }

    #[inline]
    fn copy<'a>(
        &'a self,
        shard: usize,
        find: impl Fn() -> Option<Entry<'a>>,
        mut key: Option<&mut Vec<u8>>,
        with_body: bool,
        into: &mut Copied,
    ) -> bool {
        loop {
            let guard = Guard::shared(&self.locks, shard);
            let Some(entry) = find() else { return false };
            let sizes = Sizes::of(entry, with_body);
            if sizes.fit(key.as_deref(), into) {
                sizes.copy(entry, key, into);
                return true;
            }
            drop(guard);
            if !sizes.reserve(key.as_deref_mut(), into) {
                return false;
            }
        }
    }
}

/// The lengths of an entry's parts.
pub(super) struct Sizes {
    key: usize,
    stamps: usize,
    head: usize,
    body: usize,
}

impl Sizes {
    #[inline]
    pub fn of(entry: Entry<'_>, with_body: bool) -> Self {
        Sizes {
            key: entry.key_len(),
            stamps: entry.stamp_count(),
            head: entry.head_len(),
            body: if with_body {
                entry.body_len.get() as usize
            } else {
                0
            },
        }
    }

    /// The body's buffer keeps its length, so that it is zeroed only as it grows.
    #[inline]
    fn fit(&self, key: Option<&Vec<u8>>, into: &Copied) -> bool {
        key.is_none_or(|key| key.capacity() >= self.key)
            && into.stamps.capacity() >= self.stamps
            && into.head.capacity() >= self.head
            && into.body.words.len() >= self.body.div_ceil(8)
    }

    #[cold]
    pub fn reserve(&self, key: Option<&mut Vec<u8>>, into: &mut Copied) -> bool {
        key.is_none_or(|key| grow(key, self.key))
            && grow(&mut into.stamps, self.stamps)
            && grow(&mut into.head, self.head)
            && grow(&mut into.body.words, self.body.div_ceil(8))
    }

    /// Allocates nothing once the parts fit.
    #[inline]
    pub fn copy(&self, entry: Entry<'_>, key: Option<&mut Vec<u8>>, into: &mut Copied) {
        into.header = entry.header();
        into.stamps.resize(self.stamps, 0);
        into.head.resize(self.head, 0);
        into.body.len = self.body;
        if let Some(key) = key {
            key.resize(self.key, 0);
            entry.at_key().read(key);
        }
        let mut cursor = entry.at_stamps();
        cursor.read(bytemuck::cast_slice_mut(&mut into.stamps));
        cursor.read(&mut into.head);
        cursor.read(&mut bytemuck::cast_slice_mut(&mut into.body.words)[..self.body]);
    }
}

fn grow<T: Default + Clone>(buffer: &mut Vec<T>, len: usize) -> bool {
    let more = len.saturating_sub(buffer.len());
    let reserved = buffer.try_reserve_exact(more).is_ok();
    if reserved {
        buffer.resize(buffer.len() + more, T::default());
    }
    reserved
}
