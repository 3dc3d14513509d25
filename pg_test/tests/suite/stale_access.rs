//! A stale result shows a role nothing that it could not have read, or that a view now hides.

use std::thread::sleep;
use std::time::Duration;

use pg_test::{Replicated, Server, Session};

use crate::support::{BUMP, OTHER, SUM, TABLES, each, each_in_a_schema, start, start_with};

const ACCEPT_STALENESS: &str = "SET query_cache.max_staleness = '1h'";

/// The rows and the status, with no comparison to an uncached run.
fn read(s: &mut Session, sql: &str) -> String {
    format!("{} {}", s.value(sql), s.last().status)
}

#[test]
fn a_role_that_is_let_in_gets_no_rows_from_before() {
    // What keeps the role out at first, and what lets it in. `#` is the number of the case.
    let cases = [
        ("DROP ROLE r#", "CREATE ROLE r# IN ROLE staff"),
        ("", "GRANT staff TO r#"),
        ("", "GRANT pg_read_all_data TO r#"),
        ("", "ALTER ROLE r# SUPERUSER"),
        ("", "GRANT SELECT ON s#.t TO r#"),
        ("", "ALTER TABLE s#.t OWNER TO r#"),
        (
            "GRANT staff TO r#; ALTER TABLE s#.t ENABLE ROW LEVEL SECURITY",
            "ALTER ROLE r# BYPASSRLS",
        ),
        (
            "GRANT staff TO r#; REVOKE USAGE ON SCHEMA s# FROM public",
            "GRANT USAGE ON SCHEMA s# TO r#",
        ),
        (
            "GRANT staff TO r#; REVOKE USAGE ON SCHEMA s# FROM public",
            "ALTER SCHEMA s# OWNER TO r#",
        ),
        (
            "GRANT SELECT ON s#.t TO pg_database_owner",
            "ALTER DATABASE postgres OWNER TO r#",
        ),
    ];
    let (server, mut s) = start();
    s.run("CREATE ROLE staff");
    let mut number = 0;
    each(&cases, |(keep_out, let_in)| {
        number += 1;
        let sql = |text: &str| text.replace('#', &number.to_string());
        s.run(&sql(&format!(
            "CREATE ROLE r#; CREATE SCHEMA s#; CREATE TABLE s#.t AS SELECT 'private' AS body;
             GRANT USAGE ON SCHEMA s# TO public; GRANT SELECT ON s#.t TO staff; {keep_out}"
        )));
        let query = sql("SELECT body FROM s#.t");
        s.assert_cached(&query);
        s.run(&sql("UPDATE s#.t SET body = 'redacted'"));
        let mut reader = server.session();
        assert_eq!(read(reader.run(ACCEPT_STALENESS), &query), "private hit");
        s.run(&sql(let_in));
        assert_eq!(
            reader.run(&sql("SET ROLE r#")).assert_miss(&query),
            "redacted"
        );
    });
}

#[test]
fn a_change_of_roles_costs_no_exact_hit_and_no_later_stale_one() {
    let (server, mut s) = start();
    let mut stale_reader = server.session();
    stale_reader.run(ACCEPT_STALENESS).assert_cached(SUM);
    s.run("CREATE ROLE alice; GRANT CREATE ON SCHEMA public TO alice");
    s.assert_hit(SUM);
    stale_reader.assert_hit(SUM);
    s.run(BUMP).run("CREATE SCHEMA unrelated");
    assert_eq!(read(&mut stale_reader, SUM), "60 hit");
}

#[test]
fn a_change_of_roles_counts_when_prepared_or_not_yet_committed() {
    let (server, mut s) = start_with(&[("max_prepared_transactions", "1")]);
    let mut stale_reader = server.session();
    s.run("BEGIN; CREATE ROLE alice; PREPARE TRANSACTION 'a'");
    stale_reader.run(ACCEPT_STALENESS).assert_cached(SUM);
    s.run(BUMP).run("COMMIT PREPARED 'a'");
    assert_eq!(stale_reader.assert_miss(SUM), "63");
    s.run(BUMP);
    assert_eq!(read(&mut stale_reader, SUM), "63 hit");
    stale_reader.run("BEGIN; GRANT pg_read_all_data TO alice; SET ROLE alice");
    assert_eq!(stale_reader.assert_computed(SUM), "66");
}

