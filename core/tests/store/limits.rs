use crate::*;
use memmap2::MmapOptions;
use query_cache_core::store::{Eviction, Refused};
use std::os::unix::fs::MetadataExt;

#[test]
fn an_entry_of_nearly_half_the_capacity_fits_among_scattered_small_ones() {
    for size in [MB, 16 * MB] {
        let cache = Cache::new(size);
        cache.load(0..size as u64 / 500, 0, owner(1, 1));
        let half = cache.usage().capacity_bytes as usize / 2;
        let body: Vec<u8> = (0..half).map(|at| (at % 251) as u8).collect();
        assert_eq!(
            cache.insert(&entry(b"k", &body), |_| true),
            Err(Refused::TooLarge)
        );

        let mut copied = Copied::default();
        cache.put(u64::MAX, &body[200..], owner(1, 1));
        assert!(cache.hit(u64::MAX, &mut copied) && *copied.body == body[200..]);
        assert_eq!(copied.body.as_ptr().addr() % 8, 0);
        cache.validate();
    }
}

#[test]
fn at_capacity_zero_only_a_transient_entry_is_kept() {
    let cache = Cache::new(MB);
    cache.load(0..10, 1, owner(1, 1));
    assert_eq!(cache.configure(Some(0), Eviction::Slru, |_| true), 10);
    let mut new = entry(b"key", ROW);
    assert_eq!(cache.insert(&new, |_| true), Err(Refused::NoCapacity));

    new.transient = true;
    let id = cache.insert(&new, |_| true).unwrap().id;
    assert!(cache.get(new.hash, b"key", true, &mut Copied::default()));
    assert_eq!((cache.usage().entries, cache.usage().used_bytes), (0, 0));
    cache.for_each(|_, _, _| panic!("a transient entry was listed"));
    assert!(cache.remove(new.hash, id));
    cache.validate();
}

#[test]
fn a_heap_full_of_transient_entries_refuses_and_leaks_nothing() {
    let cache = Cache::new(MB);
    let body = vec![0; 400_000];
    let outcomes = [b"a", b"b", b"c"].map(|key| {
        let new = NewEntry {
            transient: true,
            ..entry(key, &body)
        };
        cache.insert(&new, |_| true).err()
    });
    assert_eq!(outcomes, [None, None, Some(Refused::NoCapacity)]);
    cache.validate();
}

#[test]
fn more_databases_than_slots_are_all_cached() {
    let cache = Cache::new(MB);
    (0..200).for_each(|key| cache.load(key..key + 1, 0, owner(key as u32 + 1, 1)));
    assert_eq!(cache.count(0..200), 200);
    cache.validate();
}

#[test]
fn an_area_of_six_gigabytes_works_to_its_end_and_is_touched_only_where_used() {
    const GB: u64 = 1 << 30;
    // A sparse file shows both which pages were written and what is in them.
    let file = tempfile::tempfile().unwrap();
    file.set_len(6 * GB).unwrap();
    // SAFETY: the file has no name, so nothing else changes it.
    let cache = Cache::over(unsafe { MmapOptions::new().map_mut(&file) }.unwrap());
    assert!(cache.usage().capacity_bytes > 5 * GB);

    let mut copied = Copied::default();
    cache.load(0..2000, 1, owner(1, 1));
    (0..2000).for_each(|key| assert!(cache.hit(key, &mut copied) && *copied.body == *ROW));
    cache.validate();
    assert!(file.metadata().unwrap().blocks() * 512 < GB / 16);

    // SAFETY: as above, and the store is idle from here on.
    let bytes = unsafe { MmapOptions::new().map(&file) }.unwrap();
    for start in [2 * GB, 4 * GB, 5 * GB] {
        let mut pages = bytes[start as usize..].chunks(4096).take(1 << 16);
        assert!(
            pages.any(|page| page[..64] == ROW[..64]),
            "no entry past {start}"
        );
    }
}

#[test]
fn an_entry_that_comes_back_extended_is_not_extended_from_an_older_copy() {
    let (cache, mut old) = (Cache::new(MB), Copied::default());
    let new = entry(b"key", b"rows");
    let id = cache.insert(&new, |_| true).unwrap().id;
    assert!(cache.get(new.hash, b"key", true, &mut old));
    assert_eq!(
        cache
            .insert_as(id, &entry(b"key", b"rows+"), |_| true)
            .unwrap()
            .id,
        id
    );
    assert!(!cache.extend(new.hash, &old, b"+", |_| true).is_done);
}
