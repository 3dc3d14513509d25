//! Caching on a hot standby. The cases of `writes` and `definitions` run on one too.

use std::fs;
use std::io::Write;

use pg_test::{Replicated, Server, Session};

use crate::support::{BUMP, OTHER, SUM, TABLES, each, run_apart};

/// A pair with [`TABLES`], a session on the primary and one on the standby.
pub fn start() -> (Replicated, Session, Session) {
    start_with(&[])
}

pub fn start_with(settings: &[(&str, &str)]) -> (Replicated, Session, Session) {
    // Replay must not cancel the old snapshots that tests hold.
    let builder = Server::builder().set("hot_standby_feedback", "on");
    let pair = Replicated::start(
        settings
            .iter()
            .fold(builder, |builder, (name, value)| builder.set(name, value)),
    );
    let mut writer = pair.primary.session();
    writer.run(TABLES).replicate();
    let reader = pair.standby.session();
    (pair, writer, reader)
}

#[test]
fn a_replayed_write_is_named_and_spares_other_tables() {
    let (_pair, mut writer, mut reader) = start();
    for rewrite in ["", "VACUUM FULL t", "CLUSTER t USING t_pkey"] {
        writer.run(rewrite).replicate();
        let before = reader.warm(SUM);
        reader.warm(OTHER);
        writer.run(BUMP).replicate();
        let (rows, last) = reader.checked(SUM);
        assert_ne!(rows, before);
        assert!(last.reason.starts_with("\"t\" has changed"), "{last:?}");
        reader.assert_hit(SUM);
        reader.assert_hit(OTHER);
    }
}

#[test]
fn only_the_standby_needs_the_library() {
    let (mut pair, _, mut reader) = start();
    pair.primary.configure("shared_preload_libraries", "");
    pair.primary.restart();
    assert_eq!(reader.assert_cached(SUM), "60");
    pair.wait_until_streaming();
    pair.primary.session().run(BUMP).replicate();
    assert_eq!(reader.assert_cached(SUM), "63");
}

#[test]
fn a_standby_without_the_library_replays_a_primary_with_it() {
    let (primary, mut writer) = crate::support::start();
    let standby = Server::builder().without_library().standby_of(&primary);
    writer.assert_cached(SUM);
    writer.run(BUMP).run("SELECT query_cache.invalidate()");
    primary.wait_for_replay(&standby);
    assert_eq!(standby.session().rows(SUM), "63");
}

#[test]
fn what_changes_no_row_costs_a_standby_no_entry() {
    let (_pair, mut writer, mut reader) = start();
    writer.run("CREATE DATABASE elsewhere").replicate();
    reader.assert_cached(SUM);
    let cases = [
        "BEGIN; DELETE FROM t; ROLLBACK",
        "BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; UPDATE other SET n = 2; COMMIT",
        "BEGIN; SAVEPOINT s; DELETE FROM t; PREPARE TRANSACTION 'x';; ROLLBACK PREPARED 'x'",
        "SELECT FROM t FOR UPDATE",
        "VACUUM FREEZE t",
        "CREATE TABLE new AS TABLE t; DROP TABLE new",
        "CREATE TEMP TABLE scratch AS TABLE t",
        "CHECKPOINT",
    ];
    each(&cases, |case| {
        run_apart(&mut writer, case);
        writer.replicate();
        reader.assert_hit(SUM);
    });
}

#[test]
fn a_write_counts_on_a_standby_from_its_commit() {
    let (pair, mut clerk, mut reader) = start();
    let mut writer = pair.primary.session();
    let endings = [
        ("", "COMMIT"),
        ("CHECKPOINT", "COMMIT"),
        ("PREPARE TRANSACTION 'x'", "COMMIT PREPARED 'x'"),
    ];
    for (meanwhile, commit) in endings {
        let before = reader.warm(SUM);
        writer.run("BEGIN; SAVEPOINT s").run(BUMP).run(meanwhile);
        clerk.replicate();
        assert_eq!(reader.assert_hit(SUM), before);
        writer.run(commit).replicate();
        assert_ne!(reader.assert_cached(SUM), before);
    }
}

