//! Finds, in a finished plan, the node whose rows are those of each estimate.
//!
//! The plan does not say which relations a node stands for, and has lost the borders of most subqueries. So it is read from
//! its scans upwards. A node that its input's query level has no use for belongs to the level around that.
//!
//! ```text
//! Hash Join
//!   Seq Scan on a          a
//!   HashAggregate          the groups of a subquery and, as that has no more stages, the relation that reads it
//!     Seq Scan on b        b
//! ```

mod objects;

use super::level::Levels;
use super::recall::FeedbackLookup;
use crate::feedback::watches::CountedNode;
use crate::pg::planning::{Query, Rel, RelId, RelSet, Stage};
use crate::pg::server::guard;
use crate::pg::server::plan_steps::{PlanStep, StepKind};
use crate::pg::server::plan_tree::Plan;
use objects::objects_of;
use rowcast_core::feedback::{NodeKind, Probe};
use rowcast_core::{Memo, whole_rows};
use rustc_hash::FxHashMap;
use std::rc::Rc;

pub struct Probed {
    pub probe: Probe,
    pub counter: CountedNode,
    #[allow(dead_code, reason = "only EXPLAIN (ROWCAST) reads it, which older versions lack")]
    pub feedback_lookup: Rc<FeedbackLookup>,
}

/// What a node's rows are.
struct Place<'a> {
    query: Query,
    members: RelSet,
    /// The GROUP BY, DISTINCT and LIMIT of this level that nodes below have done.
    stages: Vec<Stage>,
    /// The lowest node with these rows. `None` if they are no longer those of any estimate.
    source: Option<PlanStep<'a>>,
    /// Set if workers share out the rows.
    gather: Option<i32>,
    /// The positions of the nearest probes below.
    inputs: Vec<usize>,
}

struct Found<'a> {
    feedback_lookup: Rc<FeedbackLookup>,
    kind: NodeKind,
    query: Query,
    members: RelSet,
    source: PlanStep<'a>,
    gather: Option<i32>,
    inputs: Vec<usize>,
    /// Its estimate is for one outer row, as that of a lateral subquery is.
    is_for_each_loop: bool,
    /// It has a nested loop's join clauses among its filters, which its estimate has not, or its count is not the role's to know.
    is_left_out: bool,
}

struct Search<'a> {
    levels: &'a Levels,
    by_identity: FxHashMap<usize, Rel>,
    leaf_counts: Memo<(Query, RelId), usize>,
    /// The nearest probes below the top of each subplan so far.
    subplans: Vec<Vec<usize>>,
    found: Vec<Found<'a>>,
    /// The relations of the input that has the fewest, by the ID of a node that has several inputs.
    smaller_inputs: FxHashMap<i32, RelSet>,
}

/// Inputs come first.
#[inline(never)]
pub fn find(levels: &Levels, plan: &Plan) -> Vec<Probed> {
    let rels = levels.all().into_iter().flat_map(|level| level.query.all_rels());
    let by_identity = rels.map(|rel| (rel.identity(), rel)).collect();
    let (leaf_counts, subplans, found, smaller_inputs) = Default::default();
    let mut search = Search { levels, by_identity, leaf_counts, subplans, found, smaller_inputs };
    let (mut main, mut in_subplans) = (None, 0);
    for top in plan.tops() {
        in_subplans = search.found.len();
        let mut place = top.and_then(|top| search.visit(top, None));
        while place.as_mut().is_some_and(|place| search.lift(place)) {}
        search.subplans.push(place.as_ref().map_or_else(Vec::new, |place| place.inputs.clone()));
        main = top;
    }
    // A filter's subplan runs for hidden rows too, so whether it has run, and with which values, would tell of those.
    if in_subplans > 0 && search.by_identity.values().any(|rel| rel.hides_rows()) {
        search.found[..in_subplans].iter_mut().for_each(|found| found.is_left_out = true);
    }
    search.add_result(main);
    search.into_probes()
}

