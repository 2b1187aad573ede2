//! The maximum-entropy estimate of conjunctions (Markl et al., VLDB 2005).
//!
//! Assumes that predicates depend on each other no more than the known selectivities force them to. It is weak where
//! three or more predicates interact in a way that no known subset shows.
//!
//! An *atom* is one assignment of true and false to a group's predicates, written as a bit mask. Iterative scaling
//! starts from independence and rescales the atoms to meet one known figure after another.

/// The work doubles with each predicate.
pub const MAX_PREDICATES: usize = 8;

/// Good to a few digits where the figures are consistent.
const PRECISE: Effort = Effort { tolerance: 1e-3, max_sweeps: 16 };
/// Enough for figures that are themselves noisy counts.
const ROUGH: Effort = Effort { tolerance: 0.05, max_sweeps: 5 };
/// Large groups get fewer sweeps, so that planning time stays bounded.
const MAX_ATOM_VISITS: usize = 48_000;
const MIN_SWEEPS: usize = 4;
/// No cell is emptied outright, as no later scaling could fill it again.
const SMALLEST_MASS: f64 = 1e-15;
/// What maximum entropy gives a predicate of which nothing is known.
const UNKNOWN_SELECTIVITY: f64 = 0.5;

/// Indexed by bytes, which need no bounds check.
type Atoms = [f64; 1 << MAX_PREDICATES];

#[derive(Clone, Copy)]
struct Effort {
    /// Scaling stops once no figure is off by more than this selectivity.
    tolerance: f64,
    /// Inconsistent figures never converge, and nearly duplicate predicates do so slowly.
    max_sweeps: usize,
}

/// The selectivity of one predicate, or of the conjunction of several.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Known {
    /// Bit `i` stands for predicate `i`.
    pub predicates: u32,
    pub selectivity: f64,
}

/// A joint distribution over a few predicates.
#[derive(Clone, Debug)]
pub struct MaxEntropy {
    groups: Vec<Group>,
}

impl MaxEntropy {
    /// Fits `count` predicates to what is known, or gives `None` for more than [`MAX_PREDICATES`].
    ///
    /// Figures that are NaN or name other predicates are ignored, and of two for the same set the first counts. Where
    /// figures conflict, those on fewer predicates win.
    pub fn solve(count: usize, known: &[Known]) -> Option<MaxEntropy> {
        MaxEntropy::solve_with(count, known, PRECISE)
    }

    /// Solves like [`solve`](MaxEntropy::solve), but quicker, and only to some percent.
    pub fn solve_roughly(count: usize, known: &[Known]) -> Option<MaxEntropy> {
        MaxEntropy::solve_with(count, known, ROUGH)
    }

    /// The selectivity of the conjunction of `predicates`; 1 for none.
    pub fn selectivity(&self, predicates: u32) -> f64 {
        self.groups.iter().map(|group| group.selectivity(predicates)).product::<f64>().min(1.0)
    }

    fn solve_with(count: usize, known: &[Known], effort: Effort) -> Option<MaxEntropy> {
        if count > MAX_PREDICATES {
            return None;
        }
        let everything = (1 << count) - 1;
        let known = repaired(everything, known);
        let mut groups = Vec::new();
        let mut remaining = everything;
        while remaining != 0 {
            let members = connected(lowest_bit(remaining), &known);
            groups.push(Group::fit(members, &known, effort));
            remaining &= !members;
        }
        Some(MaxEntropy { groups })
    }
}

/// Predicates that joint figures tie together. Different groups are independent.
#[derive(Clone, Debug)]
struct Group {
    members: u32,
    atoms: Vec<f64>,
}

impl Group {
    fn fit(members: u32, known: &[Known], effort: Effort) -> Group {
        let inside = || known.iter().filter(|figure| figure.predicates & members != 0);
        let mut singles = [None; MAX_PREDICATES];
        for figure in inside().filter(|figure| figure.predicates.is_power_of_two()) {
            singles[renumber(figure.predicates, members).trailing_zeros() as usize] = Some(figure.selectivity);
        }
        let singles = &singles[..members.count_ones() as usize];
        let margin = |figure: &Known| Margin::new(renumber(figure.predicates, members), figure.selectivity, singles);
        let margins: Vec<Margin> = inside().rev().map(margin).collect();
        // A pair's table holds its singles too, so they need no step of their own if every joint figure is a table.
        let (joint, single) = margins.split_at(margins.len() - singles.iter().flatten().count());
        let swept = if joint.iter().all(|margin| matches!(margin, Margin::Table { .. })) { joint } else { &margins };

        let mut atoms = independent_atoms(singles);
        let count = 1 << singles.len();
        let last = (count - 1) as u8;
        let sweeps = (MAX_ATOM_VISITS / (count * swept.len()).max(1)).clamp(MIN_SWEEPS, effort.max_sweeps);
        let mut sweep = |margins: &[Margin]| {
            margins.iter().fold(true, |fitted, margin| fitted & (margin.impose(&mut atoms, last) <= effort.tolerance))
        };
        if !(0..sweeps).any(|_| sweep(swept)) {
            sweep(single);
        }
        Group { members, atoms: atoms[..count].to_vec() }
    }

