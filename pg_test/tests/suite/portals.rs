//! A portal behaves as on a server without the library, whatever runs while it is open.

use pg_test::{Server, Wire};

use crate::portal_play::{TIMES, assert_as_plain, set_by_fast_path};
use crate::support::{each, start};

#[test]
fn what_changes_between_bind_and_execute_reaches_no_entry_and_fails_no_query() {
    let json = "SELECT row_to_json(t)::text FROM t";
    let folded = r"SELECT '\x41'::bytea::text, current_user FROM t";
    assert_as_plain(&[
        (json, &["ALTER TABLE t RENAME v TO w", "0"]),
        (
            json,
            &[
                "SAVEPOINT s",
                "ALTER TABLE t RENAME v TO w",
                "ROLLBACK TO s",
                "0",
            ],
        ),
        (
            "SELECT m::text FROM moods",
            &["ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'", "0"],
        ),
        (
            "TABLE moods",
            &["ALTER TYPE mood RENAME VALUE 'sad' TO 'glad'", "0"],
        ),
        (
            "SELECT current_user, v FROM t",
            &["SET ROLE bob", "0", "RESET ROLE"],
        ),
        (
            folded,
            &[
                "SET bytea_output = escape",
                "SET ROLE bob",
                "0",
                "RESET ROLE",
            ],
        ),
        (TIMES, &["SET timezone = 'Asia/Tokyo'", "0"]),
        (
            TIMES,
            &["SELECT set_config('timezone', 'Asia/Tokyo', true)", "0"],
        ),
        (
            TIMES,
            &["SET timezone = 'Asia/Tokyo'", "RESET timezone", "0"],
        ),
        ("TABLE t", &["DELETE FROM t", "0"]),
    ]);
}

#[test]
fn a_portal_still_follows_its_session_after_another_has_changed_a_definition() {
    let (grant, tokyo) = (
        "other: GRANT SELECT ON t TO bob",
        "SET timezone = 'Asia/Tokyo'",
    );
    assert_as_plain(&[
        (TIMES, &[grant, tokyo, "0"]),
        (TIMES, &[grant, "call: timezone Asia/Tokyo", "0"]),
        (
            "SELECT current_user FROM t",
            &[grant, "SET ROLE bob", "0", "RESET ROLE"],
        ),
        (
            "TABLE t",
            &[grant, "SAVEPOINT s", "TRUNCATE t", "ROLLBACK TO s", "0"],
        ),
        ("TABLE t", &["1", grant, "SELECT zero('@')", "0"]),
    ]);
}

#[test]
fn what_another_session_takes_away_after_bind_fails_no_portal() {
    let (server, mut s) = start();
    let query = "SELECT f(v), current_setting('timezone') FROM t WHERE id = 1";
    let mut wire = server.wire();
    s.run("CREATE ROLE bob");
    wire.run("SET ROLE bob; SET timezone = 'UTC'");
    for (change, zone, expected) in [
        ("REVOKE SELECT ON t FROM bob", "Japan", ["10", "Japan"]),
        ("DROP FUNCTION f", "UTC", ["10", "UTC"]),
        (
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN 0",
            "UTC",
            ["10", "UTC"],
        ),
    ] {
        s.run("GRANT SELECT ON t TO bob");
        s.run("CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1");
        wire.extended(query, &[], &[]).ok();
        let hits = s.stat("hits");
        wire.run("BEGIN");
        wire.parse("", query, &[])
            .bind("", "", &[], &[])
            .sync()
            .ok();
        assert!(s.stat("hits") > hits, "{change}");
        s.run(change);
        wire.parse("", &format!("SET timezone = '{zone}'"), &[]);
        wire.bind("set", "", &[], &[]).execute("set", 0).sync().ok();
        let reply = wire.execute("", 0).sync().ok();
        let row = reply.tagged(b'D').next().unwrap().values();
        assert_eq!(row, expected.map(|text| Some(text.as_bytes())), "{change}");
        wire.run("ROLLBACK");
    }
}

#[test]
fn a_portal_is_not_planned_or_run_under_the_settings_of_another_statements_function() {
    let estimated = "SELECT v FROM t WHERE id = pathless()";
    assert_as_plain(&[
        ("SELECT called(v) FROM t", &["1", estimated, "0"]),
        ("SELECT inlined(v) FROM t", &["0", estimated]),
        ("SELECT inlined(v) FROM t", &[estimated, "0"]),
    ]);
}

