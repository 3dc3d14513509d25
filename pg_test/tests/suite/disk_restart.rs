//! What a restart keeps, and when it must keep nothing.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use pg_test::differential::{self, Cluster, Workload};
use pg_test::{Server, env_number, output, tool};

use crate::disk::{LARGE, SETTINGS, costly, directory, files, fill, source};
use crate::support::{BUMP, OTHER, SUM, each, start_with};

/// A server with [`SUM`] in memory and [`LARGE`] on disk.
fn warm() -> Server {
    let (server, mut s) = start_with(SETTINGS);
    s.assert_cached(SUM);
    s.assert_cached(LARGE);
    server
}

#[test]
fn entries_from_memory_and_disk_are_hits_at_once_after_clean_restarts() {
    let (mut server, mut s) = start_with(SETTINGS);
    s.run(BUMP);
    fill(&mut s, 14);
    s.run(LARGE).run(SUM);
    for _ in 0..2 {
        server.restart();
        let mut s = server.session();
        assert_eq!(
            [SUM, LARGE].map(|sql| source(&mut s, sql)),
            ["memory", "disk"]
        );
        (0..14).for_each(|key| _ = s.assert_hit(&costly(key)));
        s.run(SUM);
    }
    let mut s = server.session();
    s.run(BUMP).assert_miss(SUM);
    s.assert_miss(LARGE);
}

#[test]
fn an_entry_that_was_invalid_at_the_shutdown_stays_invalid() {
    let mut server = warm();
    server.session().run(OTHER).run(BUMP);
    server.restart();
    let mut s = server.session();
    s.assert_hit(OTHER);
    assert_eq!(s.assert_miss(SUM), "63");
    s.assert_miss(LARGE);
}

#[test]
fn a_transaction_that_was_prepared_before_the_restart_is_seen() {
    let mut server = warm();
    server
        .session()
        .run("BEGIN")
        .run(BUMP)
        .run("PREPARE TRANSACTION 'p'")
        .run(SUM);
    server.restart();
    server.restart();
    let mut s = server.session();
    assert_eq!(s.run("COMMIT PREPARED 'p'").assert_miss(SUM), "63");
    s.assert_miss(LARGE);
}

#[test]
fn an_entry_grows_older_while_the_server_is_down() {
    let mut server = warm();
    server.stop();
    std::thread::sleep(Duration::from_secs(1));
    server.start_again();
    let mut s = server.session();
    s.assert_hit(SUM);
    s.run("SET query_cache.ttl = '1s'").assert_miss(SUM);
}

fn crash(server: &mut Server) {
    server.restart();
    server.session().run(BUMP);
    server.crash();
    server.stop();
}

fn kill_a_backend(server: &mut Server) {
    let mut s = server.session();
    server.kill_backend(s.run(BUMP).pid());
    server.stop();
}

fn run_without_the_library(server: &mut Server) {
    server.configure("shared_preload_libraries", "");
    server.restart();
    server.session().run(BUMP);
    server.configure("shared_preload_libraries", "pg_query_cache");
    server.stop();
}

fn run_in_single_user_mode(server: &mut Server) {
    server.stop();
    let mut command = server.unprivileged(tool("postgres"));
    command
        .args(["--single", "-D"])
        .arg(server.data_dir())
        .arg("postgres");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    writeln!(child.stdin.take().unwrap(), "{BUMP}").unwrap();
    assert!(child.wait().unwrap().success());
}

fn copy(server: &Server, from: &str, to: &str) {
    output(
        server
            .unprivileged("cp")
            .arg("-Rp")
            .args([from, to].map(|name| server.dir().join(name))),
    );
}

fn put_back_the_files_of_an_earlier_shutdown(server: &mut Server) {
    server.stop();
    copy(server, "data/pgsql_tmp.query_cache", "kept");
    server.start_again();
    server.session().run(BUMP);
    server.stop();
    copy(server, "kept/.", "data/pgsql_tmp.query_cache");
}

