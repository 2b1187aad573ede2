//! The maximum-entropy estimate of conjunctions (Markl et al., VLDB 2005).
//!
//! Assumes that predicates depend on each other no more than the known selectivities force them to. It is weak where
//! three or more predicates interact in a way that no known subset shows.
//!
//! An *atom* is one assignment of true and false to a group's predicates, written as a bit mask. Iterative scaling
//! starts from independence and rescales the atoms to meet one known figure after another.

/// The work doubles with each predicate.
pub const MAX_PREDICATES: usize = 8;

/// Scaling stops once no figure is off by more than this share.
const TOLERANCE: f64 = 1e-3;
/// Inconsistent figures never converge, and nearly duplicate predicates do so slowly.
const MAX_SWEEPS: usize = 24;
/// Large groups get fewer sweeps, so that planning time stays bounded.
const MAX_ATOM_VISITS: usize = 48_000;
const MIN_SWEEPS: usize = 4;
/// No cell is emptied outright, as no later scaling could fill it again.
const SMALLEST_MASS: f64 = 1e-15;
/// What maximum entropy gives a predicate of which nothing is known.
const UNKNOWN_SELECTIVITY: f64 = 0.5;

/// Atoms are stored in blocks of this many, which the compiler turns into vector operations.
const LANES: usize = 4;
type Block = [f64; LANES];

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
        if count > MAX_PREDICATES {
            return None;
        }
        let everything = (1 << count) - 1;
        let known = repaired(everything, known);
        let mut groups = Vec::new();
        let mut remaining = everything;
        while remaining != 0 {
            let members = connected(lowest_bit(remaining), &known);
            groups.push(Group::fit(members, &known));
            remaining &= !members;
        }
        Some(MaxEntropy { groups })
    }

    /// The selectivity of the conjunction of `predicates`; 1 for none.
    pub fn selectivity(&self, predicates: u32) -> f64 {
        self.groups.iter().map(|group| group.selectivity(predicates)).product::<f64>().min(1.0)
    }
}

/// Predicates that joint figures tie together. Different groups are independent.
#[derive(Clone, Debug)]
struct Group {
    members: u32,
    atoms: Vec<Block>,
}

impl Group {
    fn fit(members: u32, known: &[Known]) -> Group {
        let inside = || known.iter().filter(|figure| figure.predicates & members != 0);
        let mut singles = [None; MAX_PREDICATES];
        for figure in inside().filter(|figure| figure.predicates.is_power_of_two()) {
            singles[renumber(figure.predicates, members).trailing_zeros() as usize] = Some(figure.selectivity);
        }
        let singles = &singles[..members.count_ones() as usize];
        let margins: Vec<Margin> = inside()
            .rev()
            .map(|figure| Margin::new(renumber(figure.predicates, members), figure.selectivity, singles))
            .collect();

        let mut atoms = independent_atoms(singles);
        let sweeps = (MAX_ATOM_VISITS / (atoms.len() * LANES * margins.len()).max(1)).clamp(MIN_SWEEPS, MAX_SWEEPS);
        for _ in 0..sweeps {
            let mut converged = true;
            for margin in &margins {
                converged &= margin.impose(&mut atoms);
            }
            if converged {
                break;
            }
        }
        Group { members, atoms }
    }

    fn selectivity(&self, predicates: u32) -> f64 {
        let wanted = renumber(predicates, self.members) as usize;
        if wanted == 0 {
            return 1.0;
        }
        let atoms = self.atoms.as_flattened();
        let (mut atom, mut sum) = (wanted, 0.0);
        while atom < atoms.len() {
            sum += atoms[atom];
            atom = (atom + 1) | wanted;
        }
        sum
    }
}

/// The masses that four cells must have: whether an atom satisfies all of `first` (bit 0), and all of `second` (bit 1).
struct Margin {
    first: usize,
    second: usize,
    masses: [f64; 4],
}

impl Margin {
    fn new(predicates: u32, joint: f64, singles: &[Option<f64>]) -> Margin {
        let first = lowest_bit(predicates);
        let second = predicates ^ first;
        let single = |bit: u32| singles[bit.trailing_zeros() as usize];
        // Fitting a pair's whole two-by-two table at once converges much faster than fitting its corner.
        let (first, second, masses) = if second.is_power_of_two()
            && let (Some(left), Some(right)) = (single(first), single(second))
        {
            (first, second, [1.0 - left - right + joint, left - joint, right - joint, joint])
        } else {
            (predicates, 0, [0.0, 0.0, 1.0 - joint, joint])
        };
        Margin { first: first as usize, second: second as usize, masses: masses.map(|mass| mass.max(SMALLEST_MASS)) }
    }

    /// Rescales the atoms to fit, and tells whether they nearly did already.
    fn impose(&self, atoms: &mut [Block]) -> bool {
        // An atom's cell is the AND of what its block's number and its lane allow.
        let lane_bits = LANES - 1;
        let lane_cells: [usize; LANES] = std::array::from_fn(|lane| self.cell(lane | !lane_bits));
        let block_cell = |block: usize| self.cell((block * LANES) | lane_bits);

        let mut sums = [[0.0; LANES]; 4];
        for (number, block) in atoms.iter().enumerate() {
            let sum = &mut sums[block_cell(number)];
            *sum = std::array::from_fn(|lane| sum[lane] + block[lane]);
        }
        let mut masses = [0.0; 4];
        for (cell, sum) in sums.iter().enumerate() {
            for lane in 0..LANES {
                masses[cell & lane_cells[lane]] += sum[lane];
            }
        }
        let factors: [f64; 4] = std::array::from_fn(|cell| self.masses[cell] / masses[cell].max(f64::MIN_POSITIVE));
        let lane_factors: [Block; 4] = std::array::from_fn(|cell| lane_cells.map(|lane| factors[cell & lane]));
        for (number, block) in atoms.iter_mut().enumerate() {
            let factor = &lane_factors[block_cell(number)];
            *block = std::array::from_fn(|lane| block[lane] * factor[lane]);
        }
        masses.iter().zip(self.masses).all(|(had, wanted)| (had - wanted).abs() <= TOLERANCE * wanted + SMALLEST_MASS)
    }

    fn cell(&self, atom: usize) -> usize {
        usize::from(atom & self.first == self.first) | usize::from(atom & self.second == self.second) << 1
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

fn independent_atoms(singles: &[Option<f64>]) -> Vec<Block> {
    let mut blocks = vec![[0.0; LANES]; (1_usize << singles.len()).div_ceil(LANES)];
    let atoms = blocks.as_flattened_mut();
    atoms[0] = 1.0;
    for (predicate, single) in singles.iter().enumerate() {
        let selectivity = single.unwrap_or(UNKNOWN_SELECTIVITY).clamp(SMALLEST_MASS, 1.0 - SMALLEST_MASS);
        let (failing, passing) = atoms.split_at_mut(1 << predicate);
        for (fails, passes) in failing.iter_mut().zip(passing) {
            *passes = *fails * selectivity;
            *fails *= 1.0 - selectivity;
        }
    }
    blocks
}

/// Those of `predicates` that are `members`, numbered by their place among the members.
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
