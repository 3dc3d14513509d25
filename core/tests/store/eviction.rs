use crate::*;
use query_cache_core::store::Eviction::{Lru, Slru};

#[test]
fn slru_keeps_hot_entries_through_a_scan_and_lru_does_not() {
    for (eviction, kept) in [(Slru, 300), (Lru, 0)] {
        let cache = Cache::new(MB);
        cache.configure(None, eviction, |_| true);
        cache.load(0..300, 1, owner(1, 1));
        cache.load(1000..6000, 0, owner(1, 1));
        assert_eq!(cache.count(0..300), kept, "{eviction:?}");
        cache.validate();
    }
}

#[test]
fn the_oldest_entry_without_a_hit_goes_first_across_shards() {
    for eviction in [Slru, Lru] {
        let cache = Cache::new(64 * MB);
        cache.load(0..10, 0, owner(1, 1));
        cache.configure(Some(cache.usage().used_bytes), eviction, |_| true);
        assert!(cache.hit(0, &mut Copied::default()));
        cache.load(10..13, 0, owner(1, 1));
        assert_eq!([0..1, 1..4, 4..13].map(|keys| cache.count(keys)), [1, 0, 9]);
    }
}

#[test]
fn a_flood_that_hits_its_own_entries_spares_the_hot_entries_of_others() {
    for eviction in [Slru, Lru] {
        for flooder in [owner(1, 2), owner(2, 1)] {
            let cache = Cache::new(MB);
            cache.configure(None, eviction, |_| true);
            cache.load(0..400, 1, owner(1, 1));
            cache.load(1000..11_000, 3, flooder);
            assert_eq!(cache.count(0..400), 400, "{eviction:?} {flooder:?}");
            cache.validate();
        }
    }
}

#[test]
fn a_newcomer_wins_half_of_a_cache_that_one_role_had_filled() {
    let cache = Cache::new(MB);
    cache.load(0..2000, 1, owner(1, 1));
    cache.load(10_000..15_000, 1, owner(1, 2));
    let (first, second) = (cache.count(0..2000), cache.count(10_000..15_000));
    assert!(first.abs_diff(second) <= 2, "{first} and {second}");
}

#[test]
fn entries_unused_for_long_lose_their_protection() {
    let cache = Cache::new(MB);
    cache.load(0..300, 1, owner(1, 1));
    cache.load(1000..3000, 0, owner(1, 2));
    assert_eq!(cache.count(0..300), 300);
    let an_hour_later = Meta {
        stored_at: 3_600_000_000,
        ..owner(1, 2)
    };
    cache.load(3000..6000, 0, an_hour_later);
    assert_eq!(cache.count(0..300), 0);
}

#[test]
fn shrinking_keeps_the_entries_with_the_most_hits() {
    let cache = Cache::new(8 * MB);
    cache.load(0..200, 40, owner(1, 1));
    cache.load(200..3000, 2, owner(1, 1));
    cache.load(3000..6000, 0, owner(1, 1));
    let evicted = cache.configure(Some(300_000), Slru, |_| true);
    let usage = cache.usage();
    assert!((299_000..=300_000).contains(&usage.used_bytes));
    assert_eq!((evicted, cache.count(0..200)), (6000 - usage.entries, 200));
    assert_eq!(cache.configure(Some(300_000), Slru, |_| true), 0);
    cache.validate();
}

#[test]
fn a_replacement_keeps_the_protection_of_the_old_entry() {
    let cache = Cache::new(MB);
    cache.load(0..100, 1, owner(1, 1));
    cache.load(0..100, 0, owner(1, 1));
    cache.load(1000..4000, 0, owner(1, 1));
    assert_eq!(cache.count(0..100), 100);
}

/// Fills a store with entries of which every second is invalid, and adds a quarter as many.
fn evicted_and_reclaimed(entries: u64, max_entries: u64) -> (u64, u64) {
    let cache = Cache::new(64 * MB);
    let insert = |key: u64, stamp: u64| {
        let key = key.to_le_bytes();
        let new = NewEntry {
            stamps: &[1, stamp],
            max_entries,
            ..entry(&key, ROW)
        };
        cache.insert(&new, |stamp| stamp == 1).unwrap()
    };
    // The invalid entries are the newer ones, which the queues alone would keep.
    (0..entries).for_each(|key| _ = insert(key, u64::from(key < entries / 2)));
    if max_entries == 0 {
        cache.configure(Some(cache.usage().used_bytes), Slru, |_| true);
    }
    let added = (entries..entries + entries / 4).map(|key| insert(key, 1));
    added.fold((0, 0), |sum, new| {
        (sum.0 + new.evicted, sum.1 + new.reclaimed)
    })
}

#[test]
fn invalid_entries_are_removed_before_valid_ones() {
    for (entries, max_entries) in [(100, 0), (100, 100), (20_000, 0)] {
        let (evicted, reclaimed) = evicted_and_reclaimed(entries, max_entries);
        assert!(evicted <= entries / 1000, "{evicted} of {entries}");
        assert!(evicted + reclaimed >= entries / 4);
    }
}

#[test]
fn the_entry_limit_evicts_only_the_cold_entries_of_that_database() {
    let cache = Cache::new(8 * MB);
    cache.load(0..1000, 0, owner(1, 1));
    cache.load(1000..1005, 1, owner(2, 1));
    for key in (2000u64..2100).map(u64::to_le_bytes) {
        let new = NewEntry {
            meta: owner(2, 1),
            max_entries: 10,
            ..entry(&key, ROW)
        };
        cache.insert(&new, |_| true).unwrap();
    }
    let counts = [0..1000, 1000..1005, 2000..2095, 2095..2100].map(|keys| cache.count(keys));
    assert_eq!(counts, [1000, 5, 0, 5]);
    cache.validate();
}
