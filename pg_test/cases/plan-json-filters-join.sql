-- Filters on a JSON document look like one row on each side of a join.
CREATE TABLE event (id int, doc jsonb);
CREATE TABLE receipt (event_id int, doc jsonb);
INSERT INTO event SELECT g, jsonb_build_object('kind', 'k' || g % 3, 'source', 's' || g % 4) FROM generate_series(1, 10000) g;
INSERT INTO receipt SELECT g, jsonb_build_object('state', 'paid', 'via', 'v' || g % 2) FROM generate_series(1, 8000) g;
ANALYZE event, receipt;
-- probe: join plan!~Nested Loop
SELECT * FROM event e JOIN receipt r ON r.event_id = e.id WHERE e.doc ->> 'kind' = 'k1' AND e.doc ->> 'source' = 's1' AND r.doc ->> 'state' = 'paid' AND r.doc ->> 'via' = 'v1';
