//! What a function's saved plans keep from earlier in a session reaches no other session, and the
//! session goes on getting what PostgreSQL would give it.

use pg_test::{Server, Session};

use crate::bodies::function;
use crate::support::{TABLES, each};

const CALL: &str = "SELECT f(v) FROM t";
const ROLES: &str = "CREATE ROLE ann; CREATE ROLE bob; CREATE TABLE log (line text);
    GRANT ALL ON t, log, other TO ann, bob;
    CREATE FUNCTION warm_up() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';";

fn answer(s: &mut Session) -> String {
    match s.try_rows(CALL) {
        Ok(rows) => rows.to_string(),
        Err(error) => format!("{:?}", error.code()),
    }
}

/// An old session first runs `f` under `before`, by way of `first`, and then moves to `after`,
/// where a new session joins it. Returns their answers, and what the cache last did for the new one.
fn play(server: &Server, setup: &str, [before, first, after]: [&str; 3]) -> [String; 4] {
    server.session().run(TABLES).run(ROLES).run(setup);
    let (mut old, mut fresh) = (server.session(), server.session());
    // A session's first call of any function drops the plans that it had.
    old.run("SELECT warm_up()")
        .run(before)
        .run(first)
        .run(after);
    let early = [answer(&mut old), answer(&mut old)].concat();
    let joined = [answer(fresh.run(after)), answer(&mut fresh)].concat();
    [early, joined, answer(&mut old), answer(&mut fresh)]
}

#[test]
fn what_a_saved_plan_kept_stays_in_its_session() {
    let plpgsql = |body: &str| function("f(x int) RETURNS text", "plpgsql", body);
    let who = function("who() RETURNS text", "sql", "SELECT user::text");
    let rate = function(
        "rate() RETURNS int",
        "plpgsql",
        "BEGIN RETURN (TABLE other); END",
    );
    let private = "CREATE FUNCTION g(int) RETURNS int IMMUTABLE RETURN $1;
                   REVOKE ALL ON FUNCTION g FROM PUBLIC; GRANT EXECUTE ON FUNCTION g TO ann;";
    let closed = "CREATE SCHEMA s; GRANT USAGE ON SCHEMA s TO ann;
                  CREATE FUNCTION s.g(int) RETURNS int IMMUTABLE RETURN $1;";
    let twins = "CREATE SCHEMA a; CREATE SCHEMA b; CREATE DOMAIN a.d AS numeric(5, 1); CREATE DOMAIN b.d AS int;";
    let roles = ("SET ROLE ann", "SET ROLE bob");
    let cases = [
        (who + &plpgsql("BEGIN RETURN who() || x; END"), roles),
        (
            private.to_owned() + &plpgsql("BEGIN RETURN g(x); END"),
            roles,
        ),
        (
            private.to_owned() + &plpgsql("BEGIN RETURN x + g(1); END"),
            roles,
        ),
        (
            closed.to_owned() + &plpgsql("BEGIN RETURN s.g(x); END"),
            roles,
        ),
        (
            rate + &plpgsql("BEGIN RETURN x * rate(); END"),
            ("", "UPDATE other SET n = 2"),
        ),
        (
            plpgsql("BEGIN RETURN date '01/02/2024' - date '2024-01-01' + x; END"),
            ("SET DateStyle = dmy", "SET DateStyle = mdy"),
        ),
        (
            plpgsql("BEGIN RETURN extract(epoch FROM timestamptz '2024-01-01') + x; END"),
            ("SET TimeZone = 'Asia/Tokyo'", "SET TimeZone = 'UTC'"),
        ),
        (
            plpgsql("BEGIN RETURN decode('41', 'hex')::text || x; END"),
            ("SET bytea_output = escape", "SET bytea_output = hex"),
        ),
        (
            plpgsql(r"BEGIN RETURN 'a\tb' || x; END"),
            (
                "SET standard_conforming_strings = off",
                "SET standard_conforming_strings = on",
            ),
        ),
        (
            plpgsql("BEGIN RETURN (x = NULL) IS NULL; END"),
            (
                "SET transform_null_equals = on",
                "SET transform_null_equals = off",
            ),
        ),
        (
            twins.to_owned()
                + "SET search_path = public, a;"
                + &plpgsql("DECLARE n d := x; BEGIN RETURN n; END"),
            ("SET search_path = a, public", "SET search_path = b, public"),
        ),
    ];
    let firsts = [CALL, "INSERT INTO log SELECT f(v) FROM t"];
    let all: Vec<_> = cases
        .iter()
        .flat_map(|case| firsts.map(|first| (case, first)))
        .collect();
    let (cached, plain) = (Server::start(), Server::plain());
    each(&all, |((setup, (before, after)), first)| {
        let [ours, theirs] = [&cached, &plain].map(|server| {
            server.session().run(
                "DROP SCHEMA IF EXISTS public, a, b, s CASCADE; DROP ROLE IF EXISTS ann, bob;
                 CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC",
            );
            play(server, setup, [before, first, after])
        });
        assert_ne!(
            theirs[2], theirs[3],
            "the old session should keep something"
        );
        assert_eq!(ours, theirs);
    });
}

#[test]
fn a_pooled_session_keeps_hitting_when_its_plans_keep_nothing() {
    let server = Server::start();
    let mut pool = server.session();
    pool.run(TABLES).run(ROLES);
    pool.run(&function("g(int) RETURNS int", "sql", "SELECT $1 * 2"));
    let body = "BEGIN RETURN to_char(to_timestamp(g(x)), 'HH24:MI:SS'); END";
    pool.run(&function("f(x int) RETURNS text", "plpgsql", body));
    pool.run("SELECT warm_up()")
        .run("INSERT INTO log SELECT f(v) FROM t");
    for context in [
        "SET ROLE ann",
        "SET ROLE bob",
        "SET ROLE ann; SET TimeZone = 'Asia/Tokyo'",
    ] {
        let stored = pool.run(context).assert_cached(CALL);
        assert_eq!(server.session().run(context).assert_hit(CALL), stored);
    }
}

#[test]
fn a_check_that_was_compiled_under_another_path_is_compiled_again() {
    let server = Server::start();
    let mut old = server.session();
    old.run(TABLES).run(ROLES).run(
        "CREATE SCHEMA a; CREATE FUNCTION a.most() RETURNS int IMMUTABLE RETURN 100;
         CREATE FUNCTION most() RETURNS int IMMUTABLE RETURN 5;
         CREATE FUNCTION ok(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 < most()';
         CREATE DOMAIN small AS int CHECK (ok(VALUE))",
    );
    let query = "SELECT v::small FROM t";
    old.run("SET search_path = a, public").assert_cached(query);
    let _ = old.run("RESET search_path").try_rows(query);
    server.session().assert_error(query, "23514");
}

#[test]
fn a_session_that_has_run_more_statements_than_it_can_remember_still_hits() {
    let server = Server::start();
    let mut s = server.session();
    let body = "DECLARE n int; BEGIN FOR i IN 1..x * 200 LOOP EXECUTE 'SELECT ' || i INTO n; END LOOP; RETURN n; END";
    s.run(TABLES)
        .run(&function("f(x int) RETURNS int", "plpgsql", body));
    s.run(&function(
        "g(x int) RETURNS int",
        "plpgsql",
        "BEGIN RETURN x + 1; END",
    ));
    assert_eq!(s.checked(CALL).0, "2000\n4000\n6000");
    s.checked("SELECT g(v) FROM t");
    assert_eq!(s.warm("SELECT g(v) FROM t"), "11\n21\n31");
}