impl<'a> Search<'a> {
    /// `None` if it is not known what the node's rows are.
    fn visit(&mut self, step: PlanStep<'a>, gather: Option<i32>) -> Option<Place<'a>> {
        let (kind, mut last_start) = (step.kind(), 0);
        let gather = if matches!(kind, StepKind::Gather) { Some(step.id()) } else { gather };
        let mut visit = |input| {
            last_start = self.found.len();
            guard::nested(|| self.visit(input, gather))
        };
        let mut below: Vec<Option<Place>> = step.inputs().into_iter().map(&mut visit).collect();
        let gather = gather.filter(|_| is_partial(step));
        match kind {
            StepKind::Scan { identity, subplan } => {
                let rel = *self.by_identity.get(&identity)?;
                let of_subplan = subplan.and_then(|at| self.subplans.get(at).cloned());
                let subquery = below.pop().flatten();
                let inputs = of_subplan.or(subquery.map(|place| place.inputs)).unwrap_or_default();
                let place = Place {
                    query: rel.query,
                    members: vec![rel.id()],
                    stages: Vec::new(),
                    source: Some(step),
                    gather,
                    inputs,
                };
                Some(self.with_probe(place))
            }
            StepKind::Join { parameters } => {
                let level = common_level(below.iter().flatten().map(|place| place.query));
                let joined = self.combine(step, below);
                let is_fed = |found: &Found| found.source.parameters().iter().any(|it| parameters.contains(it));
                // Lifting the outer input may have added a probe, which no parameter of this loop reaches.
                for found in self.found[last_start..].iter_mut().filter(|found| Some(found.query) == level) {
                    found.is_left_out |= !found.is_for_each_loop && is_fed(found);
                }
                let joined = joined?;
                Some(self.with_probe(Place { source: joined.source.filter(|_| !step.is_partly_grouped()), ..joined }))
            }
            StepKind::Append => {
                // Partitions that are grouped one by one no longer have their table's rows.
                let is_grouped = below.iter().flatten().any(|part| part.source.is_none());
                let place = self.combine(step, below)?;
                Some(self.with_probe(Place { gather, source: place.source.filter(|_| !is_grouped), ..place }))
            }
            StepKind::Gather => {
                below.pop()?.map(|place| Place { source: place.source.map(|_| step), gather: None, ..place })
            }
            StepKind::Stage(stages) => {
                let place = if below.len() > 1 { self.combine(step, below)? } else { below.pop()?? };
                Some(self.after_stage(step, stages, place))
            }
            StepKind::Same => below.pop()?,
            StepKind::Other => None,
        }
    }

    /// The place of a node that joins or appends its inputs, at the innermost level that has them all.
    fn combine(&mut self, step: PlanStep<'a>, inputs: Vec<Option<Place<'a>>>) -> Option<Place<'a>> {
        let mut places: Vec<Place> = inputs.into_iter().collect::<Option<_>>()?;
        let query = common_level(places.iter().map(|place| place.query))?;
        for place in &mut places {
            while place.query != query {
                if !self.lift(place) {
                    return None;
                }
            }
        }
        let smallest = places.iter().map(|place| &place.members).min_by_key(|members| members.len())?;
        self.smaller_inputs.insert(step.id(), smallest.clone());
        let mut members: RelSet = places.iter().flat_map(|place| place.members.iter().copied()).collect();
        members.sort_unstable();
        let inputs = places.iter().flat_map(|place| place.inputs.iter().copied()).collect();
        Some(Place { query, members, stages: Vec::new(), source: Some(step), gather: places[0].gather, inputs })
    }

