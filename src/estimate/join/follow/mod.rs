//! Follows today's rows of one table to their partners in another, where samples cannot tell how the two join: because
//! the rows are new, or because the samples hold too few of them. The core's `join::followed` has the arithmetic.
//!
//! | File | Step |
//! |---|---|
//! | `roots` | Some rows that pass the first table's filters are read, the old and the new ones apart. |
//! | `partners`, `sampled_keys` | Each one's key is looked up in the other table, and its filters are run on what is found. |
//! | `pair`, `special` | What they have on average updates what the samples said of an inner join, or of any other. |
//! | `trail` | From a table whose rows are new, the partners that were found are followed on to the next table. |
//! | `descent` | In a recursive query, they are followed on in the same table, level by level. |

mod descent;
mod pair;
mod partners;
mod roots;
mod sampled_keys;
mod special;
mod trail;

pub use descent::{Descent, descend};
pub(super) use special::matching;
pub(super) use trail::Trail;

use super::JoinNote;
use super::key::{KeyColumns, KeyPart};
use crate::estimate::context::{Budget, Trace};
use crate::estimate::scan::{Provenance, Scan, Scans, may_draw};
use crate::pg::access::{RowPosition, Snapshot};
use crate::pg::nodes::{Column, Evaluator, Value};
use crate::pg::planning::Rel;
use crate::pg::server::process;
use crate::settings::Correlation;
use partners::Partners;
use roots::{Effort, Roots};
use rowcast_core::join::{Followed, Lookup, Matching, Question, mean_of_strata};
use rowcast_core::{Estimate, RowEstimate, Selectivity};
use std::rc::Rc;

/// A smaller change of either side leaves the samples' figure as good as followed rows could make it.
pub(super) const LEAST_CHANGED_SHARE: f64 = 0.02;
/// Less would hardly get through the rows that following takes at least.
const LEAST_BUFFERS: usize = 200;
/// Each partition takes a look-up of its own for each row.
const MOST_LEAVES: usize = 64;

/// A table, or one partition of it, with its own columns for the key.
struct Leaf {
    scan: Rc<Scan>,
    key: Vec<Column>,
}

/// The position of a leaf, and that of a row in it.
type Place = (usize, RowPosition);

/// The rows of one provenance.
struct Stratum {
    provenance: Provenance,
    /// Of the rows that pass the first table's filters.
    share: f64,
    followed: Followed,
    /// The index entries of the partners that passed, each with the number of them that it stands for.
    found: Vec<(Place, f64)>,
}

struct Outcome {
    strata: Vec<Stratum>,
    /// For the other table's filters that could not be run.
    unjudged: Estimate,
}

/// Whether the rows of the stored sample are worth following.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OldRows {
    Settled,
    InDoubt,
}

/// A pair of tables, seen from the one whose rows are followed.
struct Direction<'a> {
    scans: &'a Scans,
    key: KeyColumns,
    rels: [Rel; 2],
    budget: &'a Budget,
    /// Set if not any rows of the first table are to be followed, but these, which another join has led to.
    reached: Option<&'a [Place]>,
}

/// The partners of these `values` of `key`, whose first table's sample holds them. `None` without an index to find them by.
pub(super) fn look_up_keys(scans: &Scans, key: &KeyColumns, values: &[Vec<Value>]) -> Option<Vec<Lookup>> {
    /// These see all partners of most keys, and show a filter that passes a few percent of the others'.
    const CHECKS: usize = 96;
    let direction = Direction::new(scans, key.clone()).filter(Direction::is_affordable)?;
    let partners = direction.partners(Question::HowManyPartners).filter(|partners| partners.index().is_some())?;
    let look_up = || partners.with_finder(|finder| values.iter().map(|key| finder.look_up(key, CHECKS)).collect());
    direction.budget.spend_buffers(|| Evaluator::shielded(look_up)).ok()?
}

/// The rows of `table` whose `key` columns have these `values` of the `wanted` ones, and the share of them that is expected to pass
/// the filters that could not be run.
pub fn look_up_values(
    scans: &Scans,
    table: Rel,
    [key, wanted]: [&[Column]; 2],
    values: &[Vec<Value>],
    question: Question,
) -> Option<(Vec<Lookup>, Selectivity)> {
    const CHECKS: usize = 2;
    let budget = &scans.context.budgets().draw_buffers;
    if !may_follow(scans) || table.is_left_alone() || budget.left() < LEAST_BUFFERS || Snapshot::active().is_none() {
        return None;
    }
    let partners = Partners::new(scans, leaves_of(scans, table, key)?, wanted, question)?;
    let look_up = || partners.with_finder(|finder| values.iter().map(|key| finder.look_up(key, CHECKS)).collect());
    Some((budget.spend_buffers(|| Evaluator::shielded(look_up)).ok()??, partners.unjudged(scans).value))
}

/// The share of these index entries of the key's first table whose rows have a partner. That table has no partitions.
pub(super) fn share_matched(scans: &Scans, key: &KeyColumns, entries: &[RowPosition]) -> Option<f64> {
    let reached: Vec<Place> = entries.iter().map(|&entry| (0, entry)).collect();
    let direction = Direction { reached: Some(&reached), ..Direction::new(scans, key.clone())? };
    let outcome = direction.follow(Question::WhetherAny, 1.0, OldRows::InDoubt, &Trace::off())?;
    let followed = &outcome.strata.first()?.followed;
    Some(outcome.unjudged.value.get() * (1.0 - followed.seen().1 as f64 / followed.rows() as f64))
}

