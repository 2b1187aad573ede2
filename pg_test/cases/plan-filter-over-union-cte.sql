-- A report groups two tables in one CTE and reads it twice; each filter on the CTE gets the fixed guess.
CREATE TABLE shop_sale (customer int, year int, amount int);
CREATE TABLE web_sale (customer int, year int, amount int);
INSERT INTO shop_sale SELECT g % 2000, 2020 + g / 2000 % 2, g % 70 FROM generate_series(1, 30000) g;
INSERT INTO web_sale SELECT * FROM shop_sale;
ANALYZE shop_sale, web_sale;
-- probe: report plan!~Nested Loop
WITH total AS (SELECT 'shop' AS channel, customer, year, sum(amount) AS spent FROM shop_sale GROUP BY customer, year UNION ALL SELECT 'web', customer, year, sum(amount) FROM web_sale GROUP BY customer, year) SELECT * FROM total a JOIN total b USING (customer) WHERE a.channel = 'shop' AND a.year = 2020 AND b.channel = 'web' AND b.year = 2021;
