\echo Use "ALTER EXTENSION pg_query_cache UPDATE TO '0.2.0'" to load this file. \quit
