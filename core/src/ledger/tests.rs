use std::collections::BTreeMap;

use super::*;
use crate::versions::Object;

fn slot(file: u32) -> SlotId {
    Object::File(file).slot(5)
}

fn finish(ledger: &mut Ledger, xid: u32, subxids: &[u32]) -> Vec<SlotId> {
    let mut seen = Vec::new();
    ledger.finish(xid, subxids, |slot| seen.push(slot));
    seen.sort_unstable();
    seen
}

/// Plays random transactions across the wraparound of ids. Returns whether any answer had a slot
/// too many.
fn play(seed: u64, max_pairs: usize) -> bool {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut ledger = Ledger {
        max_pairs,
        ..Ledger::default()
    };
    // By the 64-bit id of each open transaction: its subtransactions, and what all have written.
    let mut open = BTreeMap::<u64, (Vec<u32>, BTreeSet<SlotId>)>::new();
    let mut next = u64::from(u32::MAX) - 100_000;
    let mut was_coarse = false;
    for _ in 0..3000 {
        // A step of a whole ring lands on a cell that may be in use.
        next += [1, 1, CELLS as u64][random.usize(..3)];
        let Some(&top) = random.choice(open.keys()).filter(|_| random.u32(..8) > 0) else {
            open.insert(next, Default::default());
            continue;
        };
        let (subxids, written) = open.get_mut(&top).unwrap();
        match random.u32(..20) {
            0..3 => subxids.push(next as u32),
            3..5 => {
                let seen = finish(&mut ledger, top as u32, subxids);
                assert!(seen.is_sorted_by(|a, b| a < b), "a slot twice, seed {seed}");
                assert!(
                    written.iter().all(|slot| seen.contains(slot)),
                    "seed {seed}"
                );
                was_coarse |= seen.len() > written.len();
                open.remove(&top);
            }
            5 => {
                open.remove(&top);
                ledger.forget_before(*open.keys().next().unwrap_or(&next) as u32);
            }
            _ => {
                let xid = subxids.get(random.usize(..=subxids.len()));
                for _ in 0..random.u32(1..12) {
                    let slot = slot(random.u32(..60));
                    ledger.record(*xid.unwrap_or(&(top as u32)), slot);
                    written.insert(slot);
                }
            }
        }
        assert!(ledger.pairs.len() <= max_pairs);
    }
    ledger.forget_before(next as u32 + 1);
    assert!(ledger.cells.iter().all(|cell| cell.count == 0));
    assert!(ledger.pairs.is_empty() && ledger.spill.is_none());
    was_coarse
}

#[test]
fn a_ledger_with_room_is_exact() {
    (0..10).for_each(|seed| assert!(!play(seed, MAX_PAIRS), "seed {seed}"));
}

#[test]
fn a_full_ledger_misses_no_write() {
    (0..10).for_each(|seed| assert!(play(seed, 20), "seed {seed} never spilled"));
}

#[test]
fn a_spill_does_not_touch_later_transactions() {
    let mut ledger = Ledger::default();
    (100..100_000).for_each(|xid| ledger.record(xid, slot(1)));
    assert!(ledger.spill.is_some());
    ledger.record(100_000, slot(2));
    assert_eq!(finish(&mut ledger, 100_000, &[]), [slot(2)]);
    assert_eq!(finish(&mut ledger, 99, &[5000]), [slot(1)]);
}
