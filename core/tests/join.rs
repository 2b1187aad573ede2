//! Join sizes from samples, against exact counts.

use std::collections::HashMap;
use std::rc::Rc;

use fastrand::Rng;
use rowcast_core::Selectivity;
use rowcast_core::join::{Branch, JoinNode, KeyMap, KeyedPath, Path, RowKeys, Thoroughness, inner_join, matching};
use rowcast_core::sample::{Bitmap, Codes};

/// Rows in random order, so that the first ones are a sample.
struct Table {
    keys: Vec<Option<u64>>,
    passes: Vec<bool>,
}

impl Table {
    /// Small keys are far more frequent, and pass the filter more often.
    fn skewed(rows: usize, keys: u64, random: &mut Rng) -> Self {
        let row = |_| {
            let position = random.f64().powi(2);
            ((random.u8(..20) > 0).then_some((position * keys as f64) as u64), random.f64() > 0.2 + 0.7 * position)
        };
        let (keys, passes) = (0..rows).map(row).unzip();
        Self { keys, passes }
    }

    fn node(&self, sampled: usize, branches: Vec<Branch>) -> JoinNode {
        JoinNode { rows: sampled, filter: Some(Rc::new(Bitmap::from_fn(sampled, |row| self.passes[row]))), branches }
    }

    fn path_to(&self, sampled: usize, child: &Self, child_sampled: usize) -> KeyedPath {
        let keys = [&self.keys[..sampled], &child.keys[..child_sampled]].map(|keys| RowKeys::OfRows(keys.into()));
        KeyedPath {
            map: Rc::new(KeyMap::new(&keys[0], &keys[1])),
            coverage: child_sampled as f64 / child.keys.len() as f64,
            counts: None,
            is_unique: false,
            meets_itself: false,
            skips_itself: false,
        }
    }

    fn whole_branch_to(&self, child: &Self, branches: Vec<Branch>) -> Branch {
        let path = Path::Keyed(self.path_to(self.keys.len(), child, child.keys.len()));
        Branch { path, node: child.node(child.keys.len(), branches) }
    }

    fn passing_keys(&self) -> impl Iterator<Item = Option<u64>> {
        self.keys.iter().zip(&self.passes).filter(|row| *row.1).map(|row| *row.0)
    }

    /// The exact number of results of each passing row.
    fn matches_in(&self, others: &[&Self]) -> Vec<f64> {
        let counts: Vec<_> = others.iter().map(|other| count_by_key(other.passing_keys())).collect();
        self.passing_keys().map(|key| counts.iter().map(|count| f64::from(count(key))).product()).collect()
    }

    fn join_size(&self, others: &[&Self]) -> f64 {
        self.matches_in(others).iter().sum()
    }
}

fn count_by_key(keys: impl Iterator<Item = Option<u64>>) -> impl Fn(Option<u64>) -> u32 {
    let mut counts = HashMap::new();
    keys.flatten().for_each(|key| *counts.entry(key).or_insert(0) += 1);
    move |key| key.and_then(|key| counts.get(&key).copied()).unwrap_or(0)
}

#[track_caller]
fn assert_within(factor: f64, estimate: f64, truth: f64) {
    assert!(estimate <= truth * factor + 1e-6 && truth <= estimate * factor + 1e-6, "{estimate} for {truth}");
}

#[test]
fn whole_tables_give_exact_chains_and_stars() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let [a, b, c] = [(); 3].map(|()| Table::skewed(random.usize(1..150), random.u64(1..80), &mut random));
        let star = vec![a.whole_branch_to(&b, vec![]), a.whole_branch_to(&c, vec![])];
        let chain = vec![a.whole_branch_to(&b, vec![b.whole_branch_to(&c, vec![])])];
        for branches in [star, chain] {
            let size = inner_join(&a.node(a.keys.len(), branches), a.keys.len() as f64, Thoroughness::UntilPrecise);
            assert_within(1.0001, size.rows, a.join_size(&[&b, &c]));
            assert_eq!(size.hits, f64::INFINITY, "an exact count must outweigh any prior");
        }
    }
}

#[test]
fn whole_tables_give_the_exact_share_without_a_partner() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let [a, b] = [(); 2].map(|()| Table::skewed(random.usize(30..150), 80, &mut random));
        let found =
            matching(&a.node(a.keys.len(), vec![]), &a.whole_branch_to(&b, vec![]), Selectivity::ALL, 4096).unwrap();
        let fanout = a.matches_in(&[&b]);
        let (rows, unmatched) = (fanout.len() as f64, fanout.iter().filter(|&&count| count == 0.0).count());
        assert_within(1.0001, found.unmatched.get(), unmatched as f64 / rows);
        assert_within(1.0001, found.fanout, a.join_size(&[&b]) / rows);
    }
}

#[test]
fn samples_of_a_tenth_come_close_with_and_without_partner_counts() {
    const ROWS: usize = 20_000;
    const SAMPLED: usize = ROWS / 10;
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        let [a, b] = [(); 2].map(|()| Table::skewed(ROWS, 500, &mut random));
        let count = count_by_key(b.keys.iter().copied());
        let counts = Codes::new(&a.keys[..SAMPLED].iter().map(|&key| count(key)).collect::<Vec<_>>());
        for (counts, factor) in [(None, 1.6), (Some(Rc::new(counts)), 1.4)] {
            let path = Path::Keyed(KeyedPath { counts, ..a.path_to(SAMPLED, &b, SAMPLED) });
            let root = a.node(SAMPLED, vec![Branch { path, node: b.node(SAMPLED, vec![]) }]);
            assert_within(factor, inner_join(&root, ROWS as f64, Thoroughness::UntilPrecise).rows, a.join_size(&[&b]));
        }
    }
}

#[test]
fn a_sample_that_meets_itself_does_not_inflate_a_self_join() {
    for seed in 0..10 {
        let mut table = Table::skewed(20_000, 1, &mut Rng::with_seed(seed));
        table.keys = (0..20_000).map(|row| Some(row / 2)).collect();
        Rng::with_seed(seed).shuffle(&mut table.keys);
        let path = Path::Keyed(KeyedPath { meets_itself: true, ..table.path_to(2000, &table, 2000) });
        let root = table.node(2000, vec![Branch { path, node: table.node(2000, vec![]) }]);
        assert_within(1.3, inner_join(&root, 20_000.0, Thoroughness::UntilPrecise).rows, table.join_size(&[&table]));
    }
}

#[test]
fn referenced_rows_give_exact_counts() {
    let mut random = Rng::with_seed(1);
    let facts = Table::skewed(500, 100, &mut random);
    let lookup = Table { keys: (0..100).map(Some).collect(), passes: (0..100).map(|key| key < 10).collect() };
    let targets: Vec<u32> = facts.keys.iter().map(|key| key.map_or(0, |key| key as u32 + 1)).collect();
    let branch = Branch { path: Path::Referenced(Rc::new(Codes::new(&targets))), node: lookup.node(100, vec![]) };
    assert_eq!(
        inner_join(&facts.node(500, vec![branch]), 500.0, Thoroughness::UntilPrecise).rows,
        facts.join_size(&[&lookup])
    );
}
