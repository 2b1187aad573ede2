//! Follows a tree of joins from sampled rows to their matches.

use super::fanout::Fanout;
use super::{Branch, JoinNode, KeyMap, KeyedPath, Path};

/// What one row joins with: results that were seen, and matches that were not.
#[derive(Clone, Copy, Default)]
pub(super) struct RowMatches {
    pub seen: f32,
    pub unseen: f32,
    /// The results expected of each unseen match.
    pub rate: f32,
}

impl RowMatches {
    pub fn expected(self) -> f32 {
        self.seen + self.unseen * self.rate
    }
}

/// The state of one pass over a tree.
#[derive(Default)]
pub(super) struct TreePass {
    /// The most child rows to look at along one keyed path.
    pub allowance: usize,
    pub rows_visited: usize,
    /// The relative variance that unseen matches add.
    pub variance: f64,
    /// The chance that a result is in the samples at all, given that its root row is.
    pub coverage: f64,
    /// The fewest chances that a keyed path had to show a match that passes.
    pub chances: f64,
    /// The last keyed path's certainty: 1 where the number of unseen matches is certain, 0 if Poisson, below if skewed.
    pub certainty: f64,
    /// A key whose few examined matches all fail keeps some chance, as a product would otherwise lose the whole key.
    pub keeps_unlucky_keys: bool,
}

impl TreePass {
    pub fn new(allowance: usize) -> Self {
        Self { allowance, coverage: 1.0, certainty: 1.0, chances: f64::INFINITY, ..Self::default() }
    }

    /// The number of results that each of `rows` yields with everything below `node`.
    pub fn weights(&mut self, node: &JoinNode, rows: &[u32]) -> Vec<f32> {
        self.rows_visited += rows.len() / 2;
        let mut alive = Alive::of(rows);
        if node.filter.is_some() || rows.iter().any(|&row| row as usize >= node.rows) {
            alive.retain(|at, _| node.admits(rows[at]));
        }
        // A branch to at most one row with nothing below is just one more filter.
        let (filters, others): (Vec<&Branch>, Vec<&Branch>) =
            node.branches.iter().partition(|branch| branch.path.is_to_one() && branch.node.branches.is_empty());
        for branch in filters {
            self.rows_visited += alive.rows.len() / 2;
            let targets = branch.path.targets(&alive.rows);
            alive.retain(|at, _| branch.node.admits(targets[at]));
        }
        let mut weights = vec![0.0; rows.len()];
        alive.positions.iter().for_each(|&position| weights[position as usize] = 1.0);
        for branch in others {
            for (&position, matches) in alive.positions.iter().zip(self.matches(branch, &alive.rows)) {
                weights[position as usize] *= matches.expected();
            }
            alive.retain(|_, position| weights[position as usize] > 0.0);
        }
        weights
    }

    pub fn matches(&mut self, branch: &Branch, rows: &[u32]) -> Vec<RowMatches> {
        match &branch.path {
            Path::Keyed(path) if !branch.path.is_to_one() => self.keyed(path, &branch.node, rows),
            path => self
                .weights(&branch.node, &path.targets(rows))
                .into_iter()
                .map(|seen| RowMatches { seen, ..RowMatches::default() })
                .collect(),
        }
    }

    /// Assumes that a key's unseen matches resemble its seen ones, as far as keys differ at all, and otherwise the
    /// seen matches of the other keys in `rows`.
    fn keyed(&mut self, path: &KeyedPath, child: &JoinNode, rows: &[u32]) -> Vec<RowMatches> {
        self.rows_visited += 2 * rows.len();
        let groups = path.map.parent_groups.gather(rows);
        let is_plain = child.filter.is_none() && child.branches.is_empty();
        let (slots, tallies) = if is_plain { Default::default() } else { self.tally(path, child, &groups) };
        let own_weights = if path.meets_itself { self.weights(child, rows) } else { Vec::new() };
        let itself = f32::from(u8::from(path.meets_itself));
        let sampled = |group: u32| (path.map.members(group).len() as f32 - itself).max(0.0);

        let fanout = match path.counts {
            Some(_) => Fanout::default(),
            None => Fanout::fit(path, groups.iter().filter(|&&group| group != KeyMap::NO_KEY).map(|&g| sampled(g))),
        };
        // The examined matches of the row at this position, without itself: their number and their weight.
        let examined = |position: usize, group: u32| {
            if is_plain {
                return (sampled(group), sampled(group));
            }
            let tally = tallies[slots[group as usize] as usize];
            let has_own = path.meets_itself && group != KeyMap::NO_KEY && rows[position] <= tally.last_row;
            if has_own {
                (tally.rows - 1.0, (tally.sum - own_weights[position]).max(0.0))
            } else {
                (tally.rows, tally.sum)
            }
        };
        // The rows that led here passed the parent's filter, so they would bias the mean of their own matches.
        let of_others = path.meets_itself.then(|| {
            let each = groups.iter().enumerate().map(|(position, &group)| examined(position, group));
            each.fold((0.0, 0.0), |total, row| (total.0 + f64::from(row.0), total.1 + f64::from(row.1)))
        });
        let pool = if is_plain { Pool::PLAIN } else { self.pool(child, &tallies, of_others) };
        let unsampled = 1.0 - path.coverage.min(1.0);
        self.certainty = fanout.certainty;
        self.variance += unsampled / (pool.passed.min(fanout.matched) + 0.5);
        self.chances = self.chances.min(rows.len() as f64 * path.coverage / unsampled);
        if path.counts.is_none() {
            self.coverage *= path.coverage.min(1.0);
        }

        let counts = path.counts.as_ref().map(|counts| counts.gather(rows));
        let of_filter = child.filter.as_ref().filter(|_| self.keeps_unlucky_keys);
        let usual_rate = of_filter.map_or(0.0, |filter| filter.count() as f32 / filter.rows().max(1) as f32);
        let of_row = |(position, &group): (usize, &u32)| {
            if group == KeyMap::NO_KEY {
                return RowMatches::default();
            }
            let own = own_weights.get(position).copied().unwrap_or(0.0);
            let (examined, seen) = examined(position, group);
            let total = match &counts {
                Some(counts) => counts[position] as f32 - itself,
                None => sampled(group) + fanout.unseen(sampled(group)),
            };
            let min_rate = usual_rate.min(0.25 / (examined + 1.0));
            RowMatches {
                seen: seen + if path.skips_itself { 0.0 } else { own },
                unseen: (total - examined).max(0.0),
                rate: ((seen + pool.strength * pool.mean) / (examined + pool.strength)).max(min_rate),
            }
        };
        groups.iter().enumerate().map(of_row).collect()
    }

