//! Starting a hit's real plan late, and running it up to the client's row, changes nothing.

use crate::portal_play::{TIMES, assert_as_plain};
use crate::support::{each, start};

#[test]
fn a_portal_does_not_catch_up_inside_another_statements_function_or_parallel_plan() {
    let parallel =
        "SELECT ((SELECT min(date '2024-01-01' + v)::timestamp FROM t), interval '1 day')
                    OVERLAPS (timestamp '2024-01-11', interval '2 days')";
    let cheap = "SELECT set_config(name, '0', true) FROM pg_settings WHERE name ~ '^parallel_.*cost|^min_parallel'";
    assert_as_plain(&[
        (
            "SELECT id, upto(3) FROM t",
            &["2", "SELECT guarded(7)", "0"],
        ),
        (
            "SELECT id, upto(3) FROM t",
            &["2", "SELECT guarded(0)", "0"],
        ),
        ("SELECT inverse(v) FROM t", &["1", parallel, "0"]),
        ("SELECT inverse(v) FROM t", &[cheap, "1", parallel, "0"]),
    ]);
}

#[test]
fn a_portal_is_planned_and_pruned_under_the_settings_of_its_bind() {
    let query = "SELECT k FROM parts WHERE k = length(current_setting('DateStyle')) - 7";
    let changed = "SELECT set_config('DateStyle', 'German, DMY', true)";
    assert_as_plain(&[
        (query, &["0", changed, "TRUNCATE part_4"]),
        (
            query,
            &[
                "0",
                changed,
                "SAVEPOINT s",
                "TRUNCATE part_1",
                "ROLLBACK TO s",
            ],
        ),
        (query, &["call: DateStyle German,DMY", "0"]),
        (TIMES, &["1", "call: timezone Asia/Tokyo", "0"]),
    ]);
}

