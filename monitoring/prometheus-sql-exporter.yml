# For Debian's prometheus-sql-exporter. See docs/monitoring.md.
# The connections name no host, so they use PGHOST and PGPORT from /etc/default/prometheus-sql-exporter.
jobs:
  # The whole server: one connection, to any database that has the extension.
  - name: query_cache
    interval: 15s
    connections:
      - postgres://postgres@/postgres?sslmode=disable
    queries:
      - name: query_cache_size
        help: Entries and bytes, in memory and on disk
        values: [entries, used_bytes, capacity_bytes, disk_entries, disk_used_bytes, disk_capacity_bytes]
        query: |
          SELECT entries::float8, used_bytes::float8, capacity_bytes::float8,
                 disk_entries::float8, disk_used_bytes::float8, disk_capacity_bytes::float8
          FROM query_cache.stats()

      - name: query_cache_total
        help: Events since the counters were reset
        values: [hits, misses, bypasses, stores, evictions, invalidations, shared_waits, disk_hits, saved_seconds]
        query: |
          SELECT hits::float8, misses::float8, bypasses::float8, stores::float8, evictions::float8,
                 invalidations::float8, shared_waits::float8, disk_hits::float8,
                 saved_ms / 1000 AS saved_seconds
          FROM query_cache.stats()

      - name: query_cache_database_size
        help: Entries and bytes in memory, by database
        labels: [datname]
        values: [entries, used_bytes]
        query: |
          SELECT query_cache.database_name(d.oid) AS datname,
                 coalesce(entries, 0)::float8 AS entries, coalesce(used_bytes, 0)::float8 AS used_bytes
          FROM pg_catalog.pg_database d LEFT JOIN query_cache.database_counts() ON datid = d.oid
          WHERE NOT d.datistemplate

      - name: query_cache_database_total
        help: Events since the counters were reset, by database
        labels: [datname]
        values: [hits, misses, bypasses, recomputed, saved_seconds]
        query: |
          SELECT query_cache.database_name(d.oid) AS datname,
                 coalesce(hits, 0)::float8 AS hits, coalesce(misses, 0)::float8 AS misses,
                 coalesce(bypasses, 0)::float8 AS bypasses, coalesce(recomputed, 0)::float8 AS recomputed,
                 coalesce(saved_ms, 0) / 1000 AS saved_seconds
          FROM pg_catalog.pg_database d LEFT JOIN query_cache.database_counts() ON datid = d.oid
          WHERE NOT d.datistemplate

      - name: query_cache_bypass_total
        help: Bypasses since the counters were reset, by reason
        labels: [reason]
        values: [bypasses]
        allow_zero_rows: true
        query: |
          SELECT reason, sum(bypasses)::float8 AS bypasses FROM query_cache.bypass_counts() GROUP BY reason

  # One database: add a connection for each that has the extension. tables() reads every entry.
  - name: query_cache_tables
    interval: 5m
    connections:
      - postgres://postgres@/postgres?sslmode=disable
    queries:
      - name: query_cache_table_total
        help: Events since the counters were reset, for the 50 busiest tables and views
        labels: [relation]
        values: [hits, invalidations, saved_seconds, recompute_seconds]
        allow_zero_rows: true
        query: |
          SELECT relation::text, hits::float8, invalidations::float8,
                 saved_ms / 1000 AS saved_seconds, recompute_ms / 1000 AS recompute_seconds
          FROM query_cache.tables() ORDER BY hits + invalidations DESC LIMIT 50
