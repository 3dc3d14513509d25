//! The extended protocol, and results that are fetched only in part.

use pg_test::wire::{BINARY, TEXT};

use crate::support::{BUMP, SUM, start};

const BY_ID: &str = "SELECT v FROM t WHERE id = $1";
const ALL: &str = "SELECT id FROM t ORDER BY id";

#[test]
fn named_and_unnamed_statements_hit_for_each_parameter() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    wire.parse("named", BY_ID, &[]).sync().ok();
    for round in 0..4 {
        for id in 1..=3 {
            let (param, expected) = (id.to_string(), (id * 10 + round).to_string());
            assert_eq!(wire.extended(BY_ID, &[&param], &[]).text(), expected);
            assert_eq!(wire.status(), "miss");
            assert_eq!(wire.prepared("named", &[&param], &[]).text(), expected);
            assert_eq!(wire.status(), "hit");
        }
        s.run(BUMP);
    }
}

#[test]
fn a_result_stored_in_one_format_is_served_in_the_other() {
    let (server, _) = start();
    let mut wire = server.wire();
    assert_eq!(wire.extended(BY_ID, &["1"], &[TEXT]).text(), "10");
    assert_eq!(wire.extended(BY_ID, &["1"], &[BINARY]).text(), "\0\0\0\n");
    assert_eq!(wire.status(), "hit");
}

#[test]
fn a_driver_with_binary_parameters_hits() {
    let (_server, mut s) = start();
    let statement = s
        .client
        .prepare("SELECT sum(v), $2::text FROM t WHERE id = ANY ($1)")
        .unwrap();
    let cases = [
        (vec![1, 2], Some(""), 30),
        (vec![1, 3], Some(""), 40),
        (vec![1, 3], None, 40),
    ];
    for status in ["miss", "hit", "hit"] {
        for (ids, text, sum) in &cases {
            let row = s.client.query_one(&statement, &[ids, text]).unwrap();
            assert_eq!(
                (row.get::<_, i64>(0), row.get::<_, Option<&str>>(1)),
                (*sum, *text)
            );
            assert_eq!(s.last().status, status);
        }
    }
}

#[test]
fn parameter_types_and_boundaries_are_in_the_key() {
    let (server, _) = start();
    let mut wire = server.wire();
    for _ in 0..2 {
        for (int4_or_float8, half) in [(23, "2"), (701, "2.5")] {
            wire.parse("", "SELECT $1 / 2", &[int4_or_float8]);
            assert_eq!(wire.prepared("", &["5"], &[]).text(), half);
        }
        for params in [["ab", "c"], ["a", "bc"], ["", "abc"]] {
            assert_eq!(
                wire.extended("SELECT $1::text, $2::text", &params, &[])
                    .text(),
                params.join("|")
            );
        }
    }
    assert_eq!(wire.status(), "hit");
}

#[test]
fn a_pipeline_sees_its_own_writes() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    wire.parse("sum", SUM, &[]).parse("bump", BUMP, &[]);
    for statement in ["sum", "sum", "bump", "sum"] {
        wire.bind("", statement, &[], &[]).execute("", 0);
    }
    assert_eq!(wire.sync().text(), "60\n60\n63");
    assert_eq!(s.stat("hits"), 1);
}

#[test]
fn a_portal_keeps_the_snapshot_of_its_bind() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    for _cold_then_warm in 0..2 {
        let old = s.uncached(SUM).to_string();
        wire.run("BEGIN");
        wire.parse("", SUM, &[]).bind("p", "", &[], &[]).sync().ok();
        s.run(BUMP).assert_cached(SUM);
        assert_eq!(wire.execute("p", 0).sync().text(), old);
        wire.run("COMMIT");
        s.warm(SUM);
    }
}

#[test]
fn a_portal_bound_before_a_write_of_its_own_transaction_is_exact() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    wire.run("BEGIN");
    wire.parse("", SUM, &[]).bind("p", "", &[], &[]).sync().ok();
    wire.run(BUMP);
    assert_eq!(wire.execute("p", 0).sync().text(), "60");
    wire.run("ROLLBACK");
    assert_eq!(s.warm(SUM), "60");
}

#[test]
fn a_setting_changed_between_bind_and_execute_poisons_no_entry() {
    let (server, mut s) = start();
    let query = "SELECT (timestamptz '2024-01-01 00:00+00' + v * interval '1h')::text FROM t";
    let mut wire = server.wire();
    wire.run("BEGIN");
    wire.parse("", query, &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    wire.run("SET LOCAL timezone = 'Asia/Tokyo'");
    assert!(wire.execute("p", 0).sync().text().ends_with("+09"));
    wire.run("COMMIT");
    s.warm(query);
    wire.run("BEGIN");
    wire.parse("", query, &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    wire.run("SET LOCAL timezone = 'Asia/Tokyo'");
    assert!(wire.execute("p", 0).sync().text().ends_with("+09"));
}

#[test]
fn the_tail_of_a_suspended_portal_is_not_stored_as_the_whole() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    wire.parse("", ALL, &[]).bind("", "", &[], &[]);
    assert_eq!(wire.execute("", 1).execute("", 0).sync().text(), "1\n2\n3");
    assert_eq!(wire.extended(ALL, &[], &[]).text(), "1\n2\n3");
    assert_eq!(s.warm(ALL), "1\n2\n3");
}

#[test]
fn the_head_of_an_abandoned_portal_is_not_stored() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    assert_eq!(
        wire.parse("", ALL, &[])
            .bind("", "", &[], &[])
            .execute("", 2)
            .sync()
            .text(),
        "1\n2"
    );
    assert_eq!(s.assert_cached(ALL), "1\n2\n3");
}

