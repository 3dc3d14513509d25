//! Two analysed trees of one text share an entry only if they agree in every field that affects a result.

use std::process::Command;

use pg_test::{major, output, tool};

use crate::support::{each, each_in_a_schema, start};

/// An expression with `[one|other]` in it, whose two readings have different values.
#[rustfmt::skip]
const DIFFERENCES: &[(u32, &str)] = &[
    (15, "1 = [ANY|ALL] ('{1,2}')"),
    (15, "(SELECT 1 = [ANY|ALL] (SELECT id FROM t))"),
    (15, "(SELECT n IS [|NOT] NULL FROM other)"),
    (15, "(SELECT (n = 1) IS [TRUE|FALSE] FROM other)"),
    (15, "[greatest|least](1, 2)"),
    (15, "(1, 2) [<|>] (1, 3)"),
    (15, "('{1,2,3}'::int ARRAY)⟨[2:|:2]⟩"),
    (15, "make_interval([days|hours] => 1)"),
    (15, "concat([VARIADIC|] ARRAY⟨1, 2⟩)"),
    (15, "xmlelement(name [a|b])"),
    (15, "xmlforest(1 AS [a|b])"),
    (15, "(SELECT x FROM xmltable('/r' PASSING '<r><a>1</a><b>2</b></r>' COLUMNS [a|b] int) r (x))"),
    (15, "(SELECT x FROM json_to_record('{\"a\": 1, \"b\": 2}') r ([a|b] int), LATERAL (SELECT r::text) s (x))"),
    (15, "(SELECT r::text FROM json_to_record('{\"a\": 1.25}') r (a numeric(9, [1|2])))"),
    (15, "(SELECT to_json(s) FROM (SELECT 1 AS [a|b]) s)"),
    (15, "(SELECT to_json(s) FROM (VALUES (1)) s ([a|b]))"),
    (15, "(SELECT (SELECT to_json(s)) FROM generate_series(1, 1) WITH ORDINALITY s (g, [a|b]))"),
    (15, "(WITH c ([a|b]) AS MATERIALIZED (SELECT 1) SELECT to_json(c) FROM c)"),
    (15, "(SELECT to_json(j) FROM (t JOIN other ON id = n) j ([a|b]))"),
    (15, "(WITH a AS (SELECT 1), b AS (SELECT 2) TABLE [a|b])"),
    (15, "(SELECT count(*) FROM t [|LEFT] JOIN other ON id = n)"),
    (15, "(SELECT count(*) FROM [|ONLY] parent)"),
    (15, "(SELECT count(*) FROM t TABLESAMPLE [system|bernoulli] (50) REPEATABLE (1))"),
    (15, "(SELECT count([|DISTINCT] id / 2) FROM t)"),
    (15, "(SELECT array_agg(id ORDER BY nullif(id, 2) NULLS [FIRST|LAST]) FROM t)"),
    (15, "ARRAY(SELECT id FROM t ORDER BY id [ASC|DESC])"),
    (15, "ARRAY(SELECT id FROM t ORDER BY id / 4 FETCH FIRST 1 ROW [ONLY|WITH TIES])"),
    (15, "ARRAY(SELECT 1 UNION [|ALL] SELECT 1)"),
    (15, "ARRAY(SELECT 1 [INTERSECT|EXCEPT] SELECT 1)"),
    (15, "ARRAY(SELECT count(*) FROM t GROUP BY [ROLLUP|CUBE] (id, v) ORDER BY 1)"),
    (15, "ARRAY(SELECT count(*) FROM t GROUP BY [ALL|DISTINCT] GROUPING SETS (id, id))"),
    (15, "ARRAY(SELECT count(*) OVER (ORDER BY id [ROWS|GROUPS] CURRENT ROW) FROM (VALUES (1), (1)) s (id))"),
    (15, "ARRAY(SELECT sum(id) OVER [a|b] FROM t WINDOW a AS (), b AS (ORDER BY id))"),
    (16, "json_array(1, NULL::int [NULL|ABSENT] ON NULL)"),
    (16, "'1' IS JSON [SCALAR|ARRAY]"),
    (16, "'{\"a\": 1, \"a\": 2}' IS JSON [WITH|WITHOUT] UNIQUE KEYS"),
    (17, "json_query('1', '$' [WITH|WITHOUT] WRAPPER)"),
    (17, "json_query('\"a\"', '$' RETURNING text [KEEP|OMIT] QUOTES)"),
    (17, "json_value('1', '$a' PASSING 1 AS [a|b], 2 AS [b|a])"),
    (17, "(SELECT count(x) FROM json_table('{\"a\": 1}', '$' COLUMNS (NESTED '$.[a|b]' COLUMNS (x int PATH '$'))))"),
];

