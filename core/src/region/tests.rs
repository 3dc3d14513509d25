//! Regions against plain sets of rows, and the log against a model of snapshots.

use super::*;
use fastrand::Rng;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

/// Column 0 is an integer. Column 1 is a letter, ordered without regard to case.
type Row = (Option<i64>, Option<u8>);

struct Caseless;

impl Order for Caseless {
    fn compare(&self, _: usize, left: &[u8], right: &[u8]) -> Option<Ordering> {
        Some(left.to_ascii_lowercase().cmp(&right.to_ascii_lowercase()))
    }
}

fn letter(byte: u8) -> Value<'static> {
    const LETTERS: &[u8] = b"abcdefABCDEF";
    let at = LETTERS.iter().position(|b| *b == byte).unwrap();
    Value::Opaque {
        hash: u64::from(byte.to_ascii_lowercase()),
        image: &LETTERS[at..=at],
    }
}

fn int(number: i64) -> Region {
    Region::of(0, [Piece::Point(Value::Int(number))])
}

fn any_letter(rng: &mut Rng) -> u8 {
    b"abcdefABCDEF"[rng.usize(..12)]
}

fn any_row(rng: &mut Rng) -> Row {
    (
        (rng.u8(..9) > 0).then(|| rng.i64(0..12)),
        (rng.u8(..9) > 0).then(|| any_letter(rng)),
    )
}

fn written(rows: impl IntoIterator<Item = Row>) -> Touched {
    let mut touched = Touched::default();
    for (number, byte) in rows {
        let piece = |value: Option<Value<'static>>| Some(value.map_or(Piece::Null, Piece::Point));
        touched.add([piece(number.map(Value::Int)), piece(byte.map(letter))].into_iter());
    }
    touched
}

fn any_bound<T>(rng: &mut Rng, value: T) -> Bound<T> {
    match rng.u8(..5) {
        0 => Unbounded,
        1 | 2 => Included(value),
        _ => Excluded(value),
    }
}

type Predicate = Box<dyn Fn(Row) -> bool>;

/// A region, and the same set of rows as a function.
fn any_region(rng: &mut Rng, depth: u8) -> (Region, Predicate) {
    let (x, y, a, b) = (
        rng.i64(0..12),
        rng.i64(0..12),
        any_letter(rng),
        any_letter(rng),
    );
    let fold = |byte: u8| byte.to_ascii_lowercase();
    match rng.u8(..if depth == 0 { 5 } else { 9 }) {
        0 => (
            Region::of(0, [x, y].map(|n| Piece::Point(Value::Int(n)))),
            Box::new(move |row| row.0 == Some(x) || row.0 == Some(y)),
        ),
        1 => (
            Region::of(0, [Piece::Null]),
            Box::new(|row| row.0.is_none()),
        ),
        2 => (
            Region::of(1, [Piece::Point(letter(a))]),
            Box::new(move |row| row.1.map(fold) == Some(fold(a))),
        ),
        3 => {
            let ends = (any_bound(rng, x), any_bound(rng, y));
            (
                Region::of(
                    0,
                    [Piece::Range(ends.0.map(Value::Int), ends.1.map(Value::Int))],
                ),
                Box::new(move |row| row.0.is_some_and(|n| ends.contains(&n))),
            )
        }
        4 => {
            let ends = (any_bound(rng, a), any_bound(rng, b));
            let folded = (ends.0.map(fold), ends.1.map(fold));
            (
                Region::of(1, [Piece::Range(ends.0.map(letter), ends.1.map(letter))]),
                Box::new(move |row| row.1.is_some_and(|byte| folded.contains(&fold(byte)))),
            )
        }
        kind => {
            let (left, right) = (any_region(rng, depth - 1), any_region(rng, depth - 1));
            if kind == 5 {
                (
                    left.0.or(right.0),
                    Box::new(move |row| left.1(row) || right.1(row)),
                )
            } else {
                (
                    left.0.and(right.0),
                    Box::new(move |row| left.1(row) && right.1(row)),
                )
            }
        }
    }
}

fn meets(region: &Region, touched: &mut Touched) -> bool {
    overlaps(region.as_ref(), [touched.region()], &Caseless)
}

#[test]
fn within_a_visible_region_only_visible_rows_decide() {
    let mut rng = Rng::with_seed(7);
    for _ in 0..20_000 {
        let ((visible, is_visible), (own, holds)) =
            (any_region(&mut rng, 2), any_region(&mut rng, 2));
        let count = if rng.bool() { 3 } else { 200 };
        let rows: Vec<_> = (0..count).map(|_| any_row(&mut rng)).collect();
        let expected = rows.iter().any(|row| is_visible(*row) && holds(*row));
        let mut touched = written(rows);
        let found = overlaps_within(
            visible.as_ref(),
            own.as_ref(),
            [touched.region()],
            &Caseless,
        );
        assert!(found == expected || (found && count > 3));
    }
}

