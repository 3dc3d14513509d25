//! Every way of writing to a tracked table, and writers that overlap readers in time.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use pg_test::Server;

use crate::region_reads::{assert_region, order, orders, total};

#[test]
fn a_write_counts_against_the_old_and_the_new_value() {
    let server = Server::start();
    let outside = [
        "UPDATE orders SET total = 2 WHERE tenant = 1",
        "UPDATE orders SET tenant = 3 WHERE tenant = 1",
        "DELETE FROM orders WHERE tenant = 5",
        "INSERT INTO orders (id, tenant) VALUES (1, 2) ON CONFLICT (id) DO UPDATE SET total = 9",
        "MERGE INTO orders USING (VALUES (2), (999)) v (id) ON orders.id = v.id
             WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (tenant) VALUES (4)",
    ];
    let inside = [
        "UPDATE orders SET total = 2 WHERE tenant = 2",
        "UPDATE orders SET tenant = 2 WHERE tenant = 4",
        "UPDATE orders SET tenant = NULL WHERE tenant = 2 AND day = '2024-04-01'",
        "DELETE FROM orders WHERE tenant = 2 AND day = '2024-04-02'",
        "INSERT INTO orders (id, tenant) VALUES (1, 9) ON CONFLICT (id) DO UPDATE SET tenant = 2",
    ];
    let mut session = orders(&server);
    session.run("UPDATE orders SET tenant = 1 WHERE id <= 2");
    assert_region(&mut session, &total("tenant = 2"), &outside, &inside);
}

#[test]
fn the_values_recorded_are_those_stored() {
    let server = Server::start();
    let mut session = orders(&server);
    session
        .run(
            "CREATE FUNCTION shift() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.tenant = NEW.tenant + 1; RETURN NEW; END';
             CREATE TRIGGER zzz BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION shift();
             ALTER TABLE orders ADD twice int GENERATED ALWAYS AS (2 * tenant) STORED;
             ALTER TABLE orders ADD added int DEFAULT 7",
        )
        .run("SELECT query_cache.track('orders', 'tenant', 'twice', 'added')");
    assert_region(
        &mut session,
        &total("tenant = 2"),
        &[order(2, 1)],
        &[order(1, 1)],
    );
    assert_region(
        &mut session,
        &total("twice = 4"),
        &[order(2, 1)],
        &[order(1, 1)],
    );
    assert_region(
        &mut session,
        &total("added = 7"),
        &["INSERT INTO orders (added) VALUES (8)"],
        &["DELETE FROM orders WHERE id = 1"],
    );
}

#[test]
fn a_cascade_is_seen_row_by_row() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("ALTER TABLE tenants ADD PRIMARY KEY (id); ALTER TABLE orders ADD FOREIGN KEY (tenant) REFERENCES tenants ON DELETE CASCADE");
    assert_region(
        &mut session,
        &total("tenant = 2"),
        &["DELETE FROM tenants WHERE id = 1"],
        &["DELETE FROM tenants WHERE id = 2"],
    );
}

#[test]
fn rows_that_the_trigger_missed_count_against_the_whole_table() {
    let server = Server::start();
    let mut session = orders(&server);
    let (seen, unseen) = (order(1, 1), order(2, 1));
    let hidden = format!(
        "SET LOCAL session_replication_role = replica; {unseen}; RESET session_replication_role"
    );
    let inside = [
        format!("BEGIN; {hidden}; COMMIT"),
        format!("BEGIN; {seen}; {hidden}; {seen}; COMMIT"),
        // The row that was seen and rolled back must not stand in for the one that was not.
        format!(
            "BEGIN; SAVEPOINT s; SAVEPOINT t; {seen}; RELEASE t; ROLLBACK TO s; {hidden}; COMMIT"
        ),
        format!("BEGIN; {seen}; ROLLBACK; BEGIN; {hidden}; COMMIT"),
        format!("BEGIN; {seen}; SET LOCAL track_counts = off; {hidden}; COMMIT"),
        format!("BEGIN; TRUNCATE orders; {seen}; COMMIT"),
    ];
    assert_region(&mut session, &total("tenant = 2"), &[], &inside);
    session.run("ALTER TABLE orders DISABLE TRIGGER USER");
    assert_region(&mut session, &total("tenant = 2"), &[], &[&unseen]);
    session.run("ALTER TABLE orders ENABLE TRIGGER USER");
    assert_region(&mut session, &total("tenant = 2"), &[&seen], &[&unseen]);
}

