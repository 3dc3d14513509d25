//! What a role can observe of regions does not depend on the rows that are hidden from it.

use pg_test::{Server, Session};

use crate::support::each;

const OWN: &str = "tenant = current_setting('app.tenant')::int";

/// The owner of `pay`, and a session of `bob`, who belongs to tenant 1.
fn pay(server: &Server, tracked: &str, setup: &str) -> (Session, Session) {
    let mut owner = server.session();
    owner
        .run("DROP SCHEMA IF EXISTS s CASCADE; DROP ROLE IF EXISTS bob; CREATE ROLE bob LOGIN")
        .run(&format!(
            "CREATE SCHEMA s; SET search_path = s; GRANT USAGE ON SCHEMA s TO bob;
             CREATE TABLE pay (tenant int, salary int, secret bool DEFAULT false) PARTITION BY LIST (secret);
             CREATE TABLE part (secret bool DEFAULT false, salary int, tenant int);
             ALTER TABLE pay ATTACH PARTITION part DEFAULT;
             CREATE TABLE guesses AS SELECT generate_series(1, 5) AS n;
             {setup};
             GRANT SELECT ON shown, guesses TO bob;
             SELECT query_cache.track('pay', {tracked})"
        ));
    let mut bob = server.connect("postgres", "bob");
    bob.run("SET search_path = s; SET app.tenant = 1");
    (owner, bob)
}

/// Ways of showing bob, as `shown`, only the rows that meet `condition`.
fn ways_to_hide(condition: &str) -> [String; 3] {
    let policy = format!(
        "ALTER TABLE pay ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON pay USING ({condition})"
    );
    [
        format!(
            "{policy}; GRANT SELECT ON pay TO bob; CREATE VIEW shown WITH (security_invoker) AS TABLE pay"
        ),
        format!(
            "{policy}; GRANT SELECT ON pay TO bob; CREATE VIEW shown AS TABLE pay; ALTER VIEW shown OWNER TO bob"
        ),
        format!("CREATE VIEW shown WITH (security_barrier) AS SELECT * FROM pay WHERE {condition}"),
    ]
}

/// The status of each of five guesses after a write. They must all be alike.
#[track_caller]
fn status_of_guesses(owner: &mut Session, bob: &mut Session, guess: &str, write: &str) -> String {
    let guesses = [1, 2, 3, 4, 5].map(|n| {
        format!(
            "SELECT count(*) FROM {}",
            guess.replace('?', &n.to_string())
        )
    });
    for guess in &guesses {
        bob.warm(guess);
    }
    owner.run(write);
    let valid = "SELECT count(DISTINCT valid) FROM query_cache.entries() WHERE query = ANY";
    let texts = guesses
        .each_ref()
        .map(|guess| format!("$${guess}$$"))
        .join(",");
    let mine = format!("{valid} (ARRAY[{texts}]) AND 'shown'::regclass = ANY (tables)");
    assert_eq!(bob.number(&mine), 1, "{guess}");
    let seen = guesses.map(|guess| bob.checked(&guess).1.status);
    assert!(
        seen.iter().all(|status| *status == seen[0]),
        "{guess}: {seen:?}"
    );
    seen[0].clone()
}

const GUESSES: [&str; 4] = [
    "shown WHERE salary = ?",
    "shown WHERE salary BETWEEN ? AND ?",
    "shown WHERE tenant = 1 AND salary = ?",
    "shown JOIN guesses ON n = salary WHERE n IN (?, 9)",
];

#[test]
fn a_guess_at_a_hidden_row_tells_nothing() {
    let server = Server::start();
    let complex = [
        "CREATE VIEW shown WITH (security_barrier) AS SELECT * FROM pay WHERE tenant IN (SELECT min(n) FROM guesses)",
        "CREATE VIEW plain AS TABLE pay; CREATE VIEW shown WITH (security_barrier) AS SELECT * FROM plain WHERE NOT secret",
        "CREATE VIEW shown WITH (security_barrier) AS SELECT tenant, salary FROM pay GROUP BY 1, 2 HAVING count(*) > 99",
    ];
    let mut setups = complex.map(String::from).to_vec();
    setups.extend(ways_to_hide(OWN));
    setups.extend(ways_to_hide(&format!("{OWN} AND NOT secret")));
    each(&setups, |setup| {
        for tracked in ["'salary'", "'tenant', 'salary'"] {
            let (mut owner, mut bob) = pay(&server, tracked, setup);
            let hidden = "INSERT INTO pay VALUES (2, 4, true)";
            for guess in GUESSES.into_iter().chain(["shown WHERE tenant = ? + 1"]) {
                status_of_guesses(&mut owner, &mut bob, guess, hidden);
            }
        }
    });
}

#[test]
fn a_policy_that_is_only_partly_tracked_gives_no_region() {
    let server = Server::start();
    each(&ways_to_hide(&format!("{OWN} AND NOT secret")), |setup| {
        let (mut owner, mut bob) = pay(&server, "'tenant', 'salary'", setup);
        for tenant in [1, 2] {
            let hidden = format!("INSERT INTO pay VALUES ({tenant}, 4, true)");
            assert_eq!(
                status_of_guesses(&mut owner, &mut bob, GUESSES[0], &hidden),
                "miss"
            );
        }
    });
}