#[test]
fn a_change_of_roles_counts_on_a_standby() {
    let pair = Replicated::start(Server::builder());
    let (mut writer, mut reader) = (pair.primary.session(), pair.standby.session());
    let mut replicate = |sql: &str| {
        writer.run(sql);
        pair.primary.wait_for_replay(&pair.standby);
    };
    replicate(TABLES);
    reader.run(ACCEPT_STALENESS).assert_cached(SUM);
    replicate(BUMP);
    assert_eq!(read(&mut reader, SUM), "60 hit");
    replicate("CREATE ROLE alice IN ROLE pg_read_all_data");
    assert_eq!(reader.run("SET ROLE alice").assert_miss(SUM), "63");
}

#[test]
fn a_security_barrier_view_shows_only_what_it_shows_now() {
    let barrier = "CREATE VIEW b WITH (security_barrier) AS";
    let outer = "CREATE VIEW w AS TABLE b";
    let views = [
        format!("{barrier} SELECT v FROM t JOIN other ON n = id; {outer}"),
        format!("{barrier} SELECT v FROM t WHERE id IN (TABLE other); {outer}"),
        format!("{barrier} SELECT CASE id WHEN (TABLE other) THEN v END AS v FROM t; {outer}"),
        format!(
            "{barrier} SELECT v FROM t WHERE id = 1 AND NOT hidden OR id = 2 AND hidden; {outer}"
        ),
        format!("CREATE VIEW a AS SELECT v FROM t, other WHERE n = id; {barrier} TABLE a; {outer}"),
    ];
    each_in_a_schema(&views, |views, reader, writer| {
        writer
            .run("ALTER TABLE t ADD hidden bool DEFAULT false")
            .run(views);
        let sql = "SELECT sum(v) FROM w";
        assert_eq!(reader.run(ACCEPT_STALENESS).assert_cached(sql), "10");
        writer.run("UPDATE other SET n = 2; UPDATE t SET hidden = true");
        assert_eq!(reader.assert_miss(sql), "20");
    });
}

#[test]
fn an_ordinary_view_may_be_stale() {
    let (server, mut s) = start();
    s.run("CREATE VIEW w AS SELECT v FROM t JOIN other ON n = id");
    let mut reader = server.session();
    reader.run(ACCEPT_STALENESS).assert_cached("TABLE w");
    s.run("UPDATE other SET n = 2");
    assert_eq!(read(&mut reader, "TABLE w"), "10 hit");
}

#[test]
fn the_limit_caps_the_setting_and_the_hint() {
    let (server, mut s) = start();
    assert_eq!(s.value("SHOW query_cache.staleness_limit"), "1h");
    let mut reader = server.session();
    for (limit, setting, hint) in [
        ("10ms", "1h", ""),
        ("10ms", "0", "/* query_cache: stale=365d */"),
        ("0", "1h", ""),
        ("0", "0", "/* query_cache: stale=1h */"),
    ] {
        let sql = format!("{hint} {SUM}");
        let old = s.warm(SUM).to_string();
        s.run(BUMP);
        sleep(Duration::from_millis(20));
        reader.run(&format!(
            "RESET query_cache.staleness_limit; SET query_cache.max_staleness = '{setting}'"
        ));
        assert_eq!(read(&mut reader, &sql), format!("{old} hit"));
        reader.run(&format!("SET query_cache.staleness_limit = '{limit}'"));
        reader.assert_miss(&sql);
    }
    reader.assert_bypass("/* query_cache: stale=1h */ SELECT now() IS NULL", "now()");
    reader.assert_cached(OTHER);
}

#[test]
fn only_a_superuser_sets_the_limit() {
    let (_server, mut s) = start();
    s.run("CREATE ROLE alice; SET ROLE alice")
        .assert_error("SET query_cache.staleness_limit = '1d'", "42501");
}

#[test]
fn a_policy_that_reads_the_clock_allows_no_staleness() {
    let (_server, mut s) = start();
    s.run(
        "CREATE ROLE ann; CREATE TABLE offers AS SELECT timestamptz 'infinity' AS until; GRANT SELECT ON offers TO ann;
         ALTER TABLE offers ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON offers USING (until IS NOT NULL)",
    );
    s.run(ACCEPT_STALENESS);
    s.run("SET ROLE ann")
        .assert_cached("SELECT count(*) FROM offers WHERE until > now()");
    each(&["now()", "current_timestamp"], |clock| {
        s.run(&format!(
            "RESET ROLE; ALTER POLICY p ON offers USING (until > {clock})"
        ));
        s.run("SET ROLE ann")
            .assert_bypass("SELECT count(*) FROM offers", "now()");
    });
}
