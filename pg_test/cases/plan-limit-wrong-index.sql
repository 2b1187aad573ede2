-- Few rows match, but they look plentiful, so ORDER BY ... LIMIT walks the whole primary key to find them.
CREATE TABLE message (id int PRIMARY KEY, topic int NOT NULL, handled boolean NOT NULL);
INSERT INTO message SELECT g, g % 4, g % 4 = 0 AND g <= 399800 FROM generate_series(1, 400000) g;
CREATE INDEX ON message (topic, handled);
ANALYZE message;
-- probe: oldest-first plan!~message_pkey
SELECT * FROM message WHERE topic = 0 AND NOT handled ORDER BY id LIMIT 10;