#[test]
fn a_second_trigger_cannot_make_up_for_a_missed_row() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("CREATE TRIGGER query_cache_track_copy AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION query_cache.note_row('tenant', 'day')");
    let write = format!(
        "BEGIN; {}; SET LOCAL session_replication_role = replica; {}; COMMIT",
        order(1, 1),
        order(2, 1)
    );
    assert_region(&mut session, &total("tenant = 2"), &[order(1, 1)], &[write]);
}

#[test]
fn savepoints_keep_a_transaction_narrow() {
    let server = Server::start();
    let (other, own) = (order(1, 1), order(2, 1));
    let outside = format!(
        "BEGIN; {other}; SAVEPOINT a; {other}; SAVEPOINT b; {other}; ROLLBACK TO b; {other}; RELEASE a; SAVEPOINT c; {other}; COMMIT"
    );
    let inside = format!(
        "BEGIN; SAVEPOINT a; {own}; RELEASE a; SAVEPOINT b; {other}; ROLLBACK TO b; COMMIT"
    );
    assert_region(
        &mut orders(&server),
        &total("tenant = 2"),
        &[outside],
        &[inside],
    );
}

#[test]
fn a_large_write_widens_to_a_range_and_no_further() {
    let server = Server::start();
    let mut session = orders(&server);
    let queries = [
        "tenant = 2",
        "tenant = 100",
        "tenant = 20099",
        "day < '2024-05-01'",
    ]
    .map(total);
    for query in &queries {
        session.assert_cached(query);
    }
    let mut copy = session
        .client
        .copy_in("COPY orders (tenant, day) FROM STDIN")
        .unwrap();
    for tenant in 100..20_100 {
        writeln!(copy, "{tenant}\t2024-05-01").unwrap();
    }
    copy.finish().unwrap();
    assert_eq!(
        queries.map(|query| session.checked(&query).1.status),
        ["hit", "miss", "miss", "hit"]
    );
}

#[test]
fn an_idle_entry_stays_valid_through_thousands_of_commits_elsewhere() {
    let server = Server::start();
    let mut session = orders(&server);
    let mut bystander = server.session();
    bystander.run("BEGIN; UPDATE tenants SET name = 'busy'");
    let many = format!(
        "DO 'BEGIN FOR i IN 1..5000 LOOP {}; COMMIT; END LOOP; END'",
        order(1, 20).replace('\'', "''")
    );
    session.run(&many);
    for condition in ["tenant = 2", "day < '2024-04-20'"] {
        assert_region(&mut session, &total(condition), &[&many], &[]);
    }
}

#[test]
fn a_transaction_sees_its_own_writes() {
    let server = Server::start();
    let mut session = orders(&server);
    session.assert_cached(&total("tenant = 2"));
    session.run("BEGIN").run(&order(2, 1));
    assert_eq!(session.assert_computed(&total("tenant = 2")), "11|11");
    session.run("ROLLBACK").assert_hit(&total("tenant = 2"));
}

#[test]
fn an_old_snapshot_shares_only_the_regions_unwritten_since() {
    let server = Server::start();
    let (mut writer, mut old) = (orders(&server), server.session());
    let (written, quiet) = (total("tenant = 1"), total("tenant = 2"));
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM tenants");
    writer.run(&order(1, 1)).run(&order(3, 1));
    assert_eq!(writer.assert_cached(&written), "11|11");
    writer.assert_cached(&quiet);
    assert_eq!(old.assert_computed(&written), "10|10");
    old.assert_hit(&quiet);
    assert_eq!(writer.assert_hit(&written), "11|11");
}

#[test]
fn a_prepared_transaction_holds_back_only_its_own_region() {
    let mut server = Server::start();
    let mut session = orders(&server);
    let (held, free) = (total("tenant = 1"), total("tenant = 2"));
    session.assert_cached(&held);
    session.run(&format!("BEGIN; {}; PREPARE TRANSACTION 'p'", order(1, 1)));
    assert_region(&mut session, &free, &[order(3, 1)], &[order(2, 1)]);
    assert_eq!(session.run(&held).assert_computed(&held), "10|10");
    assert_eq!(
        session.run("COMMIT PREPARED 'p'").assert_cached(&held),
        "11|11"
    );

    session.run(&format!("BEGIN; {}; PREPARE TRANSACTION 'p'", order(1, 1)));
    server.restart();
    let mut session = server.session();
    session.run(&held).run(&held);
    assert_eq!(
        session.run("COMMIT PREPARED 'p'").assert_cached(&held),
        "12|12"
    );
}

