//! The disk tier in use: eviction, large results, its size and its files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use pg_test::{Server, Session, wait_until};

use crate::support::{BUMP, TABLES, start_with};

pub const SETTINGS: &[(&str, &str)] = &[
    ("query_cache.shared_memory", "1MB"),
    ("query_cache.max_entry_size", "256kB"),
    ("query_cache.disk_size", "64MB"),
    ("max_wal_size", "64MB"),
];
/// About 5 MB in 20,000 rows, which compress well.
pub const LARGE: &str = "SELECT g, repeat(md5(md5(g::text)), 7), (SELECT sum(v) FROM t) FROM generate_series(1, 20000) g";

/// A distinct query for each `key`: slow, and with a result of 100 kB that does not compress.
pub fn costly(key: usize) -> String {
    format!(
        "SELECT string_agg(md5((g + {key})::text), '') FILTER (WHERE g <= 3125), (SELECT sum(v) FROM t) FROM generate_series(1, 200000) g"
    )
}

pub fn directory(server: &Server) -> PathBuf {
    server.data_dir().join("pgsql_tmp.query_cache")
}

pub fn files(server: &Server) -> Vec<PathBuf> {
    let found = fs::read_dir(directory(server)).into_iter().flatten();
    found.map(|file| file.unwrap().path()).collect()
}

fn bytes_on_disk(server: &Server) -> u64 {
    files(server)
        .iter()
        .filter_map(|file| file.metadata().ok())
        .map(|file| file.len())
        .sum()
}

/// Checks the rows of a hit, and returns where it came from.
#[track_caller]
pub fn source(s: &mut Session, sql: &str) -> String {
    let (_, last) = s.checked(sql);
    assert_eq!(last.status, "hit", "{last:?}");
    last.source
}

/// Runs `count` costly queries, and waits until all that memory cannot hold are in files.
pub fn fill(s: &mut Session, count: usize) {
    (0..count).for_each(|key| _ = s.run(&costly(key)));
    s.wait_for(&format!(
        "SELECT entries + disk_entries = {count} FROM query_cache.stats()"
    ));
}

#[test]
fn an_evicted_entry_is_served_from_disk_and_returns_to_memory() {
    let (_server, mut s) = start_with(SETTINGS);
    fill(&mut s, 20);
    let tiers = "SELECT count(*), count(*) FILTER (WHERE tier = 'disk' AND valid) FROM query_cache.entries()";
    assert_eq!(s.value(tiers), format!("20|{}", s.stat("disk_entries")));
    assert_eq!(source(&mut s, &costly(0)), "disk");
    assert_eq!(source(&mut s, &costly(0)), "memory");
    assert_eq!(s.stat("disk_hits"), 1);
    (1..20).for_each(|key| _ = s.assert_hit(&costly(key)));
}

#[test]
fn nothing_is_written_while_the_tier_is_off() {
    let (mut server, mut s) = start_with(&SETTINGS[..2]);
    (0..12).for_each(|key| _ = s.run(&costly(key)));
    s.assert_miss(&costly(0));
    assert!(!s.run(LARGE).last().stored);
    server.restart();
    assert!(!directory(&server).exists());
}

#[test]
fn a_result_that_is_no_faster_to_read_than_to_compute_stays_off_the_disk() {
    let (server, mut s) = start_with(SETTINGS);
    s.run("SET query_cache.admission = adaptive");
    // One constant, sent many times: all of the time goes on sending, which a hit does too.
    s.run("SELECT repeat('x', 20000) FROM generate_series(1, 3000)");
    let last = s.last();
    assert!(
        !last.stored && last.reason.contains("would save too little"),
        "{last:?}"
    );
    assert_eq!((files(&server).len(), s.stat("disk_used_bytes")), (0, 0));
}

#[test]
fn entries_on_disk_obey_writes_snapshots_and_privileges() {
    let (server, mut s) = start_with(SETTINGS);
    s.run("CREATE ROLE stranger");
    let mut old = server.session();
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    s.run(BUMP).run(LARGE);
    fill(s.run("SELECT query_cache.invalidate()"), 12);
    s.assert_cached(LARGE);

    let mut stranger = server.session();
    stranger.run("SET ROLE stranger");
    for sql in [LARGE, &costly(0)] {
        old.assert_computed(sql);
        stranger.assert_error(sql, "42501");
    }
    s.run("BEGIN").run(BUMP).assert_computed(LARGE);
    s.run("COMMIT").assert_miss(&costly(1));
    wait_until("the files of invalid entries are removed", || {
        files(&server).is_empty()
    });
    s.assert_miss(LARGE);
}

