-- A tenant imported since the last ANALYZE looks like one row on both sides of a join.
CREATE TABLE account (tenant int NOT NULL, code int NOT NULL);
CREATE TABLE entry (tenant int NOT NULL, code int NOT NULL);
CREATE INDEX ON account (tenant);
CREATE INDEX ON entry (tenant);
INSERT INTO account SELECT g % 40, g FROM generate_series(1, 80000) g;
INSERT INTO entry SELECT g % 40, g FROM generate_series(1, 80000) g;
ANALYZE account, entry;
INSERT INTO account SELECT 99, g FROM generate_series(1, 3000) g;
INSERT INTO entry SELECT 99, g FROM generate_series(1, 3000) g;
-- probe: join plan!~Nested Loop
SELECT * FROM account a JOIN entry e USING (tenant, code) WHERE a.tenant = 99;