    fn selectivity(&self, predicates: u32) -> f64 {
        let wanted = renumber(predicates, self.members) as usize;
        if wanted == 0 {
            return 1.0;
        }
        let (mut atom, mut sum) = (wanted, 0.0);
        while atom < self.atoms.len() {
            sum += self.atoms[atom];
            atom = (atom + 1) | wanted;
        }
        sum
    }
}

/// The masses that some cells of atoms must have.
enum Margin {
    /// Neither predicate, the first alone, the second alone, and both. Much quicker to converge than the last alone.
    Table { first: u8, second: u8, masses: [f64; 4] },
    /// The masses are those of failing some of the predicates, and of passing all.
    Conjunction { predicates: u8, masses: [f64; 2] },
}

impl Margin {
    fn new(predicates: u32, joint: f64, singles: &[Option<f64>]) -> Margin {
        let first = lowest_bit(predicates);
        let second = predicates ^ first;
        let single = |bit: u32| singles[bit.trailing_zeros() as usize];
        let positive = |mass: f64| mass.max(SMALLEST_MASS);
        if second.is_power_of_two()
            && let (Some(left), Some(right)) = (single(first), single(second))
        {
            let masses = [1.0 - left - right + joint, left - joint, right - joint, joint].map(positive);
            return Margin::Table { first: first as u8, second: second as u8, masses };
        }
        Margin::Conjunction { predicates: predicates as u8, masses: [1.0 - joint, joint].map(positive) }
    }

    /// Rescales the atoms up to `last` to fit, and tells by what share the last cell was off.
    fn impose(&self, atoms: &mut Atoms, last: u8) -> f64 {
        let factor = |wanted: f64, had: f64| wanted / had.max(f64::MIN_POSITIVE);
        match *self {
            Margin::Table { first, second, masses } => {
                let cells = |rest: u8| [rest, rest | first, rest | second, rest | first | second].map(usize::from);
                let others = last & !(first | second);
                let mut sums = [0.0; 4];
                each_subset(others, |rest| {
                    sums.iter_mut().zip(cells(rest)).for_each(|(sum, atom)| *sum += atoms[atom]);
                });
                let factors: [f64; 4] = std::array::from_fn(|cell| factor(masses[cell], sums[cell]));
                each_subset(others, |rest| {
                    factors.iter().zip(cells(rest)).for_each(|(factor, atom)| atoms[atom] *= factor);
                });
                (factors[3] - 1.0).abs()
            }
            Margin::Conjunction { predicates, masses } => {
                let atoms = &mut atoms[..=usize::from(last)];
                let passes = |atom: usize| atom as u8 & predicates == predicates;
                let (mut failing, mut passing) = (0.0, 0.0);
                for (atom, &mass) in atoms.iter().enumerate() {
                    failing += if passes(atom) { 0.0 } else { mass };
                    passing += if passes(atom) { mass } else { 0.0 };
                }
                let factors = [factor(masses[0], failing), factor(masses[1], passing)];
                for (atom, mass) in atoms.iter_mut().enumerate() {
                    *mass *= factors[usize::from(passes(atom))];
                }
                (factors[1] - 1.0).abs()
            }
        }
    }
}

fn each_subset(mask: u8, mut visit: impl FnMut(u8)) {
    let mut subset = 0_u8;
    for _ in 0..1 << mask.count_ones() {
        visit(subset);
        subset = subset.wrapping_sub(mask) & mask;
    }
}

/// The usable figures, smallest sets first, each moved inside the bounds that its subsets imply.
fn repaired(everything: u32, known: &[Known]) -> Vec<Known> {
    let mut seen = [false; 1 << MAX_PREDICATES];
    let mut usable = known.to_vec();
    usable.retain(|figure| {
        figure.predicates != 0
            && figure.predicates & !everything == 0
            && !figure.selectivity.is_nan()
            && !std::mem::replace(&mut seen[figure.predicates as usize], true)
    });
    usable.sort_by_key(|figure| figure.predicates.count_ones());
    for position in 0..usable.len() {
        let Known { predicates, selectivity } = usable[position];
        let (mut at_most, mut at_least, mut unbounded) = (1.0_f64, 1.0_f64, predicates);
        for subset in usable[..position].iter().rev().filter(|other| other.predicates & !predicates == 0) {
            at_most = at_most.min(subset.selectivity);
            if subset.predicates & unbounded != 0 {
                at_least -= 1.0 - subset.selectivity;
                unbounded &= !subset.predicates;
            }
        }
        let at_least = if unbounded == 0 { at_least.max(0.0) } else { 0.0 };
        usable[position].selectivity = selectivity.max(at_least).min(at_most);
    }
    usable
}

