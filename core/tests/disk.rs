//! The disk tier's files and totals, in a real directory.

use fastrand::Rng;
use query_cache_core::disk::*;
use query_cache_core::store::{Body, Meta};
use std::fs;
use std::io::{self, ErrorKind};
use tempfile::TempDir;

struct Fixture {
    directory: TempDir,
    totals: Totals,
    slots: Vec<IndexSlot>,
}

impl Fixture {
    fn new(size: u64) -> Self {
        let fixture = Fixture {
            directory: TempDir::new().unwrap(),
            totals: Totals::default(),
            slots: (0..8 * WAYS).map(|_| IndexSlot::default()).collect(),
        };
        fixture.tier().seed_ids(7);
        fixture.tier().set_size(size);
        fixture
    }

    fn tier(&self) -> Tier<'_> {
        Tier {
            directory: self.directory.path(),
            totals: &self.totals,
            slots: &self.slots,
            spare_bytes: &|| i64::MAX,
            now: || 1,
        }
    }

    /// The number of files, and the blocks that they need in bytes.
    fn on_disk(&self) -> (u64, u64) {
        let files = fs::read_dir(&self.directory).unwrap();
        let sizes = files.map(|file| {
            file.unwrap()
                .metadata()
                .unwrap()
                .len()
                .next_multiple_of(4096)
        });
        sizes.fold((0, 0), |(count, bytes), size| (count + 1, bytes + size))
    }
}

fn description(number: u64, compute_us: u64) -> Description {
    Description {
        id: number,
        hash: number.wrapping_mul(0x9e37_79b9_7f4a_7c15),
        key: number.to_le_bytes().into(),
        stamps: vec![number, u64::MAX],
        head: b"head".into(),
        is_streamed: false,
        meta: Meta {
            compute_us,
            ..Meta::default()
        },
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn read(tier: &Tier, filed: Filed) -> io::Result<(Description, Vec<u8>)> {
    let (mut file, mut body) = (tier.open(filed)?, Body::default());
    file.read_all(&mut body)?;
    Ok((file.description, body.to_vec()))
}

#[test]
fn chunks_come_back_as_written_and_compressed() {
    let fixture = Fixture::new(1 << 20);
    let chunks = [vec![5; 2 << 20], Vec::new(), noise(1, 1001)];
    let mut draft = fixture.tier().begin(description(1, 1).hash).unwrap();
    chunks.iter().for_each(|chunk| draft.write(chunk).unwrap());
    let filed = draft.finish(&description(1, 1)).unwrap();
    assert!(filed.file_bytes < 20_000);

    let (mut file, mut body) = (fixture.tier().open(filed).unwrap(), Body::default());
    file.verify(0, || {}).unwrap();
    for chunk in chunks {
        assert!(file.read_chunk(&mut body).unwrap() && *body == *chunk);
    }
    assert!(!file.read_chunk(&mut body).unwrap());
}

#[test]
fn every_changed_byte_and_every_truncation_is_noticed() {
    let fixture = Fixture::new(1 << 20);
    let tier = fixture.tier();
    let body = [noise(1, 100), vec![0; 100]].concat();
    let [filed, twin] = [1, 2].map(|n| tier.write(&description(n, 1), &body).unwrap());
    assert_eq!(read(&tier, filed).unwrap(), (description(1, 1), body));

    let intact = fs::read(tier.path(filed.id)).unwrap();
    let refuses = |bytes: &[u8]| {
        fs::write(tier.path(filed.id), bytes).unwrap();
        let verified = tier.open(filed).and_then(|mut file| file.verify(0, || {}));
        verified.is_err() && read(&tier, filed).is_err()
    };
    for at in 0..intact.len() {
        let mut changed = intact.clone();
        changed[at] ^= 1;
        assert!(refuses(&changed) && refuses(&intact[..at]), "byte {at}");
    }
    assert!(refuses(&fs::read(tier.path(twin.id)).unwrap()));
    assert!(!refuses(&intact));
}

#[test]
fn concurrent_writers_keep_the_totals_and_the_limit() {
    let fixture = Fixture::new(400_000);
    let work = |seed| {
        let (tier, mut rng, mut found) = (fixture.tier(), Rng::with_seed(seed), 0);
        for _ in 0..300 {
            let number = rng.u64(..100);
            let (expected, body) = (
                description(number, 1000),
                noise(number, number as usize * 300),
            );
            match tier.find(expected.hash).filter(|_| rng.u8(..4) > 0) {
                Some(filed) if rng.u8(..8) == 0 => _ = tier.doom(&filed),
                Some(filed) => match read(&tier, filed) {
                    Ok(entry) => found += u32::from(entry == (expected, body)),
                    Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound),
                },
                None => _ = tier.write(&expected, &body).unwrap(),
            }
            assert!(tier.used_bytes() <= 400_000);
        }
        assert!(found > 0);
    };
    std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || work(seed))));
    let tier = fixture.tier();
    tier.tidy(|_| true);
    assert_eq!(fixture.on_disk(), (tier.entries(), tier.used_bytes()));
    assert_eq!(tier.all().count() as u64, tier.entries());
}

#[test]
fn a_file_system_that_runs_low_gets_the_cheapest_files_back() {
    let fixture = Fixture::new(1 << 20);
    for number in 1..=10 {
        fixture
            .tier()
            .write(&description(number, number * 1000), b"rows")
            .unwrap();
    }
    let short = Tier {
        spare_bytes: &|| -6 * 4096,
        ..fixture.tier()
    };
    short.tidy(|_| true);
    let mut kept: Vec<_> = short.all().map(|filed| filed.compute_us).collect();
    kept.sort();
    assert_eq!(kept, [8000, 9000, 10_000]);
    let refused = short.write(&description(11, 1), b"rows").unwrap_err();
    assert_eq!(
        (refused.kind(), fixture.on_disk().0),
        (ErrorKind::QuotaExceeded, 3)
    );
}

#[test]
fn a_draft_that_is_dropped_or_whose_writer_died_leaves_nothing() {
    let fixture = Fixture::new(1 << 20);
    let tier = fixture.tier();
    let mut draft = tier.begin(1).unwrap();
    draft.write(&noise(1, 400_000)).unwrap();
    assert_eq!(
        draft.write(&noise(2, 400_000)).unwrap_err().kind(),
        ErrorKind::QuotaExceeded
    );
    drop(draft);
    assert_eq!((fixture.on_disk().0, tier.used_bytes()), (0, 0));

    std::mem::forget(tier.begin(1).unwrap());
    tier.tidy(|_| true);
    assert_eq!(fixture.on_disk().0, 1);
    tier.tidy(|_| false);
    assert_eq!((fixture.on_disk().0, tier.used_bytes()), (0, 0));
}

#[test]
fn a_saved_file_skips_what_does_not_fit() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("saved");
    let mut writer = SavedWriter::create(&path, 700_000).unwrap();
    let sizes = [600_000, 200_000, 0];
    let written = sizes.map(|len| {
        writer
            .write_entry(&description(1, 1), &noise(1, len))
            .unwrap()
    });
    assert_eq!(written, [true, false, true]);
    writer.finish().unwrap();

    let (mut reader, mut body) = (SavedReader::open(&path).unwrap(), Body::default());
    for len in [600_000, 0] {
        assert_eq!(
            reader.read_entry(&mut body).unwrap(),
            Some(description(1, 1))
        );
        assert!(*body == *noise(1, len));
    }
    assert_eq!(reader.read_entry(&mut body).unwrap(), None);
}
