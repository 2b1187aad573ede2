-- Many types, indexes and kinds of relation, with few enough rows that random joins finish.
CREATE TYPE mood AS ENUM ('low', 'fair', 'high');
CREATE DOMAIN percentage AS int CHECK (VALUE BETWEEN 0 AND 100);

CREATE TABLE owner (id int PRIMARY KEY, name text NOT NULL UNIQUE, code char(3), mood mood, is_active boolean);
INSERT INTO owner
SELECT g, 'owner ' || g, 'c' || g % 7, (enum_range(NULL::mood))[1 + g % 4], nullif(g % 3, 0) = 1
FROM generate_series(1, 40) g;

CREATE TABLE item (
    id bigint PRIMARY KEY, owner_id int REFERENCES owner, size smallint, share percentage, price numeric(8, 2),
    weight float8, ratio float4, label varchar(20) COLLATE "C", note text, made_on date, seen_at timestamptz,
    lasts interval, token uuid, tags int[], document jsonb, span int4range, address inet, payload bytea
);
INSERT INTO item
SELECT g, nullif(least(g % 60, 40), 0), g % 10, g % 101, g / 7.0,
       CASE WHEN g % 50 = 0 THEN 'NaN' WHEN g % 51 = 0 THEN 'Infinity' ELSE sqrt(g::float8) END, nullif(g % 9, 0),
       'label ' || g % 30, CASE WHEN g % 4 > 0 THEN repeat(md5(g::text), g % 3) END, date '2024-01-01' + g,
       timestamptz '2024-01-01' + g * interval '7 hours', g * interval '1 minute', md5(g::text)::uuid,
       ARRAY[g % 5, g % 11], jsonb_build_object('kind', g % 4), int4range(g, g + g % 6), inet '10.0.0.0' + g,
       int4send(g % 20)
FROM generate_series(1, 600) g;
CREATE INDEX ON item (owner_id, size DESC);
CREATE INDEX ON item (seen_at NULLS FIRST);
CREATE INDEX ON item (lower(label));
CREATE INDEX ON item (price) WHERE size > 5;
CREATE INDEX ON item USING hash (token);
CREATE INDEX ON item USING gin (tags);
CREATE INDEX ON item USING brin (made_on);
CREATE STATISTICS item_size_and_share ON size, share FROM item;

CREATE TABLE event (item_id bigint, kind int, detail text) PARTITION BY RANGE (kind);
CREATE TABLE event_low PARTITION OF event FOR VALUES FROM (0) TO (3);
CREATE TABLE event_rest PARTITION OF event DEFAULT;
CREATE INDEX ON event (item_id);
INSERT INTO event SELECT g * g % 600, nullif(g % 8, 7), 'detail ' || g % 5 FROM generate_series(1, 400) g;

CREATE TABLE shape (id int, dropped int, sides int);
CREATE TABLE polygon_shape (area float8) INHERITS (shape);
INSERT INTO polygon_shape SELECT g, g, 3 + g % 5, g FROM generate_series(1, 50) g;
ALTER TABLE shape DROP COLUMN dropped;

CREATE TABLE secret (id int PRIMARY KEY, level int);
INSERT INTO secret SELECT g, g % 4 FROM generate_series(1, 50) g;
ALTER TABLE secret ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY low_levels ON secret USING (level < 2);

CREATE TABLE nothing (id int PRIMARY KEY, note text);
CREATE VIEW owned AS SELECT o.name, i.size, i.price FROM owner o LEFT JOIN item i ON i.owner_id = o.id;
CREATE VIEW guarded WITH (security_barrier) AS SELECT id, label FROM item WHERE size < 3;
CREATE VIEW amount AS SELECT 'item' AS source, size AS value FROM item UNION ALL SELECT 'event', kind FROM event;
CREATE MATERIALIZED VIEW total AS SELECT owner_id, count(*) AS items FROM item GROUP BY owner_id;
ANALYZE owner, item, event, shape, polygon_shape, secret, nothing, total;

-- What statistics have not seen.
DELETE FROM item WHERE id % 10 = 0;
CREATE TABLE never_analyzed AS SELECT id, label FROM item LIMIT 80;
