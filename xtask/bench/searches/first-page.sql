\set a random(1, 200)
SELECT * FROM ticket WHERE account_id = :a AND priority <= 2 AND status = 'closed' ORDER BY created_at DESC LIMIT 20;