#[test]
fn a_region_knows_whether_it_was_widened() {
    let list =
        |range: std::ops::Range<i64>| Region::of(0, range.map(|n| Piece::Point(Value::Int(n))));
    assert!(
        !list(0..9)
            .and(int(1))
            .or(int(2))
            .and(Region::everything())
            .is_widened()
    );
    for widened in [
        list(0..2000),
        list(0..1000).and(list(1..1001)),
        list(0..1000).or(list(1..1001)),
        int(1).and(Region::unknown()),
        int(1).or(Region::unknown()),
        int(1).and(list(0..2000)),
    ] {
        assert!(widened.is_widened());
    }
}

#[test]
fn a_few_rows_overlap_a_region_exactly_when_one_is_in_it() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..20_000 {
        let (region, holds) = any_region(&mut rng, 3);
        let rows: Vec<_> = (0..rng.usize(1..4)).map(|_| any_row(&mut rng)).collect();
        let expected = rows.iter().any(|row| holds(*row));
        assert_eq!(meets(&region, &mut written(rows)), expected);
    }
}

#[test]
fn regions_that_share_a_row_overlap() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..20_000 {
        let (a, b) = (any_region(&mut rng, 2), any_region(&mut rng, 2));
        if (0..20)
            .map(|_| any_row(&mut rng))
            .any(|row| a.1(row) && b.1(row))
        {
            assert!(overlaps(a.0.as_ref(), [b.0.as_ref()], &Caseless));
        }
    }
}

#[test]
fn many_rows_widen_to_sets_and_then_to_a_range() {
    let rows = |count| (0..count).map(|n| (Some(n * 2), Some(b'a')));
    let other_letter = Region::of(1, [Piece::Point(letter(b'b'))]);
    for (count, gaps_are_kept) in [(10, true), (300, true), (100_000, false)] {
        let mut touched = written(rows(count));
        assert!(
            [0, 2, count, count * 2 - 2]
                .iter()
                .all(|n| meets(&int(*n), &mut touched))
        );
        assert_eq!(meets(&int(3), &mut touched), !gaps_are_kept);
        assert!(!meets(&int(count * 2), &mut touched));
        assert!(!meets(&other_letter, &mut touched));
        assert!(touched.region().bytes().len() < 4096);
    }
}

#[test]
fn widening_keeps_nulls_and_unknown_values() {
    let null = Region::of(0, [Piece::Null]);
    let mut touched = written(
        [(None, None)]
            .into_iter()
            .chain((0..999).map(|n| (Some(n), None))),
    );
    assert!(meets(&null, &mut touched));
    assert!(!meets(&int(-1), &mut touched));
    touched.add([None, None].into_iter());
    assert!(meets(&int(-1), &mut touched));
}

#[test]
fn a_long_list_becomes_its_range() {
    let region = Region::of(0, (0..50_000).map(|n| Piece::Point(Value::Int(n))));
    assert_eq!(region, Region::of(0, [Piece::between(0, 49_999)]));
}

#[derive(Clone, Default)]
struct Snapshot {
    next: u64,
    running: BTreeSet<u64>,
}

impl crate::versions::Snapshot for Snapshot {
    fn saw_end(&self, first: u64, last: u64) -> bool {
        last < self.next && self.running.range(first..=last).next().is_none()
    }
}

impl Snapshot {
    fn ended(&self, xid: u64) -> bool {
        xid < self.next && !self.running.contains(&xid)
    }

    fn begin(&mut self) -> u64 {
        self.next = self.next.max(1) + 1;
        self.running.insert(self.next - 1);
        self.next - 1
    }
}

fn is_clear<const R: usize, const B: usize, const C: usize, const D: usize>(
    log: &Log<R, B, C, D>,
    (table, region): (Table, &Region),
    since: u64,
    snapshot: &Snapshot,
) -> bool {
    let mut suspects = Suspects::with_room();
    match log.check(table, region.as_ref(), since, snapshot, &mut suspects) {
        Finding::Clear => true,
        Finding::Compare => !overlaps(region.as_ref(), suspects.iter(), &Caseless),
        Finding::Unknown => false,
    }
}

fn table(id: u64) -> Table {
    Table { id, layout: 1 }
}