#[test]
fn a_standby_sees_copy() {
    let (_pair, mut writer, mut reader) = start();
    reader.assert_cached(SUM);
    let mut copy = writer.client.copy_in("COPY t FROM STDIN").unwrap();
    copy.write_all(b"4\t1\n5\t1\n").unwrap();
    copy.finish().unwrap();
    writer.replicate();
    assert_eq!(reader.assert_cached(SUM), "62");
}

#[test]
fn a_standby_follows_more_subtransactions_than_it_has_room_for() {
    let (_pair, mut writer, mut reader) = start();
    writer.run("CREATE TABLE busy (n int)").replicate();
    // Past PostgreSQL's 64, past the ledger's ring, and into its spill.
    for count in [100, 3_000, 70_000] {
        let before = reader.warm(SUM);
        reader.warm(OTHER);
        writer.run(&format!(
            "DO 'BEGIN FOR i IN 1..{count} LOOP BEGIN
                INSERT INTO busy VALUES (i);
                IF i = {count} / 4 THEN {BUMP}; END IF;
            EXCEPTION WHEN others THEN NULL; END; END LOOP; END'"
        ));
        writer.replicate();
        assert_ne!(reader.assert_cached(SUM), before);
        reader.assert_hit(OTHER);
    }
}

#[test]
fn a_standby_follows_a_transaction_that_writes_many_tables() {
    let (_pair, mut writer, mut reader) = start();
    let for_all = |sql: &str| {
        (0..40)
            .map(|n| sql.replace('#', &n.to_string()))
            .collect::<Vec<_>>()
    };
    writer
        .run(&for_all("CREATE TABLE t# AS SELECT 1 AS n").join(";"))
        .replicate();
    for read in for_all("TABLE t#") {
        reader.assert_cached(&read);
    }
    writer
        .run(&for_all("UPDATE t# SET n = 2").join(";"))
        .replicate();
    for read in for_all("TABLE t#") {
        assert_eq!(reader.assert_cached(&read), "2");
    }
}

#[test]
fn an_old_snapshot_on_a_standby_neither_reads_nor_replaces_a_newer_entry() {
    let (pair, mut clerk, mut reader) = start();
    let (mut early, mut old) = (pair.primary.session(), pair.standby.session());
    // The lower id commits later, so the snapshot has it in its list.
    early.run("BEGIN; UPDATE t SET v = v + 1 WHERE id = 1");
    clerk.run("UPDATE t SET v = v + 2 WHERE id = 2").replicate();
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
    assert_eq!(old.assert_cached(SUM), "62");
    early.run("COMMIT").replicate();
    assert_eq!(reader.assert_cached(SUM), "63");
    assert_eq!(old.assert_bypass(SUM, "latest write to \"t\""), "62");
    assert_eq!(reader.assert_hit(SUM), "63");
    old.assert_cached(OTHER);
}

#[test]
fn privileges_and_policies_hold_on_a_standby() {
    let (pair, mut writer, _) = start();
    writer
        .run("CREATE ROLE staff; CREATE ROLE alice LOGIN IN ROLE staff; GRANT SELECT ON t TO staff")
        .replicate();
    let mut alice = pair.standby.connect("postgres", "alice");
    for (take, give) in [
        ("REVOKE staff FROM alice", "GRANT staff TO alice"),
        (
            "REVOKE SELECT ON t FROM staff",
            "GRANT SELECT ON t TO staff",
        ),
    ] {
        alice.warm(SUM);
        writer.run(take).replicate();
        alice.assert_error(SUM, "42501");
        writer.run(give).replicate();
    }
    for (change, sum) in [
        ("ALTER TABLE t ENABLE ROW LEVEL SECURITY", "NULL"),
        ("CREATE POLICY p ON t USING (id = 1)", "10"),
        ("ALTER POLICY p ON t USING (id = 2)", "20"),
        ("ALTER ROLE alice BYPASSRLS", "60"),
    ] {
        writer.run(change).replicate();
        assert_eq!(alice.warm(SUM), sum);
    }
}