#[test]
fn an_entry_stays_valid_after_writes_to_hidden_rows_and_visible_ones_outside_its_conditions() {
    let server = Server::start();
    let policies = [
        format!("{OWN} AND NOT secret"),
        "tenant = (SELECT current_setting('app.tenant')::int) AND secret = false".into(),
        "(tenant IN (1, 7) OR tenant IS NULL) AND secret IS FALSE".into(),
    ];
    let setups: Vec<_> = policies
        .iter()
        .flat_map(|policy| ways_to_hide(policy))
        .collect();
    each(&setups, |setup| {
        let (mut owner, mut bob) = pay(&server, "'tenant', 'salary', 'secret'", setup);
        let others = "INSERT INTO pay VALUES (2, 4, false), (1, 4, true), (1, 77, false)";
        for guess in &GUESSES[..2] {
            assert_eq!(
                status_of_guesses(&mut owner, &mut bob, guess, others),
                "hit"
            );
        }
        owner.run("INSERT INTO pay VALUES (1, 4)");
        assert_eq!(
            bob.assert_miss("SELECT count(*) FROM shown WHERE salary = 4"),
            "1"
        );
    });
}

#[test]
fn a_large_write_does_not_pair_a_visible_tenant_with_a_hidden_value() {
    let server = Server::start();
    each(&ways_to_hide(OWN), |setup| {
        let (mut owner, mut bob) = pay(&server, "'tenant', 'salary'", setup);
        let hidden = "INSERT INTO pay SELECT g, 4 FROM generate_series(2, 100) g";
        assert_eq!(
            status_of_guesses(&mut owner, &mut bob, GUESSES[0], hidden),
            "hit"
        );
        let mixed = format!("{hidden} UNION ALL SELECT 1, 77");
        assert_eq!(
            status_of_guesses(&mut owner, &mut bob, GUESSES[0], &mixed),
            "miss"
        );
    });
}

#[test]
fn a_role_from_which_nothing_is_hidden_keeps_its_regions() {
    let server = Server::start();
    let [policy, ..] = ways_to_hide(OWN);
    let setup = format!("{policy}; CREATE POLICY everything ON pay TO bob USING (true)");
    let (mut owner, mut bob) = pay(&server, "'salary'", &setup);
    let query = "SELECT count(*) FROM pay WHERE salary = 1";
    owner.warm(query);
    bob.warm(query);
    owner.run("INSERT INTO pay VALUES (2, 4)").assert_hit(query);
    bob.assert_hit(query);
}

#[test]
fn another_roles_entries_tell_nothing_either() {
    let server = Server::start();
    let [.., barrier] = ways_to_hide(OWN);
    let (mut owner, mut bob) = pay(&server, "'salary'", &barrier);
    owner.run("SET app.tenant = 1");
    let shared = [3, 4].map(|n| format!("SELECT count(*) FROM shown WHERE salary = {n}"));
    for query in &shared {
        owner.warm(query);
        owner.warm(&query.replace("shown", "pay"));
        bob.assert_hit(query);
    }
    owner.run("INSERT INTO pay VALUES (2, 4)");
    let valid = "SELECT count(*) FILTER (WHERE valid), count(*) FROM query_cache.entries()";
    assert_eq!(owner.rows(valid), "1|4");
    assert_eq!(bob.rows(valid), "0|4");
    for query in &shared {
        bob.assert_miss(query);
    }
}

#[test]
fn a_hidden_row_that_cannot_be_told_from_a_visible_one_tells_nothing() {
    let server = Server::start();
    let colliding = server.session().value(
        "SELECT min(n) || '|' || max(n) FROM (SELECT 't' || g FROM generate_series(1, 300000) g) names (n)
         GROUP BY hashtext(n) HAVING count(*) > 1 ORDER BY 1 LIMIT 1",
    );
    let (own, other) = colliding.split_once('|').unwrap();
    let long = "m".repeat(200);
    for (operator, own, other) in [("=", own, other), (">=", &long, "a")] {
        let [policy, ..] =
            ways_to_hide(&format!("tenant {operator} current_setting('app.tenant')"));
        let setup = format!("ALTER TABLE pay ALTER tenant TYPE text; {policy}");
        let (mut owner, mut bob) = pay(&server, "'tenant', 'salary'", &setup);
        bob.run(&format!("SET app.tenant = '{own}'"));
        let hidden = format!("INSERT INTO pay VALUES ('{other}', 4)");
        assert_eq!(
            status_of_guesses(&mut owner, &mut bob, GUESSES[0], &hidden),
            "miss"
        );
        bob.run("SET app.tenant = 'b'");
        let visible = "INSERT INTO pay VALUES ('b', 77)";
        assert_eq!(
            status_of_guesses(&mut owner, &mut bob, GUESSES[1], visible),
            "hit"
        );
    }
}
