//! Finding a query's region costs little, can be cancelled, and neither hides an error nor raises one.

use pg_test::Server;

use crate::region_reads::{assert_region, order, orders, total};
use crate::support::each;

#[test]
fn a_join_of_many_partitions_under_a_long_list_takes_no_more_memory_when_tracked() {
    let server = Server::start();
    let mut session = server.session();
    for table in ["a", "b"] {
        session.run(&format!(
            "CREATE TABLE {table} (id int, day int) PARTITION BY LIST (day)"
        ));
        for day in 0..90 {
            session.run(&format!(
                "CREATE TABLE {table}{day} PARTITION OF {table} FOR VALUES IN ({day})"
            ));
        }
    }
    let ids: Vec<_> = (1..=10_000).map(|id| id.to_string()).collect();
    let ids = format!("{{{}}}", ids.join(","));
    let join = "SELECT count(*) FROM a JOIN b USING (id) WHERE a.id = ANY ($1)";
    let connect = || {
        let mut wire = server.wire();
        wire.run("SET plan_cache_mode = force_generic_plan; SET jit = off");
        assert_eq!(wire.extended(join, &[&ids], &[]).ok().text(), "0");
        assert_eq!(wire.status(), "miss");
        wire
    };
    let untracked = connect().peak_memory();
    session.run("SELECT query_cache.track('a', 'id'), query_cache.track('b', 'id')");
    let mut wire = connect();
    let tracked = wire.peak_memory();
    assert!(
        tracked < untracked + (16 << 20),
        "{tracked} against {untracked}"
    );
    for (id, status) in [(20_000, "hit"), (5_000, "miss")] {
        session.run(&format!("INSERT INTO b VALUES ({id}, 1)"));
        assert_eq!(wire.extended(join, &[&ids], &[]).ok().text(), "0");
        assert_eq!(wire.status(), status);
    }
}

#[test]
fn a_cancel_stops_the_search_for_a_region() {
    let server = Server::start();
    let mut session = orders(&server);
    // Placing each of these among the dates takes 64 comparisons, so all would take hours.
    let list = |n| format!("day = ANY (array_fill($1 + {n} * interval '1 hour', ARRAY[$2]))");
    let lists: Vec<_> = (0..60).map(list).collect();
    session.run("TRUNCATE orders; SET plan_cache_mode = force_generic_plan; SET jit = off");
    session.run(&format!(
        "PREPARE q(timestamptz, int) AS {}",
        total(&lists.join(" AND "))
    ));
    assert_eq!(
        session.assert_cached("EXECUTE q('2024-04-01', 1)"),
        "0|NULL"
    );
    let pid = session.pid();
    let pending = session.spawn("EXECUTE q('2024-04-01', 200000)");
    let mut other = server.session();
    other.wait_for(&format!(
        "SELECT count(*) = 1 FROM pg_stat_activity WHERE pid = {pid} AND state = 'active' AND clock_timestamp() > query_start + '2s'"
    ));
    other.run(&format!("SELECT pg_cancel_backend({pid})"));
    other.wait_for(&format!(
        "SELECT state = 'idle' FROM pg_stat_activity WHERE pid = {pid}"
    ));
    let (mut session, result) = pending.try_finish();
    assert_eq!(result.unwrap_err().code().unwrap().code(), "57014");
    session.assert_hit("EXECUTE q('2024-04-01', 1)");
}

#[test]
fn a_hit_hides_no_error_that_a_row_outside_its_region_would_raise() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(
        "SET app.tenant = 2; SET enable_nestloop = off;
         CREATE FUNCTION tight(int) RETURNS bool IMMUTABLE LEAKPROOF COST 1 LANGUAGE plpgsql AS 'BEGIN RETURN 1 / $1 > 0; END'",
    );
    let own = "current_setting('app.tenant')::int";
    let queries = [
        total("tight(total) AND tenant IN (1, 2, 3)"),
        total(&format!("1 / total > 0 AND tenant = {own}")),
        total("(1 / total > 0 AND tenant = 2) OR tenant = 3"),
        "SELECT count(*) FROM tenants t JOIN orders o ON o.tenant = t.id WHERE t.id < 3 AND 1 / total > 0".into(),
        "SELECT count(*) FROM tenants t JOIN orders o ON o.tenant = t.id AND 1 / total = t.id WHERE t.id < 3".into(),
    ];
    each(&queries, |query| {
        session
            .run("DELETE FROM orders WHERE total = 0")
            .warm(query);
        session.run("INSERT INTO orders (tenant, total) VALUES (4, 0)");
        session.assert_error(&format!("/* query_cache: off */ {query}"), "22012");
        session.assert_error(query, "22012");
    });
}

