-- A small shop. Each customer's town decides the county, and one carrier ships nine parcels in ten.
CREATE TABLE carrier (id int PRIMARY KEY, name text NOT NULL);
INSERT INTO carrier SELECT g, CASE g WHEN 1 THEN 'National Post' ELSE 'Courier ' || g END FROM generate_series(1, 40) g;

CREATE TABLE parcel (
    id int PRIMARY KEY,
    carrier_id int NOT NULL REFERENCES carrier,
    depot int NOT NULL,
    county text NOT NULL,
    town text NOT NULL,
    sent_at timestamp NOT NULL,
    status text NOT NULL
);
INSERT INTO parcel
SELECT g,
       CASE WHEN g % 10 < 9 THEN 1 ELSE 2 + abs(hashint4(g)) % 39 END,
       abs(hashint4(g + 1000000)) % 50,
       'county ' || town / 4,
       'town ' || town,
       timestamp '2025-01-01' + g * interval '5 minutes',
       (ARRAY['delivered', 'in transit', 'returned'])[1 + g % 3]
FROM generate_series(1, 100000) g, LATERAL (SELECT abs(hashint4(g + 2000000)) % 100 AS town) place;
CREATE INDEX ON parcel (status);
CREATE INDEX ON parcel (sent_at);
ANALYZE carrier, parcel;

-- These arrive after ANALYZE, so no statistics know of their status.
INSERT INTO parcel SELECT id + 100000, carrier_id, depot, county, town, sent_at, 'held' FROM parcel WHERE id % 25 = 0;

CREATE TABLE claim AS SELECT 7 * g + 100000 AS parcel_id FROM generate_series(1, 5000) g;
ANALYZE claim;

-- Nothing can tell at plan time what these return.
CREATE FUNCTION zone_of(county text) RETURNS text STABLE LANGUAGE plpgsql
  AS $$ BEGIN RETURN CASE WHEN county = 'county 0' THEN 'island' ELSE 'mainland' END; END $$;
CREATE FUNCTION tariff_of(carrier int) RETURNS text STABLE LANGUAGE plpgsql
  AS $$ BEGIN RETURN CASE WHEN carrier = 1 THEN 'bulk' ELSE 'express' END; END $$;