#[test]
fn a_definition_that_came_after_bind_reaches_no_portal_and_fails_no_statement() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    let cases = [
        ("TABLE p", "ALTER TABLE p ATTACH PARTITION late DEFAULT"),
        ("SELECT k::d FROM p", "ALTER DOMAIN d ADD CHECK (VALUE > 5)"),
        (
            "SELECT (ROW(0, k)::c).b FROM p",
            "ALTER TYPE c DROP ATTRIBUTE b",
        ),
        (
            "SELECT f(k) FROM p",
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN 0",
        ),
        (
            "SELECT k + f(0) FROM p",
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN 1 / $1",
        ),
    ];
    each(&cases, |(query, change)| {
        for first_count in [0, 1] {
            s.run(
                "DROP TABLE IF EXISTS p, late; CREATE TABLE p (k int) PARTITION BY LIST (k);
                 CREATE TABLE early PARTITION OF p FOR VALUES IN (1, 2); INSERT INTO p VALUES (1), (2);
                 DROP TYPE IF EXISTS c, d; CREATE DOMAIN d AS int; CREATE TYPE c AS (a int, b int);
                 CREATE TABLE late AS SELECT 7 AS k;
                 CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1",
            );
            wire.extended(query, &[], &[]).ok();
            let hits = s.stat("hits");
            wire.run("BEGIN");
            wire.parse("", query, &[]).bind("", "", &[], &[]);
            let first = wire.execute("", first_count).sync().ok().text();
            assert!(s.stat("hits") > hits);
            s.run(change);
            wire.parse("", "SET LOCAL work_mem = '9MB'", &[]);
            wire.bind("set", "", &[], &[]).execute("set", 0).sync().ok();
            let rest = wire.execute("", 0).sync().ok().text();
            assert_eq!(format!("{first}\n{rest}").trim(), "1\n2");
            wire.run("ROLLBACK");
        }
    });
}

#[test]
fn a_setting_changed_after_bind_without_a_statement_applies() {
    assert_as_plain(&[
        (TIMES, &["call: timezone Asia/Tokyo", "0"]),
        (TIMES, &["bind: Asia/Tokyo", "0"]),
        (
            "SELECT inlined(1)",
            &["call: search_path pg_catalog", "0", "RESET search_path"],
        ),
        (
            "SELECT current_user FROM t",
            &["call: role bob", "0", "RESET ROLE"],
        ),
    ]);
}

#[test]
fn only_the_clients_own_execute_is_served() {
    let (server, mut s) = start();
    s.run(
        "CREATE FUNCTION copy_total() RETURNS void LANGUAGE plpgsql
             AS $$ BEGIN EXECUTE 'CREATE TABLE copied AS EXECUTE total'; END $$;
         PREPARE total AS SELECT sum(v) FROM t; PREPARE calls AS SELECT copy_total();
         SET query_cache.max_staleness = '1h'",
    );
    s.assert_cached("EXECUTE total");
    server.session().run("UPDATE t SET v = 0");
    for copy in [
        "CREATE TABLE copied AS EXECUTE total",
        "EXECUTE calls",
        "DO $$ DECLARE n bigint; BEGIN
             EXECUTE 'EXECUTE total' INTO n; CREATE TABLE copied AS SELECT n;
         END $$",
    ] {
        assert_eq!(s.run(copy).rows("TABLE copied"), "0", "{copy}");
        s.run("DROP TABLE copied");
    }
    assert_eq!(s.rows("EXECUTE total"), "60");
}

#[test]
fn a_setting_changed_between_fetches_applies_to_the_rows_not_yet_computed() {
    let tokyo = "SET timezone = 'Asia/Tokyo'";
    assert_as_plain(&[
        (TIMES, &["1", tokyo, "1", "RESET timezone", "0"]),
        (
            TIMES,
            &["SAVEPOINT s", "1", tokyo, "1", "ROLLBACK TO s", "0"],
        ),
        (&format!("{TIMES} ORDER BY 1"), &["1", tokyo, "0"]),
        (
            "SELECT current_user FROM t",
            &["2", "SET ROLE bob", "0", "RESET ROLE"],
        ),
    ]);
}

#[test]
fn where_current_of_changes_the_row_that_the_portal_is_on() {
    let zero = "SELECT zero('@')";
    assert_as_plain(&[
        ("TABLE t", &["1", zero, "1", zero, "0"]),
        ("TABLE t", &["3", zero]),
        ("TABLE t", &["SELECT next_of('@')", zero, "0"]),
        ("SELECT 1 FROM t", &["2", zero, "0"]),
        ("TABLE t", &[zero]),
        ("TABLE t", &["0", zero]),
        ("SELECT v FROM t ORDER BY -v", &["1", zero]),
    ]);
}

#[test]
fn an_open_portal_keeps_its_tables_and_indexes_in_use() {
    assert_as_plain(&[
        (
            "TABLE t",
            &["SAVEPOINT s", "TRUNCATE t", "ROLLBACK TO s", "0"],
        ),
        ("SELECT id FROM t WHERE v = 10", &["0", "DROP INDEX t_v"]),
    ]);
}

