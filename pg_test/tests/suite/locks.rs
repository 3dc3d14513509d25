//! A hit holds the locks that the query would, and has them before its snapshot.

use pg_test::{Server, Session, Wire};

use crate::support::{each, start};

const SETUP: &str = "
    CREATE INDEX t_v ON t (v);
    CREATE TABLE e (y int, m int, v int) PARTITION BY LIST (y);
    CREATE TABLE e1 PARTITION OF e FOR VALUES IN (1) PARTITION BY LIST (m);
    CREATE TABLE e11 PARTITION OF e1 FOR VALUES IN (1);
    CREATE TABLE e12 PARTITION OF e1 FOR VALUES IN (2);
    CREATE TABLE e2 PARTITION OF e FOR VALUES IN (2);
    CREATE INDEX ON e (v);
    INSERT INTO e VALUES (1, 1, 1), (1, 2, 1), (2, 1, 2);
    CREATE TABLE parent (k int PRIMARY KEY);
    CREATE TABLE low (CHECK (k < 10), PRIMARY KEY (k)) INHERITS (parent);
    CREATE TABLE high (CHECK (k >= 10), PRIMARY KEY (k)) INHERITS (parent);
    CREATE VIEW w AS SELECT t.v FROM t LEFT JOIN low ON k = id;";

/// What `send` leaves locked, and its status.
fn locks_after(wire: &mut Wire, send: impl FnOnce(&mut Wire)) -> (String, String) {
    wire.run("BEGIN");
    send(wire);
    let status = wire.status();
    let locks = wire.run(
        "SELECT relation::regclass::text, mode FROM pg_locks
         WHERE pid = pg_backend_pid() AND relation >= 16384 ORDER BY 1, 2",
    );
    wire.run("COMMIT");
    (locks, status)
}

#[test]
fn a_hit_locks_what_the_query_locks_with_the_cache_off() {
    let (server, mut s) = start();
    s.run(SETUP);
    let queries: [(&str, &[&str]); 10] = [
        ("SELECT count(*) FROM e", &[]),
        ("SELECT m FROM e WHERE y = 2", &[]),
        (
            "SELECT m FROM e WHERE v = 1 AND y = current_setting('app.y')::int",
            &[],
        ),
        ("SELECT m FROM e WHERE v = 1 AND y = $1", &["1"]),
        (
            "SELECT m, (SELECT sum(v) FROM e) FROM e WHERE v = 1 AND y = $1",
            &["1"],
        ),
        ("SELECT * FROM parent WHERE k = 3", &[]),
        ("SELECT * FROM parent WHERE k = $1", &["3"]),
        ("SELECT v FROM t WHERE id = $1", &["1"]),
        ("SELECT v FROM t WHERE v = 10 OR id = 2", &[]),
        ("TABLE w", &[]),
    ];
    each(&queries, |&(sql, params)| {
        for plans in ["force_custom_plan", "force_generic_plan"] {
            let [mut ours, mut theirs] = ["on", "off"].map(|mode| {
                let mut wire = server.wire();
                wire.run(&format!(
                    "SET query_cache.mode = {mode}; SET app.y = 1; SET plan_cache_mode = {plans}"
                ));
                wire.extended(sql, params, &[]).ok();
                wire.parse("named", sql, &[]).sync().ok();
                wire
            });
            let ways: [&dyn Fn(&mut Wire); 5] = [
                &|wire| _ = wire.query(&sql.replace("$1", "1")).ok(),
                &|wire| _ = wire.extended(sql, params, &[]).ok(),
                &|wire| _ = wire.prepared("named", params, &[]).ok(),
                &|wire| _ = wire.prepared("named", params, &[]).ok(),
                &|wire| {
                    _ = wire
                        .bind("p", "named", params, &[])
                        .execute("p", 1)
                        .sync()
                        .ok()
                },
            ];
            ways[0](&mut ours);
            for (number, way) in ways.into_iter().enumerate() {
                let expected = (locks_after(&mut theirs, way).0, "hit".into());
                assert_eq!(locks_after(&mut ours, way), expected, "{plans} {number}");
            }
        }
    });
}

/// Returns the relation that a session is waiting for, once one is.
fn awaited(s: &mut Session) -> String {
    s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
    s.value("SELECT relation::regclass FROM pg_locks WHERE NOT granted")
}

