\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

-- Scripts and dumps name the older forms by their arguments, so those stay. A default here would make their calls ambiguous.
CREATE FUNCTION rowcast.explain_json(query text, run boolean, params text[]) RETURNS jsonb
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_explain';
COMMENT ON FUNCTION rowcast.explain_json(text, boolean, text[])
  IS 'each scan and join of a plan, with the steps of its estimate as data';

CREATE FUNCTION rowcast.explain(query text, run boolean, params text[])
  RETURNS TABLE (relation text, stock_rows float8, rows float8, actual_rows float8, method text, accurate boolean,
                 reasoning text)
  LANGUAGE sql ROWS 10
BEGIN ATOMIC
  SELECT * FROM jsonb_to_recordset(rowcast.explain_json(query, run, params))
    AS node (relation text, stock_rows float8, rows float8, actual_rows float8, method text, accurate boolean,
             reasoning text);
END;
COMMENT ON FUNCTION rowcast.explain(text, boolean, text[])
  IS 'each scan and join of a plan, with the reasoning behind its estimate';

CREATE FUNCTION rowcast.compare_json(query text, params text[] DEFAULT NULL) RETURNS jsonb
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_compare';
COMMENT ON FUNCTION rowcast.compare_json IS 'internal; see rowcast.compare()';

CREATE FUNCTION rowcast.compare(query text, params text[] DEFAULT NULL)
  RETURNS TABLE (plans_differ boolean, stock_time float8, rowcast_time float8, stock_planning_time float8,
                 rowcast_planning_time float8, stock_buffers bigint, rowcast_buffers bigint, stock_plan text, rowcast_plan text)
  LANGUAGE sql ROWS 1
BEGIN ATOMIC
  SELECT * FROM jsonb_to_record(rowcast.compare_json(query, params))
    AS result (plans_differ boolean, stock_time float8, rowcast_time float8, stock_planning_time float8,
               rowcast_planning_time float8, stock_buffers bigint, rowcast_buffers bigint, stock_plan text, rowcast_plan text);
END;
COMMENT ON FUNCTION rowcast.compare IS 'runs a statement with Postgres''s plan and with rowcast''s, and rolls both back';

CREATE FUNCTION rowcast.statements_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_statements';
COMMENT ON FUNCTION rowcast.statements_json IS 'internal; see the view rowcast.statements';

CREATE VIEW rowcast.statements AS
  SELECT * FROM jsonb_to_recordset(rowcast.statements_json())
    AS statement (userid oid, dbid oid, queryid bigint, state text, mode text, calls bigint, changed_calls bigint,
                  estimating_time float8, stock_mean_time float8, rowcast_mean_time float8, saved_time float8,
                  estimated_saved_time float8);
GRANT SELECT ON rowcast.statements TO PUBLIC;
COMMENT ON VIEW rowcast.statements IS 'whose plan each statement of this database gets, and what that has gained or lost';

CREATE FUNCTION rowcast.set_statement(queryid bigint, mode text) RETURNS void
  LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_set_statement';
REVOKE ALL ON FUNCTION rowcast.set_statement FROM PUBLIC;
COMMENT ON FUNCTION rowcast.set_statement IS 'gives one statement the plan of stock or of rowcast, or with auto leaves that to its runs';

CREATE FUNCTION rowcast.statement_modes_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_statement_modes';
COMMENT ON FUNCTION rowcast.statement_modes_json IS 'internal; see the view rowcast.statement_modes';

CREATE VIEW rowcast.statement_modes AS
  SELECT * FROM jsonb_to_recordset(rowcast.statement_modes_json()) AS choice (queryid bigint, mode text);
GRANT SELECT ON rowcast.statement_modes TO PUBLIC;
COMMENT ON VIEW rowcast.statement_modes IS 'what rowcast.set_statement has chosen';

CREATE FUNCTION rowcast.counters_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_counters';
REVOKE ALL ON FUNCTION rowcast.counters_json FROM PUBLIC;
GRANT EXECUTE ON FUNCTION rowcast.counters_json TO pg_read_all_stats;
COMMENT ON FUNCTION rowcast.counters_json IS 'internal; see the view rowcast.counters';

CREATE VIEW rowcast.counters AS
  SELECT * FROM jsonb_to_record(rowcast.counters_json())
    AS counters (active_statements bigint, resting_statements bigint, reverted_statements bigint, observed_statements bigint,
                 stock_statements bigint, changed_calls bigint, estimating_time float8, builds bigint, build_time float8,
                 build_wal_bytes bigint, summaries bigint, stale_summaries bigint, summary_bytes bigint,
                 shared_cache_bytes bigint);
GRANT SELECT ON rowcast.counters TO pg_read_all_stats;
COMMENT ON VIEW rowcast.counters IS 'one row of numbers about this database, for monitoring';
