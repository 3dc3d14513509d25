//! An entry is served only to snapshots that see exactly the rows it was computed from.

use pg_test::{output, tool};

use crate::support::{BUMP, OTHER, SUM, start, start_with};

const REPEATABLE: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1";

#[test]
fn an_old_snapshot_neither_reads_nor_replaces_a_newer_entry() {
    let (server, mut s) = start();
    let mut old = server.session();
    old.run(REPEATABLE);
    assert_eq!(s.run(BUMP).assert_cached(SUM), "63");
    assert_eq!(old.assert_computed(SUM), "60");
    assert_eq!(s.assert_hit(SUM), "63");
}

#[test]
fn an_old_snapshot_stores_nothing_for_newer_ones() {
    let (server, mut s) = start();
    let mut old = server.session();
    old.run(REPEATABLE);
    s.run(BUMP);
    assert_eq!(old.run(SUM).assert_computed(SUM), "60");
    old.assert_cached(OTHER);
    assert_eq!(s.assert_cached(SUM), "63");
}

#[test]
fn an_old_snapshot_is_exact_after_more_writers_than_a_slot_remembers() {
    let (server, mut s) = start();
    let mut old = server.session();
    old.run(REPEATABLE);
    for _ in 0..50 {
        s.run(BUMP).assert_cached(SUM);
        assert_eq!(old.assert_computed(SUM), "60");
    }
}

#[test]
fn an_early_xid_that_commits_late_is_seen() {
    let (server, mut s) = start();
    let (mut early, mut between) = (server.session(), server.session());
    early.run("BEGIN; UPDATE t SET v = 11 WHERE id = 1");
    assert_eq!(
        s.run("UPDATE t SET v = 22 WHERE id = 2").assert_cached(SUM),
        "62"
    );
    between.run(REPEATABLE).assert_hit(SUM);
    early.run("COMMIT");
    assert_eq!(between.checked(SUM).0, "62");
    assert_eq!(s.assert_cached(SUM), "63");
    // A later writer must not make the slot forget a commit that `between` cannot see.
    s.run("UPDATE t SET v = v").assert_cached(SUM);
    assert_eq!(between.assert_computed(SUM), "62");
}

#[test]
fn an_imported_snapshot_gets_its_own_rows() {
    let (server, mut s) = start();
    let mut exporter = server.session();
    let id = exporter
        .run(REPEATABLE)
        .value("SELECT pg_export_snapshot()");
    s.run(BUMP).assert_cached(SUM);
    s.run(&format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{id}'"
    ));
    assert_eq!(s.assert_computed(SUM), "60");
}

#[test]
fn a_transaction_sees_its_own_writes_and_nobody_else_does() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    assert_eq!(
        s.run("BEGIN")
            .run(BUMP)
            .run(SUM)
            .assert_bypass(SUM, "transaction"),
        "63"
    );
    assert_eq!(server.session().assert_hit(SUM), "60");
    assert_eq!(s.run("ROLLBACK").assert_hit(SUM), "60");
}

#[test]
fn own_writes_count_at_every_level_of_subtransaction() {
    let (_server, mut s) = start();
    s.assert_cached(SUM);
    assert_eq!(
        s.run("BEGIN; SAVEPOINT a").run(BUMP).assert_computed(SUM),
        "63"
    );
    assert_eq!(s.run("SAVEPOINT b; SAVEPOINT c").assert_computed(SUM), "63");
    assert_eq!(s.run("ROLLBACK TO a").checked(SUM).0, "60");
    assert_eq!(s.run(BUMP).run("RELEASE a").assert_computed(SUM), "63");
    assert_eq!(s.run("ROLLBACK").assert_hit(SUM), "60");
}

#[test]
fn own_writes_to_a_partition_count_for_its_parent() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE p1 PARTITION OF p DEFAULT");
    s.assert_cached("TABLE p");
    assert_eq!(
        s.run("BEGIN; INSERT INTO p1 VALUES (1)")
            .run("TABLE p")
            .assert_computed("TABLE p"),
        "1"
    );
    assert_eq!(s.run("ROLLBACK").warm("TABLE p"), "");
}

