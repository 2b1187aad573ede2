//! What an estimate is of: some relations and clauses, reduced to hashes that do not depend on aliases or order.
//!
//! ```text
//! a.x = 1 AND a.y < 5     and     5 > b.y AND b.x = 1      the same fingerprint
//! a.x = 1 AND a.y < 5     and     a.x = 2 AND a.y < 9      the same shape
//! ```

use super::modifications::ModificationCounter;
use twox_hash::XxHash3_64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub exact: u64,
    /// The hash without the constants.
    pub shape: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Fingerprint {
    pub key: Key,
    pub(super) sources: Sources,
    /// The rows of its largest table, in proportion to which its own are taken to grow.
    pub table_rows: f64,
    pub(super) modifications: ModificationCounter,
    pub obstacle: Option<Obstacle>,
    /// Its key has the present value of something like `now()`, which a later run of the same plan does not share.
    pub is_momentary: bool,
    /// It has a parameter of a generic plan, so each run may be of other constants.
    pub has_parameters: bool,
    /// Row security applies, so another user of the same role may see other rows.
    pub has_policy: bool,
}

/// Why nothing is learned of a fingerprint. A fingerprint takes the greatest of its parts', so `Hidden` must stay last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    TooLarge,
    /// It reads a system catalog or a `TABLESAMPLE`.
    LeftAlone,
    /// The relation's rows belong to one connection or one statement.
    Temporary,
    /// It reads a column with `SET STATISTICS 0`.
    NoStatistics,
    /// The role could not count its rows.
    Hidden,
}

/// The tables and functions behind a fingerprint, as a Bloom filter. With six in it, about one look-up in a million is a
/// false positive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sources(pub [u64; 4]);

/// It is the same in every process and release, since keys are kept in a file.
pub(super) fn mix(first: u64, second: u64) -> u64 {
    XxHash3_64::oneshot(&(u128::from(first) << 64 | u128::from(second)).to_le_bytes())
}

impl Sources {
    pub fn of(oid: u32) -> Self {
        let mut words = [0; 4];
        mix(oid.into(), 0).to_le_bytes().into_iter().for_each(|bit| words[usize::from(bit / 64)] |= 1 << (bit % 64));
        Self(words)
    }

    pub fn may_include(self, other: Self) -> bool {
        self.union(other) == self
    }

    fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|at| self.0[at] | other.0[at]))
    }
}

impl Fingerprint {
    /// A part that is told from others by a name and some numbers.
    pub fn named(name: &str, numbers: &[u32]) -> Self {
        let hash = mix(XxHash3_64::oneshot(name.as_bytes()), XxHash3_64::oneshot(bytemuck::cast_slice(numbers)));
        Self { key: Key { exact: hash, shape: hash }, ..Self::default() }
    }

    /// `None` is NULL.
    pub fn constant(type_oid: u32, bytes: Option<&[u8]>) -> Self {
        let Key { exact, shape } = Self::named("constant", &[type_oid]).key;
        Self { key: Key { exact: mix(exact, bytes.map_or(0, XxHash3_64::oneshot)), shape }, ..Self::default() }
    }

    pub fn parameter(type_oid: u32) -> Self {
        Self { has_parameters: true, ..Self::named("parameter", &[type_oid]) }
    }

    pub fn blocked(obstacle: Obstacle) -> Self {
        Self { obstacle: Some(obstacle), ..Self::default() }
    }

    /// The same, but to be forgotten with this table or function.
    #[must_use]
    pub fn depending_on(self, oid: u32) -> Self {
        Self { sources: self.sources.union(Sources::of(oid)), ..self }
    }

    /// The same, as a scan of a table that has `rows` now, and has been `written` this many times over. For a parent, both are
    /// sums over these `partitions`.
    #[must_use]
    pub fn reading(self, rows: f64, written: f64, partitions: &[u32]) -> Self {
        let rows = rows.max(1.0);
        Self { table_rows: rows, modifications: ModificationCounter::of_table(rows, written, partitions), ..self }
    }

    /// The fingerprint as a column's mention has it, which reads the relation no second time.
    #[must_use]
    pub fn mentioned(self) -> Self {
        Self { table_rows: 0.0, modifications: ModificationCounter::default(), ..self }
    }

    /// Its constants count in its shape too.
    #[must_use]
    pub fn with_fixed_constants(self) -> Self {
        Self { key: Key { shape: self.key.exact, ..self.key }, ..self }
    }

    /// The fingerprint of both parts, in this order.
    #[must_use]
    pub fn then(self, next: Self) -> Self {
        self.merged(next, mix)
    }

    /// The fingerprint of all parts, in any order.
    pub fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().fold(Self::default(), |sum, part| sum.merged(part, u64::wrapping_add))
    }

    fn merged(self, other: Self, merge: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            key: Key { exact: merge(self.key.exact, other.key.exact), shape: merge(self.key.shape, other.key.shape) },
            sources: self.sources.union(other.sources),
            table_rows: self.table_rows.max(other.table_rows),
            modifications: self.modifications + other.modifications,
            obstacle: self.obstacle.max(other.obstacle),
            is_momentary: self.is_momentary || other.is_momentary,
            has_parameters: self.has_parameters || other.has_parameters,
            has_policy: self.has_policy || other.has_policy,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn test(column: u32, value: u8) -> Fingerprint {
        Fingerprint::named("column", &[column]).then(Fingerprint::constant(23, Some(&[value])))
    }

    #[test]
    fn order_does_not_matter_and_constants_only_to_the_exact_key() {
        let key = Fingerprint::all([test(1, 5), test(2, 6)]).key;
        assert_eq!(Fingerprint::all([test(2, 6), test(1, 5)]).key, key);
        let swapped = Fingerprint::all([test(1, 6), test(2, 5)]).key;
        assert!(swapped.shape == key.shape && swapped.exact != key.exact);
        assert_ne!(Fingerprint::all([test(1, 5), test(3, 6)]).key.shape, key.shape);
    }

    #[test]
    fn a_whole_has_the_sources_and_the_worst_obstacle_of_its_parts() {
        let blocked = [Obstacle::Hidden, Obstacle::Temporary].map(Fingerprint::blocked);
        let whole = (1..=6).fold(Fingerprint::all(blocked), Fingerprint::depending_on);
        assert_eq!(whole.obstacle, Some(Obstacle::Hidden));
        let seeming: Vec<u32> = (1..=100_000).filter(|&oid| whole.sources.may_include(Sources::of(oid))).collect();
        assert!(seeming.starts_with(&[1, 2, 3, 4, 5, 6]) && seeming.len() < 9, "{seeming:?}");
    }
}
