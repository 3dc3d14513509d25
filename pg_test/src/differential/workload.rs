//! The SQL that the tester draws from.

use fastrand::Rng;

use super::session_changes::SessionChanges;
use super::{Protocol, Read, Script, Step};

/// A weight and a template.
pub(super) type Change = (u32, &'static str);

/// Statements are templates of one line: `<<a|b>>` picks one choice, and `<<k>>` picks a key.
#[derive(Clone, Debug)]
pub struct Workload {
    pub setup: Vec<String>,
    /// Queries with a fixed order of rows. `$1` is a key.
    pub reads: Vec<String>,
    /// Everything else that a session does, each with its weight.
    pub changes: Vec<(u32, String)>,
    /// The weights of the other kinds of step, on the same scale.
    pub compare_weight: u32,
    pub reconnect_weight: u32,
    pub restart_weight: u32,
    /// Keys run from 0 to one less than this.
    pub keys: u32,
    pub sessions: usize,
    pub reads_per_batch: usize,
    pub steps_per_round: usize,
    /// Moves each step to the session that should take it.
    pub route: fn(Step) -> Step,
}

const SETUP: &[&str] = &[
    "CREATE ROLE alice",
    "CREATE ROLE bob",
    "CREATE SCHEMA alt",
    "CREATE TYPE mood AS ENUM ('sad', 'glad')",
    "CREATE TABLE a (k int PRIMARY KEY, v int)",
    "CREATE TABLE b (k int REFERENCES a ON DELETE CASCADE, v int)",
    "CREATE TABLE c (k int, v int, m mood DEFAULT 'sad')",
    "CREATE TABLE alt.c (LIKE c INCLUDING ALL)",
    "CREATE TABLE spare (LIKE c INCLUDING ALL)",
    "CREATE TABLE child (LIKE b)",
    "CREATE TABLE p (k int, v int) PARTITION BY RANGE (k)",
    "CREATE TABLE p_low PARTITION OF p FOR VALUES FROM (0) TO (2)",
    "CREATE TABLE p_high PARTITION OF p FOR VALUES FROM (2) TO (99)",
    "CREATE TABLE guarded (k int, v int)",
    "ALTER TABLE guarded ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY tenant ON guarded USING (k::text = current_setting('app.tenant', true))",
    "CREATE POLICY own ON guarded TO bob USING (k = 2)",
    "CREATE TABLE audit (n int)",
    "CREATE FUNCTION count_write() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE audit SET n = n + 1; RETURN NULL; END'",
    "CREATE TRIGGER count_write AFTER DELETE ON guarded EXECUTE FUNCTION count_write()",
    "CREATE FUNCTION inlined(int) RETURNS int IMMUTABLE RETURN $1 + 1",
    "CREATE FUNCTION callee(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + 1; END'",
    "CREATE FUNCTION caller(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN callee($1); END'",
    "CREATE FUNCTION peek(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT n + $1 FROM audit); END'",
    "CREATE VIEW w AS SELECT k, v FROM a",
    "INSERT INTO a SELECT g, g FROM generate_series(0, 3) g",
    "INSERT INTO b TABLE a; INSERT INTO c TABLE a; INSERT INTO p TABLE a; INSERT INTO guarded TABLE a",
    "INSERT INTO alt.c VALUES (0, 7); INSERT INTO spare VALUES (1, 8); INSERT INTO child VALUES (2, 9); INSERT INTO audit VALUES (0)",
    "CREATE MATERIALIZED VIEW m AS TABLE a",
    "CREATE UNIQUE INDEX ON m (k)",
    "GRANT ALL ON SCHEMA public, alt TO PUBLIC",
    "GRANT ALL ON ALL TABLES IN SCHEMA public, alt TO alice, bob",
];

const READS: &[&str] = &[
    "SELECT v FROM a WHERE k = $1",
    "SELECT sum(v), count(*) FROM <<a|b|c|p|w|m|guarded>>",
    "SELECT v FROM <<b|c|p|w|m|guarded>> WHERE k = $1 ORDER BY v",
    "SELECT k, v FROM <<ONLY b|p_high|guarded>> ORDER BY k, v",
    "SELECT sum(a.v * x.v) FROM a JOIN <<b|p>> x USING (k)",
    "SELECT count(*) FROM c WHERE k IN (SELECT k FROM p WHERE v > $1)",
    "SELECT sum(v) FROM p WHERE k = (SELECT n % 4 FROM audit)",
    "SELECT n FROM audit",
    "SELECT sum(<<inlined|callee|caller>>(v)) FROM c",
    "SELECT max(peek(k)) FROM m",
    "SELECT <<inlined|callee>>($1)",
    "SELECT m, m::text FROM c ORDER BY m LIMIT 1",
    "SELECT to_jsonb(x) FROM audit x",
    "SELECT max(to_timestamp(v * 3600))::text, max(to_timestamp(v)) FROM a",
    "SELECT current_user, current_setting('app.tenant', true), max(v) FROM m",
];

const CHANGES: &[Change] = &[
    (
        90,
        "UPDATE <<a|b|c|p|guarded|child|spare|p_high>> SET v = (v + 1 + <<k>>) % 100 WHERE k = <<k>>",
    ),
    (25, "INSERT INTO <<b|c|p|guarded>> VALUES (<<k>>, <<k>>)"),
    (
        15,
        "INSERT INTO a VALUES (<<k>>, <<k>>) ON CONFLICT (k) DO UPDATE SET v = excluded.v",
    ),
    (20, "DELETE FROM <<a|b|c|p|guarded>> WHERE k = <<k>>"),
    (5, "UPDATE p SET k = <<k>> WHERE k = <<k>>"),
    (
        5,
        "MERGE INTO c USING a ON c.k = a.k WHEN MATCHED THEN UPDATE SET v = a.v WHEN NOT MATCHED THEN INSERT VALUES (a.k, a.v)",
    ),
    (
        4,
        "WITH moved AS (DELETE FROM c WHERE k = <<k>> RETURNING k, v) INSERT INTO p TABLE moved",
    ),
    (
        2,
        "DO 'BEGIN UPDATE audit SET n = n + 1; COMMIT; UPDATE c SET v = 0; ROLLBACK; END'",
    ),
    (
        2,
        "SET LOCAL track_counts = off; UPDATE <<a|c|p>> SET v = <<k>>",
    ),
    (2, "TRUNCATE <<b|c|p_low|child>>"),
    (4, "REFRESH MATERIALIZED VIEW <<|CONCURRENTLY>> m"),
    (
        2,
        "CREATE OR REPLACE VIEW public.w AS SELECT k, v + <<k>> AS v FROM <<a|b|p>>",
    ),
    (
        2,
        "CREATE OR REPLACE FUNCTION public.inlined(int) RETURNS int IMMUTABLE RETURN $1 + <<k>>",
    ),
    (
        2,
        "CREATE OR REPLACE FUNCTION public.callee(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 + <<k>>; END'",
    ),
    (
        2,
        "ALTER TYPE mood RENAME VALUE <<'sad' TO 'blue'|'blue' TO 'sad'>>",
    ),
    (
        2,
        "ALTER TABLE public.c RENAME TO swap; ALTER TABLE spare RENAME TO c; ALTER TABLE swap RENAME TO spare",
    ),
    (
        2,
        "ALTER TABLE audit <<ADD extra int DEFAULT 1|DROP extra>>",
    ),
    (1, "ALTER TABLE <<c|child>> ALTER v TYPE int USING v + 1"),
    // Unless the parent is touched, PostgreSQL itself keeps a wrong plan when NO INHERIT is rolled back.
    (
        3,
        "ALTER TABLE child <<|NO>> INHERIT b; ALTER TABLE b RESET (fillfactor)",
    ),
    (1, "ALTER TABLE p DETACH PARTITION p_high"),
    (
        3,
        "ALTER TABLE p ATTACH PARTITION p_high FOR VALUES FROM (2) TO (99)",
    ),
    (2, "ALTER POLICY own ON guarded USING (k = <<k>>)"),
    (
        1,
        "ALTER TABLE guarded <<ENABLE|ENABLE|DISABLE>> ROW LEVEL SECURITY",
    ),
    (
        3,
        "<<REVOKE SELECT ON m FROM|GRANT SELECT ON m TO|GRANT SELECT ON m TO>> alice",
    ),
    (1, "<<GRANT bob TO|REVOKE bob FROM>> alice"),
    (1, "ALTER ROLE alice <<|NO|NO>>BYPASSRLS"),
    // PostgreSQL leaves open when a prepared statement notices that its table is now hidden,
    // as it would be by a DROP that is rolled back too.
    (1, "CREATE TEMP TABLE c AS TABLE spare; DISCARD PLANS"),
    (4, "DROP TABLE IF EXISTS pg_temp.c; COMMIT"),
    (2, "<<VACUUM|VACUUM FULL|ANALYZE>> <<a|c|p>>"),
    (1, "SELECT query_cache.invalidate(<<|'a'::regclass>>)"),
];

const SESSION_CHANGES: SessionChanges = SessionChanges {
    begin: 50,
    begin_serializable: 1,
    finish_prepared: 50,
    set_role: (15, "SET <<|LOCAL>> ROLE <<alice|bob|NONE|NONE|NONE>>"),
    set_tenant: 8,
    set_time_zone: 3,
    set_other: (
        3,
        "SET <<|LOCAL>> search_path = <<public|public|alt, public>>",
    ),
};

impl Default for Workload {
    /// Writes, DDL, savepoints, roles, settings and two-phase commits over a few tiny tables.
    fn default() -> Self {
        Workload::of(SETUP, READS, CHANGES, &SESSION_CHANGES)
    }
}

impl Workload {
    pub(super) fn of(
        setup: &[&str],
        reads: &[&str],
        changes: &[Change],
        session_changes: &SessionChanges,
    ) -> Workload {
        Workload {
            setup: setup.iter().map(|&sql| sql.into()).collect(),
            reads: reads.iter().map(|&sql| sql.into()).collect(),
            changes: changes
                .iter()
                .chain(&session_changes.templates())
                .map(|&(weight, sql)| (weight, sql.into()))
                .collect(),
            compare_weight: 400,
            reconnect_weight: 1,
            restart_weight: 0,
            keys: 4,
            sessions: 4,
            reads_per_batch: 24,
            steps_per_round: 3000,
            route: |step| step,
        }
    }

    /// The same for a [`super::WithStandby`], where only the standby's reads are compared.
    pub fn on_a_standby(self) -> Workload {
        Workload {
            sessions: 6,
            route: super::standby::route,
            ..self
        }
    }

    /// One round.
    pub fn script(&self, random: &mut Rng) -> Script {
        Script {
            oracle: false,
            setup: self.setup.clone(),
            steps: (0..self.steps_per_round)
                .map(|_| (self.route)(self.step(random)))
                .collect(),
        }
    }

    fn step(&self, random: &mut Rng) -> Step {
        let session = random.usize(..self.sessions);
        let changes: u32 = self.changes.iter().map(|(weight, _)| weight).sum();
        let mut draw = random
            .u32(..changes + self.restart_weight + self.reconnect_weight + self.compare_weight);
        let mut drawn = |weight: u32| {
            let chosen = draw < weight;
            draw = draw.wrapping_sub(weight);
            chosen
        };
        if let Some((_, template)) = self.changes.iter().find(|(weight, _)| drawn(*weight)) {
            return Step::Run {
                session,
                sql: fill(template, self.keys, random),
            };
        }
        if drawn(self.restart_weight) {
            return Step::Restart;
        }
        if drawn(self.reconnect_weight) {
            return Step::Reconnect { session };
        }
        let protocol = match random.u32(..20) {
            0 => Protocol::Simple,
            1 => Protocol::Unnamed,
            2..11 => Protocol::Prepared,
            _ => Protocol::Binary,
        };
        Step::Compare {
            session,
            protocol,
            reads: (0..self.reads_per_batch)
                .map(|_| self.read(random))
                .collect(),
        }
    }

    fn read(&self, random: &mut Rng) -> Read {
        let sql = fill(
            &self.reads[random.usize(..self.reads.len())],
            self.keys,
            random,
        );
        let param = if sql.contains("$1") {
            random.u32(..self.keys)
        } else {
            0
        };
        Read { sql, param }
    }
}

/// Makes a template's choices.
pub(super) fn fill(mut template: &str, keys: u32, random: &mut Rng) -> String {
    let mut sql = String::new();
    while let Some((before, rest)) = template.split_once("<<") {
        let (choices, after) = rest.split_once(">>").expect("a >> for each <<");
        sql.push_str(before);
        match choices {
            "k" => sql.push_str(&random.u32(..keys).to_string()),
            _ => sql.push_str(
                random
                    .choice(choices.split('|').collect::<Vec<_>>())
                    .unwrap_or_default(),
            ),
        }
        template = after;
    }
    sql + template
}
