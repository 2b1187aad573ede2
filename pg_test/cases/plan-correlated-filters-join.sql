-- County, town and postcode say the same thing three times, so each side of a join looks like one row.
CREATE TABLE address (id int, county int, town int, postcode int);
INSERT INTO address SELECT g, g % 100 / 2, g % 100, g % 100 FROM generate_series(1, 30000) g;
CREATE TABLE delivery AS SELECT id AS address_id, county, town, postcode FROM address;
ANALYZE address, delivery;
-- probe: join plan!~Nested Loop
SELECT * FROM address a JOIN delivery d ON d.address_id = a.id WHERE (a.county, a.town, a.postcode) = (10, 21, 21) AND (d.county, d.town, d.postcode) = (10, 21, 21);
