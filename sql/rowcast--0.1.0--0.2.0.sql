\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

CREATE OR REPLACE FUNCTION rowcast.exclude(table_name regclass, column_name name DEFAULT NULL, excluded boolean DEFAULT true)
  RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_exclude';

-- To truncate, vacuum locks out all readers and writers of summaries, and cancels queries on standbys.
ALTER MATERIALIZED VIEW rowcast.summary_chunks SET (vacuum_truncate = false);