    fn after_stage(&mut self, step: PlanStep<'a>, stages: &[Stage], mut place: Place<'a>) -> Place<'a> {
        // What each worker does to its own fraction, the leader does again.
        while place.gather.is_none() && is_whole_level(&place) {
            let is_due = |stage: &&Stage| place.query.has_stage(**stage) && !place.stages.contains(stage);
            let Some(&stage) = stages.iter().find(is_due) else { if self.lift(&mut place) { continue } else { break } };
            place.source = Some(step);
            place.stages.extend(matches!(stage, Stage::Groups | Stage::Distinct | Stage::Limit).then_some(stage));
            let feedback_lookup = self.levels.of(place.query).feedback_lookups.get(&Some(stage));
            if let Some(feedback_lookup) = feedback_lookup
                .filter(|feedback_lookup| whole_rows(feedback_lookup.rows().value) == step.planned_rows())
            {
                self.add(&mut place, feedback_lookup, NodeKind::Groups);
            }
            return place;
        }
        Place { source: None, ..place }
    }

    /// Moves on to the relation that reads the place's level, which has no node of its own. False if there is none.
    fn lift(&mut self, place: &mut Place<'a>) -> bool {
        let Some(reader) = place.query.reader() else { return false };
        let has_all_rows =
            |source: &PlanStep| place.gather.is_some() || Some(source.planned_rows()) == place.query.result_rows();
        let (source, inputs) = (place.source.filter(has_all_rows), std::mem::take(&mut place.inputs));
        let lifted = Place {
            query: reader.query,
            members: vec![reader.id()],
            stages: Vec::new(),
            source,
            gather: place.gather,
            inputs,
        };
        let first_new = self.found.len();
        *place = self.with_probe(lifted);
        self.found[first_new..].iter_mut().for_each(|found| found.is_for_each_loop = reader.is_lateral());
        true
    }

    /// Adds the probe of a scan or a join. Once it has all partitions or branches of its relations, it stands for those.
    fn with_probe(&mut self, mut place: Place<'a>) -> Place<'a> {
        place.members = self.as_parents(place.query, &place.members).unwrap_or(place.members);
        let level = self.levels.of(place.query);
        let feedback_lookup = match place.members[..] {
            [only] => level.scans.size(only).and_then(|size| Some((size.feedback_lookup.clone()?, NodeKind::Scan))),
            _ => level
                .joins()
                .and_then(|it| Some((it.known_estimate(&place.members)?.feedback_lookup.clone()?, NodeKind::Join))),
        };
        if let Some((feedback_lookup, kind)) = feedback_lookup {
            self.add(&mut place, feedback_lookup, kind);
        }
        place
    }

    fn as_parents(&self, query: Query, members: &[RelId]) -> Option<RelSet> {
        let parent_of = |rel: Rel| rel.parent_members()?.first().copied();
        let mut parents: RelSet = members.iter().map(|&id| parent_of(query.rel(id)?)).collect::<Option<_>>()?;
        parents.sort_unstable();
        parents.dedup();
        let leaves = |&parent: &RelId| {
            let is_leaf = |rel: &Rel| !rel.is_parent() && parent_of(*rel) == Some(parent) && !rel.is_empty();
            self.leaf_counts.get_or_make((query, parent), || query.all_rels().filter(is_leaf).count())
        };
        (parents.iter().map(leaves).sum::<usize>() == members.len()).then_some(parents)
    }

    fn add(&mut self, place: &mut Place<'a>, feedback_lookup: Rc<FeedbackLookup>, kind: NodeKind) {
        let Some(source) = place.source else { return };
        let is_lateral = place.members.iter().filter_map(|&id| place.query.rel(id)).any(Rel::is_lateral);
        self.found.push(Found {
            is_for_each_loop: is_lateral && whole_rows(feedback_lookup.rows().value) == source.planned_rows(),
            feedback_lookup,
            kind,
            query: place.query,
            members: place.members.clone(),
            source,
            gather: place.gather,
            inputs: std::mem::replace(&mut place.inputs, vec![self.found.len()]),
            is_left_out: false,
        });
    }

    fn add_result(&mut self, top: Option<PlanStep<'a>>) {
        // The planner may have started over, and then the last one counts.
        let Some(level) = self.levels.all().into_iter().rfind(|level| level.query.parent().is_none()) else { return };
        let (members, inputs) =
            (level.query.base_rels().iter().map(|rel| rel.id()).collect(), self.subplans.pop().unwrap_or_default());
        let mut place = Place { query: level.query, members, stages: Vec::new(), source: top, gather: None, inputs };
        if let Some(feedback_lookup) = level.feedback_lookups.get(&None) {
            self.add(&mut place, feedback_lookup, NodeKind::Result);
        }
    }

    fn into_probes(self) -> Vec<Probed> {
        let (mut probes, mut new_positions) = (Vec::<Probed>::new(), Vec::new());
        for mut found in self.found {
            new_positions.push((!found.is_left_out).then_some(probes.len()));
            if found.is_left_out {
                continue;
            }
            if let Some(first) = self.smaller_inputs.get(&found.source.id()).filter(|_| found.members.len() > 2) {
                found.members.sort_by_key(|member| !first.contains(member));
            }
            let (feedback_lookup, objects) =
                (found.feedback_lookup, objects_of(found.members.iter().filter_map(|&id| found.query.rel(id))));
            let probe = Probe {
                question: feedback_lookup.question,
                planned: feedback_lookup.rows(),
                uses_feedback: feedback_lookup.uses_feedback(),
                suspect: feedback_lookup.suspect,
                kind: found.kind,
                objects,
                inputs: found.inputs.iter().filter_map(|&input| new_positions[input]).collect(),
            };
            let counter = CountedNode { node: found.source.id(), gather: found.gather };
            probes.push(Probed { probe, counter, feedback_lookup });
        }
        probes
    }
}

fn is_whole_level(place: &Place) -> bool {
    place.query.base_rels().iter().all(|rel| place.members.contains(&rel.id()))
}

/// Whether workers share out its rows, if it lies below a gather. That is so if they share out its leftmost input's.
fn is_partial<'a>(step: PlanStep<'a>) -> bool {
    let first_input =
        |step: &PlanStep<'a>| step.inputs().first().copied().filter(|_| !matches!(step.kind(), StepKind::Gather));
    std::iter::successors(Some(step), first_input).any(PlanStep::is_shared_out)
}

fn common_level(mut levels: impl Iterator<Item = Query>) -> Option<Query> {
    let around = Query::enclosing_levels;
    let first = levels.next()?;
    levels.try_fold(first, |common, level| around(common).find(|&outer| around(level).any(|other| other == outer)))
}