#[test]
fn a_hit_locks_partitions_in_the_order_of_their_bounds() {
    let (server, mut s) = start();
    s.run(SETUP)
        .run("CREATE TABLE e0 PARTITION OF e FOR VALUES IN (0)");
    s.assert_cached("SELECT count(*) FROM e");
    let mut holder = server.session();
    holder.run("BEGIN; LOCK e2, e1, e0");
    let reader = server.session().spawn("SELECT count(*) FROM e");
    assert_eq!(awaited(&mut s), "e0");
    holder.run("COMMIT");
    let (mut reader, rows) = reader.finish();
    assert_eq!((&*rows.to_string(), &*reader.last().status), ("3", "hit"));
}

#[test]
fn a_saved_plan_that_has_only_hit_locks_every_partition_before_its_snapshot() {
    let sql = "SELECT sum(v) FROM e WHERE y = current_setting('app.y')::int";
    each(&["named", ""], |statement| {
        let (server, mut s) = start();
        s.run(SETUP).run("SET app.y = 1").assert_cached(sql);
        let mut wire = server.wire();
        wire.run("SET app.y = 1");
        wire.parse(statement, sql, &[])
            .parse("set", "SET app.y = 2", &[]);
        assert_eq!(wire.prepared(statement, &[], &[]).text(), "2");
        assert_eq!(s.stat("hits"), 2);
        wire.prepared("set", &[], &[]).ok();
        let mut writer = server.session();
        writer.run("BEGIN; TRUNCATE e2; INSERT INTO e2 VALUES (2, 1, 200)");
        wire.bind("", statement, &[], &[])
            .execute("", 0)
            .send_sync()
            .flush();
        assert_eq!(awaited(&mut s), "e2");
        writer.run("COMMIT");
        assert_eq!(wire.reply().text(), "200");
    });
}

#[test]
fn a_saved_plan_that_has_only_hit_keeps_the_constants_that_it_folded() {
    let (server, mut s) = start();
    let sql = r"SELECT '\x41'::bytea::text";
    s.assert_cached(sql);
    let mut other = server.session();
    other.run(&format!("PREPARE p AS {sql}"));
    assert_eq!(other.status("EXECUTE p"), "hit");
    assert_eq!(
        other.run("SET bytea_output = escape").rows("EXECUTE p"),
        r"\x41"
    );
}

#[test]
fn an_entry_of_a_generic_plan_does_not_hide_the_error_of_a_custom_one() {
    let server = Server::start();
    let mut wire = server.wire();
    wire.run("CREATE TABLE t AS SELECT 1 AS v");
    let sql = "SELECT CASE WHEN v > 5 THEN 1 / $1 END FROM t";
    wire.run("SET plan_cache_mode = force_generic_plan");
    for divisor in ["0", "1", "0"] {
        wire.extended(sql, &[divisor], &[]).ok();
    }
    assert_eq!(wire.status(), "hit");
    wire.run("SET plan_cache_mode = force_custom_plan");
    let failed = wire.extended(sql, &["0"], &[]);
    assert_eq!(failed.error().unwrap().field(b'C').unwrap(), "22012");
    assert_eq!(wire.extended(sql, &["1"], &[]).text(), "NULL");
    assert_eq!(wire.status(), "hit");
}

#[test]
fn a_new_sessions_hit_on_a_partition_locks_the_parent_that_its_planner_would() {
    let (server, mut s) = start();
    s.run(SETUP);
    each(
        &[("e1", "partition"), ("e11", "on")],
        |(table, exclusion)| {
            let sql = format!("SELECT v FROM {table} WHERE v = 1");
            let set = format!("SET constraint_exclusion = {exclusion}");
            s.run(&set).assert_cached(&sql);
            let [ours, theirs] = ["on", "off"].map(|mode| {
                let mut wire = server.wire();
                wire.run(&format!("SET query_cache.mode = {mode}; {set}"));
                locks_after(&mut wire, |wire| _ = wire.query(&sql).ok())
            });
            assert!(theirs.0.contains("e|AccessShareLock"), "{}", theirs.0);
            assert_eq!(ours, (theirs.0, "hit".into()));
        },
    );
}