/// `⟨` and `⟩` stand for SQL's own brackets.
fn reading(expression: &str, variant: usize) -> String {
    let choose = |(place, piece): (usize, &str)| match place % 2 {
        0 => piece.replace('⟨', "[").replace('⟩', "]"),
        _ => piece.split('|').nth(variant).unwrap().to_string(),
    };
    expression
        .split(['[', ']'])
        .enumerate()
        .map(choose)
        .collect()
}

/// Policies put different trees behind one text, with no other difference in the key.
#[test]
fn roles_whose_policies_differ_in_one_field_share_nothing() {
    let (_server, mut s) = start();
    s.run("CREATE ROLE r0 IN ROLE pg_read_all_data; CREATE ROLE r1 IN ROLE pg_read_all_data;
           CREATE TABLE parent (); CREATE TABLE child () INHERITS (parent); INSERT INTO child DEFAULT VALUES");
    let (major, has_xml) = (major(), s.try_rows("SELECT '<a/>'::xml").is_ok());
    let cases: Vec<_> = DIFFERENCES
        .iter()
        .filter(|(since, sql)| *since <= major && (has_xml || !sql.contains("xml")))
        .collect();
    each(&cases, |(_, expression)| {
        s.run(
            "RESET ROLE; DROP TABLE IF EXISTS answers; CREATE TABLE answers (answer text);
               ALTER TABLE answers ENABLE ROW LEVEL SECURITY",
        );
        let values = [0, 1].map(|variant| {
            let value = format!("({})::text", reading(expression, variant));
            s.run(&format!(
                "INSERT INTO answers SELECT {value}; CREATE POLICY p{variant} ON answers TO r{variant} USING (answer = {value})"
            ));
            s.value(&format!("SELECT {value}"))
        });
        assert_ne!(values[0], values[1]);
        for (variant, value) in values.iter().enumerate() {
            s.run(&format!("SET ROLE r{variant}"));
            assert_eq!(s.assert_cached("TABLE answers"), value.as_str());
        }
    });
}

#[test]
fn roles_whose_policies_are_alike_share_an_entry() {
    let (_server, mut s) = start();
    s.run("CREATE ROLE ann IN ROLE pg_read_all_data; CREATE ROLE bob IN ROLE pg_read_all_data;
           ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY a ON t TO ann USING (id IN (SELECT n FROM other));
           CREATE POLICY b ON t TO bob USING (t.id IN (SELECT o.n AS one FROM other o))");
    s.run("SET ROLE ann").assert_cached("TABLE t");
    assert_eq!(s.run("SET ROLE bob").assert_hit("TABLE t"), "1|10");
}

#[test]
fn a_statement_prepared_before_a_rename_keeps_the_old_name_to_itself() {
    let queries = [
        "SELECT json_agg(s)::text FROM (SELECT (home).* FROM p) s",
        "SELECT json_agg(s)::text FROM (SELECT (home).* FROM p OFFSET 0) s",
        "SELECT json_agg(s)::text FROM (SELECT (home).* FROM p UNION ALL SELECT 'Rome') s",
        "WITH c AS MATERIALIZED (SELECT (home).* FROM p) SELECT to_jsonb(c)::text FROM c",
        "SELECT to_json(j)::text FROM ((SELECT (home).* FROM p) s CROSS JOIN other) j",
        "SELECT (SELECT to_json(s)::text) FROM p, unnest(ARRAY[home]) WITH ORDINALITY s",
    ];
    each_in_a_schema(&queries, |sql, old, fresh| {
        fresh.run(
            "CREATE TYPE addr AS (town text); CREATE TABLE p AS SELECT ROW('Oslo')::addr AS home",
        );
        // A parameter has the statement planned again at each run, from the same tree.
        let prepare = format!("PREPARE q (int) AS {sql}");
        old.run("SET plan_cache_mode = force_custom_plan")
            .run(&prepare);
        old.warm("EXECUTE q (1)");
        fresh
            .run("ALTER TYPE addr RENAME ATTRIBUTE town TO city")
            .run(&prepare);
        assert!(old.warm("EXECUTE q (1)").to_string().contains("town"));
        assert!(
            fresh
                .assert_cached("EXECUTE q (1)")
                .to_string()
                .contains("city")
        );
        old.assert_hit("EXECUTE q (1)");
    });
}

#[test]
fn a_shared_entry_is_described_by_each_statements_own_column_names() {
    let (server, mut old) = start();
    let (mut fresh, prepare) = (
        server.session(),
        "PREPARE q (int) AS SELECT (home).* FROM p",
    );
    old.run("CREATE TYPE addr AS (town text); CREATE TABLE p AS SELECT ROW('Oslo')::addr AS home");
    old.run("SET plan_cache_mode = force_custom_plan")
        .run(prepare);
    fresh
        .run("ALTER TYPE addr RENAME ATTRIBUTE town TO city")
        .run(prepare);
    let before = old.assert_cached("EXECUTE q (1)");
    assert_ne!(before.columns, fresh.assert_hit("EXECUTE q (1)").columns);
}

#[test]
fn the_search_path_chooses_a_collation_wherever_it_is_named() {
    let (server, mut s) = start();
    let icu = "CREATE COLLATION x.c (provider = icu, locale = 'en')";
    s.run("CREATE SCHEMA x; CREATE SCHEMA y; CREATE COLLATION y.c FROM \"C\"");
    // Without ICU both sort alike, and the misses still show that the keys differ.
    let has_icu = s.try_rows(icu).is_ok();
    if !has_icu {
        s.run("CREATE COLLATION x.c FROM \"POSIX\"");
    }
    let words = r#"json_to_recordset('[{"s": "a"}, {"s": "B"}]') r (s text COLLATE c)"#;
    let queries = [
        "SELECT s FROM # ORDER BY s",
        "SELECT min(s) FROM #",
        "SELECT greatest(s, 'Z') FROM #",
        "SELECT s < ANY ('{Z}') FROM #",
        "SELECT (s, 1) < ('Z', 1) FROM #",
        "SELECT rank() OVER (ORDER BY s), s FROM #",
        "SELECT s FROM # UNION SELECT 'C' ORDER BY 1",
        "WITH c AS MATERIALIZED (SELECT s FROM #) SELECT s FROM c ORDER BY s",
        "SELECT s FROM (VALUES ('a' COLLATE c), ('B')) v (s) ORDER BY s",
    ];
    let mut other = server.session();
    s.run("SET search_path = x");
    other.run("SET search_path = y");
    each(&queries, |sql| {
        let sql = sql.replace('#', words);
        assert_eq!(s.assert_cached(&sql) != other.assert_cached(&sql), has_icu);
    });
}

#[test]
fn a_statement_prepared_with_a_collation_gets_no_hit_once_that_is_dropped() {
    let (_server, mut s) = start();
    s.run("CREATE COLLATION c FROM \"C\"; PREPARE q AS SELECT min(v::text COLLATE c) FROM t");
    s.assert_cached("EXECUTE q");
    s.run("DROP COLLATION c");
    // PostgreSQL fails, or goes on with what this backend remembers of the collation.
    assert!(s.try_rows("EXECUTE q").is_err() || s.last().status != "hit");
}

#[test]
fn the_whole_row_of_a_join_depends_on_the_types_of_all_its_columns() {
    let (_server, mut s) = start();
    s.run(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE m AS SELECT 'sad'::mood;
           CREATE TABLE r AS SELECT 't'::regclass",
    );
    let sql = "SELECT j::text FROM (m CROSS JOIN other) j";
    assert_eq!(s.assert_cached(sql), "(sad,1)");
    s.run("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'");
    assert_eq!(s.assert_cached(sql), "(blue,1)");
    s.assert_bypass("SELECT to_json(j) FROM (r CROSS JOIN other) j", "regclass");
}

#[test]
fn a_nested_json_path_that_reads_the_date_is_bypassed() {
    let (_server, mut s) = start();
    if major() < 17 {
        return;
    }
    let sql = |path: &str| {
        format!(
            "SELECT * FROM json_table('[\"12:00:00\"]', '$' COLUMNS (NESTED '{path}' COLUMNS (x text PATH '$')))"
        )
    };
    s.assert_cached(&sql("$[*]"));
    s.assert_bypass(&sql("$[*].time_tz()"), "");
}

#[test]
fn a_json_path_that_is_passed_a_time_depends_on_the_date() {
    let (_server, mut s) = start();
    if major() < 17 {
        return;
    }
    let test = "json_exists(j, '$ ? (@.datetime() < $start)' PASSING 1 AS start_id, time '12:00' AS start)";
    s.run(&format!(
        "SET TimeZone = 'UTC'; CREATE TABLE d AS SELECT jsonb '\"11:30:00+00\"' j;
         CREATE FUNCTION is_early(j jsonb) RETURNS bool IMMUTABLE LANGUAGE sql RETURN {test}"
    ));
    assert_eq!(s.assert_cached(&format!("SELECT {test} FROM d")), "t");
    s.assert_bypass("SELECT is_early(j) FROM d", "current_date");
}

#[test]
fn a_virtual_column_depends_on_what_its_expression_reads() {
    let (_server, mut s) = start();
    if major() < 18 {
        return;
    }
    s.run("CREATE TEXT SEARCH CONFIGURATION words (COPY = english);
           CREATE TABLE d (body text, n int GENERATED ALWAYS AS (length(to_tsvector('words', body))) VIRTUAL);
           INSERT INTO d VALUES ('the fox')");
    assert_eq!(s.assert_cached("SELECT n FROM d"), "1");
    s.run("ALTER TEXT SEARCH CONFIGURATION words ALTER MAPPING FOR asciiword WITH simple");
    assert_eq!(s.assert_cached("SELECT n FROM d"), "2");
}

#[test]
fn the_key_of_a_wide_select_grows_by_a_few_bytes_a_column() {
    let (_server, mut s) = start();
    let names: Vec<_> = (0..100)
        .map(|number| format!("a_long_column_name_{number}"))
        .collect();
    s.run(&format!("CREATE TABLE wide ({} int)", names.join(" int, ")));
    s.assert_miss("SELECT * FROM (TABLE wide) s");
    let bytes = s.number("SELECT max(bytes) FROM query_cache.entries()");
    assert!(bytes < 2 * 100 * 16, "{bytes}");
}

/// The compiler notices a new field. A new node would only be bypassed, and nobody would know.
#[test]
fn every_expression_node_of_this_major_has_been_reviewed() {
    const WALKED: [&str; 3] = [
        include_str!("../../../src/query/walker/expressions.rs"),
        include_str!("../../../src/query/walker/clauses.rs"),
        include_str!("../../../src/query/walker/json.rs"),
    ];
    // Abstract, names alone, made by the planner, or only in commands that write.
    const LEFT_OUT: &str =
        "Expr JsonTablePlan Alias RangeVar SubPlan AlternativeSubPlan WindowFuncRunCondition
        IntoClause FieldStore SetToDefault CurrentOfExpr NextValueExpr InferenceElem OnConflictExpr
        MergeAction MergeSupportFunc ReturningExpr";
    let headers = output(Command::new(tool("pg_config")).arg("--includedir-server"));
    let header = std::fs::read_to_string(format!("{}/nodes/primnodes.h", headers.trim())).unwrap();
    let mut nodes: Vec<_> = header
        .lines()
        .filter_map(|line| line.strip_prefix("typedef struct "))
        .filter(|name| !name.ends_with(';'))
        .collect();
    assert!(nodes.contains(&"Var"));
    nodes.retain(|name| {
        !WALKED.concat().contains(&format!(" {name} [T_"))
            && !LEFT_OUT.split_whitespace().any(|known| known == *name)
    });
    assert!(nodes.is_empty(), "not reviewed: {nodes:?}");
}
