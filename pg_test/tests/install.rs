//! Installing, upgrading, dumping and removing the extension, and a new user's mistakes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pg_test::{Server, Session, output, tool};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20)";
const SUM: &str = "SELECT sum(v) FROM t";

/// The extension's objects, as a FROM item `member` with the columns of `pg_depend`.
const MEMBERS: &str = "(SELECT d.* FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
    WHERE d.refclassid = 'pg_extension'::regclass AND d.deptype = 'e' AND e.extname = 'pg_query_cache') member";

fn checkout() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

fn lines(text: &str) -> BTreeSet<String> {
    text.lines().map(String::from).collect()
}

#[track_caller]
fn assert_caches_and_invalidates(s: &mut Session) {
    let before: i64 = s.warm(SUM).to_string().parse().unwrap();
    s.run("UPDATE t SET v = v + 1 WHERE id = 1");
    assert_eq!(s.assert_miss(SUM).to_string(), (before + 1).to_string());
}

/// Everything that a user could observe of the extension's objects.
fn schema(s: &mut Session) -> BTreeSet<String> {
    lines(&s.value(&format!(
        "SELECT replace(concat_ws(' ', pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::name),
            (SELECT concat(pg_get_functiondef(oid), proacl) FROM pg_proc WHERE (tableoid, oid) = (classid, objid)),
            (SELECT nspacl FROM pg_namespace WHERE (tableoid, oid) = (classid, objid)),
            (SELECT concat(relacl, reloptions, relrowsecurity, pg_get_viewdef(c.oid),
                    ARRAY(SELECT (attname, format_type(atttypid, atttypmod), attnotnull, attacl,
                                  (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = (attrelid, attnum)))
                          FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                    ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = c.oid ORDER BY 1),
                    ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index WHERE indrelid = c.oid ORDER BY 1),
                    ARRAY(SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal ORDER BY 1),
                    (SELECT c.oid = ANY (extconfig) FROM pg_extension WHERE oid = refobjid))
             FROM pg_class c WHERE (tableoid, oid) = (classid, objid)),
            (SELECT array_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = objid)), E'\\n', ' ')
         FROM {MEMBERS}"
    )))
}

#[test]
fn a_new_installation_hits() {
    let server = Server::start();
    assert_caches_and_invalidates(server.session().run(TABLE));
}

#[test]
fn the_install_script_declares_exactly_the_functions_that_the_library_exports() {
    let libdir = PathBuf::from(output(Command::new(tool("pg_config")).arg("--pkglibdir")).trim());
    let symbols = output(
        Command::new("nm")
            .args(["-D", "--defined-only"])
            .arg(libdir.join("pg_query_cache.so")),
    );
    let exported: BTreeSet<_> = symbols
        .lines()
        .filter_map(|line| Some(line.split_once(" pg_finfo_")?.1.to_owned()))
        .collect();
    let declared = Server::start()
        .session()
        .value("SELECT prosrc FROM pg_proc WHERE probin LIKE '%pg_query_cache'");
    assert!(!exported.is_empty());
    assert_eq!(lines(&declared), exported);
}

#[test]
fn the_crate_the_control_file_and_meta_json_agree_on_the_version() {
    let meta = fs::read_to_string(checkout().join("META.json")).unwrap();
    let server = Server::start();
    let mut s = server.session();
    assert_eq!(
        s.value("SELECT extversion FROM pg_extension WHERE extname = 'pg_query_cache'"),
        VERSION
    );
    let fields = "SELECT m ->> 'version', m #>> '{provides,pg_query_cache,version}', m #>> '{provides,pg_query_cache,file}'
                  FROM CAST($1::text AS jsonb) m";
    let row = s.client.query_one(fields, &[&meta]).unwrap();
    // A new installation runs the first version's script, and then each upgrade.
    let script = "sql/pg_query_cache--0.1.0.sql";
    assert_eq!(
        [0, 1, 2].map(|i| row.get::<_, &str>(i)),
        [VERSION, VERSION, script]
    );
    assert!(checkout().join(script).exists());
}

#[test]
fn every_version_caches_under_this_library_and_upgrades_to_the_fresh_schema() {
    let server = Server::start();
    let mut s = server.session();
    let fresh = schema(s.run(TABLE));
    let versions = lines(&s.value(
        "SELECT version FROM pg_available_extension_versions WHERE name = 'pg_query_cache'",
    ));
    assert!(versions.contains(VERSION));
    for version in &versions {
        s.run("DROP EXTENSION pg_query_cache");
        s.run(&format!(
            "CREATE EXTENSION pg_query_cache VERSION '{version}'"
        ));
        assert_caches_and_invalidates(&mut s);
        s.run("ALTER EXTENSION pg_query_cache UPDATE");
        assert_eq!(schema(&mut s), fresh, "upgraded from {version}");
        assert_caches_and_invalidates(&mut s);
    }
    let steps = "SELECT count(*) FROM pg_extension_update_paths('pg_query_cache') WHERE path = source || '--' || target";
    assert_eq!(
        s.number(steps),
        versions.len() as i64 - 1,
        "the upgrade scripts form one chain"
    );
}

