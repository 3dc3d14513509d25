//! Hints as people and their libraries write them, by every way of sending a statement.

use crate::support::{BUMP, SUM, each, start, start_with};

const DEMAND: &[(&str, &str)] = &[("query_cache.mode", "demand")];

/// `@` stands for the statement.
const ON: &[&str] = &[
    "/*query_cache:on*/@",
    "/*  Query_Cache :\tON  */ @",
    "/* query_cache=on */ @",
    "/* query_cache on */ @",
    "/* query_cache:\u{a0}on */ @",
    "/**\r\n * query_cache: on,\r\n *   ttl=1h\r\n */\r\n@\r\n",
    "--query_cache: on\r\n@",
    "-- query_cache: on\r@",
    "--- query_cache: on\n@",
    "@\r\n-- query_cache: on\r\n",
    "@;/* query_cache: on */",
    "@ ; ; -- query_cache: on",
    "; /* query_cache: on */ @",
    "-- it's a report; really\n/* query_cache: on */ @",
    "/* one /* two; */ */ /* query_cache: /* why */ on */ /* three */ @",
    "/* query_cache: ttl = 1 h; stale = '1.5 min', tag = \"Q4 report\" */ @",
    "/* query_cache: TTL=30MIN */ @ /* query_cache: tag=x */",
    "@ /* query_cache: on */ /*action='index',controller='a%2Fb',traceparent='00-ab-01'*/;",
    "/*application:Shop,controller:orders*/ @ /* query_cache: on */",
    "/* force query cache */ @",
    "/* query-cache\u{ff1a}\u{3000}on */ @",
    "/* pg_query_cache = on */ @",
];

#[test]
fn a_hint_is_read_however_it_is_written_and_sent() {
    let (server, mut s) = start_with(DEMAND);
    let mut wire = server.wire();
    s.run(&format!("/* query_cache: on */ {SUM}"))
        .run(&format!("PREPARE plain AS {SUM}"));
    each(ON, |form| {
        let sql = form.replace('@', SUM);
        s.assert_hit(&sql);
        s.assert_hit(&form.replace('@', "EXECUTE plain"));
        s.run(&form.replace('@', &format!("PREPARE hinted AS {SUM}")))
            .assert_hit("EXECUTE hinted");
        s.run("DEALLOCATE hinted")
            .assert_bypass("EXECUTE plain", "demand");
        assert_eq!(s.value(&format!("SET app.x = ';'; {sql}")), "60");
        assert_eq!(s.last().status, "hit");
        wire.parse("", &sql, &[]);
        assert_eq!(wire.prepared("", &[], &[]).ok().text(), "60");
        assert_eq!(wire.status(), "hit");
        assert_eq!(s.notices().len(), 0);
    });
}

#[test]
fn a_comment_that_only_looks_like_a_hint_is_none() {
    let (_server, mut s) = start_with(DEMAND);
    let forms = [
        "/* see query_cache: on */ @",
        "/* my_query_cache: on */ @",
        "/* query_cache is slow here */ @",
        "/* /* query_cache: on */ */ @",
        "@ /*line:active_record/query_cache.rb:36*/",
        "/* query_cache: on */ SET app.x = 1; @",
        "@ /*route='query_cache%3Aon'*/",
    ];
    each(&forms, |form| {
        s.assert_bypass(&form.replace('@', SUM), "demand");
        assert_eq!(s.notices().len(), 0);
    });
}

#[test]
fn a_slip_gets_one_warning_that_names_it() {
    let (_server, mut s) = start();
    s.run(&format!("PREPARE q AS {SUM}"));
    let slips = [
        ("ttl=30", "ttl=30"),
        ("ttl=5m", "ttl=5m"),
        ("stale=-5s", "stale=-5s"),
        ("stale=1,5s", "stale=1"),
        ("stale=99999999999999999d", "stale=9"),
        ("stale", "stale"),
        ("ttl: 30s", "ttl:"),
        ("tag=", "tag="),
        ("on=false", "on=false"),
        ("\u{201c}on\u{201d}", "on"),
        ("", "query_cache:"),
    ];
    each(&slips, |(words, named)| {
        for statement in [SUM, "EXECUTE q"] {
            assert_eq!(
                s.rows(&format!("/* query_cache: {words} */ {statement}")),
                "60"
            );
            let notices = s.notices();
            assert!(
                matches!(&notices[..], [one] if one.message().contains(named) && one.hint().is_some()),
                "{notices:?}"
            );
            assert_eq!(s.last().status, "bypass");
        }
    });
}

#[test]
fn hints_on_execute_replace_those_of_the_prepared_statement() {
    let (_server, mut s) = start();
    s.run("PREPARE q(int) AS SELECT v FROM t WHERE id = $1 /* query_cache: off */");
    s.run("PREPARE r(int) AS SELECT v + 1 FROM t WHERE id = $1 /* query_cache: tag=inner */");
    for mode in ["force_custom_plan", "force_generic_plan"] {
        s.run(&format!(
            "SET plan_cache_mode = {mode}; SELECT query_cache.invalidate()"
        ));
        s.assert_cached("EXECUTE q(1) -- query_cache: tag=outer");
        s.assert_bypass("EXECUTE q(1) -- no hint", "hint");
        s.assert_cached("EXECUTE r(1)");
        s.assert_miss("/* query_cache: refresh */ EXECUTE r(1)");
        s.assert_bypass("/*NO QUERY CACHE*/ EXECUTE r(1)", "hint");
        s.assert_error("/* query_cache: off */ EXECUTE r(1 / 0)", "22012");
        s.assert_hit("EXECUTE r(1)");
        assert_eq!(s.rows("SELECT query_cache.invalidate_tag('outer')"), "1");
    }
}

#[test]
fn a_near_miss_of_off_never_gets_a_stale_row() {
    let (server, mut s) = start();
    let mut writer = server.session();
    s.run("SET query_cache.max_staleness = '1min'");
    let forms = [
        ("/* query-cache: off */ @", 0),
        ("/* query cache off */ @", 0),
        ("/*+ query_cache: off */ @", 0),
        ("@ -- NO_QUERY_CACHE", 0),
        ("SELECT /* query_cache: off */ sum(v) FROM t", 0),
        ("SELECT sum(v) -- query_cache: stale=0\nFROM t", 0),
        ("/* qeury_cache: off */ @", 1),
        ("/* A report\n query_cache: off */ @", 1),
        ("SELECT /* query_cache: refresh */ sum(v) FROM t", 1),
    ];
    each(&forms, |&(form, warnings)| {
        let sql = form.replace('@', SUM);
        s.run(&sql).notices();
        let fresh = writer.run(BUMP).value(SUM);
        assert_eq!(s.value(&sql), fresh);
        assert_eq!(s.notices().len(), warnings);
    });
    s.warm(SUM);
    s.assert_hit(&format!("{SUM} /*controller='query_cache',action='off'*/"));
    s.assert_cached("SELECT /* see query_cache.rb */ sum(v) FROM t");
    assert!(s.notices().is_empty());
}

#[test]
fn a_string_does_not_become_a_hint_when_the_rules_for_strings_change() {
    let (_server, mut s) = start();
    s.run("CREATE TABLE one AS SELECT 1 AS v")
        .run(r"PREPARE p AS SELECT v FROM one WHERE 'C:\' <> ' /* query_cache: stale=1h */ '")
        .run("SET standard_conforming_strings = off")
        .warm("EXECUTE p");
    assert_eq!(s.run("UPDATE one SET v = 2").value("EXECUTE p"), "2");
}
