//! Standbys that start, restart, cascade and get promoted.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use pg_test::{Pause, wait_until};

use crate::disk;
use crate::standby::{start, start_with};
use crate::support::{self, BUMP, OTHER, SUM};

#[test]
fn a_standby_made_in_the_middle_of_a_transaction_sees_its_commit() {
    let (primary, mut writer) = support::start();
    let mut preparer = primary.session();
    writer.run("BEGIN; SAVEPOINT s").run(BUMP);
    preparer.run("BEGIN; UPDATE other SET n = 2; PREPARE TRANSACTION 'x'");
    let standby = primary.standby();
    let mut reader = standby.session();
    assert_eq!(reader.assert_cached(SUM), "60");
    writer.run("COMMIT");
    primary.wait_for_replay(&standby);
    assert_eq!(reader.assert_cached(SUM), "63");

    assert_eq!(reader.assert_cached(OTHER), "1");
    preparer.run("COMMIT PREPARED 'x'");
    primary.wait_for_replay(&standby);
    assert_eq!(reader.assert_cached(OTHER), "2");

    // Later transactions are known table by table.
    writer.run(BUMP);
    primary.wait_for_replay(&standby);
    reader.assert_hit(OTHER);
}

#[test]
fn a_standby_restarted_in_the_middle_of_a_transaction_sees_its_commit() {
    let (mut pair, mut clerk, _) = start();
    let mut writer = pair.primary.session();
    // With a restart point after the write, its record is not replayed again.
    for (has_restart_point, crashes) in [(true, false), (true, true), (false, true)] {
        writer.run("BEGIN").run(BUMP);
        if has_restart_point {
            clerk.run("CHECKPOINT").replicate();
            pair.standby.session().run("CHECKPOINT");
        }
        clerk.replicate();
        let before = pair.standby.session().warm(SUM);
        match crashes {
            true => pair.standby.crash(),
            false => pair.standby.restart(),
        }
        pair.wait_until_streaming();
        clerk.replicate();
        let mut reader = pair.standby.session();
        assert_eq!(reader.assert_cached(SUM), before);
        writer.run("COMMIT").replicate();
        assert_ne!(reader.assert_cached(SUM), before);
    }
}

#[test]
fn a_standby_outlives_a_crash_of_its_primary() {
    let (mut pair, mut clerk, mut reader) = start();
    let mut lost = pair.primary.session();
    lost.run("BEGIN; UPDATE other SET n = 2");
    clerk.run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'x'"));
    clerk.replicate();
    reader.assert_cached(SUM);
    reader.assert_cached(OTHER);
    pair.primary.crash();
    pair.wait_until_streaming();
    let mut writer = pair.primary.session();
    writer.run("CHECKPOINT").replicate();
    assert_eq!(reader.assert_hit(SUM), "60");
    writer.run("COMMIT PREPARED 'x'").replicate();
    assert_eq!(reader.assert_cached(SUM), "63");
    assert_eq!(reader.assert_hit(OTHER), "1");
}

#[test]
fn a_standby_caches_while_its_primary_is_down() {
    let (mut pair, ..) = start();
    pair.primary.stop();
    pair.standby.restart();
    let mut reader = pair.standby.session();
    assert_eq!(reader.assert_cached(SUM), "60");
    // It is promoted without having replayed a record since it started.
    pair.standby.promote();
    reader.run(BUMP);
    assert_eq!(reader.assert_cached(SUM), "63");
}

#[test]
fn a_cascading_standby_caches_across_the_promotion_of_its_upstream() {
    let (pair, mut writer, _) = start();
    let last = pair.standby.standby();
    let mut reader = last.session();
    reader.assert_cached(SUM);
    reader.assert_cached(OTHER);
    writer.run(BUMP);
    pair.primary.wait_for_replay(&last);
    assert_eq!(reader.assert_cached(SUM), "63");

    pair.standby.promote();
    pair.standby.session().run(BUMP);
    pair.standby.wait_for_replay(&last);
    assert_eq!(reader.assert_cached(SUM), "66");
    reader.assert_hit(OTHER);
}

#[test]
fn a_promotion_invalidates_every_entry_of_a_standby() {
    let (pair, mut writer, mut reader) = start();
    // A rewrite gives the file a number that is not the table's.
    writer.run("VACUUM FULL t").replicate();
    reader.run(&format!("PREPARE q AS {SUM}"));
    reader.assert_cached("EXECUTE q");
    reader.assert_cached(OTHER);
    pair.standby.promote();
    pair.standby.session().run(BUMP);
    assert_eq!(
        reader.rows("SELECT count(*) FROM query_cache.entries() WHERE valid"),
        "0"
    );
    // The plan is older than the end of recovery, so its first run may be a bypass.
    assert_eq!(reader.assert_computed("EXECUTE q"), "63");
    assert_eq!(reader.warm("EXECUTE q"), "63");
    reader.run(BUMP);
    assert_eq!(reader.assert_cached("EXECUTE q"), "66");
}

#[test]
fn a_snapshot_from_before_a_promotion_bypasses_the_cache() {
    let (pair, mut writer, mut old) = start();
    writer.run("VACUUM FULL t").replicate();
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE other");
    writer.run(BUMP).replicate();
    pair.standby.promote();
    let mut new = pair.standby.session();
    assert_eq!(new.assert_cached(SUM), "63");
    assert_eq!(old.assert_bypass(SUM, "promoted"), "60");
    assert_eq!(old.run("COMMIT").assert_hit(SUM), "63");
}

