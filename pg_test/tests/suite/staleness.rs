//! `ttl`, and the staleness that a reader may ask for.

use std::thread::sleep;
use std::time::Duration;

use pg_test::{Pause, Session};

use crate::support::{BUMP, OTHER, SUM, each, each_in_a_schema, start, start_with};

const ACCEPT_STALENESS: &str = "SET query_cache.max_staleness = '1h'";

fn hinted(words: &str) -> String {
    format!("/* query_cache: {words} */ {SUM}")
}

/// The rows and the status, with no comparison to an uncached run.
fn read(s: &mut Session, sql: &str) -> String {
    format!("{} {}", s.value(sql), s.last().status)
}

fn pass(milliseconds: u64) {
    sleep(Duration::from_millis(milliseconds));
}

#[test]
fn ttl_belongs_to_the_reader_and_a_hint_overrules_the_setting() {
    let (server, mut s) = start();
    s.assert_miss(&hinted("ttl=1ms"));
    pass(20);
    s.assert_hit(SUM);
    s.assert_hit(&hinted("ttl=1h"));
    let mut hasty = server.session();
    hasty
        .run("SET query_cache.ttl = '10ms'")
        .assert_hit(&hinted("ttl=0"));
    let last = hasty.checked(SUM).1;
    assert!(last.stored && last.reason.contains("ttl"), "{last:?}");
    pass(20);
    hasty.assert_hit(&hinted("ttl=1h"));
    s.assert_miss(&hinted("ttl=10ms, stale=1h"));
    s.run(BUMP).assert_miss(&hinted("ttl=1h"));
}

#[test]
fn only_a_reader_who_asks_gets_a_stale_result() {
    let (server, mut s) = start();
    let mut stale_reader = server.session();
    stale_reader
        .run(ACCEPT_STALENESS)
        .run(&format!("PREPARE q AS {SUM}"))
        .assert_cached(SUM);
    s.run(BUMP);
    assert_eq!(read(&mut stale_reader, SUM), "60 hit");
    assert_eq!(read(&mut stale_reader, "EXECUTE q"), "60 hit");
    assert_eq!(read(&mut server.session(), &hinted("stale=1h")), "60 hit");
    assert_eq!(read(&mut server.session(), SUM), "63 miss");
    s.run(BUMP);
    assert_eq!(read(&mut stale_reader, &hinted("stale=0")), "66 miss");
    s.run(BUMP);
    assert_eq!(
        read(&mut stale_reader, "EXECUTE q /* query_cache: stale=0 */"),
        "69 miss"
    );
    s.run(BUMP);
    assert_eq!(
        read(
            stale_reader.run("RESET query_cache.max_staleness"),
            "EXECUTE q"
        ),
        "72 miss"
    );
}

#[test]
fn a_result_is_not_served_past_the_bound() {
    let (server, mut s) = start();
    let mut reader = server.session();
    reader.run(SUM);
    s.run(BUMP);
    pass(60);
    assert_eq!(read(&mut reader, &hinted("stale=1h")), "60 hit");
    assert_eq!(read(&mut reader, &hinted("stale=50ms")), "63 miss");
    pass(60);
    assert_eq!(read(&mut reader, &hinted("stale=50ms")), "63 hit");
}

#[test]
fn a_result_from_an_old_snapshot_is_as_old_as_that_and_never_exact() {
    let (server, mut s) = start();
    let mut old = server.session();
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ").run(OTHER);
    s.run(BUMP);
    pass(600);
    for words in ["stale=500ms", "on"] {
        assert_eq!(read(&mut old, &hinted("stale=1h, refresh")), "60 miss");
        assert_eq!(read(&mut server.session(), &hinted(words)), "63 miss");
    }
}

#[test]
fn now_is_cached_only_for_readers_that_accept_staleness_and_within_their_bound() {
    let (server, mut s) = start();
    each(
        &[
            "now()",
            "current_timestamp",
            "statement_timestamp()",
            "localtime",
        ],
        |clock| {
            let (sql, mut stale_reader) = (format!("SELECT {clock} FROM other"), server.session());
            let first = stale_reader.run(ACCEPT_STALENESS).value(&sql);
            pass(20);
            assert_eq!(read(&mut stale_reader, &sql), format!("{first} hit"));
            assert!(read(&mut s, &sql).ends_with("bypass"));
            let again = read(&mut s, &format!("{sql} -- query_cache: stale=10ms"));
            assert!(
                again.ends_with("miss") && !again.starts_with(&first),
                "{again}"
            );
        },
    );
    s.run(ACCEPT_STALENESS)
        .assert_bypass("SELECT clock_timestamp() IS NULL", "volatile");
}

