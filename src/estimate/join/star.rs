//! Follows a table's sampled rows to each of its neighbours once, and keeps what they find for all sets of those. The
//! core's `join::star` has the reasons.

use super::layout::{Layout, Member};
use super::side::Side;
use super::{Joins, index_sampling};
use crate::evidence::{JoinKey, SampledColumn, SampledRows};
use crate::pg::planning::RelId;
use crate::pg::server::guard;
use rowcast_core::Memo;
use rowcast_core::join::{
    HubRows, JoinSize, Path, SampledJoin, Spoke, SpokeKind, Stratum, heavy_rows, star_size, weighty_rows,
};

use std::cell::RefCell;
use std::rc::Rc;

/// Each takes a pass over two samples, of up to half a millisecond.
const MAX_SPOKES: usize = 24;
/// The hub's rows that are used even when the budget is spent.
const MIN_ROWS: usize = 2048;
/// With a standard error of over 30%, the rows that cause most of it are looked up, up to so many times.
const VAGUE_HITS: f64 = 10.0;
const MAX_VERIFICATIONS: usize = 3;

#[derive(Default)]
pub struct Stars {
    hubs: Memo<RelId, Option<Rc<Hub>>>,
    /// The spokes are kept by their keys, which start at the hub. Each has one element for each of the hub's strata.
    spokes: Memo<JoinKey, Option<Rc<SampledSpoke>>>,
}

struct Hub {
    side: Rc<Side>,
    /// The hub's own sample, and the heavy rows that a spoke's sample refers to.
    strata: Vec<(SampledRows, HubRows)>,
}

struct SampledSpoke {
    side: Rc<Side>,
    key: JoinKey,
    strata: RefCell<Vec<Spoke>>,
    is_linked: bool,
}

/// A neighbour of the hub: the equivalent keys that lead there, the longest first, and how it is joined.
pub(super) type Arm = (Vec<JoinKey>, SpokeKind);

/// `None` unless `rels` are a hub and tables that hang from its unique key.
pub(super) fn sample_star(joins: &Joins, rels: &[RelId]) -> Option<SampledJoin> {
    let (hub, edges) = joins.graph().star(rels)?;
    let arms: Vec<Arm> = edges.into_iter().map(|edge| inner_arm(joins, hub, edge)).collect();
    let (size, hub) = (size_of_star(joins, hub, &arms)?, hub_of(joins, hub, &arms)?);
    let spokes: Vec<_> = arms.iter().map(|(keys, _)| spoke_of(joins, &hub, keys)).collect::<Option<_>>()?;
    let sides: Vec<&Side> = [&*hub.side].into_iter().chain(spokes.iter().map(|spoke| &*spoke.side)).collect();
    let unlinked = spokes.iter().filter(|spoke| !spoke.is_linked).map(|spoke| spoke.side.rel.id()).collect();
    Side::joined(&sides, size, unlinked).map(|sample| SampledJoin { is_star: true, ..sample })
}

/// Whether a star around one of `rels` has been started, so that more of its sets come cheaply.
pub(super) fn has_hub_among(joins: &Joins, rels: &[RelId]) -> bool {
    rels.iter().any(|rel| joins.stars.hubs.get(rel).is_some())
}

pub(super) fn inner_arm(joins: &Joins, hub: RelId, edge: usize) -> Arm {
    (joins.pairs[edge].keys.iter().map(|key| key.starting_at(hub)).collect(), SpokeKind::Inner)
}

/// The size of the star of the tables as they were sampled, and by the filters that samples can judge.
pub(super) fn size_of_star(joins: &Joins, hub: RelId, arms: &[Arm]) -> Option<JoinSize> {
    guard::check_for_interrupts();
    let (hub, budget) = (hub_of(joins, hub, arms)?, &joins.scans.context.budget().star_rows);
    let spokes: Vec<_> =
        arms.iter().map(|(keys, kind)| Some((spoke_of(joins, &hub, keys)?, *kind))).collect::<Option<_>>()?;
    let max_rows = || if budget.is_spent() { MIN_ROWS } else { usize::MAX };
    let mut size = hub.with_strata(&spokes, |strata| star_size(strata, max_rows()));
    // Once the weightiest rows are known, others may take their place.
    for _ in 0..MAX_VERIFICATIONS {
        budget.spend(size.rows_visited);
        let is_vague = size.hits < VAGUE_HITS && !budget.is_spent();
        let weighty =
            if is_vague { hub.with_strata(&spokes, |strata| weighty_rows(strata, size.rows)) } else { Vec::new() };
        if spokes.iter().filter_map(|(spoke, _)| verify(joins, &hub, spoke, &weighty)).count() == 0 {
            break;
        }
        size = hub.with_strata(&spokes, |strata| star_size(strata, max_rows()));
    }
    Some(size)
}