#[test]
fn a_hit_that_waits_for_an_index_sees_what_changed_meanwhile() {
    let (server, mut s) = start();
    let define = |more: i32| {
        format!(
            "CREATE OR REPLACE FUNCTION f(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN i + {more}; END'"
        )
    };
    each(&[None, Some(""), Some("named")], |&portal| {
        s.run(&define(1));
        let mut wire = server.wire();
        wire.run("SET enable_seqscan = off; PREPARE q AS SELECT f(v) FROM t WHERE id = 1");
        let send = |wire: &mut Wire| match portal {
            Some(portal) => (wire.bind(portal, "q", &[], &[]).execute(portal, 0))
                .send_sync()
                .flush(),
            None => wire.send_query("EXECUTE q").flush(),
        };
        for _ in 0..3 {
            send(&mut wire);
            assert_eq!(wire.reply().ok().text(), "11");
        }
        assert_eq!(wire.status(), "hit");
        s.run("BEGIN; REINDEX INDEX t_pkey").run(&define(100));
        send(&mut wire);
        s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
        s.run("COMMIT");
        assert_eq!(wire.reply().ok().text(), "110");
    });
}

#[test]
fn a_query_that_waits_for_a_partition_has_inlined_its_functions_before() {
    let (server, mut s) = start();
    s.run(SETUP);
    for lock in ["LOCK e2", "REINDEX TABLE e2"] {
        s.run("CREATE FUNCTION f(i int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT i + 1'");
        let (mut reader, sql) = (server.session(), "SELECT sum(f(v)) FROM e");
        assert_eq!(reader.assert_cached(sql), "7");
        s.run(&format!("BEGIN; {lock}; DROP FUNCTION f"));
        let reader = reader.spawn(sql);
        s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
        s.run("COMMIT");
        assert_eq!(reader.finish().1, "7");
    }
}

#[test]
fn a_query_that_waits_for_a_child_holds_what_it_would_with_the_cache_off() {
    let (server, mut s) = start();
    s.run(SETUP);
    let [ours, theirs] = ["on", "off"].map(|mode| {
        let (mut reader, sql) = (server.session(), "SELECT count(*) FROM parent");
        reader.assert_cached(sql);
        reader.run(&format!("SET query_cache.mode = {mode}"));
        let held = format!(
            "SELECT array_agg(relation::regclass ORDER BY relation) FROM pg_locks WHERE pid = {}",
            reader.pid()
        );
        s.run("BEGIN; LOCK high");
        let reader = reader.spawn(sql);
        s.wait_for("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted");
        let held = s.value(&held);
        s.run("COMMIT");
        reader.finish();
        s.run("SELECT query_cache.invalidate()");
        held
    });
    assert_eq!(ours, theirs);
}

#[test]
fn a_generic_plans_hit_locks_the_indexes_that_a_custom_plan_left_out() {
    let (server, mut s) = start();
    s.run(SETUP);
    let mut wire = server.wire();
    wire.run("SET enable_seqscan = off; PREPARE q(int) AS SELECT * FROM parent WHERE k = $1");
    wire.run("EXECUTE q(3)");
    wire.run("SET plan_cache_mode = force_generic_plan");
    wire.run("EXECUTE q(3)");
    let (ours, status) = locks_after(&mut wire, |wire| _ = wire.run("EXECUTE q(3)"));
    assert_eq!(status, "hit");
    wire.run("SET query_cache.mode = off");
    assert_eq!(
        ours,
        locks_after(&mut wire, |wire| _ = wire.run("EXECUTE q(3)")).0
    );
}

#[test]
fn a_miss_waits_for_no_out_of_line_value_that_is_not_sent() {
    let (server, mut s) = start();
    s.run(
        "CREATE TABLE wide (b text); ALTER TABLE wide ALTER b SET STORAGE EXTERNAL;
         INSERT INTO wide VALUES ('a'), (repeat('x', 9000))",
    );
    let toast = s.value("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'wide'");
    s.run(&format!("BEGIN; REINDEX INDEX {toast}_index"));
    let mut wire = server.wire();
    wire.run("BEGIN; SET lock_timeout = '100ms'");
    wire.parse("", "TABLE wide", &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    wire.run("MOVE ALL IN p");
    assert_eq!(wire.status(), "miss");
    wire.run("PREPARE q AS TABLE wide");
    wire.parse("", "EXECUTE q", &[]).bind("", "", &[], &[]);
    assert_eq!(wire.execute("", 1).sync().ok().text(), "a");
    assert_eq!(wire.status(), "miss");
    // A simple query sends every row.
    s.run("COMMIT; PREPARE q AS TABLE wide")
        .assert_cached("EXECUTE q");
}
