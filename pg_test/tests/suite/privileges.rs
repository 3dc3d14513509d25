//! A hit shows a role only what PostgreSQL would.

use pg_test::{Server, Session};

use crate::support::{SUM, each, start};

const DENIED: &str = "42501";

/// Alice and Bob may read `t`. Eve may not.
fn with_roles() -> (Server, Session) {
    let (server, mut admin) = start();
    admin.run("CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN; CREATE ROLE eve LOGIN; GRANT SELECT ON t TO alice, bob");
    (server, admin)
}

fn with_policy(condition: &str) -> (Server, Session) {
    let (server, mut admin) = with_roles();
    admin.run(&format!(
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING ({condition})"
    ));
    (server, admin)
}

fn login(server: &Server, role: &str) -> Session {
    server.connect("postgres", role)
}

#[test]
fn roles_share_an_entry_and_each_is_checked() {
    let (server, _) = with_roles();
    login(&server, "alice").assert_miss(SUM);
    login(&server, "bob").assert_hit(SUM);
    login(&server, "eve").assert_error(SUM, DENIED);
}

#[test]
fn set_role_counts_only_while_it_is_in_force() {
    let (server, mut s) = with_roles();
    s.run(&format!("PREPARE q AS {SUM}")).warm("EXECUTE q");
    s.warm(SUM);
    s.run("SET ROLE eve").assert_error(SUM, DENIED);
    s.assert_error("EXECUTE q", DENIED);
    s.run("BEGIN; SET ROLE alice").assert_hit(SUM);
    s.run("ROLLBACK").assert_error(SUM, DENIED);
    let mut eve = login(&server, "eve");
    eve.assert_error("SET ROLE alice", DENIED);
    eve.assert_error(SUM, DENIED);
}

#[test]
fn every_way_of_losing_a_privilege_stops_hits() {
    let (server, mut admin) = with_roles();
    admin.run(
        "CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS v; GRANT SELECT ON s.t TO eve;
        CREATE VIEW mine AS TABLE t; ALTER VIEW mine OWNER TO bob; GRANT SELECT ON mine TO eve;
        CREATE VIEW invoked WITH (security_invoker) AS TABLE t; GRANT SELECT ON invoked TO eve;
        CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
        CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int);
        REVOKE ALL ON FUNCTION f, total FROM PUBLIC",
    );
    let cases = [
        (
            "GRANT SELECT ON t TO eve",
            SUM,
            "REVOKE SELECT ON t FROM eve",
        ),
        (
            "GRANT SELECT (id, v) ON t TO eve",
            SUM,
            "REVOKE SELECT (v) ON t FROM eve",
        ),
        ("GRANT alice TO eve", SUM, "REVOKE alice FROM eve"),
        (
            "GRANT pg_read_all_data TO eve",
            SUM,
            "REVOKE pg_read_all_data FROM eve",
        ),
        (
            "ALTER ROLE eve SUPERUSER",
            SUM,
            "ALTER ROLE eve NOSUPERUSER",
        ),
        (
            "ALTER TABLE other OWNER TO eve",
            "TABLE other",
            "ALTER TABLE other OWNER TO bob",
        ),
        (
            "GRANT USAGE ON SCHEMA s TO eve",
            "TABLE s.t",
            "REVOKE USAGE ON SCHEMA s FROM eve",
        ),
        (
            "GRANT SELECT ON t TO bob",
            "TABLE mine",
            "REVOKE SELECT ON t FROM bob",
        ),
        (
            "GRANT SELECT ON t TO eve",
            "TABLE invoked",
            "REVOKE SELECT ON t FROM eve",
        ),
        (
            "GRANT EXECUTE ON FUNCTION f TO eve",
            "SELECT f(g) FROM generate_series(1, 2) g",
            "REVOKE EXECUTE ON FUNCTION f FROM eve",
        ),
        (
            "GRANT EXECUTE ON FUNCTION total TO eve",
            "SELECT total(1)",
            "REVOKE EXECUTE ON FUNCTION total FROM eve",
        ),
    ];
    each(&cases, |(grant, query, revoke)| {
        let mut eve = login(&server, "eve");
        admin.run(grant);
        eve.run(&format!("PREPARE q AS {query}")).warm("EXECUTE q");
        eve.warm(query);
        admin.run(revoke);
        // A fresh entry, stored by a role that may still read, must not help either.
        let _ = admin.try_rows(query);
        eve.assert_error(query, DENIED);
        eve.assert_error("EXECUTE q", DENIED);
    });
}

