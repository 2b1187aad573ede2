//! A long-lived connection does not grow.

use pg_test::{Database, Result};

use super::*;

const SET_UP: &str = r"
SET rowcast.sample_rows = 300;
CREATE TABLE town AS SELECT g AS id, g / 10 AS county FROM generate_series(0, 99) g;
ALTER TABLE town ADD PRIMARY KEY (id);
CREATE TABLE address AS
  SELECT g AS id, g % 100 AS town, g % 100 / 10 AS county, left(md5(g::text), 8) AS street
  FROM generate_series(1, 5000) g;
ALTER TABLE address ADD FOREIGN KEY (town) REFERENCES town;
CREATE INDEX ON address (id);
ANALYZE town, address;
INSERT INTO address SELECT 5000 + g, 1, 0, 'new' FROM generate_series(1, 500) g;
CREATE TABLE never_analyzed AS SELECT * FROM address LIMIT 300;
CREATE PROCEDURE plan_many(first int, count int) LANGUAGE plpgsql AS $$
DECLARE
  queries text[] := ARRAY[
    'SELECT * FROM address WHERE town = %s %% 100 AND county = 1',
    'SELECT * FROM address WHERE town IN (1, 2, %s) OR town IS NULL',
    'SELECT * FROM address WHERE id > %s %% 6000',
    'SELECT * FROM address WHERE street LIKE ''%%%s%%''',
    'SELECT * FROM address WHERE county * 2 = %s',
    'SELECT * FROM address WHERE %s / (county - 3) > 1',
    'SELECT * FROM never_analyzed WHERE town < %s %% 100',
    'SELECT * FROM town WHERE id = %s',
    'SELECT * FROM address a JOIN town t ON t.id = a.town WHERE t.county = %s %% 7',
    'SELECT town FROM address WHERE county < %s %% 7 GROUP BY town'];
BEGIN
  FOR number IN first .. first + count - 1 LOOP
    EXECUTE 'EXPLAIN ' || format(queries[1 + number % 10], number);
  END LOOP;
END $$";

#[test]
fn a_hundred_thousand_plans_leave_no_memory_behind() -> Result<()> {
    const BATCH: usize = 1000;
    const WARM_UP: usize = 5 * BATCH;
    let mut database = Database::new()?;
    database.execute(SET_UP)?;
    assert!(has_summary(&mut database, "address")?);
    let mut memory_after = |plans: std::ops::Range<usize>| {
        for first in plans.step_by(BATCH) {
            // The grant makes the connection read the summary again.
            database.execute(&format!("CALL plan_many({first}, {BATCH}); GRANT SELECT ON address TO PUBLIC"))?;
        }
        database.backend_memory_kb()
    };
    let (before, after) = (memory_after(0..WARM_UP)?, memory_after(WARM_UP..WARM_UP + 100_000)?);
    // Ten bytes a plan, which is less than any allocation takes.
    assert!(after - before < 1000.0, "grew from {before} kB to {after} kB");
    Ok(())
}
