//! Bytes of overhead an entry, and the share of capacity in use, after churn. Prints JSON.

#[path = "../tests/support/mod.rs"]
mod support;

use fastrand::Rng;
use query_cache_core::store::{Copied, Meta};
use serde_json::{Value, json};
use std::ops::RangeInclusive;
use support::Cache;

const AREA: usize = 128 << 20;
const KEY_BYTES: usize = 8;

/// Writes five times the area, with sizes spread evenly over these powers of two.
fn churn(cache: &Cache, rng: &mut Rng, name: &str, powers: RangeInclusive<u32>) -> Value {
    let (zeros, mut copied) = (vec![0; 4 << 20], Copied::default());
    let (mut written, mut lowest, mut recent) = (0, 1.0f64, Vec::new());
    let share = || cache.usage().used_bytes as f64 / cache.usage().capacity_bytes as f64;
    while written < 5 * AREA {
        let (key, power) = (rng.u64(..), rng.u32(powers.clone()));
        let size = rng.usize(1 << (power - 1)..1 << power);
        cache.put(key, &zeros[..size], Meta::default());
        // Hits keep some entries longer than their neighbours, which scatters the holes.
        recent.push(key);
        cache.hit(
            recent[rng.usize(recent.len().saturating_sub(1000)..recent.len())],
            &mut copied,
        );
        written += size + 200;
        if written > 2 * AREA {
            lowest = lowest.min(share());
        }
    }
    cache.validate();

    let (mut ids, mut key, mut payload) = (Vec::new(), Vec::new(), 0);
    cache.for_each(|hash, _, copied| ids.push((hash, copied.header.id)));
    for (hash, id) in ids {
        assert!(cache.get_by_id(hash, id, true, &mut key, &mut copied));
        payload += (KEY_BYTES + copied.body.len()) as u64;
    }
    let usage = cache.usage();
    let round = |share: f64| (share * 1e4).round() / 1e4;
    json!({
        "sizes": name,
        "entries": usage.entries,
        "overhead_bytes_per_entry": (usage.used_bytes - payload) / usage.entries,
        "share_of_capacity_in_use": round(share()),
        "lowest_share_of_capacity_in_use": round(lowest),
        "payload_share_of_area": round(payload as f64 / AREA as f64),
    })
}

fn main() {
    // One store throughout: each phase inherits the holes of the one before.
    let (cache, mut rng) = (Cache::new(AREA), Rng::with_seed(1));
    let phases = [
        churn(&cache, &mut rng, "32 B to 1 kB", 6..=10),
        churn(&cache, &mut rng, "32 B to 64 kB", 6..=16),
        churn(&cache, &mut rng, "32 B to 4 MB", 6..=22),
        churn(&cache, &mut rng, "32 B to 1 kB again", 6..=10),
    ];
    let capacity = cache.usage().capacity_bytes;
    println!(
        "{:#}",
        json!({"area_bytes": AREA, "capacity_bytes": capacity, "phases": phases})
    );
}