/// Looks up those of the hub's `rows` whose matches the spoke's sample leaves in doubt. `None` if none was.
fn verify(joins: &Joins, hub: &Hub, spoke: &SampledSpoke, rows: &[(usize, usize)]) -> Option<()> {
    let doubtful: Vec<_> =
        rows.iter().filter(|&&(stratum, at)| spoke.strata.borrow()[stratum].is_doubtful(at)).collect();
    // An index shows today's rows with all filters, which a scaled sample would count a second time.
    if doubtful.is_empty() || spoke.side.scale.value != 1.0 {
        return None;
    }
    let columns_of = |rows: &SampledRows| {
        spoke.key.parts().iter().map(|part| rows.whole_column(part.from)).collect::<Option<Vec<_>>>()
    };
    let columns: Vec<Vec<SampledColumn>> =
        hub.strata.iter().map(|(rows, _)| columns_of(rows)).collect::<Option<_>>()?;
    let key_of = |&&(stratum, at): &&(usize, usize)| {
        let value = |column: &SampledColumn| column.value_in(hub.strata[stratum].1.row(at));
        columns[stratum].iter().map(value).collect::<Option<Vec<_>>>()
    };
    let lookups = index_sampling::look_up_keys(
        &joins.scans,
        &spoke.key,
        &doubtful.iter().map(key_of).collect::<Option<Vec<_>>>()?,
    )?;
    doubtful
        .into_iter()
        .zip(lookups)
        .for_each(|(&(stratum, at), lookup)| spoke.strata.borrow_mut()[stratum].verify(at, lookup));
    Some(())
}

/// The `arms` that it is first asked for may supply its heavy rows, besides its inner joins.
fn hub_of(joins: &Joins, rel: RelId, arms: &[Arm]) -> Option<Rc<Hub>> {
    joins.stars.hubs.get_or_make(rel, || {
        let side = joins.sampler.side(rel)?;
        let inner = joins.graph().edges_of(rel).iter().map(|&edge| inner_arm(joins, rel, edge));
        let arms = inner.chain(arms.iter().filter(|(_, kind)| *kind != SpokeKind::Inner).cloned()).take(MAX_SPOKES);
        let heavy =
            arms.filter_map(|(keys, _)| heavy_stratum(joins, &side, &keys)).max_by_key(|heavy| heavy.stratum.1.count());
        let members: Vec<_> =
            [Member::root(Rc::clone(&side))].into_iter().chain(heavy.iter().map(|it| it.spoke.clone())).collect();
        let root = Layout::of(&members)?.root;
        // Where the spoke turns out to have one row for each key, it has no heavy ones either.
        let map = root
            .branches
            .iter()
            .find_map(|branch| if let Path::Keyed(path) = &branch.path { Some(&*path.map) } else { None });
        let mut strata = vec![(side.rows.clone(), HubRows::sampled(&root, side.rows.coverage(), map))];
        strata.extend(heavy.filter(|_| map.is_some()).map(|heavy| heavy.stratum));
        Some(Rc::new(Hub { side, strata }))
    })
}

/// `None` if the hub's own sample has all rows, or the spoke's summary holds no heavy one that passes.
fn heavy_stratum(joins: &Joins, hub: &Rc<Side>, keys: &[JoinKey]) -> Option<HeavyRows> {
    let spoke = joins.sampler.side(keys.first()?.relations()[1]).filter(|_| hub.rows.coverage() < 1.0)?;
    let (key, targets, referenced) = keys.iter().find_map(|key| {
        let link = spoke.rows.link(&hub.rows, &key.starting_at(spoke.rel.id()))?;
        Some((key.clone(), link.codes, link.referenced?))
    })?;
    let root = Layout::over(&[Member::root(Rc::clone(hub))], &referenced)?.root;
    let rows = Some(HubRows::heavy(&root, heavy_rows(&targets, referenced.count()))).filter(|rows| rows.count() > 0)?;
    Some(HeavyRows { spoke: Member::below(spoke, 0, vec![key]), stratum: (referenced, rows) })
}

fn spoke_of(joins: &Joins, hub: &Hub, keys: &[JoinKey]) -> Option<Rc<SampledSpoke>> {
    joins.stars.spokes.get_or_make(keys.first()?.clone(), || {
        let budget = joins.scans.context.budget();
        let has_room = joins.stars.spokes.count() < MAX_SPOKES && !budget.is_overdrawn();
        let side = joins.sampler.side(keys[0].relations()[1]).filter(|_| has_room)?;
        budget.star_rows.pay_for(hub.side.rows.count());
        let members = [Member::root(Rc::clone(&hub.side)), Member::below(Rc::clone(&side), 0, keys.to_vec())];
        let layouts: Vec<_> = hub.strata.iter().map(|(rows, _)| Layout::over(&members, rows)).collect::<Option<_>>()?;
        let strata = hub.strata.iter().zip(&layouts).map(|((_, rows), layout)| rows.follow(&layout.root.branches[0]));
        Some(Rc::new(SampledSpoke {
            key: keys[0].clone(),
            strata: RefCell::new(strata.collect()),
            is_linked: layouts[0].unlinked.is_empty(),
            side,
        }))
    })
}

impl Hub {
    fn with_strata<R>(&self, spokes: &[(Rc<SampledSpoke>, SpokeKind)], work: impl FnOnce(&[Stratum]) -> R) -> R {
        let followed: Vec<_> = spokes.iter().map(|(spoke, kind)| (spoke.strata.borrow(), *kind)).collect();
        let of_stratum = |at: usize| followed.iter().map(|(strata, kind)| (&strata[at], *kind)).collect();
        work(&self.strata.iter().enumerate().map(|(at, (_, rows))| (rows, of_stratum(at))).collect::<Vec<_>>())
    }
}

struct HeavyRows {
    spoke: Member,
    stratum: (SampledRows, HubRows),
}