impl<'a> Direction<'a> {
    fn new(scans: &'a Scans, key: KeyColumns) -> Option<Self> {
        let (context, [root, other]) = (&scans.context, key.relations());
        let (rels, budget) = ([context.query.rel(root)?, context.query.rel(other)?], &context.budgets().draw_buffers);
        (may_follow(scans) && !rels.iter().any(|rel| rel.is_left_alone())).then_some(Self {
            scans,
            key,
            rels,
            budget,
            reached: None,
        })
    }

    fn has_changed(&self) -> bool {
        self.rels.iter().any(|&rel| self.scans.changed_share(rel) >= LEAST_CHANGED_SHARE)
    }

    fn most_rows(&self, partners_each: f64) -> usize {
        let most = || Followed::most_rows(self.scans.rows(self.rels[0]).value * partners_each.max(1.0));
        self.reached.map_or_else(most, <[Place]>::len)
    }

    /// Rows are expected to have `partners_each`. `None` unless some were followed.
    fn follow(
        &self,
        question: Question,
        partners_each: f64,
        old_rows: OldRows,
        trace: &Trace<JoinNote>,
    ) -> Option<Outcome> {
        let partners = self.is_affordable().then(|| self.partners(question))??;
        // Looking sampled rows up in an unchanged table's sample would only count the same evidence twice.
        let adds_nothing = partners.index().is_none() && self.scans.changed_share(self.rels[1]) == 0.0;
        let old_rows = if adds_nothing { OldRows::Settled } else { old_rows };
        let leaves = leaves_of(self.scans, self.rels[0], &self.columns(|part| part.from))?;
        let roots = Roots::new(self.scans, leaves, self.reached, old_rows)?;
        // Half is kept for the query's other joins.
        let last_buffer = process::buffers_used() + (self.budget.left() / 2).max(LEAST_BUFFERS);
        let effort = Effort { most_rows: self.most_rows(partners_each), last_buffer };
        let strata =
            self.budget.spend_buffers(|| Evaluator::shielded(|| roots.follow(&partners, question, effort))).ok()??;

        let followed_strata = || strata.iter().filter(|stratum| stratum.followed.rows() > 0);
        for Stratum { provenance, followed, .. } in followed_strata() {
            let (rels, index) = (self.rels, partners.index());
            trace.note(|| JoinNote::Followed { rels, provenance: *provenance, index, followed: followed.clone() });
        }
        followed_strata().next()?;
        Some(Outcome { unjudged: partners.unjudged(self.scans), strata })
    }

    fn is_affordable(&self) -> bool {
        self.budget.left() >= LEAST_BUFFERS && Snapshot::active().is_some()
    }

    fn partners(&self, question: Question) -> Option<Partners> {
        let leaves = leaves_of(self.scans, self.rels[1], &self.columns(|part| part.to))?;
        Partners::new(self.scans, leaves, &self.columns(|part| part.from), question)
    }

    fn columns(&self, of_part: fn(&KeyPart) -> Column) -> Vec<Column> {
        self.key.0.iter().map(of_part).collect()
    }
}

/// `None` unless all are tables whose `key` columns may be read.
fn leaves_of(scans: &Scans, rel: Rel, key: &[Column]) -> Option<Vec<Leaf>> {
    if !rel.is_parent() {
        let may_read = !rel.is_foreign() && may_draw(&scans.context, rel, key);
        return Some(vec![Leaf { scan: may_read.then(|| scans.scan(rel))??, key: key.to_vec() }]);
    }
    let mut leaves = Vec::new();
    for child in Some(rel.children()).filter(|children| children.len() <= MOST_LEAVES)? {
        let own = |column: &Column| {
            rel.child_column(child, column.number)?.as_column().filter(|own| own.type_oid == column.type_oid)
        };
        leaves.extend(leaves_of(scans, child, &key.iter().map(own).collect::<Option<Vec<_>>>()?)?);
    }
    Some(leaves).filter(|leaves| leaves.len() <= MOST_LEAVES)
}

fn may_follow(scans: &Scans) -> bool {
    let settings = scans.context.settings();
    settings.uses_dives && settings.uses_samples && settings.correlation == Correlation::Auto
}

impl Outcome {
    /// The mean number of a row's partners, where so many were `expected`. That holds for the rows of each provenance with
    /// the chance that `trust` gives.
    fn partners(&self, expected: RowEstimate, trust: impl Fn(Provenance) -> f64) -> RowEstimate {
        let expected = expected.with_value(expected.value / self.unjudged.value.get());
        let mean = |Stratum { provenance, share, followed, .. }: &Stratum| match followed.rows() {
            0 => (*share, expected),
            _ => (*share, followed.partners(expected.unless_changed(trust(*provenance)))),
        };
        mean_of_strata(&self.strata.iter().map(mean).collect::<Vec<_>>()).times(self.unjudged)
    }

    /// If a further `surviving` share of all pairs is kept. The `older` figures stand for the rows that were not followed.
    fn matching(&self, surviving: Selectivity, older: Option<Matching>) -> Option<Matching> {
        let of_stratum = |stratum: &Stratum| {
            let matching = match (stratum.followed.matching(surviving * self.unjudged.value), older) {
                (Some(followed), Some(older)) if stratum.provenance != Provenance::New => {
                    followed.unless_confirming(older)
                }
                (followed, older) => followed.or(older)?,
            };
            Some((stratum.share, matching))
        };
        let known: Vec<(f64, Matching)> = self.strata.iter().filter_map(of_stratum).collect();
        let covered: f64 = known.iter().map(|(share, _)| share).sum();
        let known: Vec<_> = known.into_iter().map(|(share, matching)| (share / covered, matching)).collect();
        (covered > 0.5).then(|| Matching::of_strata(&known))
    }
}