fn connected(mut members: u32, known: &[Known]) -> u32 {
    loop {
        let before = members;
        for figure in known {
            if figure.predicates & members != 0 {
                members |= figure.predicates;
            }
        }
        if members == before {
            return members;
        }
    }
}

fn independent_atoms(singles: &[Option<f64>]) -> Atoms {
    let mut atoms = [0.0; _];
    atoms[0] = 1.0;
    for (predicate, single) in singles.iter().enumerate() {
        let selectivity = single.unwrap_or(UNKNOWN_SELECTIVITY).clamp(SMALLEST_MASS, 1.0 - SMALLEST_MASS);
        let (failing, passing) = atoms.split_at_mut(1 << predicate);
        for (fails, passes) in failing.iter_mut().zip(passing) {
            *passes = *fails * selectivity;
            *fails *= 1.0 - selectivity;
        }
    }
    atoms
}

/// The `predicates` that are `members`, numbered by their place among the members.
fn renumber(predicates: u32, members: u32) -> u32 {
    if members & (members + 1) == 0 {
        return predicates & members;
    }
    (0..MAX_PREDICATES)
        .rev()
        .filter(|bit| members >> bit & 1 == 1)
        .fold(0, |packed, bit| packed << 1 | (predicates >> bit & 1))
}

fn lowest_bit(mask: u32) -> u32 {
    mask & mask.wrapping_neg()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn solve(count: usize, figures: &[(u32, f64)]) -> MaxEntropy {
        let known: Vec<Known> =
            figures.iter().map(|&(predicates, selectivity)| Known { predicates, selectivity }).collect();
        MaxEntropy::solve(count, &known).unwrap()
    }

    #[track_caller]
    fn check(solution: &MaxEntropy, predicates: u32, expected: f64) {
        let found = solution.selectivity(predicates);
        assert!((found - expected).abs() <= 2e-3 * expected + 1e-12, "{predicates:b}: {found}, not {expected}");
    }

    #[test]
    fn two_known_pairs_give_the_triple_and_the_third_pair() {
        let solution = solve(3, &[(0b001, 0.1), (0b010, 0.2), (0b100, 0.25), (0b011, 0.05), (0b101, 0.03)]);
        check(&solution, 0b111, 0.015);
        check(&solution, 0b110, 0.05167);
        check(&solution, 0, 1.0);
    }

    #[test]
    fn unconnected_groups_are_independent() {
        let solution = solve(5, &[(1, 0.1), (2, 0.2), (4, 0.3), (8, 0.4), (0b0101, 0.09), (0b1010, 0.01)]);
        check(&solution, 0b01111, 0.09 * 0.01);
        check(&solution, 0b00011, 0.02);
        check(&solution, 0b10000, UNKNOWN_SELECTIVITY);
    }

    #[test]
    fn a_known_triple_holds() {
        let solution = solve(4, &[(1, 0.1), (2, 0.2), (4, 0.3), (8, 0.5), (0b0111, 0.05)]);
        check(&solution, 0b1111, 0.025);
        check(&solution, 0b0001, 0.1);
    }

    #[test]
    fn impossible_pairs_are_moved_inside_their_bounds() {
        check(&solve(2, &[(1, 0.1), (2, 0.2), (3, 0.7)]), 3, 0.1);
        check(&solve(2, &[(1, 0.9), (2, 0.8), (3, 0.1)]), 3, 0.7);
        check(&solve(2, &[(1, 0.0), (2, 1.0), (3, 0.5)]), 3, 0.0);
    }

    #[test]
    fn too_many_predicates_are_declined() {
        assert!(MaxEntropy::solve(MAX_PREDICATES + 1, &[]).is_none());
    }

    #[test]
    fn any_figures_give_a_distribution() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let count = random.usize(..=MAX_PREDICATES);
            let odd = [0.0, 1.0, -1.0, 1e-300, f64::NAN, f64::INFINITY];
            let figures: Vec<(u32, f64)> = (0..random.usize(..30))
                .map(|_| {
                    let selectivity = if random.bool() { random.f64() } else { odd[random.usize(..odd.len())] };
                    (random.u32(..2 << count) & random.u32(..), selectivity)
                })
                .collect();
            let solution = solve(count, &figures);
            let (some, more) = (random.u32(..), random.u32(..));
            assert!((0.0..=1.0).contains(&solution.selectivity(some)), "{figures:?}");
            assert!(solution.selectivity(some | more) <= solution.selectivity(some) + 1e-9, "{figures:?}");
        }
    }
}