#[test]
fn a_hit_hides_no_overflow_of_the_stack_that_a_row_would_cause() {
    let server = Server::start();
    let (mut session, mut writer) = (server.session(), server.session());
    session.run("CREATE TABLE a (k int, v jsonb, s text); SELECT query_cache.track('a', 'k')");
    let deep = "(repeat('[', 3000) || repeat(']', 3000))::jsonb";
    writer.run(&format!(
        "CREATE TABLE deep AS SELECT 1, {deep} v, repeat('a', 8000)"
    ));
    let constant = format!("v @> '{}{}'", "[".repeat(3000), "]".repeat(3000));
    each(
        &["v @> v", &constant, "s LIKE repeat('%a', 4000)"],
        |condition| {
            // The constant is parsed before the stack shrinks.
            session.run("DEALLOCATE ALL; RESET max_stack_depth").run(&format!(
                "PREPARE q AS SELECT count(*) FROM a WHERE {condition} AND (k = 7 OR k = 8 OR k = 9)"
            ));
            session.run("SET max_stack_depth = '100kB'");
            writer.run("DELETE FROM a");
            session.warm("EXECUTE q");
            writer.run("INSERT INTO a TABLE deep");
            session.assert_error("EXECUTE q", "54001");
            session.assert_error("/* query_cache: off */ EXECUTE q", "54001");
        },
    );
}

#[test]
fn a_hit_hides_no_error_of_a_hash_function() {
    let server = Server::start();
    let mut session = server.session();
    session.run(
        "CREATE OPERATOR === (LEFTARG = int, RIGHTARG = int, FUNCTION = int4eq, COMMUTATOR = ===, HASHES);
         CREATE FUNCTION part(int) RETURNS int IMMUTABLE STRICT COST 1 LANGUAGE plpgsql AS 'BEGIN RETURN 100 / $1; END';
         CREATE OPERATOR CLASS parts FOR TYPE int USING hash AS OPERATOR 1 ===, FUNCTION 1 part(int);
         CREATE TABLE a (k int, v int); CREATE TABLE b AS SELECT 7 AS x, 1 AS y;
         SELECT query_cache.track('a', 'k'); SET enable_nestloop = off; SET enable_mergejoin = off",
    );
    let keys = Vec::from_iter((7..15).map(|k| format!("k = {k}"))).join(" OR ");
    let queries = [
        "SELECT count(*) FROM a JOIN b ON k = x AND v === y WHERE x IN (7, 8)".into(),
        format!("SELECT count(*) FROM a WHERE v === ANY ('{{1,2,3,4,5,6,7,8,9,10}}') AND ({keys})"),
    ];
    each(&queries, |query| {
        session.run("DELETE FROM a").warm(query);
        session.run("INSERT INTO a VALUES (1, 0)");
        session.assert_error(&format!("/* query_cache: off */ {query}"), "22012");
        session.assert_error(query, "22012");
    });
}

#[test]
fn conditions_that_cannot_fail_or_come_later_keep_the_region() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("ALTER TABLE orders ADD note text DEFAULT 'a', ADD price numeric DEFAULT 1, ADD tags jsonb DEFAULT '{}'");
    session.run("SET app.tenant = 2");
    for condition in [
        "price > 0",
        "price <> 5",
        "note LIKE 'a%'",
        "note ~ '^a'",
        "lower(note) IN ('a', 'b')",
        "tags ->> 'k' IS NULL",
        "tags @> '{}'",
        "day < current_date + 1",
        "1 / total + 1 / total + 1 / total > 0",
    ] {
        let query = total(&format!(
            "{condition} AND tenant = current_setting('app.tenant')::int"
        ));
        assert_region(&mut session, &query, &[order(1, 1)], &[order(2, 1)]);
    }
}

#[test]
fn working_out_a_bound_sends_no_notice_and_runs_no_check_of_a_users() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run(
        "TRUNCATE orders; SET plan_cache_mode = force_generic_plan;
         CREATE FUNCTION slow(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN WHILE true LOOP END LOOP; END';
         CREATE DOMAIN checked AS int CHECK (slow(VALUE));
         SET statement_timeout = '30s'",
    );
    // The planner estimates with a parameter's value only in a custom plan, and no row reaches these.
    for bound in [
        "numnode(plainto_tsquery('english', $1))",
        "cardinality(('{' || length($1) || '}')::checked[])",
    ] {
        session.run(&format!(
            "DEALLOCATE ALL; PREPARE q(text) AS {}",
            total(&format!("tenant = {bound}"))
        ));
        assert_eq!(session.rows("EXECUTE q('the')"), "0|NULL");
        assert!(session.notices().is_empty());
    }
}

