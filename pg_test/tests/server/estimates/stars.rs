//! A hub with several skewed children, of which a few keys have most rows.

use super::*;

const CHILDREN: [&str; 5] = ["song", "gig", "review", "photo", "award"];

/// The lower its number, the more of everything a band has. The first fifty are famous. Samples hold a quarter of the bands.
fn bands(has_foreign_keys: bool) -> String {
    let child = |(nth, name): (usize, &&str)| {
        let key = if has_foreign_keys {
            format!("ALTER TABLE {name} ADD FOREIGN KEY (band_id) REFERENCES band;")
        } else {
            String::new()
        };
        format!(
            "CREATE TABLE {name} (band_id int, year int);
             INSERT INTO {name} SELECT 1 + 7999 * ((hashint4(g + {nth} * 100000) & 65535) / 65536.0) ^ 3, g % 20
                 FROM generate_series(1, 24000) g;
             CREATE INDEX ON {name} (band_id);
             {key}
            "
        )
    };
    format!(
        "SET rowcast.sample_rows = 2000;
         CREATE TABLE band (id int PRIMARY KEY, is_famous boolean, rank int);
         INSERT INTO band SELECT g, g <= 50, g / 80 FROM generate_series(1, 8000) g;
         {}VACUUM ANALYZE;
        ",
        CHILDREN.iter().enumerate().map(child).collect::<String>()
    )
}

/// These joins are too large to run, so the true count is the sum of each band's product.
fn check_star(session: &mut Session, join: &str, children: usize, filter: &str, most: f64) -> Result<()> {
    let names = &CHILDREN[..children];
    let joins: String = names.iter().map(|name| format!(" {join} {name} ON {name}.band_id = b.id")).collect();
    let least = u8::from(join == "LEFT JOIN");
    let counts: String = names
        .iter()
        .map(|name| format!(" * (SELECT greatest(count(*), {least}) FROM {name} WHERE band_id = b.id)"))
        .collect();
    let actual =
        session.stock(|session| session.number(&format!("SELECT sum(1.0{counts}) FROM band b WHERE {filter}")))?;
    let query = format!("SELECT 1 FROM band b{joins} WHERE {filter}");
    let (estimate, stock) = (session.estimate(&query)?, session.stock_estimate(&query)?);
    ensure!(
        q_error(estimate, actual) <= most && q_error(stock, actual) > most,
        "actual {actual}, rowcast {estimate}, stock {stock}: {query}\n  {}",
        top(session, &query)?.reasoning
    );
    Ok(())
}

#[test]
fn a_star_keeps_the_filter_of_its_hub_and_its_heavy_keys_however_many_children_it_has() -> Result<()> {
    let mut database = database(&[&bands(true)])?;
    let cases =
        [3, 5].into_iter().flat_map(|children| ["rank >= 50", "is_famous", "true"].map(|filter| (children, filter)));
    each(cases, |(children, filter)| check_star(&mut database, "JOIN", children, filter, 2.5))
}

#[test]
fn left_joins_to_one_hub_multiply_row_by_row() -> Result<()> {
    let mut database = database(&[&bands(true)])?;
    each([(2, "true"), (4, "true"), (5, "is_famous")], |(children, filter)| {
        check_star(&mut database, "LEFT JOIN", children, filter, 2.5)
    })
}

#[test]
fn a_chain_of_left_joins_keeps_the_fan_out_of_the_rows_that_it_reaches() -> Result<()> {
    let mut database = database(&[
        &bands(true),
        "ALTER TABLE song ADD id serial PRIMARY KEY;
         CREATE TABLE cover (song_id int REFERENCES song);
         INSERT INTO cover SELECT id FROM song, generate_series(1, CASE WHEN band_id <= 50 THEN 12 ELSE 0 END);
         VACUUM ANALYZE;
        ",
    ])?;
    let chain = "SELECT 1 FROM band b LEFT JOIN song s ON s.band_id = b.id LEFT JOIN cover c ON c.song_id = s.id WHERE";
    check(&mut database, 1.7, chain, &["is_famous", "rank >= 50"])
}

#[test]
fn indexed_columns_that_are_named_after_a_table_get_links_before_any_join_is_seen() -> Result<()> {
    let mut database = database(&[&bands(false)])?;
    let links = "SELECT join_edges FROM rowcast.summaries WHERE table_name::text IN ('band', 'song') ORDER BY 1";
    assert_eq!(database.column(links)?, ["1", "5"]);
    check_star(&mut database, "JOIN", 3, "is_famous", 2.5)
}
