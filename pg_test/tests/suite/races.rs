//! Races between readers and writers, forced with pause points.

use pg_test::{Pause, wait_until};

use crate::support::{BUMP, SUM, each, start};

#[test]
fn a_commit_that_lands_while_a_miss_runs_leaves_no_stale_entry() {
    let (server, mut s) = start();
    each(&["before_lookup", "before_run", "before_store"], |point| {
        let old = s.run(BUMP).uncached(SUM);
        let mut pause = Pause::new(&server);
        let reader = pause.hold(server.session(), point, SUM);
        s.run(BUMP);
        pause.release();
        assert_eq!(reader.finish().1, old);
        assert_ne!(s.assert_cached(SUM), old);
    });
}

#[test]
fn a_slow_reader_neither_reads_nor_replaces_a_newer_entry() {
    let (server, mut s) = start();
    each(&["before_lookup", "before_run", "before_store"], |point| {
        let old = s.run(BUMP).uncached(SUM);
        let mut pause = Pause::new(&server);
        let reader = pause.hold(server.session(), point, SUM);
        let new = s.run(BUMP).assert_cached(SUM);
        pause.release();
        assert_eq!(reader.finish().1, old);
        assert_eq!(s.assert_hit(SUM), new);
    });
}

#[test]
fn an_entry_replaced_while_it_is_read_gives_the_readers_own_rows() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    let mut pause = Pause::new(&server);
    let reader = pause.hold(server.session(), "after_copy", SUM);
    s.run(BUMP).assert_cached(SUM);
    pause.release();
    assert_eq!(reader.finish().1, "60");
    assert_eq!(s.assert_hit(SUM), "63");
}

#[test]
fn an_entry_that_is_invalidated_between_planning_and_execution_is_recomputed() {
    let (server, mut s) = start();
    each(
        &["SELECT query_cache.invalidate()", "UPDATE t SET v = v"],
        |killer| {
            s.warm(SUM);
            let mut pause = Pause::new(&server);
            let reader = pause.hold(server.session(), "after_plan", SUM);
            s.run(killer);
            pause.release();
            let (mut reader, rows) = reader.finish();
            assert_eq!(rows, "60");
            assert_ne!(reader.last().status, "hit");
        },
    );
}

#[test]
fn a_manual_invalidation_stops_a_store_that_is_under_way() {
    let (server, mut s) = start();
    each(&["invalidate()", "invalidate('t'::regclass)"], |call| {
        s.run(BUMP);
        let mut pause = Pause::new(&server);
        let reader = pause.hold(server.session(), "before_store", SUM);
        s.run(&format!("SELECT query_cache.{call}"));
        pause.release();
        reader.finish();
        s.assert_miss(SUM);
    });
}

#[test]
fn nothing_is_stored_between_a_writers_registration_and_its_commit() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    let mut pause = Pause::new(&server);
    let writer = pause.hold(server.session(), "after_register", BUMP);
    let mut between = server.session();
    assert_eq!(
        between
            .run("BEGIN ISOLATION LEVEL REPEATABLE READ")
            .run(SUM)
            .checked(SUM)
            .0,
        "60"
    );
    assert_eq!(s.run(SUM).checked(SUM).0, "60");
    pause.release();
    writer.finish();
    assert_eq!(s.assert_cached(SUM), "63");
    assert_eq!(between.checked(SUM).0, "60");
}

#[test]
fn a_writer_that_aborts_after_registering_costs_only_a_miss() {
    let (server, mut s) = start();
    let mut writer = server.session();
    let pid = writer.pid();
    let mut pause = Pause::new(&server);
    let writer = pause.hold(writer, "after_register", BUMP);
    s.run(&format!("SELECT pg_cancel_backend({pid})"));
    assert!(writer.try_finish().1.is_err());
    assert_eq!(s.warm(SUM), "60");
}

#[test]
fn an_old_definition_run_under_a_new_snapshot_is_not_stored() {
    let (server, mut s) = start();
    let f = |n: i32| {
        format!(
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {n}; END'"
        )
    };
    s.run(&f(1)).run(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE m AS SELECT 'sad'::mood AS x;
        CREATE TABLE p (k int) PARTITION BY LIST (k); CREATE TABLE part AS SELECT 1 AS k",
    );
    let cases = [
        ("SELECT max(f(v)) FROM t", &*f(2), "1", "2"),
        ("SELECT f(0)", &*f(3), "2", "3"),
        (
            "SELECT x::text FROM m",
            "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
            "sad",
            "blue",
        ),
        (
            "SELECT count(*) FROM p",
            "ALTER TABLE p ATTACH PARTITION part DEFAULT",
            "0",
            "1",
        ),
    ];
    let flag = server.data_dir().join("query_cache.pause");
    each(&cases, |(query, change, old, new)| {
        assert_eq!(s.warm(query), *old);
        let mut writer = server.session();
        let xid = writer
            .run("BEGIN")
            .run(change)
            .value("SELECT pg_current_xact_id()");
        std::fs::write(&flag, "").unwrap();
        writer.run("SET query_cache.pause_at = 'before_invalidations'");
        let writer = writer.spawn("COMMIT");
        s.wait_for(&format!(
            "SELECT pg_visible_in_snapshot('{xid}', pg_current_snapshot())"
        ));
        // The commit is visible, but this backend's catalog caches still hold the old definition.
        let in_the_gap = [s.value(query), s.value(query)];
        std::fs::remove_file(&flag).unwrap();
        writer.finish();
        assert_eq!(in_the_gap, [*old, *old]);
        assert_eq!(server.session().warm(query), *new);
        assert_eq!(s.warm(query), *new);
    });
}

#[test]
fn a_function_replaced_while_a_query_runs_leaves_no_stale_entry() {
    let (server, mut s) = start();
    let f = |n: usize| format!("CREATE OR REPLACE FUNCTION f() RETURNS int IMMUTABLE RETURN {n}");
    for (n, point) in ["after_plan", "before_lookup", "before_run", "before_store"]
        .iter()
        .enumerate()
    {
        s.run(&f(100));
        let mut pause = Pause::new(&server);
        let reader = pause.hold(server.session(), point, "SELECT f()");
        s.run(&f(n));
        pause.release();
        reader.finish();
        assert_eq!(s.warm("SELECT f()").to_string(), n.to_string(), "{point}");
    }
}

#[test]
fn a_hit_takes_and_waits_for_the_table_locks() {
    let (server, mut s) = start();
    s.run("CREATE TABLE child () INHERITS (t)")
        .assert_cached(SUM);
    for table in ["ONLY t", "child"] {
        s.run(&format!("BEGIN; LOCK {table}"));
        let reader = server.session().spawn(SUM);
        wait_until("the reader waits", || {
            assert!(
                !reader.is_finished(),
                "the reader ignored the lock on {table}"
            );
            s.number("SELECT count(*) FROM pg_locks WHERE NOT granted") == 1
        });
        s.run("COMMIT");
        assert_eq!(reader.finish().0.last().status, "hit");
    }
    assert_eq!(s.run("BEGIN").status(SUM), "hit");
    let held = "SELECT count(*) FROM pg_locks WHERE relation IN ('t'::regclass, 'child'::regclass) AND pid = pg_backend_pid()";
    assert_eq!(s.rows(held), "2");
}

#[test]
fn a_reader_that_waited_for_a_truncate_sees_it() {
    let (server, mut s) = start();
    s.assert_cached(SUM);
    s.run("BEGIN; TRUNCATE t");
    let reader = server.session().spawn(SUM);
    s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
    s.run("COMMIT");
    assert_eq!(reader.finish().1, "NULL");
}