#[test]
fn a_hit_hides_no_error_that_such_a_row_would_set_off_elsewhere() {
    let server = Server::start();
    let mut session = server.session();
    session.run(
        r#"CREATE TABLE o (tenant int, v int, a text COLLATE "C", b text COLLATE "POSIX", j json[]);
           CREATE TABLE t (id int PRIMARY KEY, x int); INSERT INTO t VALUES (7, 1), (8, 1), (9, 0);
           CREATE TABLE k (tenant int PRIMARY KEY); INSERT INTO k VALUES (7);
           SELECT query_cache.track('o', 'tenant'), query_cache.track('k', 'tenant')"#,
    );
    let listed = "tenant IN (1, 2, 3, 4, 5, 6, 7, 8)";
    let joined = "t ON id = tenant WHERE 1 / x > 0 AND id < 10";
    let merge = "SET enable_hashjoin = off; SET enable_nestloop = off; SET enable_sort = off";
    let cases = [
        (
            "",
            format!("o WHERE v > (SELECT x FROM t) AND {listed}"),
            "21000",
        ),
        (
            "",
            format!("o WHERE v > (SELECT 1 / (SELECT min(x) FROM t)) AND {listed}"),
            "22012",
        ),
        ("", format!("o WHERE a < b AND {listed}"), "42P22"),
        (
            "",
            format!("o WHERE lower(a || b) IS NULL AND {listed}"),
            "42P22",
        ),
        ("", format!("o WHERE (a, 1) < (b, 1) AND {listed}"), "42P22"),
        ("", format!("o WHERE (j, 1) < (j, 1) AND {listed}"), "42883"),
        ("", format!("o JOIN {joined} AND id IN (7, 9)"), "22012"),
        (merge, format!("k JOIN {joined}"), "22012"),
    ];
    each(&cases, |(settings, from, code)| {
        let query = format!("SELECT tenant FROM {from}");
        let mut session = server.session();
        session
            .run(&format!(
                "DELETE FROM o; DELETE FROM k WHERE tenant > 7; {settings}"
            ))
            .warm(&query);
        session.run(
            "INSERT INTO o VALUES (900, 1, 'a', 'b', ARRAY['1'::json]); INSERT INTO k VALUES (900)",
        );
        session.assert_error(&format!("/* query_cache: off */ {query}"), code);
        session.assert_error(&query, code);
    });
}

#[test]
fn a_hit_hides_no_search_that_its_collation_cannot_do() {
    let server = Server::start();
    let mut s = server.session();
    let caseless = "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level1', deterministic = false)";
    if s.try_rows(caseless).is_err() {
        return pg_test::skip("this server has no ICU");
    }
    s.run("CREATE TABLE o (k int, v text COLLATE caseless); SELECT query_cache.track('o', 'k')");
    let query = "SELECT k FROM o WHERE starts_with(v, 'a') AND k IN (1, 2, 3, 4)";
    s.warm(query);
    s.run("INSERT INTO o VALUES (9, 'x')")
        .assert_error(query, "0A000");
}

#[test]
fn a_subquery_that_cannot_fail_keeps_the_region() {
    let server = Server::start();
    let mut session = orders(&server);
    for condition in [
        "total >= (SELECT 1)",
        "(total > 0 OR EXISTS (TABLE tenants))",
    ] {
        let query = total(&format!(
            "{condition} AND tenant IN (2, 6, 7, 8, 9, 10, 11, 12)"
        ));
        assert_region(&mut session, &query, &[order(1, 1)], &[order(2, 1)]);
    }
}

#[test]
fn a_column_whose_hash_ignores_its_collation_cannot_be_tracked() {
    let server = Server::start();
    let mut s = server.session();
    let caseless = "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    if s.try_rows(caseless).is_err() {
        return pg_test::skip("this server has no ICU");
    }
    s.run("CREATE TABLE people (k name); SELECT query_cache.track('people', 'k')");
    s.run("ALTER TABLE people ALTER k TYPE name COLLATE caseless");
    let count = "SELECT count(*) FROM people WHERE k = 'Ann' COLLATE caseless";
    assert_eq!(s.assert_cached(count), "0");
    s.run("INSERT INTO people VALUES ('ann')");
    assert_eq!(s.assert_miss(count), "1");
    let refused = s.assert_error("SELECT query_cache.track('people', 'k')", "0A000");
    assert!(refused.message().contains("nondeterministic"));
}

