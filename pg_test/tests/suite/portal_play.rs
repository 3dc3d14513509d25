//! Plays what happens around an open portal, on a plain server and on one with the cache.

use pg_test::wire::Reply;
use pg_test::{Server, Wire};

use crate::support::{TABLES, each};

const SETUP: &str = "
    CREATE ROLE bob;
    CREATE DOMAIN zone AS text CHECK (set_config('timezone', VALUE, true) IS NOT NULL);
    CREATE INDEX t_v ON t (v);
    CREATE TYPE mood AS ENUM ('sad');
    CREATE TABLE moods AS SELECT 'sad'::mood AS m FROM t;
    CREATE FUNCTION next_of(c refcursor) RETURNS text LANGUAGE plpgsql
        AS $$ DECLARE r record; BEGIN FETCH c INTO r; RETURN r; END $$;
    CREATE FUNCTION back(c refcursor) RETURNS void LANGUAGE plpgsql
        AS $$ DECLARE r record; BEGIN FETCH PRIOR FROM c INTO r; END $$;
    CREATE FUNCTION zero(c refcursor) RETURNS void LANGUAGE plpgsql
        AS $$ BEGIN UPDATE t SET v = 0 WHERE CURRENT OF c; END $$;
    CREATE FUNCTION leaf(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN x; END';
    CREATE FUNCTION inlined(x int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT leaf(x)';
    CREATE FUNCTION called(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN leaf(x); END';
    CREATE FUNCTION upto(x int) RETURNS SETOF int IMMUTABLE LANGUAGE sql AS 'SELECT generate_series(1, x)';
    CREATE FUNCTION guarded(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT 100 / x); EXCEPTION WHEN others THEN RETURN NULL; END';
    CREATE FUNCTION inverse(x int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN 100 / x; EXCEPTION WHEN others THEN RETURN NULL; END';
    CREATE TABLE parts (k int) PARTITION BY LIST (k);
    CREATE TABLE part_1 PARTITION OF parts FOR VALUES IN (1);
    CREATE TABLE part_4 PARTITION OF parts DEFAULT;
    INSERT INTO parts VALUES (1), (4), (4);
    CREATE TABLE keyed AS SELECT n AS id, n AS v FROM generate_series(1, 5000) n;
    CREATE UNIQUE INDEX ON keyed (id);
    ANALYZE keyed;
    CREATE FUNCTION pathless() RETURNS int STABLE SET search_path = '' LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT min(id) FROM public.t); END';";
pub const TIMES: &str =
    "SELECT (timestamptz '2024-01-01 00:00+00' + v * interval '1h')::text FROM t";

/// Binds `query` to `portal` in a transaction. A step is a number of rows to fetch, or a statement
/// in which `@` stands for the portal's name. Those use portals of their own, to spare the unnamed one.
/// Another session runs a step that begins with `other:`. `call:` and `bind:` change a setting
/// without a statement: by a fast-path call, and by the check of a parameter's domain.
/// `observe` is called after that Bind, and on either side of a last run of the query.
fn play(
    server: &Server,
    wire: &mut Wire,
    portal: &str,
    (query, steps): (&str, &[&str]),
    mut observe: impl FnMut(),
) -> Vec<Reply> {
    wire.run("BEGIN");
    let mut replies = vec![wire.parse("", query, &[]).bind(portal, "", &[], &[]).sync()];
    observe();
    for step in steps {
        let words = Vec::from_iter(step.split(' '));
        replies.push(match step.parse() {
            _ if words[0] == "other:" => server.wire().query(&words[1..].join(" ")).ok(),
            _ if words[0] == "call:" => set_by_fast_path(wire, words[1], words[2]),
            _ if words[0] == "bind:" => {
                wire.parse("", "SELECT $1::zone", &[]);
                wire.bind("zone", "", &words[1..], &[]).sync().ok()
            }
            Ok(count) => wire.execute(portal, count).sync(),
            Err(_) => {
                wire.parse("", &step.replace('@', portal), &[]);
                wire.bind("step", "", &[], &[]).execute("step", 0);
                let reply = wire.sync();
                wire.send(b'C', b"Pstep\0").sync();
                reply
            }
        });
    }
    replies.push(wire.query("TABLE t FOR SHARE"));
    replies.push(wire.query("ROLLBACK"));
    observe();
    replies.push(wire.query(query));
    observe();
    replies
}

pub fn set_by_fast_path(wire: &mut Wire, setting: &str, value: &str) -> Reply {
    const SET_CONFIG: u32 = 2078;
    let mut call = SET_CONFIG.to_be_bytes().to_vec();
    call.extend([0, 0, 0, 3]);
    for argument in [setting, value, "true"] {
        call.extend((argument.len() as u32).to_be_bytes());
        call.extend(argument.bytes());
    }
    call.extend([0, 0]);
    wire.send(b'F', &call).reply().ok()
}

/// Plays each case cold and then warm, on a named portal and on the unnamed one.
pub fn assert_as_plain(cases: &[(&str, &[&str])]) {
    let [plain, mut cached] = [Server::plain(), Server::plain()];
    for server in [&plain, &cached] {
        server.session().run(TABLES).run(SETUP);
    }
    cached.configure("shared_preload_libraries", "pg_query_cache");
    cached.configure("query_cache.admission", "always");
    cached.restart();
    let mut s = cached.session();
    s.run("CREATE EXTENSION pg_query_cache");
    each(cases, |(query, steps)| {
        for portal in ["p", ""] {
            s.run("SELECT query_cache.invalidate()");
            let (mut ours, mut theirs) = (cached.wire(), plain.wire());
            for is_warm in [false, true] {
                // A hit that goes on to run its plan is taken back, so count each as it is found.
                let mut hits = vec![s.stat("hits")];
                let count = || hits.push(s.stat("hits"));
                assert_eq!(
                    play(&cached, &mut ours, portal, (query, steps), count),
                    play(&plain, &mut theirs, portal, (query, steps), || ()),
                    "portal {portal:?}, warm: {is_warm}"
                );
                assert!(!is_warm || hits[1] > hits[0], "Bind did not hit");
                // Another session's change may invalidate the entry.
                let is_alone = !steps.iter().any(|step| step.starts_with("other:"));
                assert!(!is_warm || !is_alone || hits[3] > hits[2], "no hit after");
            }
        }
    });
}