#[test]
fn a_query_that_straddles_a_promotion_neither_reads_nor_leaves_a_wrong_entry() {
    for point in ["before_lookup", "after_copy", "before_run", "before_store"] {
        let (pair, mut writer, reader) = start();
        writer.run("VACUUM FULL t").replicate();
        let mut pause = Pause::new(&pair.standby);
        let reader = pause.hold(reader, point, SUM);
        writer.run(BUMP).replicate();
        pair.standby.promote();
        let mut new = pair.standby.session();
        assert_eq!(new.assert_cached(SUM), "63");
        pause.release();
        assert_eq!(reader.finish().1, "60", "{point}");
        new.run(BUMP);
        assert_eq!(new.warm(SUM), "66", "{point}");
    }
}

#[test]
fn a_result_stored_after_a_promotion_by_an_earlier_query_is_not_served() {
    let (pair, mut writer, reader) = start();
    writer.run("VACUUM FULL t").replicate();
    let mut pause = Pause::new(&pair.standby);
    let reader = pause.hold(reader, "before_store", SUM);
    pair.standby.promote();
    let mut new = pair.standby.session();
    new.run(BUMP);
    pause.release();
    assert_eq!(reader.finish().1, "60");
    assert_eq!(new.assert_cached(SUM), "63");
}

#[test]
fn a_transaction_prepared_before_a_promotion_is_seen_when_it_commits() {
    let (pair, mut writer, mut reader) = start();
    writer.run(&format!("BEGIN; {BUMP}; PREPARE TRANSACTION 'x'"));
    writer.replicate();
    assert_eq!(reader.assert_cached(SUM), "60");
    reader.assert_error("COMMIT PREPARED 'x'", "25006");
    pair.standby.promote();
    assert_eq!(reader.assert_bypass(SUM, "prepared before"), "60");
    reader.run("COMMIT PREPARED 'x'");
    assert_eq!(reader.warm(SUM), "63");
}

#[test]
fn entries_on_a_standbys_disk_obey_replay_restarts_and_promotion() {
    let (mut pair, mut writer, mut reader) = start_with(disk::SETTINGS);
    let file = |reader: &mut pg_test::Session| {
        reader.assert_miss(disk::LARGE);
        assert_eq!(disk::source(reader, disk::LARGE), "disk");
    };
    writer.run("VACUUM FULL t").replicate();
    file(&mut reader);
    writer.run(BUMP).replicate();
    file(&mut reader);

    pair.standby.stop();
    writer.run(BUMP);
    pair.standby.start_again();
    pair.wait_until_streaming();
    writer.replicate();
    let mut reader = pair.standby.session();
    file(&mut reader);

    pair.standby.promote();
    reader.run(BUMP);
    file(&mut reader);
}

#[test]
fn a_promoted_standby_saves_none_of_its_entries_for_a_restart() {
    let (mut pair, mut writer, mut reader) = start_with(disk::SETTINGS);
    writer.run("VACUUM FULL t").replicate();
    reader.assert_cached(SUM);
    pair.standby.promote();
    // No query comes between, so the entry still looks valid at the shutdown.
    reader.run(BUMP);
    pair.standby.restart();
    assert_eq!(pair.standby.session().assert_cached(SUM), "63");
}

#[test]
fn readers_stay_exact_through_a_promotion_under_load() {
    const READ: &str = "SELECT n FROM other";
    let (pair, mut clerk, mut observer) = start();
    clerk.run("VACUUM FULL other").replicate();
    let done = AtomicBool::new(false);
    // It keeps trying, so the standby's first write comes as soon as one is allowed.
    let write = |server: &pg_test::Server| {
        let mut wire = server.wire();
        wire.run("SET log_min_messages = panic");
        while !done.load(SeqCst) {
            wire.query("UPDATE other SET n = n + 1");
            thread::sleep(std::time::Duration::from_millis(2));
        }
    };
    let read = || {
        let mut wire = pair.standby.wire();
        while !done.load(SeqCst) {
            let reply = wire.query(&format!(
                "BEGIN ISOLATION LEVEL REPEATABLE READ; {READ}; /* query_cache: off */ {READ}; {READ}; COMMIT"
            ));
            // Replay prunes the page, which may cancel a reader.
            if reply
                .error()
                .is_some_and(|error| error.field(b'C').unwrap() == "40001")
            {
                wire.run("ROLLBACK");
                continue;
            }
            let seen = reply.ok().text();
            if seen.lines().any(|n| Some(n) != seen.lines().next()) {
                done.store(true, SeqCst);
                panic!("{seen}");
            }
        }
    };
    let mut run_for_a_while = || {
        let (hits, n) = (observer.stat("hits"), observer.number(READ));
        wait_until("writes and hits have happened", || {
            done.load(SeqCst)
                || (observer.stat("hits") > hits + 300 && observer.number(READ) > n + 100)
        });
    };
    thread::scope(|scope| {
        scope.spawn(|| write(&pair.primary));
        scope.spawn(|| write(&pair.standby));
        scope.spawn(read);
        scope.spawn(read);
        let steps = scope.spawn(|| {
            run_for_a_while();
            pair.standby.promote();
            run_for_a_while();
        });
        let result = steps.join();
        done.store(true, SeqCst);
        result.unwrap();
    });
}
