\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

CREATE FUNCTION rowcast.misestimates_json() RETURNS jsonb LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_misestimates';
COMMENT ON FUNCTION rowcast.misestimates_json IS 'internal; see the view rowcast.misestimates';

CREATE VIEW rowcast.misestimates AS
  SELECT * FROM jsonb_to_recordset(rowcast.misestimates_json())
    AS misestimate (userid oid, queryid bigint, relation text, estimated_rows float8, actual_rows float8,
                    stopped_early boolean, calls bigint, total_time float8, method text, corrected boolean, advice text);
GRANT SELECT ON rowcast.misestimates TO PUBLIC;
COMMENT ON VIEW rowcast.misestimates IS 'the worst estimates that have run in this database, by the time at stake';

CREATE FUNCTION rowcast.reset_feedback() RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_reset_feedback';
REVOKE ALL ON FUNCTION rowcast.reset_feedback FROM PUBLIC;
COMMENT ON FUNCTION rowcast.reset_feedback IS 'drops all that executed statements have taught in this database, and says how many facts';

-- With Postgres's default of 1,000 rows, each call would be listed as a misestimate.
ALTER FUNCTION rowcast.explain ROWS 10;
ALTER FUNCTION rowcast.status ROWS 15;

COMMENT ON FUNCTION rowcast.forget IS 'drops summaries and feedback, and says how many summaries';
