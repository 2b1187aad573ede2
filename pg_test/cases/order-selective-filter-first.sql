-- Eleven comparisons that nearly every row passes are written ahead of the one that nearly every row fails.
CREATE TABLE reading (a text, b text, c text, d text, e text, f text, station text);
INSERT INTO reading SELECT 'v' || g % 7, 'v' || g % 11, 'v' || g % 13, 'v' || g % 17, 'v' || g % 19, 'v' || g % 23, 's' || g % 97 FROM generate_series(1, 400000) g;
VACUUM ANALYZE reading;
-- probe: scan plan~Filter: ((station <
SELECT * FROM reading WHERE a >= 'v' AND b >= 'v' AND c >= 'v' AND d >= 'v' AND e >= 'v' AND f >= 'v' AND a < 'w' AND b < 'w' AND c < 'w' AND d < 'w' AND e < 'w' AND station < 's1';
