\set a random(1, 200)
SELECT EXISTS (SELECT FROM ticket WHERE account_id = :a AND priority = 3);
