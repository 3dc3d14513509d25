//! Table policies.

use pg_test::{Session, output, tool};

use crate::support::{OTHER, SUM, each, start, start_with};

const PARTITIONED: &str = "CREATE TABLE p (k int) PARTITION BY LIST (k);
    CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2);
    INSERT INTO p VALUES (1), (2)";
const LABELS: &str = "SELECT count(*) FROM pg_seclabel";

fn set<'a>(s: &'a mut Session, relation: &str, policy: &str) -> &'a mut Session {
    s.run(&format!(
        "SELECT query_cache.set_table_policy('{relation}', '{policy}')"
    ))
}

#[test]
fn never_wins_in_every_session_and_over_hints_and_saved_plans() {
    let (server, mut s) = start();
    let mut other = server.session();
    other.run(&format!("PREPARE q AS {SUM}; CREATE VIEW v AS TABLE t"));
    other.assert_cached("EXECUTE q");
    other.assert_cached(OTHER);
    set(&mut s, "t", "never");
    for sql in [
        SUM,
        "EXECUTE q",
        "TABLE v",
        "/* query_cache: on, stale=1h */ TABLE t",
        "SELECT (SELECT max(v) FROM t) FROM other",
    ] {
        other.assert_bypass(sql, "policy of \"t\" is never");
    }
    other.assert_hit(OTHER);
    set(&mut s, "t", "auto");
    other.assert_cached("EXECUTE q");
    assert_eq!(s.rows(LABELS), "0");
}

#[test]
fn always_is_a_hint_when_every_table_read_has_it() {
    let (server, mut s) = start_with(&[("query_cache.mode", "demand")]);
    let (mut reader, both) = (server.session(), "SELECT count(*) FROM t, other");
    reader
        .run(&format!("PREPARE q AS {SUM}"))
        .assert_bypass("EXECUTE q", "demand");
    set(&mut s, "t", "always");
    reader.assert_cached("EXECUTE q");
    reader.assert_hit(SUM);
    reader.assert_bypass(both, "demand");
    reader.assert_bypass("SELECT 1", "demand");
    reader.assert_bypass(&format!("{SUM} /* query_cache: off */"), "hint");
    reader.assert_bypass("/* query_cache: off */ EXECUTE q", "hint");
    reader.assert_bypass("SELECT random() < 2 FROM t", "volatile");
    set(&mut s, "other", "always");
    reader.assert_cached(both);
    set(&mut s, "t", "auto");
    reader.assert_bypass("EXECUTE q", "demand");
    reader
        .run("SET query_cache.mode = off")
        .assert_bypass(OTHER, "off");
}

#[test]
fn always_stores_a_cheap_query_at_its_first_run() {
    let (_server, mut s) = start_with(&[("query_cache.admission", "adaptive")]);
    set(&mut s, "t", "always");
    for id in 1..=20 {
        s.assert_cached(&format!("SELECT v FROM t WHERE id = {id}"));
    }
}

#[test]
fn a_views_policy_holds_for_queries_through_it() {
    let (_server, mut s) = start_with(&[("query_cache.mode", "demand")]);
    s.run("CREATE VIEW low AS TABLE t; CREATE VIEW high AS SELECT sum(v) FROM low");
    set(&mut s, "high", "always").assert_cached("TABLE high");
    s.assert_bypass("TABLE low", "demand");
    s.assert_bypass("SELECT * FROM high, other", "demand");
    set(&mut s, "low", "never").assert_bypass("TABLE high", "\"low\" is never");
    s.assert_cached(&format!("/* query_cache: on */ {SUM}"));
    set(&mut s, "low", "auto");
    set(&mut s, "t", "always").assert_cached("TABLE low");
}

#[test]
fn partitions_follow_their_table_as_they_come_and_go() {
    let (server, mut s) = start();
    let mut reader = server.session();
    s.run(PARTITIONED).run("CREATE TABLE p4 (k int)");
    reader
        .run("PREPARE q AS TABLE p1")
        .assert_cached("EXECUTE q");
    reader.assert_cached("TABLE p4");
    set(&mut s, "p1", "always");
    set(&mut s, "p", "never");
    reader.assert_bypass("EXECUTE q", "never");
    s.run("CREATE TABLE p3 PARTITION OF p FOR VALUES IN (3) PARTITION BY LIST (k)");
    reader.assert_bypass("TABLE p3", "never");
    s.run("CREATE TABLE p33 PARTITION OF p3 DEFAULT; ALTER TABLE p ATTACH PARTITION p4 FOR VALUES IN (4)");
    for sql in ["TABLE p", "TABLE p33", "TABLE p4"] {
        reader.assert_bypass(sql, "never");
    }
    s.run("ALTER TABLE p DETACH PARTITION p1");
    reader.assert_cached("EXECUTE q");
}

#[test]
fn never_on_a_partition_stops_only_the_queries_that_read_it() {
    let (_server, mut s) = start();
    s.run(PARTITIONED).assert_cached("TABLE p");
    set(&mut s, "p2", "never").assert_bypass("TABLE p", "\"p2\" is never");
    s.assert_cached("SELECT * FROM p WHERE k = 1");
}

#[test]
fn a_policy_is_transactional() {
    let (server, mut s) = start();
    let mut other = server.session();
    other.assert_cached(SUM);
    set(s.run("BEGIN"), "t", "never").assert_bypass(SUM, "never");
    other.assert_hit(SUM);
    s.run("ROLLBACK").assert_hit(SUM);
    set(s.run("BEGIN"), "t", "never");
    set(s.run("SAVEPOINT a"), "t", "auto").run("ROLLBACK TO a; COMMIT");
    s.assert_bypass(SUM, "never");
    other.assert_bypass(SUM, "never");
    s.run("BEGIN READ ONLY")
        .assert_error("SELECT query_cache.set_table_policy('t', 'auto')", "25006");
}

