\set booking random(1, 200000)
\set container random(1, 300000)
\set shipper random(1, 40000)
BEGIN;
INSERT INTO job (kind, booking_id, token) VALUES (:booking % 5, key_of('b', :booking), md5(random()::text));
DELETE FROM job WHERE id = (SELECT id FROM job ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED);
UPDATE shipper SET created = now() WHERE id = key_of('s', :shipper);
UPDATE booking SET updated = now() WHERE id = key_of('b', :booking);
INSERT INTO movement VALUES (gen_random_uuid(), key_of('c', :container), key_of('b', :booking), now(), 'landed', 7, gen_random_uuid(), '{}');
SELECT count(*) FROM booking b JOIN container c ON c.booking_id = b.id WHERE b.shipper_id = key_of('s', :shipper) AND b.status = 'open';
COMMIT;
