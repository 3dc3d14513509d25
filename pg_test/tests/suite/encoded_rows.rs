//! From its third hit a large result is sent as encoded bytes. They must suit each reader.

use pg_test::wire::{BINARY, TEXT};
use pg_test::{Server, Session, Wire};

use crate::support::each;

const QUERY: &str = "SELECT * FROM wide";
/// Enough for a miss, the hits that earn an encoding, and hits that send it.
const RUNS: usize = 6;

fn start() -> (Server, Session) {
    let server = Server::start();
    let mut s = server.session();
    s.run("CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE pair AS (at timestamptz);
        CREATE TABLE wide AS SELECT g, 'café ' || g AS word, to_timestamp(g * 1e6) AS at, g * interval '25h' AS span,
            g / 7::float8 AS part, 'é'::bytea AS raw, nullif(g % 3, 0) AS sparse, 'sad'::mood AS m, g::money AS price,
            ARRAY[to_timestamp(g)::date] AS days, ROW(to_timestamp(g))::pair AS nested FROM generate_series(1, 300) g");
    (server, s)
}

/// A session with the cache and one without.
fn pair(server: &Server) -> [Wire; 2] {
    let [cached, mut plain] = [server.wire(), server.wire()];
    plain.run("SET query_cache.mode = off");
    [cached, plain]
}

#[track_caller]
fn assert_same_replies([cached, plain]: &mut [Wire; 2], query: &str, formats: &[i16]) {
    let expected = plain.extended(query, &[], formats);
    for run in 0..RUNS {
        assert!(
            cached.extended(query, &[], formats) == expected,
            "run {run} differs"
        );
    }
    assert_eq!(cached.status(), "hit");
}

#[test]
fn every_mix_of_formats_is_exact() {
    let (server, _) = start();
    let mixed = |first: i16| {
        (0..11)
            .map(|column| (column + first) % 2)
            .collect::<Vec<_>>()
    };
    let mut wires = pair(&server);
    for formats in [vec![], vec![BINARY], mixed(0), mixed(1), vec![TEXT]] {
        assert_same_replies(&mut wires, QUERY, &formats);
        assert_eq!(wires[0].query(QUERY), wires[1].query(QUERY));
    }
}

#[test]
fn every_encoding_and_output_setting_is_exact() {
    let (server, _) = start();
    let settings = [
        "client_encoding = LATIN1",
        "client_encoding = SQL_ASCII",
        "client_encoding = GB18030",
        "timezone = 'Asia/Kolkata'",
        "datestyle = 'SQL, DMY'",
        "intervalstyle = sql_standard",
        "extra_float_digits = -3",
        "bytea_output = escape",
        "lc_monetary = 'POSIX'",
    ];
    each(&settings, |setting| {
        let mut wires = pair(&server);
        for formats in [[TEXT], [BINARY]] {
            for change in [
                "RESET client_encoding; RESET timezone; RESET datestyle; RESET intervalstyle; RESET extra_float_digits; RESET bytea_output; RESET lc_monetary",
                &format!("SET {setting}"),
            ] {
                wires.iter_mut().for_each(|wire| drop(wire.run(change)));
                assert_same_replies(&mut wires, QUERY, &formats);
            }
        }
    });
}

#[test]
fn a_character_that_the_client_cannot_take_fails_as_usual() {
    let (server, _) = start();
    let mut wires = pair(&server);
    assert_same_replies(&mut wires, QUERY, &[]);
    let [ours, theirs] = wires.map(|mut wire| {
        wire.run("SET client_encoding = KOI8R");
        wire.query(QUERY)
    });
    assert!(theirs.error().is_some());
    assert_eq!(ours, theirs);
}

#[test]
fn output_that_depends_on_the_catalogs_follows_them() {
    let (server, mut s) = start();
    s.run("CREATE SCHEMA s; CREATE TABLE s.named (); CREATE TABLE names AS SELECT ARRAY['s.named'::regclass] AS r, word FROM wide");
    let mut wires = pair(&server);
    let changes = [
        "SELECT",
        "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
        "ALTER TYPE pair ADD ATTRIBUTE n int",
        "ALTER TABLE s.named RENAME TO renamed",
        "UPDATE wide SET g = -g",
    ];
    each(&changes, |change| {
        s.run(change);
        assert_same_replies(&mut wires, QUERY, &[]);
        for path in ["public, s", "public"] {
            wires
                .iter_mut()
                .for_each(|wire| drop(wire.run(&format!("SET search_path = {path}"))));
            for _ in 0..RUNS {
                assert!(wires[0].query("TABLE names") == wires[1].query("TABLE names"));
            }
        }
    });
}

#[test]
fn an_encoded_entry_serves_partial_fetches_and_execute() {
    let (server, _) = start();
    let mut wires = pair(&server);
    assert_same_replies(&mut wires, QUERY, &[]);
    let [ours, theirs] = wires.each_mut().map(|wire| {
        wire.run(&format!("PREPARE q AS {QUERY}"));
        let parts = wire
            .parse("", QUERY, &[])
            .bind("", "", &[], &[])
            .execute("", 100)
            .execute("", 0)
            .sync();
        let executed: Vec<_> = (0..RUNS)
            .map(|_| {
                (
                    wire.query("EXECUTE q"),
                    wire.extended("EXECUTE q", &[], &[BINARY]),
                )
            })
            .collect();
        (parts, executed)
    });
    assert!(ours == theirs);
}

#[test]
fn a_query_run_by_a_function_stays_out_of_the_outer_result() {
    let (server, mut s) = start();
    s.run(
        "CREATE FUNCTION nested(n int) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN (SELECT sum(g) FROM generate_series(1, n) g); END'",
    );
    assert_same_replies(&mut pair(&server), "SELECT nested(g), word FROM wide", &[]);
}
