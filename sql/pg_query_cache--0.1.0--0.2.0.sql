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