#[test]
fn the_schema_comparison_notices_what_an_upgrade_script_could_forget() {
    let server = Server::start();
    let mut s = server.session();
    let fresh = schema(&mut s);
    for slip in [
        "ALTER EXTENSION pg_query_cache DROP FUNCTION query_cache.stats()",
        "ALTER FUNCTION query_cache.stats() IMMUTABLE",
        "GRANT EXECUTE ON FUNCTION query_cache.reset_stats() TO PUBLIC",
        "COMMENT ON FUNCTION query_cache.stats() IS 'changed'",
    ] {
        assert_ne!(schema(s.run("BEGIN").run(slip)), fresh, "{slip}");
        assert_eq!(schema(s.run("ROLLBACK")), fresh);
    }
}

/// Versions add functions, tables and trailing columns, so an older schema is one that lacks them.
#[test]
fn the_library_works_under_a_schema_with_fewer_objects_and_columns() {
    let server = Server::start();
    let mut s = server.session();
    let symbol = s.value("SELECT prosrc FROM pg_proc WHERE oid = 'query_cache.stats'::regproc");
    let drops = s.value(&format!(
        "SELECT format('ALTER EXTENSION pg_query_cache DROP %1$s %2$s; DROP %1$s %2$s;', type, identity)
         FROM {MEMBERS}, pg_identify_object(classid, objid, 0)
         WHERE type IN ('event trigger', 'view', 'table', 'function') AND objid <> 'query_cache.last_query'::regproc
         ORDER BY type = 'function', objid NOT IN (SELECT oid FROM pg_proc WHERE prosqlbody IS NOT NULL), objid DESC"
    ));
    s.run(&drops).run(TABLE).run(&format!(
        "CREATE FUNCTION query_cache.stats(OUT entries bigint, OUT used_bytes bigint)
         RETURNS SETOF record LANGUAGE c AS 'pg_query_cache', '{symbol}'"
    ));
    let mut s = server.session();
    assert_caches_and_invalidates(&mut s);
    assert_eq!(
        s.rows("SELECT entries > 0, used_bytes > 0 FROM query_cache.stats()"),
        "t|t"
    );
}

const CONFIGURED: &str = "CREATE TABLE never (v int); SELECT query_cache.set_table_policy('never', 'never');
    CREATE TABLE tracked (region text, v int); INSERT INTO tracked VALUES ('north', 1), ('south', 2);
    SELECT query_cache.track('tracked', 'region');
    CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN $1 * 2; SELECT query_cache.set_function_policy('twice(int)', 'never')";

#[track_caller]
fn assert_configuration_survived(s: &mut Session) {
    assert_caches_and_invalidates(s);
    s.assert_bypass("SELECT count(*) FROM never", "never");
    s.assert_bypass("SELECT twice(v) FROM t", "never");
    let north = "SELECT sum(v) FROM tracked WHERE region = 'north'";
    s.warm(north);
    s.run("UPDATE tracked SET v = 3 WHERE region = 'south'")
        .assert_hit(north);
    s.run("UPDATE tracked SET v = 4 WHERE region = 'north'");
    assert_eq!(s.assert_miss(north), "4");
}

#[test]
fn a_dump_restores_the_extension_its_policies_and_its_tracked_columns() {
    let source = Server::start();
    source.session().run(TABLE).run(CONFIGURED).warm(SUM);
    let dump = source.dir().join("dump");
    output(
        source
            .client(tool("pg_dump"))
            .args(["--format=custom", "--file"])
            .arg(&dump),
    );

    let target = Server::start();
    // Shifts the object ids, which a restore does not keep.
    target
        .session()
        .run("CREATE TABLE other (v text)")
        .run("CREATE DATABASE restored");
    output(
        target
            .client(tool("pg_restore"))
            .args(["--exit-on-error", "--dbname=restored"])
            .arg(&dump),
    );
    assert_configuration_survived(&mut target.connect("restored", "postgres"));
}