#[test]
fn where_current_of_finds_one_of_equal_rows_after_an_unrelated_change() {
    let (server, mut s) = start();
    s.run("CREATE TABLE p (id int, v int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p DEFAULT;
           INSERT INTO p VALUES (1, 0), (2, 0), (3, 0)");
    s.assert_cached("SELECT v FROM p");
    let (mut wire, hits) = (server.wire(), s.stat("hits"));
    wire.run("BEGIN");
    wire.parse("", "SELECT v FROM p", &[])
        .bind("c", "", &[], &[]);
    wire.execute("c", 2).sync().ok();
    assert!(s.stat("hits") > hits);
    s.run("ANALYZE p");
    let delete = "DELETE FROM p WHERE CURRENT OF c RETURNING id";
    assert_eq!(wire.run(delete), "2");
    wire.execute("c", 1).sync().ok();
    assert_eq!(wire.run(delete), "3");
}

#[test]
fn a_real_plan_that_takes_over_evaluates_nothing_early() {
    let indexed = "SET LOCAL enable_seqscan = off";
    let later =
        |key: &str| format!("SELECT k FROM parts UNION ALL SELECT v FROM keyed WHERE id = {key}");
    let setting = later("length(current_setting('DateStyle'))");
    assert_as_plain(&[
        (&later("(SELECT id FROM t) LIMIT 3"), &["1", indexed, "0"]),
        (&setting, &["1", "SET DateStyle = 'German, DMY'", "0"]),
    ]);
}

#[test]
fn a_plan_that_is_made_late_trusts_nothing_that_came_after_its_snapshot() {
    let cases = [
        (
            "SELECT t.id FROM t LEFT JOIN b USING (id) ORDER BY 1",
            "CREATE UNIQUE INDEX ON b (id)",
            "1\n2\n3\n3",
        ),
        (
            "SELECT * FROM (SELECT x FROM b UNION ALL SELECT v FROM t) u WHERE x = 1",
            "ALTER TABLE b VALIDATE CONSTRAINT zero",
            "1",
        ),
    ];
    each(&cases, |&(query, change, expected)| {
        let (server, mut s) = start();
        s.run(
            "CREATE TABLE b (id int, x int); INSERT INTO b VALUES (1, 0), (3, 0), (3, 1);
               ALTER TABLE b ADD CONSTRAINT zero CHECK (x = 0) NOT VALID",
        );
        s.assert_cached(query);
        let (mut wire, hits) = (server.wire(), s.stat("hits"));
        wire.run("BEGIN");
        wire.parse("", query, &[])
            .bind("", "", &[], &[])
            .sync()
            .ok();
        assert!(s.stat("hits") > hits);
        s.run("DELETE FROM b WHERE x = 1").run(change);
        wire.parse("", "SET LOCAL work_mem = '9MB'", &[]);
        wire.bind("set", "", &[], &[]).execute("set", 0).sync().ok();
        assert_eq!(wire.execute("", 0).sync().ok().text(), expected);
    });
}

#[test]
fn an_open_portal_makes_no_other_statement_wait_for_a_toast_index() {
    let (server, mut s) = start();
    s.run(
        "CREATE TABLE docs (body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL;
           INSERT INTO docs SELECT repeat(id::text, 10000) FROM t",
    );
    let query = "SELECT left(upper(body), 1) FROM docs";
    s.assert_cached(query);
    let (mut wire, hits) = (server.wire(), s.stat("hits"));
    wire.run("BEGIN; SET LOCAL lock_timeout = 100");
    wire.parse("", query, &[]).bind("c", "", &[], &[]);
    assert_eq!(wire.execute("c", 1).sync().ok().text(), "1");
    assert!(s.stat("hits") > hits);
    s.run("BEGIN; REINDEX TABLE docs");
    wire.run("INSERT INTO other VALUES (2)");
    s.run("ROLLBACK");
    assert_eq!(wire.execute("c", 0).sync().ok().text(), "2\n3");
}

#[test]
fn a_portal_that_a_command_has_passed_is_not_planned_or_run_again_after_it() {
    let (server, mut s) = start();
    s.run("CREATE TABLE child AS TABLE t; ALTER TABLE child ALTER id SET NOT NULL");
    let query = "SELECT count(*) FROM t";
    s.assert_cached(query);
    let (mut wire, hits) = (server.wire(), s.stat("hits"));
    wire.run("BEGIN");
    wire.parse("", query, &[])
        .bind("", "", &[], &[])
        .sync()
        .ok();
    assert!(s.stat("hits") > hits);
    server.configure("work_mem", "5MB");
    server.reload();
    wire.parse("", "ALTER TABLE child INHERIT t", &[]);
    wire.bind("ddl", "", &[], &[]).execute("ddl", 0).sync().ok();
    assert_eq!(wire.execute("", 0).sync().ok().text(), "3");
    wire.run("ROLLBACK");

    let function = |body| {
        format!(
            "CREATE OR REPLACE FUNCTION f(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {body}; END'"
        )
    };
    let query = "SELECT f(id) FROM texts, generate_series(1, 1)";
    s.run("CREATE TABLE texts AS SELECT id, ''::text FROM t")
        .run(&function("i"));
    s.assert_cached(query);
    wire.run("BEGIN");
    wire.parse("", query, &[]).bind("c", "", &[], &[]);
    wire.execute("c", 1).sync().ok();
    assert_eq!(s.run("BEGIN; REINDEX TABLE texts").stat("hits"), hits + 3);
    wire.run(&function("6 / (i - 1)"));
    s.run("ROLLBACK");
    wire.run("INSERT INTO other VALUES (2)");
}

#[test]
fn where_current_of_finds_its_row_whatever_another_session_redefines() {
    let (server, mut s) = start();
    let define = |value| {
        format!(
            "CREATE OR REPLACE FUNCTION f(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {value}; END'"
        )
    };
    s.run(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE parts (id int, m mood DEFAULT 'sad') PARTITION BY LIST (id);
         CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts SELECT id FROM t",
    );
    for query in ["SELECT f(id) FROM parts", "TABLE parts"] {
        let changes = [
            &define("i + 1"),
            "ANALYZE parts",
            "CREATE ROLE x; DROP ROLE x",
        ];
        each(&changes, |change| {
            s.run(&define("i")).warm(query);
            let mut wire = server.wire();
            wire.run("BEGIN");
            wire.parse("", query, &[]).bind("c", "", &[], &[]);
            wire.execute("c", 2).sync().ok();
            s.run(change);
            let deleted = wire.query("DELETE FROM parts WHERE CURRENT OF c RETURNING id");
            assert_eq!(deleted.ok().text(), "2");
            wire.run("ROLLBACK");
        });
    }
}

#[test]
fn a_role_that_a_call_has_set_does_not_keep_a_portal_on_its_entry() {
    let steps = [
        "call: role pg_monitor",
        "1",
        "SET timezone = 'Asia/Tokyo'",
        "0",
        "RESET ROLE",
    ];
    assert_as_plain(&[(TIMES, &steps)]);
}

#[test]
fn a_late_plan_does_not_use_up_the_next_statements_timeout() {
    let (server, mut s) = start();
    s.run(
        "CREATE FUNCTION slow(k int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(2); RETURN k; END'",
    );
    let (mut wire, query) = (server.wire(), "SELECT v FROM t WHERE id = slow(1)");
    wire.extended(query, &[], &[]).ok();
    let hits = s.stat("hits");
    wire.run("BEGIN; SET LOCAL statement_timeout = '1500ms'");
    assert_eq!(wire.extended(query, &[], &[]).ok().text(), "10");
    assert!(s.stat("hits") > hits);
    wire.run("INSERT INTO other VALUES (2)");
}

#[test]
fn a_late_plan_waits_for_a_lock_no_longer_than_the_statement_may_take() {
    let (server, mut s) = start();
    let (mut wire, query) = (server.wire(), "SELECT v FROM t WHERE v > 0");
    s.assert_cached(query);
    // It would see the limit.
    s.assert_bypass(
        "SELECT v, current_setting('Lock_Timeout') FROM t",
        "lock_timeout",
    );
    wire.run("BEGIN; SET LOCAL statement_timeout = '1s'");
    wire.extended(query, &[], &[]).ok();
    assert_eq!(s.stat("hits"), 2);
    s.run("BEGIN; LOCK pg_statistic");
    assert_eq!(
        wire.query("INSERT INTO other VALUES (2)")
            .sqlstate()
            .as_deref(),
        Some("55P03")
    );
}

#[test]
fn a_portal_goes_on_from_its_row_after_current_of_was_refused() {
    let (server, mut s) = start();
    let (mut wire, query) = (server.wire(), "SELECT id FROM t");
    s.assert_cached(query);
    wire.run("BEGIN");
    wire.parse("", query, &[]).bind("c", "", &[], &[]);
    assert_eq!(wire.execute("c", 2).sync().ok().text(), "1\n2");
    assert_eq!(s.stat("hits"), 2);
    server.configure("work_mem", "5MB");
    server.reload();
    let update = wire.query("SAVEPOINT s; UPDATE t SET v = 0 WHERE CURRENT OF c");
    assert_eq!(update.sqlstate().as_deref(), Some("24000"));
    wire.run("ROLLBACK TO s");
    assert_eq!(wire.execute("c", 0).sync().ok().text(), "3");
}

#[test]
fn current_of_never_takes_another_row_than_the_portal_is_on() {
    let (server, mut s) = start();
    s.run(
        "CREATE TABLE p (i int, done bool) PARTITION BY LIST (i); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1, 2, 3);
         CREATE TABLE p2 (LIKE p); INSERT INTO p VALUES (1), (2), (3), (3);
         CREATE FUNCTION next_of(c refcursor) RETURNS int LANGUAGE plpgsql
             AS 'DECLARE r int; BEGIN FETCH c INTO r; RETURN r; END';
         CREATE FUNCTION mark(c refcursor) RETURNS int LANGUAGE plpgsql
             AS 'DECLARE r int; BEGIN UPDATE p1 SET done = true WHERE CURRENT OF c RETURNING i INTO r; RETURN r; END'",
    );
    let (mut wire, query, name) = (server.wire(), "SELECT i FROM p", "c".repeat(70));
    s.assert_cached(query);
    wire.run("BEGIN");
    wire.parse("", query, &[]).bind(&name, "", &[], &[]);
    assert_eq!(wire.execute(&name, 1).sync().ok().text(), "1");
    assert_eq!(s.stat("hits"), 2);
    // This keeps the portal on its entry.
    s.run("ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (9)");
    for row in ["1", "2"] {
        assert_eq!(wire.run(&format!("SELECT mark('{name}')")), row);
        if row == "1" {
            assert_eq!(wire.run(&format!("SELECT next_of('{name}')")), "2");
        }
    }
    // A statement that failed no longer holds the portal in place.
    let fails = format!("UPDATE p1 SET i = i / 0 WHERE CURRENT OF {name}");
    wire.parse("", &fails, &[])
        .bind("u", "", &[], &[])
        .sync()
        .ok();
    wire.run("SAVEPOINT s");
    assert_eq!(
        wire.execute("u", 0).sync().sqlstate().as_deref(),
        Some("22012")
    );
    wire.run("ROLLBACK TO s");
    assert_eq!(wire.execute(&name, 1).sync().ok().text(), "3");
    let both = format!(
        "WITH u AS (UPDATE p1 SET done = true WHERE CURRENT OF {name}) SELECT next_of('{name}')"
    );
    assert_eq!(wire.query(&both).sqlstate().as_deref(), Some("24000"));
}
