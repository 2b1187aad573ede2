//! How today's rows of the preserved side of an outer, semi or anti join match.

use super::{Direction, MIN_CHANGED_FRACTION};
use crate::estimate::context::Trace;
use crate::estimate::join::JoinNote;
use crate::estimate::scan::Scans;
use crate::evidence::JoinKey;
use crate::evidence::lookup::StoredRows;
use rowcast_core::join::{Matching, Question};
use rowcast_core::{Estimate, Method, Selectivity, Uncertainty};

/// Along `key`, if a further `surviving` fraction of all pairs is kept. `None` where that can add nothing to the `older`
/// figures of the samples. `stock` is Postgres's selectivity for the key.
pub fn matching(
    scans: &Scans,
    key: &JoinKey,
    [stock, surviving]: [Selectivity; 2],
    older: Option<Matching>,
    trace: &Trace<JoinNote>,
) -> Option<Matching> {
    let direction = Direction::new(scans, key.clone())?;
    // A few new rows without matches can be all of an anti join, so any change counts.
    let [own_change, other_change] = direction.rels.map(|rel| scans.changed_fraction(rel));
    if own_change == 0.0 && other_change == 0.0 && older.is_some_and(|older| older.is_informative()) {
        return None;
    }
    let observed = older.filter(|older| !older.is_inferred());
    let old_rows = if observed.is_some() && other_change == 0.0 { StoredRows::Settled } else { StoredRows::InDoubt };
    let outcome = direction.probe(Question::WhetherAny, older.map_or(1.0, |older| older.fanout), old_rows, trace);
    let probed = outcome.and_then(|outcome| outcome.matching(surviving, observed));
    if probed.is_some() || older.is_some_and(|older| older.is_informative() && other_change < MIN_CHANGED_FRACTION) {
        return probed;
    }

    // The other side may have no index to ask, but its own rows can be followed back. That gives their mean number.
    let [preserved, other] = direction.rels;
    let other_rows = scans.rows(other).value * surviving.get();
    let prior = older.map_or(stock, |older| Selectivity::new(older.fanout / other_rows)).max(stock);
    let prior = Estimate::new(prior, Uncertainty::JOIN_INDEPENDENCE, Method::Statistics);
    let back = Direction::new(scans, key.starting_at(other.id())).filter(|back| back.key.is_to_one(preserved.query))?;
    let fanout = back.selectivity(prior, true, StoredRows::InDoubt, trace)?.of_rows(other_rows);
    Some(Matching::with_mean(fanout, older))
}