/// From the server that `QC_OLD_BINDIR` names, or else between two clusters of this one.
#[test]
fn pg_upgrade_carries_the_extension_its_policies_and_its_tracked_columns() {
    let old_bindir = std::env::var_os("QC_OLD_BINDIR").map_or_else(pg_test::bindir, PathBuf::from);
    let mut new = Server::plain();
    new.stop();
    new.configure("shared_preload_libraries", "pg_query_cache");
    new.configure("query_cache.admission", "always");

    let old_data = new.dir().join("old");
    let old_tool = |name: &str| {
        let mut command = new.unprivileged(old_bindir.join(name));
        command.env("PGDATA", &old_data);
        command
    };
    let checksums = output(
        Command::new(tool("pg_controldata"))
            .env("LC_ALL", "C")
            .arg(new.data_dir()),
    )
    .lines()
    .any(|line| line.starts_with("Data page checksum version") && !line.ends_with('0'));
    let initdb = [
        "--no-sync",
        "--auth=trust",
        "--username=postgres",
        "--encoding=UTF8",
        "--locale=C",
    ];
    output(
        old_tool("initdb")
            .args(initdb)
            .args(checksums.then_some("--data-checksums")),
    );
    let settings =
        "shared_preload_libraries = 'pg_query_cache'\nfsync = off\nlisten_addresses = ''\n";
    fs::write(old_data.join("postgresql.auto.conf"), settings).unwrap();
    // Otherwise single-user mode hands out the ids of system objects, which are never cached.
    output(
        old_tool("pg_resetwal")
            .arg("--next-oid=20000")
            .arg(&old_data),
    );
    // Single-user mode leaves no server behind if the test fails.
    let setup = new.dir().join("setup.sql");
    fs::write(
        &setup,
        format!("CREATE EXTENSION pg_query_cache;\n\n{TABLE};\n\n{CONFIGURED};\n\n"),
    )
    .unwrap();
    output(
        old_tool("postgres")
            .args(["--single", "-j", "--exit_on_error=on", "postgres"])
            .stdin(fs::File::open(setup).unwrap()),
    );

    output(
        new.unprivileged(tool("pg_upgrade"))
            .current_dir(new.dir())
            .env_remove("PGHOST")
            .args(["--no-sync", "--username=postgres", "--old-bindir"])
            .args([
                old_bindir,
                "--old-datadir".into(),
                old_data,
                "--new-datadir".into(),
                new.data_dir(),
            ]),
    );
    new.start_again();
    assert_configuration_survived(&mut new.session());
}

#[test]
fn removing_the_extension_and_then_the_library_leaves_nothing_behind() {
    let mut server = Server::start();
    let mut s = server.session();
    s.run(TABLE).run(CONFIGURED).warm(SUM);
    s.run("DROP EXTENSION pg_query_cache CASCADE");
    // It fails unless the schema is empty.
    s.run("DROP SCHEMA query_cache");
    assert_eq!(s.run("UPDATE t SET v = 0").rows(SUM), "0");

    server.configure("shared_preload_libraries", "");
    server.restart();
    assert_eq!(
        server
            .session()
            .run("UPDATE tracked SET v = 5")
            .rows("SELECT sum(v) FROM tracked"),
        "10"
    );
    let dump = output(&mut server.client(tool("pg_dump")));
    assert!(!dump.contains("query_cache"), "{dump}");
}

#[test]
fn a_write_while_the_extension_was_dropped_is_seen_once_it_is_back() {
    let server = Server::start();
    let mut s = server.session();
    s.run(TABLE).warm(SUM);
    s.run("DROP EXTENSION pg_query_cache")
        .run("UPDATE t SET v = 0")
        .run("CREATE EXTENSION pg_query_cache");
    assert_eq!(s.assert_cached(SUM), "0");
}

#[test]
fn a_forgotten_preload_is_answered_with_the_line_to_add() {
    let error = Server::plain()
        .session()
        .error("CREATE EXTENSION pg_query_cache");
    assert!(
        error
            .hint()
            .unwrap()
            .contains("shared_preload_libraries = 'pg_query_cache'"),
        "{error}"
    );
}

#[test]
fn too_much_shared_memory_is_answered_with_the_setting_to_lower() {
    let mut server = Server::start();
    // The most that the setting allows, which is beyond any machine that runs these tests.
    let most = server
        .session()
        .value("SELECT max_val FROM pg_settings WHERE name = 'query_cache.shared_memory'");
    server.stop();
    server.configure("query_cache.shared_memory", &most);
    let earlier = server.log().len();
    assert!(!server.try_start());
    let log = server.log();
    assert!(
        log[earlier..].contains("query_cache.shared_memory"),
        "{}",
        &log[earlier..]
    );
}
