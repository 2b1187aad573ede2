-- Each of two joins is on three columns that agree with one another, so each looks like one row; then they are joined.
CREATE TABLE head (id int, tenant int, shard int);
INSERT INTO head SELECT g, g % 200, g % 100 FROM generate_series(1, 2000) g;
CREATE TABLE line AS SELECT id AS head_id, tenant, shard, id % 1500 AS sku FROM head;
CREATE TABLE offer AS SELECT id AS sku, tenant AS region, shard AS zone FROM head;
CREATE TABLE stock AS SELECT * FROM offer;
ANALYZE head, line, offer, stock;
-- probe: join plan!~Nested Loop
SELECT h.id, o.region FROM head h JOIN line l ON (l.head_id, l.tenant, l.shard) = (h.id, h.tenant, h.shard) LEFT JOIN (offer o JOIN stock s USING (sku, region, zone)) ON o.sku = l.sku;