/// Older data under newer cache files.
fn restore_a_backup_over_the_directory(server: &mut Server) {
    server.session().run(BUMP);
    server.stop();
    copy(server, "data", "backup");
    fs::remove_dir_all(server.dir().join("backup/pgsql_tmp.query_cache")).unwrap();
    server.start_again();
    server.session().run(BUMP).run(SUM).run(LARGE);
    server.stop();
    fs::remove_dir_all(server.data_dir().join("pg_wal")).unwrap();
    copy(server, "backup/.", "data");
}

#[test]
fn nothing_is_kept_once_the_data_may_have_changed_unseen() {
    let events = [
        ("crash", crash as fn(&mut Server)),
        ("killed backend", kill_a_backend),
        ("no library", run_without_the_library),
        ("single user", run_in_single_user_mode),
        ("old files", put_back_the_files_of_an_earlier_shutdown),
        ("restore", restore_a_backup_over_the_directory),
    ];
    each(&events, |(_, event)| {
        let mut server = warm();
        event(&mut server);
        server.start_again();
        assert!(files(&server).is_empty());
        let mut s = server.session();
        assert_eq!(s.assert_cached(SUM), "63");
        s.assert_cached(LARGE);
    });
}

fn copy_the_directory(server: &Server) {
    fs::rename(server.data_dir(), server.dir().join("old")).unwrap();
    copy(server, "old", "data");
}

fn reset_wal(server: &Server) {
    output(
        server
            .unprivileged(tool("pg_resetwal"))
            .arg(server.data_dir()),
    );
}

fn ask_for_recovery(server: &Server) {
    File::create(server.data_dir().join("standby.signal")).unwrap();
}