const PARTITIONED_LOG: &str = "CREATE TABLE log (at timestamptz) PARTITION BY RANGE (at);
    CREATE TABLE late PARTITION OF log FOR VALUES FROM (now()) TO (MAXVALUE)";

#[test]
fn an_older_clock_prunes_no_partition_that_the_open_transaction_wrote() {
    let (server, mut s) = start_with(&[("query_cache.max_staleness", "1h")]);
    let (mut early, sql) = (
        server.session(),
        "SELECT count(*) FROM log WHERE at <= now()",
    );
    early.run("BEGIN");
    s.run(PARTITIONED_LOG);
    assert_eq!(read(&mut early, sql), "0 miss");
    let mut writer = server.session();
    assert_eq!(read(&mut writer, sql), "0 hit");
    writer.run("BEGIN; INSERT INTO log VALUES (now())");
    assert_eq!(read(&mut writer, sql), "1 bypass");
}

#[test]
fn another_sessions_older_clock_hides_no_own_write() {
    let (server, mut s) = start();
    s.run(ACCEPT_STALENESS);
    let sql = "SELECT count(*) FROM log WHERE at <= now()";
    let (plain, insert) = (
        "CREATE TABLE log (at timestamptz)",
        "INSERT INTO log VALUES (now())",
    );
    for (create, write) in [
        (plain, insert),
        (PARTITIONED_LOG, insert),
        (plain, &format!("SET LOCAL track_counts = off; {insert}")),
        (
            "CREATE TABLE log AS SELECT 1 AS id",
            "ALTER TABLE log ADD at timestamptz DEFAULT now()",
        ),
    ] {
        let mut early = server.session();
        early.run(ACCEPT_STALENESS).run("BEGIN");
        s.run("DROP TABLE IF EXISTS log").run(create).run(write);
        assert_eq!(read(&mut early, sql), "0 miss");
        assert_eq!(read(&mut early, sql), "0 hit");
        assert_eq!(read(&mut s, sql), "1 miss");
        assert_eq!(read(&mut s, sql), "1 hit");
    }
    let sql = "SELECT count(*) FROM other WHERE now() IS NOT NULL";
    s.run(sql).run(BUMP);
    assert_eq!(read(&mut s, sql), "1 hit");
}

#[test]
fn one_reader_recomputes_while_the_others_get_the_old_result() {
    let (server, mut s) = start();
    s.run("CREATE FUNCTION slowly(n bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(2); RETURN n; END'");
    let sql = |bound: &str| format!("SELECT slowly(sum(v)) FROM t -- query_cache: stale={bound}");
    // A result that took 2 s to compute is due for it after half of an 8 s bound.
    let (mut pause, first, mut second) = (Pause::new(&server), server.session(), server.session());
    second.run(&sql("8s"));
    s.run(BUMP);
    pass(2100);
    let recomputing = pause.hold(first, "before_run", &sql("8s"));
    assert_eq!(read(&mut second, &sql("8s")), "60 hit");
    pause.release();
    assert_eq!(recomputing.finish().1, "63");
    assert_eq!(read(&mut second, &sql("1h")), "63 hit");
    assert_eq!(s.stat("stores"), 2);
}

#[test]
fn a_session_sees_its_own_writes() {
    let (server, mut s) = start_with(&[("max_prepared_transactions", "2")]);
    s.run(ACCEPT_STALENESS).assert_cached(SUM);
    assert_eq!(s.run("BEGIN").run(BUMP).assert_computed(SUM), "63");
    assert_eq!(s.run("COMMIT").assert_miss(SUM), "63");
    s.run("BEGIN")
        .run(BUMP)
        .run("PREPARE TRANSACTION 'a'")
        .run(&hinted("refresh"));
    assert_eq!(s.run("COMMIT PREPARED 'a'").assert_miss(SUM), "66");

    // Another session stores, after the write, what it saw before it.
    let mut old = server.session();
    old.run(ACCEPT_STALENESS)
        .run("BEGIN ISOLATION LEVEL REPEATABLE READ")
        .run(OTHER);
    s.run(BUMP);
    assert_eq!(read(&mut old, &hinted("refresh")), "66 miss");
    assert_eq!(s.assert_miss(SUM), "69");

    // Its own write of long ago does not make others' count as its own.
    server.session().run(BUMP);
    assert_eq!(read(&mut s, SUM), "69 hit");
    s.run("SET track_counts = off")
        .run(BUMP)
        .run("RESET track_counts");
    assert_eq!(s.assert_miss(SUM), "75");
}