#[test]
fn a_function_called_by_another_is_checked_too() {
    let (server, mut admin) = with_roles();
    admin.run("CREATE FUNCTION secret(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 42; END';
        REVOKE ALL ON FUNCTION secret FROM PUBLIC; GRANT EXECUTE ON FUNCTION secret TO alice;
        CREATE FUNCTION front(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN secret($1); END'");
    for query in [
        "SELECT front(v) FROM t",
        "SELECT front(1)",
        "SELECT secret(1)",
    ] {
        login(&server, "alice").warm(query);
        login(&server, "bob").assert_error(query, DENIED);
    }
}

#[test]
fn a_revoked_built_in_function_is_checked() {
    let (server, mut admin) = with_roles();
    admin.run("REVOKE ALL ON FUNCTION md5(text), int4mul FROM PUBLIC");
    for query in ["SELECT md5(v::text) FROM t", "SELECT v * 2 FROM t"] {
        admin.warm(query);
        login(&server, "bob").assert_error(query, DENIED);
    }
}

#[test]
fn a_table_read_inside_a_function_is_checked() {
    let (server, mut admin) = with_roles();
    admin.run(&format!("CREATE FUNCTION peek() RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN ({SUM}); END'"));
    login(&server, "alice")
        .run("SELECT peek()")
        .run("SELECT peek()");
    login(&server, "eve").assert_error("SELECT peek()", DENIED);
}

#[test]
fn a_setting_that_only_superusers_may_read_stays_hidden() {
    let (server, mut admin) = with_roles();
    let query = "SELECT current_setting('data_directory')";
    admin.run(query).run(query);
    login(&server, "eve").assert_error(query, DENIED);
}

#[test]
fn row_security_by_role_hits_for_each_role() {
    let (server, mut admin) = with_policy("id = length(current_user) - 2");
    assert_eq!(admin.assert_cached(SUM), "60");
    assert_eq!(login(&server, "alice").assert_cached(SUM), "30");
    assert_eq!(login(&server, "bob").assert_cached(SUM), "10");
    assert_eq!(admin.run("SET ROLE alice").warm(SUM), "30");
}

#[test]
fn policies_for_different_roles_give_different_entries() {
    let (server, mut admin) = with_policy("false");
    admin.run(
        "CREATE POLICY a ON t TO alice USING (id = 1); CREATE POLICY b ON t TO bob USING (id = 2)",
    );
    admin.run(&format!("PREPARE q AS {SUM}"));
    for (role, sum) in [("alice", "10"), ("bob", "20"), ("alice", "10")] {
        assert_eq!(
            admin.run(&format!("SET ROLE {role}")).warm("EXECUTE q"),
            sum
        );
        assert_eq!(login(&server, role).warm(SUM), sum);
    }
    admin.run("RESET ROLE; GRANT bob TO alice");
    assert_eq!(login(&server, "alice").warm(SUM), "30");
}

#[test]
fn row_security_by_tenant_hits_for_each_tenant() {
    let (server, _) = with_policy("id = current_setting('app.tenant')::int");
    let mut alice = login(&server, "alice");
    for status in ["miss", "hit"] {
        for (tenant, sum) in [(1, "10"), (2, "20")] {
            let (rows, last) = alice
                .run(&format!("SET app.tenant = {tenant}"))
                .checked(SUM);
            assert_eq!(
                (rows.to_string().as_str(), last.status.as_str()),
                (sum, status)
            );
        }
    }
    login(&server, "alice").assert_error(SUM, "42704");
}

#[test]
fn changes_to_row_security_take_effect_at_once() {
    let (server, mut admin) = with_policy("id IN (SELECT n FROM other)");
    admin.run("GRANT SELECT ON other TO alice");
    let mut alice = login(&server, "alice");
    alice.run(&format!("PREPARE q AS {SUM}"));
    for (change, sum) in [
        ("SELECT", "10"),
        ("UPDATE other SET n = 2", "20"),
        ("ALTER ROLE alice BYPASSRLS", "60"),
        ("ALTER ROLE alice NOBYPASSRLS", "20"),
        ("ALTER POLICY p ON t USING (id = 3)", "30"),
        ("ALTER TABLE t OWNER TO alice", "60"),
        ("ALTER TABLE t FORCE ROW LEVEL SECURITY", "30"),
        ("DROP POLICY p ON t", "NULL"),
        ("ALTER TABLE t DISABLE ROW LEVEL SECURITY", "60"),
    ] {
        admin.run(change);
        assert_eq!(alice.warm(SUM), sum, "{change}");
        // Older minor releases keep a prepared plan's policies when a role changes, so this is
        // compared only with what the server itself gives.
        alice.warm("EXECUTE q");
        assert_eq!(alice.warm(SUM), sum, "{change}");
    }
}

#[test]
fn row_security_off_still_raises_its_error() {
    let (server, _) = with_policy("id = 1");
    let mut alice = login(&server, "alice");
    alice.warm(SUM);
    alice
        .run("SET row_security = off")
        .assert_error(SUM, DENIED);
}

#[test]
fn a_renamed_role_gets_its_new_name() {
    let (server, mut admin) = with_roles();
    let mut alice = login(&server, "alice");
    assert_eq!(
        alice.warm("SELECT current_user, session_user"),
        "alice|alice"
    );
    admin.run("ALTER ROLE alice RENAME TO alicia");
    assert_eq!(
        alice.warm("SELECT current_user, session_user"),
        "alicia|alicia"
    );
}
