\echo Use "CREATE EXTENSION rowcast" to load this file. \quit

-- Whoever owns a schema can replace what is in it.
DO $$
BEGIN
  IF NOT (SELECT rolsuper FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
          WHERE n.nspname = 'rowcast') THEN
    RAISE insufficient_privilege USING MESSAGE = 'schema "rowcast" is not owned by a superuser',
      HINT = 'Drop or rename it, and create the extension again.';
  END IF;
END $$;

GRANT USAGE ON SCHEMA rowcast TO PUBLIC;

-- The library reads and writes this directly. As a materialized view that is marked as having no data, it is logged
-- and replicated, yet no role can select from it and no publication includes it.
CREATE MATERIALIZED VIEW rowcast.summary_chunks
  (table_oid, part, chunk, chunks, source_oid, build, table_file, table_row_type, data) USING heap AS
  SELECT 0::oid, 0, 0, 0, 0::oid, 0::bigint, 0::oid, 0::oid, ''::bytea WHERE false
  WITH NO DATA;
ALTER MATERIALIZED VIEW rowcast.summary_chunks ALTER data SET STORAGE PLAIN, ALTER data SET STATISTICS 0;
CREATE INDEX summary_chunks_by_table ON rowcast.summary_chunks (table_oid, part, chunk);
CREATE INDEX summary_chunks_by_source ON rowcast.summary_chunks (source_oid);
REVOKE ALL ON rowcast.summary_chunks FROM PUBLIC;
COMMENT ON MATERIALIZED VIEW rowcast.summary_chunks IS 'storage of rowcast; see the view rowcast.summaries';

CREATE FUNCTION rowcast.explain_json(query text, run boolean DEFAULT false) RETURNS jsonb
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_explain';
COMMENT ON FUNCTION rowcast.explain_json IS 'each scan and join of a plan, with the steps of its estimate as data';

CREATE FUNCTION rowcast.explain(query text, run boolean DEFAULT false)
  RETURNS TABLE (relation text, stock_rows float8, rows float8, actual_rows float8, method text, accurate boolean,
                 reasoning text)
  LANGUAGE sql
BEGIN ATOMIC
  SELECT * FROM jsonb_to_recordset(rowcast.explain_json(query, run))
    AS node (relation text, stock_rows float8, rows float8, actual_rows float8, method text, accurate boolean,
             reasoning text);
END;
COMMENT ON FUNCTION rowcast.explain IS 'each scan and join of a plan, with the reasoning behind its estimate';

CREATE FUNCTION rowcast.is_accurate(query text) RETURNS boolean LANGUAGE sql
  RETURN (SELECT coalesce(bool_and(accurate), true) FROM rowcast.explain(query));
COMMENT ON FUNCTION rowcast.is_accurate IS 'whether every estimate of a plan rests on evidence';

CREATE FUNCTION rowcast.analyze(table_name regclass DEFAULT NULL) RETURNS bigint
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_analyze';
COMMENT ON FUNCTION rowcast.analyze IS 'builds summaries, and says how many';

CREATE FUNCTION rowcast.forget(table_name regclass DEFAULT NULL) RETURNS bigint
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_forget';
COMMENT ON FUNCTION rowcast.forget IS 'drops summaries, and says how many';

CREATE FUNCTION rowcast.exclude(table_name regclass, column_name name DEFAULT NULL, excluded boolean DEFAULT true)
  RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF table_name IS NULL OR excluded IS NULL THEN
    RAISE null_value_not_allowed USING MESSAGE = 'table_name and excluded must not be null';
  END IF;
  -- The label needs its provider, and this loads the library.
  PERFORM rowcast.status_json();
  EXECUTE format('SECURITY LABEL FOR rowcast ON %s %s%s IS %L',
    CASE WHEN column_name IS NOT NULL THEN 'COLUMN'
         ELSE (SELECT CASE relkind WHEN 'm' THEN 'MATERIALIZED VIEW' WHEN 'f' THEN 'FOREIGN TABLE' ELSE 'TABLE' END
               FROM pg_class WHERE oid = table_name) END,
    table_name, '.' || quote_ident(column_name), CASE WHEN excluded THEN 'exclude' END);
END $$;
COMMENT ON FUNCTION rowcast.exclude IS 'keeps a table or a column out of all samples, or lets it in again';

CREATE FUNCTION rowcast.export_summary(table_name regclass) RETURNS bytea[]
  LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rowcast_export_summary';
COMMENT ON FUNCTION rowcast.export_summary IS 'the stored parts of a summary, for superusers';

CREATE FUNCTION rowcast.import_summary(table_name regclass, parts bytea[]) RETURNS bigint
  LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'rowcast_import_summary';
COMMENT ON FUNCTION rowcast.import_summary IS 'stores exported parts as the summary of a table, for superusers';

CREATE FUNCTION rowcast.summaries_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_summaries';
COMMENT ON FUNCTION rowcast.summaries_json IS 'internal; see the view rowcast.summaries';

CREATE VIEW rowcast.summaries AS
  SELECT table_oid::regclass AS table_name, table_rows, sample_rows, bytes, built_at, clock_timestamp() - built_at AS age,
         columns, join_edges, models, state
  FROM jsonb_to_recordset(rowcast.summaries_json())
         AS summary (table_oid oid, table_rows float8, sample_rows bigint, bytes bigint, built_seconds float8,
                     columns integer, join_edges integer, models integer, state text),
       to_timestamp(built_seconds) AS built_at;
GRANT SELECT ON rowcast.summaries TO PUBLIC;
COMMENT ON VIEW rowcast.summaries IS 'the summaries of the tables that the user may read';

CREATE FUNCTION rowcast.status_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_status';
COMMENT ON FUNCTION rowcast.status_json IS 'internal; see rowcast.status()';

CREATE FUNCTION rowcast.status() RETURNS TABLE (item text, status text, advice text) LANGUAGE sql
BEGIN ATOMIC
  SELECT * FROM jsonb_to_recordset(rowcast.status_json()) AS line (item text, status text, advice text);
END;
COMMENT ON FUNCTION rowcast.status IS 'how rowcast is loaded, what works, and what to do about the rest';

CREATE FUNCTION rowcast.restrictsel(internal, oid, internal, integer) RETURNS float8
  LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rowcast_restrictsel';
COMMENT ON FUNCTION rowcast.restrictsel IS 'RESTRICT estimator that runs the operator over the column''s statistics';

CREATE FUNCTION rowcast.joinsel(internal, oid, internal, smallint, internal) RETURNS float8
  LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'rowcast_joinsel';
COMMENT ON FUNCTION rowcast.joinsel IS 'JOIN estimator that runs the operator over both columns'' statistics';

-- An extension's script shows nothing milder than a warning, except INFO.
DO $$
DECLARE
  how text := (SELECT advice FROM rowcast.status() WHERE item = 'loading');
BEGIN
  IF how IS NOT NULL THEN
    RAISE INFO '%', how;
  END IF;
END $$;