#[test]
fn staleness_does_not_reach_past_ddl_or_an_invalidation() {
    let changes = [
        "TRUNCATE t",
        "UPDATE t SET v = 0; ALTER TABLE t ADD note text",
        "CREATE OR REPLACE VIEW w AS SELECT id AS v FROM t",
        "CREATE OR REPLACE FUNCTION f(bigint) RETURNS bigint IMMUTABLE RETURN -$1",
        "CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (4, 1)",
        "UPDATE t SET v = 0; SELECT query_cache.invalidate('t')",
        "UPDATE t SET v = 0; SELECT query_cache.invalidate('w')",
        "UPDATE t SET v = 0; SELECT query_cache.invalidate()",
    ];
    each_in_a_schema(&changes, |change, reader, writer| {
        writer.run("CREATE VIEW w AS SELECT v FROM t; CREATE FUNCTION f(bigint) RETURNS bigint IMMUTABLE RETURN $1");
        let sql = "SELECT f(sum(v)::bigint) FROM w";
        reader.run(ACCEPT_STALENESS).assert_cached(sql);
        writer.run(change);
        assert_ne!(reader.assert_miss(sql), "60");
    });
}

#[test]
fn a_manual_invalidation_holds_though_its_transaction_commits_a_write_later() {
    let (server, mut s) = start();
    let sql = hinted("stale=1h, tag=x");
    each(
        &[
            "invalidate()",
            "invalidate('t')",
            "invalidate_tag('x')",
            "invalidate_all()",
        ],
        |call| {
            let mut reader = server.session();
            s.run("BEGIN")
                .run(BUMP)
                .run(&format!("SELECT query_cache.{call}"));
            reader.run(&sql);
            s.run("COMMIT");
            reader.assert_miss(&sql);
        },
    );
}

#[test]
fn staleness_does_not_reach_past_privileges_or_policies() {
    let (server, mut s) = start();
    s.run("CREATE ROLE alice LOGIN; GRANT SELECT ON t, other TO alice");
    let mut alice = server.connect("postgres", "alice");
    alice.run(ACCEPT_STALENESS).assert_cached(SUM);
    s.run("REVOKE SELECT ON t FROM alice");
    alice.assert_error(SUM, "42501");
    s.run("GRANT SELECT ON t TO alice");
    alice.warm(SUM);
    s.run("ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY allowed ON t USING (id IN (TABLE other))");
    assert_eq!(alice.assert_cached(SUM), "10");
    s.run("UPDATE other SET n = 2");
    assert_eq!(alice.assert_miss(SUM), "20");
    // A row that its policy no longer shows.
    s.run("ALTER POLICY allowed ON t USING (v < 25)");
    assert_eq!(alice.assert_cached(SUM), "30");
    s.run("UPDATE t SET v = 99 WHERE id = 2");
    assert_eq!(read(&mut alice, SUM), "30 hit");
}

#[test]
fn an_imported_snapshot_stores_nothing_for_readers_that_accept_staleness() {
    let (server, mut s) = start();
    let mut exporter = server.session();
    let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ";
    let snapshot = exporter.run(begin).value("SELECT pg_export_snapshot()");
    s.run(BUMP);
    let mut importer = server.session();
    importer
        .run(begin)
        .run(&format!("SET TRANSACTION SNAPSHOT '{snapshot}'"));
    assert_eq!(read(&mut importer, &hinted("stale=1h")), "60 bypass");
    let mut reader = server.session();
    assert_eq!(read(&mut reader, &hinted("stale=1h")), "63 miss");
    assert_eq!(read(&mut reader, &hinted("stale=1h")), "63 hit");
}

#[test]
fn a_tag_invalidated_at_commit_is_not_undone_by_an_untagged_entry() {
    let (server, mut s) = start();
    s.run("BEGIN")
        .run(BUMP)
        .run("SELECT query_cache.invalidate_tag('x')");
    let mut reader = server.session();
    reader.assert_cached(SUM);
    s.run("COMMIT");
    assert_eq!(read(&mut reader, &hinted("stale=1h, tag=x")), "63 miss");
}
