//! Hit ratios under Zipf reads with bursts of one-off queries. Prints JSON.

#[path = "../tests/support/mod.rs"]
mod support;

use fastrand::Rng;
use query_cache_core::store::{Copied, Eviction, Meta};
use serde_json::json;
use std::collections::{BTreeSet, HashMap};
use support::Cache;

const KEYS: u64 = 100_000;
const EXPONENT: f64 = 0.99;
const ROUNDS: u64 = 20;
const READS_PER_ROUND: u64 = 40_000;
const BURST: u64 = 10_000;
const BODY: &[u8] = &[1; 400];

fn trace() -> Vec<u64> {
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=KEYS)
        .map(|rank| {
            total += (rank as f64).powf(-EXPONENT);
            total
        })
        .collect();
    let (mut rng, mut trace) = (Rng::with_seed(1), Vec::new());
    for round in 0..ROUNDS {
        for _ in 0..READS_PER_ROUND {
            let point = rng.f64() * total;
            trace.push(cumulative.partition_point(|&sum| sum < point) as u64);
        }
        trace.extend((0..BURST).map(|n| KEYS + round * BURST + n));
    }
    trace
}

/// Returns the hits, and how many entries the store held at the end.
fn run_trace(trace: &[u64], capacity: u64, eviction: Eviction) -> (u64, u64) {
    let cache = Cache::new(64 << 20);
    cache.configure(Some(capacity), eviction, |_| true);
    let (mut copied, mut hits) = (Copied::default(), 0);
    for &key in trace {
        if cache.hit(key, &mut copied) {
            hits += 1;
        } else {
            cache.put(key, BODY, Meta::default());
        }
    }
    (hits, cache.usage().entries)
}

/// Belady's rule: knowing the future, drop the entry that is needed last.
fn optimum(trace: &[u64], entries: u64) -> u64 {
    let (mut seen_at, mut next_use) = (HashMap::new(), vec![0; trace.len()]);
    for (at, key) in trace.iter().enumerate().rev() {
        next_use[at] = seen_at.insert(key, at).unwrap_or(trace.len() + at);
    }
    let (mut kept, mut hits) = (BTreeSet::new(), 0);
    for (at, next) in next_use.into_iter().enumerate() {
        hits += u64::from(kept.remove(&at));
        kept.insert(next);
        if kept.len() as u64 > entries {
            kept.pop_last();
        }
    }
    hits
}

fn main() {
    let trace = trace();
    let ratio = |hits: u64| (hits as f64 / trace.len() as f64 * 1e4).round() / 1e4;
    let runs = [1 << 20, 4 << 20, 16 << 20].map(|capacity| {
        let (slru, entries) = run_trace(&trace, capacity, Eviction::Slru);
        let (lru, _) = run_trace(&trace, capacity, Eviction::Lru);
        json!({
            "capacity_bytes": capacity,
            "entries": entries,
            "slru": ratio(slru),
            "lru": ratio(lru),
            "optimum": ratio(optimum(&trace, entries)),
        })
    });
    let report = json!({
        "keys": KEYS,
        "exponent": EXPONENT,
        "reads": trace.len(),
        "one_off_share": ratio(ROUNDS * BURST),
        "runs": runs,
    });
    println!("{report:#}");
}