#[test]
fn partial_fetches_get_the_same_messages_when_an_entry_exists() {
    let (server, _) = start();
    let (mut cached, mut plain) = (server.wire(), server.wire());
    plain.run("SET query_cache.mode = off");
    for _ in 0..4 {
        cached.extended(ALL, &[], &[]);
    }
    assert_eq!(cached.status(), "hit");
    for fetches in [&[1, 1, 1, 1][..], &[2, 0], &[3, 3], &[4], &[0, 0], &[]] {
        let [got, expected] = [&mut cached, &mut plain].map(|wire| {
            wire.parse("", ALL, &[]).bind("", "", &[], &[]).describe("");
            for &count in fetches {
                wire.execute("", count);
            }
            wire.sync()
        });
        assert_eq!(got, expected, "{fetches:?}");
    }
}

#[test]
fn interleaved_portals_keep_their_own_rows() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    for _cold_then_warm in 0..3 {
        wire.parse("", BY_ID, &[])
            .bind("a", "", &["1"], &[])
            .bind("b", "", &["2"], &[])
            .bind("c", "", &["1"], &[]);
        assert_eq!(
            wire.execute("b", 0)
                .execute("c", 0)
                .execute("a", 0)
                .sync()
                .text(),
            "20\n10\n10"
        );
    }
    assert!(s.stat("hits") >= 6);
}

#[test]
fn cursors_scroll_and_hold_as_usual() {
    let (_server, mut s) = start();
    s.assert_cached(ALL);
    s.run(&format!(
        "BEGIN; DECLARE c SCROLL CURSOR WITH HOLD FOR {ALL}"
    ));
    assert_eq!(s.rows("FETCH 2 c"), "1\n2");
    assert_eq!(s.rows("FETCH BACKWARD 1 c"), "1");
    assert_eq!(s.run("COMMIT").rows("FETCH ALL c"), "2\n3");
    assert_eq!(s.assert_hit(ALL), "1\n2\n3");
}

#[test]
fn where_current_of_a_cached_portal_changes_its_row() {
    let (server, mut s) = start();
    let mut wire = server.wire();
    let mut delete_first = |query: &str| {
        wire.extended(query, &[], &[]);
        wire.run("BEGIN");
        wire.parse("", query, &[])
            .bind("p", "", &[], &[])
            .execute("p", 1)
            .sync()
            .ok();
        let reply = wire.query("DELETE FROM t WHERE CURRENT OF p");
        wire.run("COMMIT");
        reply.error().and_then(|error| error.field(b'C'))
    };
    assert_eq!(delete_first("TABLE t"), None);
    assert_eq!(s.stat("hits"), 1);
    assert_eq!(s.warm(SUM), "50");
    assert_eq!(delete_first("TABLE t FOR UPDATE"), None);
    assert_eq!(s.warm(SUM), "30");
}

#[test]
fn a_query_that_fails_midway_stores_nothing() {
    let (_server, mut s) = start();
    for _ in 0..2 {
        s.assert_error("SELECT 1 / (3 - id) FROM t", "22012");
    }
    assert_eq!(s.stat("stores"), 0);
}

#[test]
fn a_portal_served_from_the_cache_keeps_its_tables_from_being_altered_but_not_its_views() {
    let (server, mut s) = start();
    s.run("CREATE VIEW w AS SELECT v FROM t");
    s.assert_cached("SELECT v FROM w");
    let mut wire = server.wire();
    wire.run("BEGIN");
    wire.parse("", "SELECT v FROM w", &[])
        .bind("p", "", &[], &[])
        .sync()
        .ok();
    assert_eq!(wire.status(), "hit");
    wire.query("CREATE OR REPLACE VIEW w AS SELECT v FROM t")
        .ok();
    wire.run("SAVEPOINT s");
    let refused = wire.query("TRUNCATE t");
    assert_eq!(
        refused
            .error()
            .and_then(|error| error.field(b'C'))
            .as_deref(),
        Some("55006")
    );
    wire.run("ROLLBACK TO s");
    assert_eq!(wire.execute("p", 0).sync().ok().tagged(b'D').count(), 3);
    wire.query("COMMIT").ok();
}