#[test]
fn a_table_that_becomes_unlogged_gives_the_standbys_own_error() {
    let (_pair, mut writer, mut reader) = start();
    reader.assert_cached(SUM);
    writer.run("ALTER TABLE t SET UNLOGGED").replicate();
    reader.assert_error(SUM, "0A000");
}

/// Runs `check` while the startup process is stopped at `point` of the commit of `change`.
fn during_replay(point: &str, setup: &str, change: &str, check: impl Fn(&mut Session)) -> String {
    const READ: &str = "SELECT sum(f(v)) FROM t";
    let (pair, mut writer, mut reader) = start_with(&[("query_cache.pause_at", point)]);
    writer.run(setup).replicate();
    reader.assert_cached(READ);
    let flag = pair.standby.data_dir().join("query_cache.pause");
    fs::write(&flag, "").unwrap();
    writer.run(change);
    reader.wait_for("SELECT count(*) = 0 FROM query_cache.entries() WHERE valid");
    check(&mut reader);
    fs::remove_file(flag).unwrap();
    writer.replicate();
    reader.warm(READ).to_string()
}

#[test]
fn a_standby_stores_nothing_between_a_registration_and_its_commit() {
    let define =
        |n| format!("CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1 + {n}");
    for change in [BUMP, &define(1)] {
        let after = during_replay("replay_registered", &define(0), change, |reader| {
            let rows = reader.assert_bypass("SELECT sum(f(v)) FROM t", "does not see");
            assert_eq!(rows, "60");
        });
        assert_eq!(after, "63");
    }
}

#[test]
fn a_standby_trusts_no_plan_until_a_commits_messages_are_out() {
    let define =
        |n| format!("CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1 + {n}");
    let after = during_replay("replay_applied", &define(0), &define(1), |reader| {
        reader.wait_for("SELECT prosqlbody IS NOT NULL AND pg_get_functiondef(oid) LIKE '%+ 1%' FROM pg_proc WHERE proname = 'f'");
        reader.assert_bypass("SELECT sum(f(v)) FROM t", "before a definition changed");
    });
    assert_eq!(after, "63");
}

#[test]
fn paused_replay_serves_what_the_standby_has() {
    let (_pair, mut writer, mut reader) = start();
    reader.run("SELECT pg_wal_replay_pause()");
    reader.wait_for("SELECT pg_get_wal_replay_pause_state() = 'paused'");
    let lsn = writer.run(BUMP).value("SELECT pg_current_wal_flush_lsn()");
    reader.wait_for(&format!("SELECT pg_last_wal_receive_lsn() >= '{lsn}'"));
    assert_eq!(reader.assert_cached(SUM), "60");
    reader.run("SELECT pg_wal_replay_resume()");
    writer.replicate();
    assert_eq!(reader.assert_cached(SUM), "63");
}

#[test]
fn delayed_replay_serves_what_the_standby_has() {
    let (pair, mut writer, mut reader) = start();
    pair.standby.configure("recovery_min_apply_delay", "1h");
    pair.standby.reload();
    writer.run(BUMP);
    reader.wait_for(
        "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'RecoveryApplyDelay'",
    );
    assert_eq!(reader.assert_cached(SUM), "60");
    pair.standby.configure("recovery_min_apply_delay", "0");
    pair.standby.reload();
    writer.replicate();
    assert_eq!(reader.assert_cached(SUM), "63");
}

#[test]
fn a_reader_that_accepts_staleness_on_a_standby_gets_a_stale_result_and_no_other_does() {
    let (pair, mut writer, mut reader) = start();
    let mut stale_reader = pair.standby.session();
    stale_reader.run("SET query_cache.max_staleness = '1h'");
    reader.assert_cached(SUM);
    writer.run(BUMP).replicate();
    assert_eq!(stale_reader.rows(SUM), "60");
    assert_eq!(stale_reader.last().status, "hit");
    assert_eq!(reader.assert_cached(SUM), "63");
    writer.run("TRUNCATE t").replicate();
    assert_eq!(stale_reader.assert_miss(SUM), "NULL");
}

