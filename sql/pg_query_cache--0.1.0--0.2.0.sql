\echo Use "ALTER EXTENSION pg_query_cache UPDATE TO '0.2.0'" to load this file. \quit

CREATE FUNCTION database_name(datid oid) RETURNS text
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'database_name_wrapper';

-- pg_database.datname need not be valid in this database's encoding.
CREATE OR REPLACE FUNCTION stats_json() RETURNS jsonb
LANGUAGE sql
BEGIN ATOMIC
    WITH reasons AS (SELECT * FROM query_cache.bypass_counts())
    SELECT pg_catalog.to_jsonb(s) OPERATOR(pg_catalog.||) pg_catalog.jsonb_build_object(
        'bypass_reasons', (
            SELECT coalesce(pg_catalog.jsonb_object_agg(reason, bypasses), '{}')
            FROM (SELECT reason, pg_catalog.sum(bypasses) AS bypasses FROM reasons GROUP BY reason) r),
        'databases', (
            SELECT coalesce(pg_catalog.jsonb_object_agg(d.name,
                pg_catalog.to_jsonb(c) OPERATOR(pg_catalog.||) pg_catalog.jsonb_build_object(
                    'bypass_reasons', (
                        SELECT coalesce(pg_catalog.jsonb_object_agg(r.reason, r.bypasses), '{}')
                        FROM reasons r WHERE r.datid OPERATOR(pg_catalog.=) c.datid))), '{}')
            FROM query_cache.database_counts() c, query_cache.database_name(c.datid) d (name)
            WHERE d.name IS NOT NULL))
    FROM query_cache.stats() s;
END;

-- It checks that the caller owns the function, and that one who trusts it is a superuser.
CREATE FUNCTION set_function_policy(function regprocedure, policy text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_function_policy_wrapper';

-- A function policy is a security label, and pg_dump leaves out the labels of built-ins and of an
-- extension's members. This table is always empty. Its filter hands pg_dump those labels as rows,
-- under the names that the functions have then, and its trigger turns a restored row into a label.
-- It is unlogged so that a publication FOR ALL TABLES leaves it out: a subscriber may not have it.
CREATE UNLOGGED TABLE dumped_function_policies (function pg_catalog.text, policy pg_catalog.text);
GRANT SELECT ON dumped_function_policies TO PUBLIC;

CREATE FUNCTION restore_function_policy() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'restore_function_policy_wrapper';

CREATE TRIGGER restore BEFORE INSERT ON dumped_function_policies
FOR EACH ROW EXECUTE FUNCTION restore_function_policy();
ALTER TABLE dumped_function_policies ENABLE ALWAYS TRIGGER restore;

SELECT pg_catalog.pg_extension_config_dump('dumped_function_policies', $$WHERE false
    UNION ALL
    SELECT l.objoid::pg_catalog.regprocedure::pg_catalog.text, l.label
    FROM pg_catalog.pg_seclabel l JOIN pg_catalog.pg_proc p ON (p.tableoid, p.oid) = (l.classoid, l.objoid)
    WHERE l.provider = 'query_cache' AND (
        p.pronamespace::pg_catalog.regnamespace::pg_catalog.text IN ('pg_catalog', 'information_schema')
        OR EXISTS (SELECT FROM pg_catalog.pg_depend d WHERE (d.classid, d.objid, d.deptype) = (l.classoid, l.objoid, 'e')))
    ORDER BY 1$$);

-- Default privileges may withhold these. Whoever adds a partition to a tracked table needs the first,
-- and whoever may call stats_json() the second. The other functions keep what a DBA has decided.
GRANT EXECUTE ON FUNCTION note_row(), database_name(oid) TO PUBLIC;
