//! The disk tier in a directory that is a link, a mount point, or not its own alone.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use pg_test::{output, wait_until};

use crate::disk::{LARGE, SETTINGS, directory, files, source};
use crate::support::{BUMP, SUM, start_with};

#[test]
fn clean_up_passes_over_what_the_cache_did_not_make() {
    let (mut server, mut s) = start_with(SETTINGS);
    let within = |name: &str| directory(&server).join(name);
    let folders = ["lost+found", "1000000000000001"].map(within);
    let others = ["README", "1000000000000002", "lost+found/1000000000000003"].map(within);
    folders
        .iter()
        .for_each(|path| fs::create_dir(path).unwrap());
    others
        .iter()
        .for_each(|path| fs::write(path, "not the cache's").unwrap());
    symlink(&others[0], within("1000000000000004")).unwrap();
    let foreign = files(&server).len();
    for _ in 0..3 {
        (0..3).for_each(|n| _ = s.run(&format!("{LARGE} WHERE g > {n}")));
        assert_eq!(files(&server).len(), foreign + 3);
        server.crash();
        assert_eq!(files(&server).len(), foreign);
        s = server.session();
    }
    s.run(SUM);
    for _ in 0..2 {
        server.restart();
        server.session().assert_hit(SUM);
    }
    assert!(folders.iter().chain(&others).all(|path| path.exists()));
}

#[test]
fn a_file_that_cannot_be_removed_counts_until_it_can() {
    let (server, mut s) = start_with(SETTINGS);
    s.assert_cached(LARGE);
    let used = s.stat("disk_used_bytes");
    let allow = |mode| fs::set_permissions(directory(&server), Permissions::from_mode(mode));
    allow(0o500).unwrap();
    s.run(BUMP);
    wait_until("the worker has tried", || {
        server.reload();
        server.log().contains("could not clear")
    });
    s.wait_for(&format!(
        "SELECT disk_entries = 0 AND disk_used_bytes = {used} FROM query_cache.stats()"
    ));
    allow(0o700).unwrap();
    server.reload();
    s.wait_for("SELECT disk_used_bytes = 0 FROM query_cache.stats()");
    assert!(files(&server).is_empty());
}

#[test]
fn room_is_measured_where_a_link_leads() {
    let (mut server, mut s) = start_with(&[SETTINGS, &[("max_wal_size", "1000TB")]].concat());
    assert_eq!(s.stat("disk_capacity_bytes"), 0);
    if fs::metadata("/dev/shm").unwrap().dev() == server.data_dir().metadata().unwrap().dev() {
        return eprintln!("SKIPPED: /dev/shm is no other file system");
    }
    struct Elsewhere(String);
    impl Drop for Elsewhere {
        fn drop(&mut self) {
            _ = fs::remove_dir_all(&self.0);
        }
    }
    let made = output(server.unprivileged("mktemp").args(["-d", "-p", "/dev/shm"]));
    let elsewhere = Elsewhere(made.trim().into());
    server.stop();
    fs::remove_dir_all(directory(&server)).unwrap();
    symlink(&elsewhere.0, directory(&server)).unwrap();
    server.configure("query_cache.disk_size", "100GB");
    server.start_again();

    let mut s = server.session();
    assert_eq!(source(s.run(LARGE), LARGE), "disk");
    let size = output(
        server
            .unprivileged("df")
            .args(["-B1", "--output=size", "/dev/shm"]),
    );
    let size: i64 = size.lines().last().unwrap().trim().parse().unwrap();
    assert!(s.stat("disk_capacity_bytes") < size);
}

#[test]
fn files_of_the_first_format_are_dropped_unread() {
    let (mut server, mut s) = start_with(SETTINGS);
    s.run(SUM).run(LARGE);
    server.stop();
    for file in files(&server) {
        let mut bytes = fs::read(&file).unwrap();
        bytes[12..16].copy_from_slice(&1u32.to_le_bytes());
        fs::write(file, bytes).unwrap();
    }
    server.start_again();
    assert!(server.log().contains("another format") && files(&server).is_empty());
    server.session().assert_cached(SUM);
    server.session().assert_cached(LARGE);
}

#[test]
fn a_streamed_result_that_is_small_on_disk_outlives_damage_to_its_file() {
    let (server, mut s) = start_with(SETTINGS);
    let sql = "SELECT g, repeat('x', 1000) FROM generate_series(1, 2000) g";
    assert_eq!(source(s.run(sql), sql), "disk");
    let mut wire = server.wire();
    wire.run("BEGIN");
    wire.parse("", sql, &[]).bind("", "", &[], &[]);
    wire.execute("", 1).sync().ok();
    fs::write(&files(&server)[0], "").unwrap();
    assert_eq!(wire.execute("", 0).sync().ok().tagged(b'D').count(), 1999);
    assert_eq!(wire.status(), "hit");
    s.assert_cached(sql);
}

#[test]
fn a_file_that_is_damaged_between_bind_and_execute_is_not_sent() {
    let (server, mut s) = start_with(SETTINGS);
    let mut wire = server.wire();
    let expected = wire.run(LARGE);
    for portal in ["", "named"] {
        s.warm(LARGE);
        let (hits, logged) = (s.stat("disk_hits"), server.log().matches("changed").count());
        wire.run("BEGIN");
        wire.parse("", LARGE, &[]).bind(portal, "", &[], &[]);
        wire.sync().ok();
        assert_eq!(s.stat("disk_hits"), hits + 1);
        files(&server)
            .iter()
            .for_each(|file| fs::write(file, "").unwrap());
        assert!(wire.execute(portal, 0).sync().ok().text() == expected);
        assert_eq!(server.log().matches("changed").count(), logged + 1);
        wire.run("COMMIT");
        s.wait_for("SELECT disk_used_bytes = 0 FROM query_cache.stats()");
    }
}
