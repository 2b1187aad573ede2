-- Three layers of an application each narrow the same column, so each side of a join looks like one row.
CREATE TABLE ticket (id int, queue int);
INSERT INTO ticket SELECT g, g % 100 FROM generate_series(1, 30000) g;
CREATE TABLE reply AS SELECT id AS ticket_id, queue FROM ticket;
ANALYZE ticket, reply;
-- probe: join plan!~Nested Loop
SELECT * FROM ticket t JOIN reply r ON r.ticket_id = t.id WHERE t.queue IN (7, 8) AND t.queue BETWEEN 6 AND 8 AND t.queue = 7 AND r.queue IN (7, 8) AND r.queue BETWEEN 6 AND 8 AND r.queue = 7;
