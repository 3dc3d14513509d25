//! Plays scripts on a plain server and on one with the cache, and compares every answer.

use std::collections::BTreeMap;

use pg_test::{Server, Session};

use crate::support::{TABLES, each};

/// Each case is a setup, after [`TABLES`], and a script, in a database of its own. A line of a
/// script is a session's name, a colon and a statement. It may end with `=> hit`, or with `=>` and
/// a part of the reason that `last_query()` must give. The answer to a statement that follows `?`
/// is not compared, as an old session may get a new session's. The roles `ann` and `bob` exist.
pub fn assert_as_plain(cases: &[(&str, &str)]) {
    let (plain, cached) = (Server::plain(), Server::start());
    for server in [&plain, &cached] {
        server.session().run("CREATE ROLE ann; CREATE ROLE bob");
    }
    let mut number = 0;
    each(cases, |(setup, script)| {
        number += 1;
        let database = format!("case_{number}");
        let [mut theirs, mut ours] = [&plain, &cached].map(|server| {
            server.session().run(&format!("CREATE DATABASE {database}"));
            let mut s = server.connect(&database, "postgres");
            s.run(TABLES)
                .run("GRANT SELECT ON t TO ann, bob")
                .run(setup);
            BTreeMap::from([("", s)])
        });
        (ours.get_mut("").unwrap()).run("CREATE EXTENSION IF NOT EXISTS pg_query_cache");
        for line in script
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
        {
            let (name, rest) = line.split_once(": ").expect("a session's name");
            let (sql, expected) = rest.split_once(" => ").unwrap_or((rest, ""));
            let connect = |server: &Server| server.connect(&database, "postgres");
            let theirs = theirs.entry(name).or_insert_with(|| connect(&plain));
            let ours = ours.entry(name).or_insert_with(|| connect(&cached));
            let answers = [&mut *ours, theirs].map(|s| answer(s, sql.trim_start_matches("? ")));
            assert!(
                sql.starts_with('?') || answers[0] == answers[1],
                "{line}: {answers:?}"
            );
            if !expected.is_empty() {
                let last = ours.last();
                let is_so = last.status == expected || last.reason.contains(expected);
                assert!(is_so, "{line}: {} ({})", last.status, last.reason);
            }
        }
    });
}

fn answer(session: &mut Session, sql: &str) -> String {
    match session.try_rows(sql) {
        Ok(rows) => rows.to_string(),
        Err(error) => format!("{:?}", error.code()),
    }
}
