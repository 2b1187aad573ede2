\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

CREATE OR REPLACE FUNCTION rowcast.exclude(table_name regclass, column_name name DEFAULT NULL, excluded boolean DEFAULT true)
  RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'rowcast_exclude';