fn change_the_saved_file(server: &Server, at: usize) {
    let path = directory(server).join("saved");
    let mut bytes = fs::read(&path).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn nothing_is_kept_without_proof_and_the_log_says_why() {
    let events = [
        ("copied or restored", copy_the_directory as fn(&Server)),
        ("copied or restored", reset_wal),
        ("copied or restored", ask_for_recovery),
        ("another format", |server| change_the_saved_file(server, 12)),
        ("checksum", |server| change_the_saved_file(server, 40)),
    ];
    each(&events, |(why, event)| {
        let mut server = warm();
        server.stop();
        event(&server);
        server.start_again();
        assert!(server.log().contains(why) && files(&server).is_empty());
        server.session().assert_computed(SUM);
    });
}

#[test]
fn nothing_is_kept_for_another_build() {
    let mut server = warm();
    let installed = server
        .session()
        .value("SELECT setting || '/pg_query_cache.so' FROM pg_config WHERE name = 'PKGLIBDIR'");
    let library = server.dir().join("pg_query_cache.so");
    fs::copy(installed, &library).unwrap();
    server.configure(
        "dynamic_library_path",
        &format!("{}:$libdir", server.dir().display()),
    );
    server.restart();
    assert!(server.log().contains("libraries has changed") && files(&server).is_empty());

    // The same path, with a new file.
    File::open(library)
        .unwrap()
        .set_modified(SystemTime::UNIX_EPOCH)
        .unwrap();
    server.restart();
    assert_eq!(server.log().matches("libraries has changed").count(), 2);
}

#[test]
fn turning_the_tier_off_removes_what_was_saved() {
    let mut server = warm();
    server.stop();
    server.configure("query_cache.disk_size", "0");
    server.start_again();
    assert!(files(&server).is_empty());
    server.session().assert_miss(SUM);
}

/// Adds up over restarts, which reset the counters.
struct Counting {
    server: Server,
    disk_hits: i64,
    restored: i64,
}

impl Cluster for Counting {
    fn servers(&self) -> Vec<&Server> {
        vec![&self.server]
    }

    fn restart(&mut self) {
        self.disk_hits += self.server.session().stat("disk_hits");
        self.server.restart();
        self.restored += self.server.session().stat("entries + disk_entries");
    }
}

#[test]
fn random_sessions_get_exact_answers_from_a_tiny_memory_tier_across_restarts() {
    let tiny = [
        ("query_cache.capacity", "6kB"),
        ("query_cache.max_entry_size", "2kB"),
    ];
    let server = Server::with(&[SETTINGS, &tiny].concat());
    let mut workload = Workload {
        restart_weight: 3,
        steps_per_round: 1000,
        ..Workload::default()
    };
    // Only a result that is slow to compute goes to disk.
    workload.reads.truncate(3);
    workload.reads.extend([
        "SELECT sum(v * g) FROM <<a|b|c|p|w|m|guarded>>, generate_series(1, 5000) g",
        "SELECT max(caller(g + $1)) FROM generate_series(1, 2000) g",
        "SELECT k, v, md5(g::text) FROM <<a|p|guarded>>, generate_series(1, 200) g ORDER BY 3, 1, 2",
    ].map(Into::into));
    let mut cluster = Counting {
        server,
        disk_hits: 0,
        restored: 0,
    };
    let (seed, comparisons) = (env_number("QC_SEED", 3), env_number("QC_COMPARISONS", 2500));
    let totals = differential::run(&mut cluster, &workload, seed, comparisons).unwrap();
    cluster.restart();
    println!(
        "{totals:?}, {} hits from disk, {} entries restored",
        cluster.disk_hits, cluster.restored
    );
    assert!(cluster.disk_hits > 100 && cluster.restored > 10);
}

#[test]
fn an_entry_keeps_its_id_on_disk_and_over_a_restart_and_can_be_dropped_by_it() {
    let (mut server, mut s) = start_with(SETTINGS);
    let id = s.run(&costly(0)).last().entry_id;
    fill(&mut s, 14);
    server.restart();
    let mut s = server.session();
    (14..30).for_each(|key| _ = s.run(&costly(key)));
    assert_eq!(
        s.value("SELECT count(*), count(DISTINCT id) FROM query_cache.entries()"),
        "30|30"
    );
    let last = s.run(&costly(0)).last();
    assert_eq!((last.status.as_str(), &last.entry_id), ("hit", &id));
    assert_eq!(
        s.number(&format!("SELECT query_cache.invalidate_entry({id})")),
        1
    );
    s.assert_miss(&costly(0));
}

#[test]
fn a_tag_that_was_invalidated_stays_so_over_a_restart() {
    let mut server = warm();
    let tagged = |sql| format!("{sql} -- query_cache: tag=report");
    server
        .session()
        .run(&tagged(OTHER))
        .run("SELECT query_cache.invalidate_tag('report')");
    server.restart();
    let mut s = server.session();
    s.assert_hit(SUM);
    s.assert_miss(&tagged(SUM));
    s.assert_miss(OTHER);
}

#[test]
fn a_restart_does_not_let_a_stale_result_cross_a_change_of_roles() {
    let (mut server, _) = start_with(SETTINGS);
    let sql = "/* query_cache: stale=1h */ SELECT now() FROM other";
    for change in [
        &["CREATE ROLE ann"][..],
        &[
            "BEGIN; CREATE ROLE bob; PREPARE TRANSACTION 'x'",
            "COMMIT PREPARED 'x'",
        ],
    ] {
        let mut s = server.session();
        let first = s.value(sql);
        assert_eq!(s.value(sql), first);
        change.iter().for_each(|sql| _ = s.run(sql));
        server.restart();
        assert_ne!(server.session().value(sql), first);
    }
    // An entry that has been exact since the restart may be stale again.
    server.session().assert_cached(SUM);
    server.restart();
    let mut s = server.session();
    s.assert_hit(SUM);
    server.session().run(BUMP);
    assert_eq!(s.value(&format!("/* query_cache: stale=1h */ {SUM}")), "60");
}
