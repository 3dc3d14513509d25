//! A workload for row-level invalidation: restricted reads of tracked tables.

use super::session_changes::SessionChanges;
use super::workload::{Change, Workload};

const SETUP: &[&str] = &[
    "CREATE ROLE alice",
    "CREATE TABLE o (id serial PRIMARY KEY, k int, d date, v int DEFAULT 1)",
    "CREATE INDEX ON o (k, d, v)",
    "CREATE TABLE n (k numeric, s text COLLATE \"C\", v int DEFAULT 1)",
    "CREATE TABLE p (k bigint, at timestamptz, v int DEFAULT 1) PARTITION BY RANGE (at)",
    "CREATE TABLE p_low PARTITION OF p FOR VALUES FROM (MINVALUE) TO ('2024-01-04')",
    "CREATE TABLE p_high (v int DEFAULT 1, at timestamptz, k bigint)",
    "ALTER TABLE p ATTACH PARTITION p_high DEFAULT",
    "CREATE TABLE t (k smallint PRIMARY KEY, v int)",
    "CREATE TABLE guarded (k int REFERENCES t ON DELETE CASCADE, v int DEFAULT 1)",
    "ALTER TABLE guarded ENABLE ROW LEVEL SECURITY",
    "CREATE POLICY tenant ON guarded USING (k = nullif(current_setting('app.tenant', true), '')::int)",
    "CREATE VIEW totals AS SELECT k, sum(v) AS v FROM o GROUP BY k",
    "INSERT INTO t SELECT g, g FROM generate_series(0, 5) g",
    "INSERT INTO o (k, d) SELECT k, date '2024-01-01' + g FROM t, generate_series(0, 5, 2) g",
    "INSERT INTO n SELECT k, chr(97 + k) FROM t; INSERT INTO p SELECT k, d FROM o; INSERT INTO guarded TABLE t",
    "SELECT query_cache.track('o', 'k', 'd'), query_cache.track('n', 'k', 's'), query_cache.track('p', 'k', 'at')",
    "SELECT query_cache.track('t', 'k'), query_cache.track('guarded', 'k')",
    "GRANT ALL ON ALL TABLES IN SCHEMA public TO alice; GRANT ALL ON o_id_seq TO alice",
];

const READS: &[&str] = &[
    "SELECT count(*), sum(v) FROM <<o|n|p|guarded|totals>> WHERE k = $1",
    "SELECT count(*), sum(v) FROM <<o|n|p>> WHERE k = $1",
    "SELECT count(*), sum(v) FROM <<o|n>> WHERE k <<>=|< |<=|<> >> $1",
    "SELECT count(*), sum(v) FROM <<o|n|p>> WHERE k <<IS NULL|IS NOT NULL|IN (1, 4)|BETWEEN 2 AND 3>>",
    "SELECT count(*), sum(v) FROM o WHERE k = ANY (ARRAY[$1, 5]) AND d < '2024-01-03'",
    "SELECT count(*), sum(v) FROM o WHERE k = 0 <<AND|OR>> d = date '2024-01-01' + $1",
    "SELECT count(*), sum(v) FROM o WHERE d > timestamptz '2024-01-01 20:00+00' + $1 * interval '1 day'",
    "SELECT count(*), sum(v) FROM p WHERE at >= date '2024-01-01' + $1 AND at < date '2024-01-02' + $1",
    "SELECT count(*), sum(v) FROM n WHERE s <<=|< >> chr(97 + $1)",
    "SELECT count(*), sum(v) FROM <<o|guarded|guarded>>",
    "SELECT count(*), sum(x.v + t.v) FROM t <<|LEFT>> JOIN <<o|p>> x USING (k) WHERE t.k <<= $1|IN (1, 2)|> 3>>",
    "SELECT count(*), sum(o.v) FROM t <<RIGHT|FULL>> JOIN o ON o.k = t.k AND t.k IN (1, 2)",
    "SELECT count(*) FROM o WHERE <<|NOT>> EXISTS (SELECT FROM t WHERE t.k = o.k AND t.k < 2)",
    "SELECT sum(o.v) FROM t JOIN (SELECT * FROM o ORDER BY id DESC LIMIT 5) o USING (k) WHERE t.k < 2",
    "SELECT sum(v), (SELECT sum(v) FROM o WHERE k = 3) FROM o WHERE k = $1",
];