#[test]
fn a_commit_at_any_point_of_a_read_is_not_lost() {
    let server = Server::start();
    let mut writer = orders(&server);
    let waiting = "SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
    let query = total("tenant = 2");
    for point in ["before_lookup", "before_run", "before_store"] {
        writer
            .run(&order(2, 1))
            .run("SELECT pg_advisory_lock(7777)");
        let mut reader = server.session();
        reader.run(&format!("SET query_cache.pause_at = '{point}'"));
        let pending = reader.spawn(&query);
        writer.wait_for(waiting);
        writer
            .run(&order(2, 1))
            .run("SELECT pg_advisory_unlock(7777)");
        pending.finish();
        writer.assert_cached(&query);
    }
}

#[test]
fn a_writer_between_registering_and_committing_holds_back_only_its_region() {
    let server = Server::start();
    let (mut reader, mut writer) = (orders(&server), server.session());
    reader.run("SELECT pg_advisory_lock(7777)");
    writer.run("SET query_cache.pause_at = 'after_register'");
    let pending = writer.spawn(&order(1, 1));
    reader
        .wait_for("SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted");
    reader.assert_cached(&total("tenant = 2"));
    assert_eq!(reader.assert_computed(&total("tenant = 1")), "10|10");
    reader.run("SELECT pg_advisory_unlock(7777)");
    pending.finish();
    assert_eq!(reader.assert_cached(&total("tenant = 1")), "11|11");
    reader.assert_hit(&total("tenant = 2"));
}

#[test]
fn every_read_hits_while_other_regions_are_committed_without_pause() {
    let server = Server::start();
    let mut reader = orders(&server);
    let query = total("tenant = 2 AND day < '2024-04-09'");
    reader.assert_cached(&query);
    let done = AtomicBool::new(false);
    let statuses: Vec<_> = std::thread::scope(|scope| {
        for write in [order(1, 1), order(2, 9)] {
            let (mut writer, done) = (server.session(), &done);
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    writer.run(&write);
                }
            });
        }
        let statuses = (0..500).map(|_| reader.status(&query)).collect();
        done.store(true, Ordering::Relaxed);
        statuses
    });
    assert!(
        statuses.iter().all(|status| status == "hit"),
        "{statuses:?}"
    );
    assert!(reader.number("SELECT count(*) FROM orders") > 50);
    reader.assert_hit(&query);
}

#[test]
fn on_a_standby_a_tracked_table_is_never_stale() {
    let server = Server::start();
    let mut writer = orders(&server);
    let standby = server.standby();
    let mut reader = standby.session();
    let query = total("tenant = 2");
    reader.run(&query).run(&query);
    writer.run(&order(2, 1));
    server.wait_for_replay(&standby);
    assert_eq!(reader.assert_computed(&query), "11|11");
    standby.promote();
    reader.run(&order(2, 1));
    assert_region(&mut reader, &query, &[order(1, 1)], &[order(2, 1)]);
}