#[test]
fn a_writer_with_more_subtransactions_than_a_snapshot_lists_is_seen() {
    let (server, mut s) = start();
    let mut writer = server.session();
    writer
        .run("BEGIN")
        .run(&"SAVEPOINT a; UPDATE t SET v = v + 1 WHERE id = 1;".repeat(100));
    assert_eq!(
        s.run("INSERT INTO other VALUES (1)").assert_cached(SUM),
        "60"
    );
    writer.run("COMMIT");
    assert_eq!(s.assert_cached(SUM), "160");
}

#[test]
fn prepared_transactions_count_from_their_commit() {
    let (server, mut s) = start_with(&[("max_prepared_transactions", "30")]);
    let mut writer = server.session();
    s.assert_cached(SUM);
    for n in 0..30 {
        writer.run(&format!(
            "BEGIN; INSERT INTO t VALUES (10 + {n}, 1); PREPARE TRANSACTION 'x{n}'"
        ));
    }
    // The writing session has nothing left over from the transactions it prepared.
    writer.assert_cached(OTHER);
    for n in (0..30).rev() {
        s.run(SUM).checked(SUM);
        writer.run(&format!(
            "{} PREPARED 'x{n}'",
            if n % 3 == 0 { "ROLLBACK" } else { "COMMIT" }
        ));
    }
    assert_eq!(s.warm(SUM), "80");
}

#[test]
fn a_prepared_transaction_that_outlives_a_restart_is_seen() {
    let f = |n: i32| {
        format!(
            "CREATE OR REPLACE FUNCTION f() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {n}; END'"
        )
    };
    for crash in [false, true] {
        let (mut server, mut s) = start();
        s.run(&f(1))
            .run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'rows'"));
        s.run(&format!("BEGIN; {}; PREPARE TRANSACTION 'code'", f(2)));
        if crash {
            server.crash()
        } else {
            server.restart()
        }
        let (mut s, mut old) = (server.session(), server.session());
        assert_eq!(s.run(SUM).checked(SUM).0, "60");
        old.run(REPEATABLE);
        assert_eq!(s.run("COMMIT PREPARED 'rows'").checked(SUM).0, "63");
        assert_eq!(old.checked(SUM).0, "60");
        assert_eq!(s.run("SELECT f()").checked("SELECT f()").0, "1");
        assert_eq!(s.run("COMMIT PREPARED 'code'").warm("SELECT f()"), "2");
        assert_eq!(s.warm(SUM), "63");
        assert_eq!(old.checked(SUM).0, "60");
    }
}

#[test]
fn the_cache_is_exact_across_xid_wraparound() {
    let (mut server, mut s) = start();
    s.run("ALTER DATABASE template0 ALLOW_CONNECTIONS true");
    output(server.client(tool("vacuumdb")).args(["--all", "--freeze"]));
    server.stop();
    let (oldest, next) = ((u32::MAX - 1000).to_string(), (u32::MAX - 20).to_string());
    output(
        server
            .unprivileged(tool("pg_resetwal"))
            .args(["-u", &oldest, "-x", &next])
            .arg(server.data_dir()),
    );
    let last_segment = server.data_dir().join("pg_xact/0FFF");
    output(
        server
            .unprivileged("truncate")
            .arg("--size=256K")
            .arg(last_segment),
    );
    server.start_again();
    let (mut s, mut old) = (server.session(), server.session());
    old.run(REPEATABLE);
    for _ in 0..40 {
        s.run(BUMP).assert_cached(SUM);
        assert_eq!(old.assert_computed(SUM), "60");
    }
    assert!(s.number("SELECT pg_current_xact_id()") > 1 << 32);
}

#[test]
fn a_snapshot_that_may_be_too_old_bypasses() {
    // PostgreSQL 17 removed the setting.
    if pg_test::major() >= 17 {
        return;
    }
    let (_server, mut s) = crate::support::start_with(&[("old_snapshot_threshold", "1h")]);
    s.assert_cached(SUM);
    s.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    s.assert_bypass(SUM, "old_snapshot_threshold");
}
