\set t random(1, 1000000)
SELECT id FROM ticket WHERE to_tsvector('simple', subject) @@ plainto_tsquery('simple', md5(CAST(:t AS text))) AND deleted_at IS NULL;