#[test]
fn a_tracked_table_is_invalidated_whole_on_a_standby_until_it_is_promoted() {
    const ROW: &str = "SELECT v FROM t WHERE id = 1";
    const ELSEWHERE: &str = "UPDATE t SET v = v + 1 WHERE id = 2";
    let (pair, mut writer, mut reader) = start();
    reader.assert_error("SELECT query_cache.track('t', 'id')", "25006");
    writer
        .run("SELECT query_cache.track('t', 'id')")
        .run("VACUUM FULL t")
        .replicate();
    reader.assert_cached(ROW);
    writer.run(ELSEWHERE).replicate();
    reader.assert_cached(ROW);
    let invalidate = r#"SELECT query_cache.invalidate_region('t', '{"id": 1}')"#;
    assert_eq!(reader.rows(invalidate), "1");
    reader.assert_cached(ROW);

    pair.standby.promote();
    reader.assert_cached(ROW);
    reader.run(ELSEWHERE).assert_hit(ROW);
    assert_eq!(reader.run(BUMP).assert_cached(ROW), "11");
}

#[test]
fn a_table_policy_is_set_on_the_primary_and_holds_on_a_standby() {
    const NEVER: &str = "SELECT query_cache.set_table_policy('t', 'never')";
    let (_pair, mut writer, mut reader) = start();
    reader.assert_cached(SUM);
    reader.assert_error(NEVER, "25006");
    writer.run(NEVER).replicate();
    reader.assert_bypass(SUM, "policy");
    writer
        .run("SELECT query_cache.set_table_policy('t', 'auto')")
        .replicate();
    reader.assert_cached(SUM);
}

#[test]
fn every_function_that_inspects_or_invalidates_works_on_a_standby() {
    let (_pair, mut writer, mut reader) = start();
    let tagged = format!("/* query_cache: tag=x */ {SUM}");
    let forecast = format!("SELECT status FROM query_cache.explain('{SUM}')");
    reader.assert_cached(SUM);
    assert_eq!(reader.rows(&forecast), "hit");
    writer.run(BUMP).replicate();
    assert_eq!(reader.rows(&forecast), "miss");
    reader.assert_cached(&tagged);
    let counts = "SELECT relation, hits, invalidations FROM query_cache.tables()";
    assert_eq!(reader.rows(counts), "t|2|1");
    assert_eq!(
        reader.rows("SELECT query_cache.stats_json() -> 'hits'"),
        "2"
    );
    assert_eq!(
        reader.rows("SELECT count(*) FROM query_cache.advice()"),
        "0"
    );
    for call in [
        "invalidate_tag('x')",
        "invalidate_entry((SELECT id FROM query_cache.entries()))",
        "invalidate_all()",
    ] {
        assert_eq!(reader.rows(&format!("SELECT query_cache.{call}")), "1");
        reader.assert_cached(&tagged);
    }
    assert_eq!(
        reader.run("SELECT query_cache.reset_stats()").stat("hits"),
        0
    );
}

#[test]
fn the_functions_act_on_the_node_that_they_are_called_on() {
    let (_pair, mut writer, mut reader) = start();
    for session in [&mut writer, &mut reader] {
        session.assert_cached(SUM);
        session.assert_cached(OTHER);
    }
    let entries = "SELECT tables[1]::regclass, valid FROM query_cache.entries() ORDER BY 1";
    assert_eq!(reader.rows(entries), "t|t\nother|t");
    assert_eq!(reader.stat("hits"), 2);

    assert_eq!(reader.rows("SELECT query_cache.invalidate('t')"), "1");
    reader.assert_cached(SUM);
    reader.assert_hit(OTHER);
    writer.assert_hit(SUM);

    writer.run("SELECT query_cache.invalidate()").replicate();
    reader.assert_hit(SUM);
    writer.run(BUMP).replicate();
    assert_eq!(reader.rows(entries), "t|f\nother|t");
    reader.run("SELECT query_cache.invalidate()");
    assert_eq!(reader.stat("entries"), 0);
}