#[rustfmt::skip]
const CHANGES: &[Change] = &[
    (70, "UPDATE <<o|n|p|t|guarded>> SET v = (v + 1 + <<k>>) % 100 WHERE k = <<k>>"),
    (20, "INSERT INTO o (k, d) VALUES (nullif(<<k>>, <<k>>), date '2024-01-01' + <<k>>)"),
    (15, "INSERT INTO n VALUES (<<k>><<|.0|.00|.5>>, chr(97 + <<k>>))"),
    (15, "INSERT INTO <<p|p|p_high>> (k, at) VALUES (<<k>>, date '2024-01-01' + <<k>> + time '<<00:00|23:00>>')"),
    (8, "INSERT INTO <<t|guarded>> VALUES (<<k>>, 1) ON CONFLICT DO NOTHING"),
    (12, "DELETE FROM <<o|n|p|t|guarded>> WHERE k = <<k>> AND v > <<k>>"),
    (10, "UPDATE <<o|n|p>> SET k = <<k>> WHERE k <<IS NULL|= 1|= 4>> AND v % 3 = <<0|1|2>>"),
    (5, "UPDATE o SET d = date '2024-01-01' + <<k>> WHERE id % 7 = <<k>>"),
    (5, "UPDATE p SET at = date '2024-01-01' + <<k>> WHERE k = <<k>>"),
    (3, "MERGE INTO o USING (VALUES (<<k>>)) x (k) ON o.k = x.k WHEN MATCHED AND v > 50 THEN DELETE WHEN NOT MATCHED THEN INSERT (k) VALUES (x.k)"),
    // Too many rows to keep exactly, and too many values to keep at all.
    (2, "INSERT INTO <<o|n>> (k, v) SELECT <<k>> + g, 999 FROM generate_series(0, <<90|600>>) g; DELETE FROM o WHERE k > 5; DELETE FROM n WHERE k > 5"),
    (4, "SET LOCAL session_replication_role = replica; UPDATE <<o|n|p>> SET v = <<k>> WHERE k = <<k>>; RESET session_replication_role"),
    (1, "SET LOCAL track_counts = off; UPDATE <<o|p>> SET v = <<k>> WHERE k = <<k>>"),
    (1, "TRUNCATE <<n|p_low>>"),
    (1, "ALTER TABLE <<o|n|p_high>> <<DISABLE|ENABLE|ENABLE|ENABLE>> TRIGGER USER"),
    (1, "SELECT query_cache.untrack('<<o|n|p|p_high>>')"),
    (4, "SELECT query_cache.track(<<'o', 'k', 'd'|'o', 'd', 'k'|'n', 'k', 's'|'n', 's'|'p', 'at', 'k'|'p_high', 'k'>>)"),
    (1, "ALTER TABLE n ALTER k TYPE <<numeric|numeric|float8|int>>"),
    (1, "ALTER TABLE <<p DETACH PARTITION p_high|p ATTACH PARTITION p_high DEFAULT|p ATTACH PARTITION p_high DEFAULT>>"),
    (1, "ALTER TABLE guarded RENAME k TO x; ALTER TABLE guarded RENAME x TO k"),
    (1, "<<VACUUM|ANALYZE>> <<o|p|t>>"),
    (2, "SELECT query_cache.invalidate_region('<<o|n|p>>', '{\"k\": <<k>>}')"),
];

const SESSION_CHANGES: SessionChanges = SessionChanges {
    begin: 45,
    begin_serializable: 0,
    finish_prepared: 40,
    set_role: (8, "SET <<|LOCAL>> ROLE <<alice|NONE|NONE>>"),
    set_tenant: 6,
    set_time_zone: 2,
    set_other: (2, "SET LOCAL enable_<<hashjoin|nestloop|seqscan>> = off"),
};

impl Workload {
    /// Regions of every shape, with every way in which a trigger can miss a row or tracking can change.
    pub fn regions() -> Workload {
        Workload {
            keys: 6,
            reads_per_batch: 48,
            ..Workload::of(SETUP, READS, CHANGES, &SESSION_CHANGES)
        }
    }
}