#[test]
fn a_large_result_is_streamed_compressed_and_served_in_any_form() {
    let (server, mut s) = start_with(SETTINGS);
    s.assert_cached(LARGE);
    assert_eq!(source(&mut s, LARGE), "disk");
    assert!(bytes_on_disk(&server) < 2_000_000);

    let mut wire = server.wire();
    let in_parts = |wire: &mut pg_test::Wire| {
        wire.parse("", LARGE, &[])
            .bind("", "", &[], &[1])
            .describe("");
        [1, 777, 19_000, 222, 0]
            .into_iter()
            .for_each(|rows| _ = wire.execute("", rows));
        wire.sync().ok()
    };
    let cached = in_parts(&mut wire);
    assert_eq!(wire.status(), "hit");
    wire.run("SET cache_mode = off");
    assert!(cached == in_parts(&mut wire));
}

#[test]
fn a_backend_does_not_grow_with_a_large_result() {
    let (server, _s) = start_with(SETTINGS);
    let sql = "SELECT repeat(md5(g::text), 300) FROM generate_series(1, 6000) g";
    let mut wire = server.wire();
    wire.run("SELECT md5('')");
    let before = wire.peak_memory();
    for status in ["miss", "hit"] {
        assert_eq!(wire.run(sql).len(), 6000 * 9601 - 1);
        assert_eq!(wire.status(), status);
    }
    assert!(wire.peak_memory() - before < 15 << 20);
}

#[test]
fn a_result_that_only_the_capacity_refuses_goes_to_disk() {
    let (_server, mut s) = start_with(&[SETTINGS, &[("query_cache.capacity", "64kB")]].concat());
    s.assert_cached(&costly(0));
    assert_eq!(source(&mut s, &costly(0)), "disk");
}

#[test]
fn the_tier_keeps_within_its_size_and_follows_a_reload() {
    let (server, mut s) = start_with(&SETTINGS[..2]);
    let resize = |size: &str, bytes: u64| {
        server.configure("query_cache.disk_size", size);
        server.reload();
        server.session().wait_for(&format!(
            "SELECT disk_capacity_bytes = {bytes} FROM query_cache.stats()"
        ));
        wait_until("the tier fits", || bytes_on_disk(&server) <= bytes);
    };
    resize("1MB", 1 << 20);
    for key in 0..30 {
        s.run(&costly(key));
        assert!(s.stat("disk_used_bytes") <= 1 << 20);
    }
    wait_until("the tier is in use", || {
        (700_000..=1 << 20).contains(&bytes_on_disk(&server))
    });
    let last = s.checked(LARGE).1;
    assert!(
        !last.stored && last.reason.contains("disk_size"),
        "{last:?}"
    );
    resize("300kB", 300 << 10);
    resize("0", 0);
    resize("8MB", 8 << 20);
    s.assert_cached(LARGE);
}

#[test]
fn the_tier_gives_way_when_the_file_system_has_no_room_for_wal() {
    let (server, mut s) = start_with(SETTINGS);
    s.assert_cached(LARGE);
    server.configure("max_wal_size", "2000TB");
    server.reload();
    wait_until("the files are removed", || files(&server).is_empty());
    assert!(!s.checked(LARGE).1.stored);
    assert!(server.log().contains("short of room"));
    server.configure("max_wal_size", "64MB");
    server.reload();
    s.assert_cached(LARGE);
}

#[test]
fn invalidation_by_hand_and_refresh_reach_the_disk() {
    let (server, mut s) = start_with(SETTINGS);
    fill(&mut s, 12);
    let id = s.run(LARGE).last().entry_id;
    let refreshed = s
        .run(&format!("{LARGE} /* query_cache: refresh */"))
        .last()
        .entry_id;
    assert_ne!(id, refreshed);
    assert_eq!(s.run(LARGE).last().entry_id, refreshed);
    let in_memory = s.stat("entries");
    // The worker may get to an invalid entry's file first, and then it is not counted.
    assert!((in_memory..=13).contains(&s.number("SELECT query_cache.invalidate('t')")));
    assert_eq!(s.number("SELECT count(*) FROM query_cache.entries()"), 0);
    wait_until("the files are removed", || files(&server).is_empty());
    s.assert_miss(&costly(0));
}

#[test]
fn files_are_private_left_out_of_backups_and_go_with_their_database() {
    let (server, mut s) = start_with(SETTINGS);
    s.run("CREATE DATABASE doomed");
    server
        .connect("doomed", "postgres")
        .run("CREATE EXTENSION pg_query_cache")
        .run(TABLES)
        .assert_cached(LARGE);
    let theirs = files(&server).remove(0);
    let mode = |path: &PathBuf| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&directory(&server)), mode(&theirs)), (0o700, 0o600));

    let copy = Server::builder().without_library().standby_of(&server);
    assert!(!directory(&copy).exists());

    s.assert_cached(LARGE);
    s.run("DROP DATABASE doomed WITH (FORCE)");
    wait_until("its file is removed", || !theirs.exists());
    s.assert_hit(LARGE);
}