    /// Weighs the child rows of each distinct group. The first result maps a group to its place in the second.
    fn tally(&mut self, path: &KeyedPath, child: &JoinNode, groups: &[u32]) -> (Vec<u32>, Vec<Tally>) {
        const MIN_PER_GROUP: usize = 4;
        let mut slots = vec![0; path.map.groups()];
        let mut distinct = vec![KeyMap::NO_KEY];
        let mut all_members = 0;
        for &group in groups {
            if slots[group as usize] == 0 && group != KeyMap::NO_KEY {
                slots[group as usize] = distinct.len() as u32;
                distinct.push(group);
                all_members += path.map.members(group).len();
            }
        }
        let most = if all_members > self.allowance { self.allowance / distinct.len() } else { usize::MAX };
        let examined = |group: u32| {
            let members = path.map.members(group);
            &members[..members.len().min(most.max(MIN_PER_GROUP))]
        };
        let mut child_rows = Vec::with_capacity(all_members.min(self.allowance));
        // Most groups have a few rows, for which a call of `memcpy` takes longer than copying them.
        distinct.iter().flat_map(|&group| examined(group)).for_each(|&row| child_rows.push(row));
        let weights = self.weights(child, &child_rows);
        let mut rest = &weights[..];
        let tally = |&group: &u32| {
            let (rows, own) = (examined(group), rest.split_off(..examined(group).len()).unwrap_or_default());
            let (sum, squares) = own.iter().fold((0.0, 0.0), |(sum, squares), w| (sum + w, squares + w * w));
            Tally { rows: rows.len() as f32, sum, squares, last_row: rows.last().copied().unwrap_or(0) }
        };
        (slots, distinct.iter().map(tally).collect())
    }

    /// A one-way analysis of variance says how far a key's own matches should count against the mean of all.
    fn pool(&mut self, child: &JoinNode, tallies: &[Tally], rows_and_sum: Option<(f64, f64)>) -> Pool {
        const FEW_ROWS: f64 = 100.0;
        const UNCONDITIONAL_ROWS: usize = 256;
        let [mut rows, mut sum, mut squares, mut within, mut keys] = [0.0_f64; 5];
        for tally in tallies.iter().filter(|tally| tally.rows > 0.0) {
            rows += f64::from(tally.rows);
            sum += f64::from(tally.sum);
            squares += f64::from(tally.squares);
            within += f64::from(tally.squares - tally.sum * tally.sum / tally.rows);
            keys += 1.0;
        }
        let passed = if squares > 0.0 { sum * sum / squares } else { 0.0 };
        let within = within.max(0.0) / (rows - keys);
        let between = squares / rows - (sum / rows).powi(2) - within;
        let strength = if rows - keys >= 20.0 { (within / between.max(1e-12)).clamp(0.1, 50.0) } else { 2.0 };
        (rows, sum) = rows_and_sum.unwrap_or((rows, sum));
        if rows < FEW_ROWS {
            let any_rows: Vec<u32> = (0..child.rows.min(UNCONDITIONAL_ROWS) as u32).collect();
            let any_mean = match (&child.filter, &child.branches[..]) {
                (Some(filter), []) => filter.count() as f32 / filter.rows().max(1) as f32,
                _ => {
                    TreePass::new(self.allowance).weights(child, &any_rows).iter().sum::<f32>()
                        / any_rows.len().max(1) as f32
                }
            };
            (rows, sum) = (rows + 1.0, sum + f64::from(any_mean));
        }
        Pool { mean: (sum / rows) as f32, strength: strength as f32, passed }
    }
}

/// The rows still in the running, and where each stood among those asked for.
struct Alive {
    rows: Vec<u32>,
    positions: Vec<u32>,
}

impl Alive {
    fn of(rows: &[u32]) -> Self {
        Self { rows: rows.to_vec(), positions: (0..rows.len() as u32).collect() }
    }

    /// `keep` gets a row's place now, and its position. Writing always and advancing sometimes has no branch to mispredict.
    fn retain(&mut self, keep: impl Fn(usize, u32) -> bool) {
        let mut kept = 0;
        for at in 0..self.rows.len() {
            let (row, position) = (self.rows[at], self.positions[at]);
            (self.rows[kept], self.positions[kept]) = (row, position);
            kept += usize::from(keep(at, position));
        }
        self.rows.truncate(kept);
        self.positions.truncate(kept);
    }
}

/// The weights of the examined rows of one key.
#[derive(Clone, Copy)]
struct Tally {
    rows: f32,
    sum: f32,
    squares: f32,
    last_row: u32,
}

struct Pool {
    mean: f32,
    /// The mean counts as this many of a key's own rows.
    strength: f32,
    /// The effective number of examined rows that passed.
    passed: f64,
}

impl Pool {
    const PLAIN: Self = Self { mean: 1.0, strength: 1.0, passed: f64::INFINITY };
}