/// Runs a random schedule on a tiny log, and returns the hits, each checked against the model.
fn simulate<const R: usize>(seed: u64, steps: usize) -> usize {
    let mut rng = Rng::with_seed(seed);
    let mut log = Log::<R, 256, 16, 2>::default();
    let mut now = Snapshot::default();
    let mut snapshots = vec![now.clone()];
    let (mut unregistered, mut registered) = (Vec::new(), Vec::new());
    let mut writes: Vec<(u64, Table, Row)> = Vec::new();
    let mut entries: Vec<(Table, Region, Predicate, u64, Vec<u64>)> = Vec::new();
    let mut hits = 0;
    let answer = |writes: &[(u64, Table, Row)], table, holds: &Predicate, snapshot: &Snapshot| {
        let seen = writes
            .iter()
            .filter(|w| w.1 == table && holds(w.2) && snapshot.ended(w.0));
        seen.map(|write| write.0).collect::<Vec<_>>()
    };
    for _ in 0..steps {
        let which = table(rng.u64(1..4));
        let snapshot = match rng.bool() {
            true => now.clone(),
            false => snapshots[snapshots.len().saturating_sub(rng.usize(1..6))].clone(),
        };
        match rng.u8(..12) {
            0 | 1 => unregistered.push(now.begin()),
            2 | 3 if !unregistered.is_empty() => {
                let xid = unregistered.swap_remove(rng.usize(..unregistered.len()));
                let row = any_row(&mut rng);
                log.append(which, Some(xid), written([row]).region(), |xid| {
                    snapshot.ended(xid)
                });
                writes.push((xid, which, row));
                registered.push(xid);
            }
            4..=6 if !registered.is_empty() => {
                now.running
                    .remove(&registered.swap_remove(rng.usize(..registered.len())));
            }
            7 if rng.u8(..8) == 0 => log.append(which, None, int(0).as_ref(), |xid| now.ended(xid)),
            7 => snapshots.push(now.clone()),
            8 => {
                let (region, holds) = any_region(&mut rng, 2);
                if is_clear(&log, (which, &region), log.head(), &snapshot) {
                    let rows = answer(&writes, which, &holds, &snapshot);
                    entries.push((which, region, holds, log.head(), rows));
                }
            }
            _ if !entries.is_empty() => {
                let at = entries.len().saturating_sub(rng.usize(1..20));
                let (table, region, holds, since, rows) = &mut entries[at];
                if is_clear(&log, (*table, region), *since, &snapshot) {
                    assert_eq!(
                        *rows,
                        answer(&writes, *table, holds, &snapshot),
                        "seed {seed}"
                    );
                    hits += 1;
                    if rng.bool() {
                        *since = log.head();
                    }
                }
            }
            _ => {}
        }
    }
    hits
}

#[test]
fn a_hit_has_the_rows_that_its_snapshot_sees() {
    let hits: usize = (0..600)
        .map(|seed| simulate::<4>(seed, 400) + simulate::<32>(seed, 400))
        .sum();
    assert!(hits > 20_000, "{hits}");
}

/// Appends one committed row for each of `values`.
fn commit_each<const R: usize>(
    log: &mut Log<R>,
    now: &mut Snapshot,
    values: impl Iterator<Item = i64>,
) {
    for value in values {
        let xid = now.begin();
        log.append(table(1), Some(xid), int(value).as_ref(), |xid| {
            now.ended(xid)
        });
        now.running.remove(&xid);
    }
}

#[test]
fn an_idle_key_and_a_closed_range_stay_valid_once_the_records_are_overwritten() {
    let (mut log, mut now) = (Box::<Log<8>>::default(), Snapshot::default());
    let closed = Region::of(0, [Piece::between(0, 4999)]);
    commit_each(&mut log, &mut now, 0..8000);
    commit_each(&mut log, &mut now, 8000..9000);
    assert!(is_clear(&log, (table(1), &closed), 8000, &now));
    assert!(!is_clear(&log, (table(1), &closed), 4999, &now));

    let since = log.head();
    commit_each(&mut log, &mut now, (0..5000).map(|n| n % 2 * 10));
    assert!(is_clear(&log, (table(1), &int(5)), since, &now));
    assert!(!is_clear(&log, (table(1), &int(10)), since, &now));
}

#[test]
fn the_digest_of_periods_never_hides_a_write() {
    let mut rng = Rng::with_seed(3);
    let (mut log, mut now) = (Box::<Log<8>>::default(), Snapshot::default());
    let values: Vec<_> = (0..9000).map(|n| n + rng.i64(0..50)).collect();
    commit_each(&mut log, &mut now, values.iter().copied());
    for (since, value) in values.into_iter().enumerate() {
        let around = Region::of(0, [Piece::between(value - 1, value)]);
        assert!(!is_clear(&log, (table(1), &around), since as u64, &now));
    }
}

#[test]
fn only_a_running_writer_that_overlaps_stops_a_hit() {
    let (mut log, mut now) = (Box::<Log<64>>::default(), Snapshot::default());
    let xid = now.begin();
    log.append(table(1), Some(xid), int(1).as_ref(), |_| false);
    commit_each(&mut log, &mut now, [2].into_iter());
    assert!(!is_clear(&log, (table(1), &int(1)), log.head(), &now));
    assert!(is_clear(&log, (table(1), &int(2)), log.head(), &now));
}

#[test]
fn a_write_under_another_layout_overlaps_everything() {
    let (mut log, now) = (Box::<Log<8>>::default(), Snapshot::default());
    log.append(Table { id: 1, layout: 2 }, None, int(1).as_ref(), |_| true);
    assert!(!is_clear(&log, (table(1), &int(2)), 0, &now));
    log.append(table(1), None, int(1).as_ref(), |_| true);
    assert!(!is_clear(&log, (table(1), &int(2)), 0, &now));
    assert!(is_clear(&log, (table(1), &int(2)), 1, &now));
}