#[test]
fn a_policy_follows_its_table_and_goes_with_it() {
    let (mut server, mut s) = start();
    set(&mut s, "t", "never").run("ALTER TABLE t RENAME TO u; TRUNCATE u");
    server.restart();
    let mut s = server.session();
    s.assert_bypass("TABLE u", "never");
    assert_eq!(s.run("DROP TABLE u; CREATE TABLE u ()").rows(LABELS), "0");
    s.assert_cached("SELECT count(*) FROM u");
}

#[test]
fn policies_go_with_the_extension_however_it_is_dropped() {
    let (_server, mut s) = start();
    s.run("CREATE SCHEMA bystander; CREATE ROLE boss SUPERUSER");
    set(&mut s, "t", "never").run("DROP SCHEMA bystander; DROP OWNED BY boss");
    s.run("BEGIN; DROP EXTENSION pg_query_cache; ROLLBACK")
        .assert_bypass(SUM, "never");
    for drop in [
        "DROP EXTENSION pg_query_cache",
        "DROP SCHEMA query_cache CASCADE",
        "DROP OWNED BY boss",
    ] {
        assert_eq!(
            set(&mut s, "t", "never").run(drop).rows(LABELS),
            "0",
            "{drop}"
        );
        s.run("SET ROLE boss; CREATE EXTENSION pg_query_cache; RESET ROLE")
            .assert_cached(SUM);
    }
}

#[test]
fn a_standby_follows_the_policies_and_invalidates_for_itself() {
    let (primary, mut s) = start();
    let standby = primary.standby();
    let (mut reader, tagged) = (standby.session(), format!("{OTHER} -- query_cache: tag=x"));
    reader
        .run(&format!("PREPARE q AS {SUM}"))
        .assert_cached("EXECUTE q");
    set(&mut s, "t", "never").assert_cached(&tagged);
    primary.wait_for_replay(&standby);
    reader.assert_bypass("EXECUTE q", "never");
    reader.assert_error("SELECT query_cache.set_table_policy('t', 'auto')", "25006");
    reader.assert_cached(&tagged);
    assert_eq!(
        reader.rows(&format!(
            "SELECT status FROM query_cache.explain('{OTHER}')"
        )),
        "hit"
    );
    assert_eq!(
        reader.rows("SELECT hits FROM query_cache.tables() WHERE policy = 'auto'"),
        "1"
    );
    reader
        .run("SELECT query_cache.invalidate_tag('x')")
        .assert_cached(&tagged);
    s.assert_hit(&tagged);
}

#[test]
fn a_dump_of_some_tables_restores_their_policies() {
    let (server, mut s) = start();
    s.run(r#"CREATE VIEW "Odd view" AS TABLE other; CREATE MATERIALIZED VIEW m AS TABLE other"#);
    for (relation, policy) in [("t", "never"), ("\"Odd view\"", "always"), ("m", "never")] {
        set(&mut s, relation, policy);
    }
    s.run("CREATE DATABASE copy");
    let dump = server.dir().join("dump.sql");
    output(
        server
            .client(tool("pg_dump"))
            .args(["--exclude-table=t", "--file"])
            .arg(&dump),
    );
    output(
        server
            .client(tool("psql"))
            .args(["-X", "--set=ON_ERROR_STOP=1", "--dbname=copy", "--file"])
            .arg(&dump),
    );
    assert_eq!(
        server
            .connect("copy", "postgres")
            .rows("SELECT relation, policy FROM query_cache.tables() ORDER BY policy"),
        "\"Odd view\"|always\nm|never"
    );
}

#[test]
fn labels_are_checked_and_those_of_other_providers_are_untouched() {
    let (_server, mut s) = start();
    let error = s.error("SECURITY LABEL ON TABLE t IS 'never'");
    assert!(
        error.message().contains("no security label providers"),
        "{error}"
    );
    s.assert_error(
        "SECURITY LABEL FOR query_cache ON TABLE t IS 'seldom'",
        "22023",
    );
    s.assert_error(
        "SECURITY LABEL FOR query_cache ON COLUMN t.v IS 'never'",
        "42809",
    );
    s.assert_error(
        "SECURITY LABEL FOR query_cache ON ROLE postgres IS 'never'",
        "42809",
    );
    s.run("INSERT INTO pg_seclabel VALUES ('other'::regclass, 1259, 0, 'else', 'never')");
    s.assert_cached(SUM);
    s.run("SECURITY LABEL FOR query_cache ON TABLE t IS 'never'")
        .assert_bypass(SUM, "never");
    s.assert_cached(OTHER);
    assert_eq!(
        s.run("DROP EXTENSION pg_query_cache")
            .rows("SELECT provider FROM pg_seclabel"),
        "else"
    );
}

#[test]
fn only_a_suitable_relation_takes_a_policy_in_any_letter_case() {
    let (_server, mut s) = start();
    s.run("CREATE SEQUENCE q; CREATE TEMP TABLE tmp (); CREATE TYPE pair AS (a int)");
    each(
        &["q", "tmp", "pair", "t_pkey", "pg_class", "pg_tables"],
        |name| {
            let sql = format!("SELECT query_cache.set_table_policy('{name}', 'never')");
            assert!(s.assert_error(&sql, "42809").hint().is_some());
        },
    );
    set(&mut s, "t", " NEVER\n").assert_bypass(SUM, "never");
}