#[test]
fn a_hit_hides_no_error_of_an_index_a_sort_or_a_longer_merge() {
    const RANGES: &str = "CREATE TYPE c AS (x int, j json); CREATE TYPE r AS RANGE (SUBTYPE = c);
        CREATE TABLE o (k int, p r); INSERT INTO o VALUES (7, r((2, '1')::c, NULL));
        SET enable_nestloop = off; SET enable_mergejoin = off";
    let cases = [
        (
            "CREATE TABLE o (k int, v int); INSERT INTO o VALUES (7, 2);
             CREATE INDEX ON o USING brin ((10 / v)) WHERE v <> 0",
            "SELECT count(*) FROM keys JOIN o ON k = id WHERE id IN (7, 8) AND v <> 0 AND 10 / v = 5",
            ("INSERT INTO o VALUES (1, 0)", "22012"),
        ),
        (
            "CREATE TABLE o AS SELECT unnest('{7, 9}'::int[]) AS k UNION ALL SELECT generate_series(20, 3000);
             CREATE INDEX ON o USING hash (k);
             CREATE TABLE y (k int PRIMARY KEY, v int); INSERT INTO y VALUES (7, 1), (9, 1), (11, 0);
             SET enable_hashjoin = off; SET enable_sort = off; SET enable_material = off",
            "SELECT count(*) FROM keys JOIN (SELECT o.k FROM y JOIN o USING (k) WHERE 10 / v > 0 ORDER BY 1 OFFSET 0) u
             ON k = id WHERE id IN (7, 8)",
            ("DELETE FROM o WHERE k = 9", "22012"),
        ),
        (
            "CREATE TABLE o (k int, p point); INSERT INTO o VALUES (7, '(1,1)'); CREATE INDEX ON o USING gist (p)",
            "SELECT k FROM o WHERE k = 7 ORDER BY p <-> point(0, 0) LIMIT 1",
            ("INSERT INTO o VALUES (1, '(1.7e308,1.7e308)')", "22003"),
        ),
        (
            "CREATE TYPE c AS (x int, y int); CREATE TABLE o (k int, j c); CREATE INDEX ON o (j, k);
             INSERT INTO o VALUES (7, ROW(2, 2)); SET enable_bitmapscan = off",
            "SELECT count(*) FROM o WHERE j >= ROW(1, 5000000000) AND k = 7",
            ("INSERT INTO o VALUES (1, ROW(1, 1))", "42804"),
        ),
        (
            RANGES,
            "SELECT count(*) FROM o WHERE p > r((1, '1')::c, NULL) AND k IN (7, 8, 9, 10)",
            ("INSERT INTO o VALUES (1, r((1, '1')::c, NULL))", "42883"),
        ),
        (
            RANGES,
            "SELECT count(p) FROM keys JOIN (SELECT k, p FROM o ORDER BY p) s ON k = id WHERE id IN (7, 8)",
            ("INSERT INTO o VALUES (1, r((2, '1')::c, NULL))", "42883"),
        ),
        (
            "CREATE EXTENSION pg_trgm; CREATE TABLE o (k int, t text); INSERT INTO o VALUES (7, 'zzz');
             CREATE INDEX ON o USING gist (t gist_trgm_ops); SET enable_bitmapscan = off",
            r"SELECT count(*) FROM o WHERE k = 7 AND t LIKE 'abc\'",
            ("INSERT INTO o VALUES (1, 'abc d')", "22025"),
        ),
    ];
    each(&cases, |&(setup, query, (write, sqlstate))| {
        let server = Server::start();
        let mut s = server.session();
        let has_trigrams = "SELECT count(*) FROM pg_available_extensions WHERE name = 'pg_trgm'";
        if setup.contains("pg_trgm") && s.number(has_trigrams) == 0 {
            return pg_test::skip("this server has no pg_trgm");
        }
        s.run("CREATE TABLE keys (id int PRIMARY KEY); INSERT INTO keys VALUES (7), (8)");
        s.run(setup)
            .run("ANALYZE; SET enable_seqscan = off; SET jit = off");
        s.run("SELECT query_cache.track('o', 'k')").warm(query);
        s.run(write).assert_error(query, sqlstate);
    });
}

#[test]
fn a_bound_is_not_computed_from_a_setting_that_the_cache_has_changed() {
    let server = Server::start();
    let mut session = server.session();
    session.run("CREATE TABLE a (k text); SELECT query_cache.track('a', 'k')");
    for name in ["client_min_messages", "log_min_messages", "exit_on_error"] {
        let query = format!("SELECT count(*) FROM a WHERE k = current_setting('{name}')");
        assert_eq!(session.assert_bypass(&query, name), "0");
        session.run(&format!("INSERT INTO a VALUES (current_setting('{name}'))"));
        assert_eq!(session.value(&query), "1");
    }
}