#[test]
fn readers_racing_writers_in_their_own_region_get_exact_answers() {
    let server = Server::start();
    let mut session = orders(&server);
    let done = AtomicBool::new(false);
    let write = |seed| {
        let (mut wire, mut random) = (server.wire(), fastrand::Rng::with_seed(seed));
        while !done.load(Ordering::Relaxed) {
            wire.run(&format!(
                "UPDATE orders SET total = total + 1 WHERE id = {}",
                random.u32(1..=50)
            ));
        }
    };
    let read = |condition: &str| {
        let (mut wire, query) = (server.wire(), total(condition));
        let both = format!("{query}; /* query_cache: off */ {query}");
        for _ in 0..1500 {
            let rows = wire.run(&format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ; {both}; {both}; COMMIT"
            ));
            assert!(
                rows.lines().all(|row| Some(row) == rows.lines().next()),
                "{rows}"
            );
        }
    };
    std::thread::scope(|scope| {
        for seed in 0..2 {
            scope.spawn(move || write(seed));
        }
        let readers = ["tenant = 2 AND day < '2024-04-03'"; 2]
            .map(|condition| scope.spawn(move || read(condition)));
        let results = readers.map(|reader| reader.join());
        done.store(true, Ordering::Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    assert!(session.stat("hits") > 1000 && session.stat("misses") > 10);
}

#[test]
fn a_reader_that_accepts_staleness_never_misses_a_manual_invalidation_or_its_own_write() {
    let server = Server::start();
    let (mut writer, mut reader) = (orders(&server), server.session());
    reader.run("SET query_cache.max_staleness = '1h'");
    let query = total("tenant = 2");
    reader.assert_cached(&query);
    writer.run(&order(2, 1));
    assert_eq!(reader.rows(&query), "10|10");
    assert_eq!(reader.run(&order(2, 1)).assert_miss(&query), "12|12");

    for query in [query, total("true")] {
        writer.run("SELECT query_cache.invalidate(), pg_advisory_lock(7777)");
        reader.run("SET query_cache.pause_at = 'before_store'");
        let pending = reader.spawn(&query);
        writer.wait_for(
            "SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted",
        );
        writer.run(r#"SELECT query_cache.invalidate_region('orders', '{"tenant": 2}'), pg_advisory_unlock(7777)"#);
        reader = pending.finish().0;
        reader.assert_miss(&query);
    }
}

#[test]
fn entries_shows_which_regions_have_been_written() {
    let server = Server::start();
    let mut session = orders(&server);
    session.assert_cached(&total("tenant = 1"));
    session.assert_cached(&total("tenant = 2"));
    let valid = "SELECT right(query, 1), valid FROM query_cache.entries() ORDER BY 1";
    assert_eq!(session.run(&order(1, 1)).rows(valid), "1|f\n2|t");
}

#[test]
fn an_update_that_waited_for_another_records_the_row_that_it_really_replaced() {
    let server = Server::start();
    let mut first = orders(&server);
    first.run("CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'");
    let waiting = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";
    for other_trigger in [
        "",
        "CREATE TRIGGER pass BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION pass()",
    ] {
        let mut second = server.session();
        first.run(other_trigger);
        // A session's first row fires the trigger, and later ones are reported early.
        second
            .run("UPDATE orders SET tenant = 1 WHERE id = 1")
            .run("BEGIN");
        first.run("BEGIN; UPDATE orders SET tenant = 7 WHERE id = 1");
        let pending = second.spawn("UPDATE orders SET tenant = 8 WHERE id = 1");
        server.session().wait_for(waiting);
        first.run("COMMIT");
        let (mut second, _) = pending.finish();
        assert_eq!(first.warm(&total("tenant = 7")), "1|1");
        first.warm(&total("tenant = 6"));
        second.run("COMMIT");
        assert_eq!(first.assert_miss(&total("tenant = 7")), "0|NULL");
        first.assert_hit(&total("tenant = 6"));
    }
}

#[test]
fn check_options_policies_and_other_triggers_work_as_before() {
    let server = Server::start();
    let mut session = orders(&server);
    session.run("CREATE VIEW small AS SELECT * FROM orders WHERE total < 9 WITH CHECK OPTION; PREPARE add(int) AS UPDATE small SET total = total + $1 WHERE tenant = 1");
    session.run("SET plan_cache_mode = force_generic_plan");
    assert_region(
        &mut session,
        &total("tenant = 2"),
        &["EXECUTE add(1)"; 3],
        &["UPDATE small SET tenant = 3 WHERE tenant = 2"],
    );
    session.assert_error("EXECUTE add(9)", "44000");

    session.run(
        "CREATE TABLE audit (n bigint);
         CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit SELECT count(*) FROM changed; RETURN NULL; END';
         CREATE TRIGGER audit AFTER UPDATE ON orders REFERENCING NEW TABLE AS changed EXECUTE FUNCTION audit()",
    );
    let both = "WITH gone AS (DELETE FROM orders WHERE tenant = 5) UPDATE orders SET total = 0 WHERE tenant = 1";
    assert_region(
        &mut session,
        &total("tenant = 4"),
        &["EXECUTE add(1)", both],
        &[],
    );
    assert_eq!(session.value("TABLE audit"), "10\n10");
}