#[test]
fn a_portal_that_fails_in_a_savepoint_leaves_nothing_behind() {
    let fail = ["1", "SAVEPOINT s", "SELECT back('@')", "ROLLBACK TO s"];
    let after = [
        "RELEASE s",
        "SET work_mem = '5MB'",
        "SAVEPOINT z",
        "COMMIT",
        "BEGIN",
    ];
    assert_as_plain(&[
        ("TABLE t", &[&fail[..], &after, &["TRUNCATE t"]].concat()),
        ("SELECT v FROM t ORDER BY -v", &[&fail[..], &after].concat()),
        ("TABLE t", &[&fail[..], &["0"]].concat()),
    ]);
}

/// A portal on the second row of a stale entry, whose first row has since moved to the table's end.
fn on_an_entry_in_another_order(query: &str) -> (Server, Wire) {
    let (server, mut s) = start();
    s.assert_cached(query);
    s.run("UPDATE t SET v = v WHERE id = 1");
    let mut wire = server.wire();
    wire.run("SET query_cache.max_staleness = '1h'; BEGIN");
    wire.parse("", query, &[]).bind("p", "", &[], &[]);
    wire.execute("p", 2).sync().ok();
    assert_eq!(wire.status(), "hit");
    (server, wire)
}

#[test]
fn a_plan_with_another_order_than_the_entry_neither_repeats_rows_nor_changes_the_wrong_one() {
    let delete = "DELETE FROM t WHERE CURRENT OF p RETURNING id";
    let (_server, mut wire) = on_an_entry_in_another_order("SELECT id FROM t");
    assert_eq!(wire.run(delete), "2");
    assert_eq!(wire.execute("p", 1).sync().text(), "3");
    assert_eq!(wire.run(delete), "3");
    assert_eq!(wire.execute("p", 0).sync().text(), "");

    let (_server, mut wire) = on_an_entry_in_another_order("SELECT v / 30 FROM t");
    let refused = wire.query(delete);
    assert_eq!(refused.error().unwrap().field(b'C').unwrap(), "24000");
}

#[test]
fn a_setting_changed_by_a_fast_path_call_reaches_no_entry() {
    let (server, mut s) = start();
    let query = "SELECT timestamptz '2024-01-01 00:00+00'";
    // The next hit is the one that encodes the rows.
    let expected = s.assert_cached(query);
    let mut wire = server.wire();
    for portal in ["", "p"] {
        wire.run("BEGIN");
        wire.parse("", query, &[]).bind(portal, "", &[], &[]);
        set_by_fast_path(&mut wire, "timezone", "Asia/Tokyo");
        assert!(wire.execute(portal, 0).sync().text().ends_with("+09"));
        wire.run("COMMIT");
        assert_eq!(s.assert_hit(query), &*expected.to_string());
    }
}

#[test]
fn an_error_in_planning_does_not_admit_the_next_statement() {
    let (_server, mut s) = start();
    s.run("PREPARE p AS TABLE t").assert_cached("EXECUTE p");
    s.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SAVEPOINT s");
    s.assert_error("SELECT 1 / 0", "22012");
    s.run("ROLLBACK TO s").run("EXECUTE p");
    assert!(s.last().reason.contains("SERIALIZABLE"));
    assert_eq!(
        s.number("SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock'"),
        1
    );
}

#[test]
fn a_hint_on_execute_does_not_reach_an_execute_inside_a_function() {
    let (server, mut s) = start();
    s.run(
        "CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql
             AS $$ DECLARE n bigint; BEGIN EXECUTE 'EXECUTE total' INTO n; RETURN n; END $$;
         PREPARE total AS SELECT sum(v) FROM t; PREPARE calls AS SELECT total()",
    );
    s.assert_cached("EXECUTE total");
    server.session().run("UPDATE t SET v = 0");
    assert_eq!(s.rows("/* query_cache: stale=1h */ EXECUTE calls"), "0");
}

#[test]
fn a_body_that_a_limit_kept_out_of_parallel_mode_is_not_stored() {
    let (server, mut s) = crate::support::start();
    s.run(
        "CREATE FUNCTION f(i int) RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN i; END';
         ALTER TABLE t SET (parallel_workers = 1)",
    );
    let mut wire = server.wire();
    wire.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0");
    for (limit, status) in [(100, "miss"), (100, "miss"), (0, "miss"), (100, "hit")] {
        wire.parse("", "SELECT sum(f(v)) FROM t", &[])
            .bind("", "", &[], &[]);
        assert_eq!(wire.execute("", limit).sync().ok().text(), "60");
        assert_eq!(wire.status(), status);
    }
}
