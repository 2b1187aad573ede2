//! Matches the nodes of a finished plan with the estimates that were recorded on the way to it.

use super::interval;
use super::recorder::{Account, LevelRecords, Record, Recorder};
use super::sentence::{Sentence, Step, counted, listed};
use super::verdict::Fault;
use crate::pg::planning::{Query, Rel, RelSet, Stage};
use crate::pg::server::plan_tree::{PlanNode, PlanNodeKind};
use rowcast_core::{Estimate, RowEstimate, Uncertainty, whole_rows};
use serde_json::{Value, json};
use std::rc::Rc;

/// What is said of one node.
struct Line {
    relation: String,
    stock_rows: Option<f64>,
    rows: RowEstimate,
    account: Rc<Account>,
    /// Set if it runs once for each outer row.
    looping: Option<Sentence>,
}

/// A place says where a node's record is.
struct Place {
    /// The position of its query level, which is the same in both recordings.
    level: usize,
    members: RelSet,
}

/// The result of `rowcast.explain_json`. The recorders are valid as long as the memory in which they were planned.
pub fn report(nodes: &[PlanNode], ours: &Recorder, stock: &Recorder) -> Value {
    describe_nodes(nodes, ours, stock).into_iter().map(|(_, line)| line).collect()
}

/// A node that only removes repeats for a semi join or a set operation has no estimate of its own, and is left out.
pub(super) fn describe_nodes<'a>(
    nodes: &'a [PlanNode],
    ours: &Recorder,
    stock: &Recorder,
) -> Vec<(&'a PlanNode, Value)> {
    let (closing, ours, stock) = (ours.of_statement.borrow(), ours.levels.borrow(), stock.levels.borrow());
    // Inputs come first, so these are known by the time of each join above them.
    let mut vague_nodes: Vec<(&PlanNode, String)> = Vec::new();
    let mut described_groupings = Vec::new();
    let describe = |node: &'a PlanNode| {
        let line = match node.kind {
            PlanNodeKind::Group => Line::of_grouping(node, &ours, &stock, &mut described_groupings)?,
            _ => locate(&ours, node)
                .map_or_else(|| Line::without_record(node), |place| Line::of(node, &place, &ours, &stock)),
        };
        let mut faults = line.account.faults_with_interval();
        if faults.is_empty() {
            let vague_input = vague_nodes.iter().find(|(input, _)| is_below(input, node));
            faults.extend(vague_input.map(|(_, name)| Fault::of_input_named(name.clone())));
        } else {
            vague_nodes.push((node, line.relation.clone()));
        }
        let verdicts = faults.iter().filter_map(Fault::sentence);
        let steps: Vec<Sentence> = line.account.sentences.iter().cloned().chain(line.looping).chain(verdicts).collect();
        let is_as_recorded = line.rows == line.account.rows;
        let interval = if is_as_recorded { line.account.interval } else { interval::of_estimate(line.rows) };
        Some((
            node,
            json!({ "relation": line.relation,
            "kind": node.kind,
            "stock_rows": line.stock_rows,
            "rows": whole_rows(line.rows.value),
            "low_rows": interval.low,
            "high_rows": interval.high,
            "actual_rows": node.actual_rows.map(|rows| (100.0 * rows).round() / 100.0),
            "method": line.rows.method,
            "accurate": faults.is_empty(),
            "reasoning": steps.iter().map(|step| step.text.as_str()).collect::<Vec<_>>().join(" "),
            "steps": steps, }),
        ))
    };
    let mut described: Vec<_> = nodes.iter().filter_map(describe).collect();
    if let Some((_, outermost)) = described.last_mut() {
        append(outermost, &closing);
    }
    described
}

fn append(line: &mut Value, sentences: &[Sentence]) {
    for sentence in sentences {
        line["reasoning"] = format!("{} {}", line["reasoning"].as_str().unwrap_or_default(), sentence.text).into();
        line["steps"].as_array_mut().into_iter().for_each(|steps| steps.push(json!(sentence)));
    }
}

fn is_below(input: &PlanNode, join: &PlanNode) -> bool {
    let is_joined = |identity: usize| join.relations.iter().any(|relation| relation.identity == identity);
    join.kind != PlanNodeKind::Scan
        && !input.relations.is_empty()
        && input.relations.iter().all(|relation| is_joined(relation.identity))
}

impl Line {
    fn of(node: &PlanNode, place: &Place, ours: &[LevelRecords], stock: &[LevelRecords]) -> Self {
        let level = &ours[place.level];
        let (record, stock) = (
            &level.records[&place.members],
            stock.get(place.level).and_then(|level| level.records.get(&place.members)),
        );
        let names: Vec<String> = place.members.iter().filter_map(|&id| Some(level.query.rel(id)?.name())).collect();
        let estimate = record.account.rows;
        let line = Self {
            relation: names.join(" JOIN "),
            stock_rows: stock.map(|stock| stock.rows),
            // The unrounded figure gives the interval, unless another extension has changed the planner's since.
            rows: if whole_rows(estimate.value) == record.rows { estimate } else { Estimate::guess(record.rows) },
            account: Rc::clone(&record.account),
            looping: None,
        };
        if node.is_parameterized { line.per_loop(node, record, stock) } else { line }
    }

    /// The node is the first grouping, of the innermost level that it has all relations of, which has its rows and is not
    /// `described` yet.
    fn of_grouping(
        node: &PlanNode,
        ours: &[LevelRecords],
        stock: &[LevelRecords],
        described: &mut Vec<(usize, Stage)>,
    ) -> Option<Self> {
        let (position, stage, record) = places(ours, node).into_iter().find_map(|Place { level, members }| {
            let is_whole = ours[level].query.base_rels().iter().all(|rel| members.contains(&rel.id()));
            let is_it = |(stage, record): &&(Stage, Record)| {
                is_whole && record.rows == node.planned_rows && !described.contains(&(level, *stage))
            };
            ours[level].groupings.iter().find(is_it).map(|(stage, record)| (level, *stage, record))
        })?;
        described.push((position, stage));
        let of_stock = stock.get(position).and_then(|level| level.groupings.iter().find(|(other, _)| *other == stage));
        let names: Vec<String> = ours[position].query.base_rels().into_iter().map(Rel::name).collect();
        Some(Self {
            relation: format!(
                "{} of {}",
                if stage == Stage::Groups { "groups" } else { "distinct rows" },
                names.join(" JOIN ")
            ),
            stock_rows: of_stock.map(|(_, record)| record.rows),
            rows: record.account.rows,
            account: Rc::clone(&record.account),
            looping: None,
        })
    }

    fn without_record(node: &PlanNode) -> Self {
        let account = Rc::new(Account::of_postgres(node.planned_rows));
        let relation = listed(node.relations.iter().map(|relation| relation.alias.clone()));
        Self { relation, stock_rows: None, rows: account.rows, account, looping: None }
    }

    fn per_loop(self, node: &PlanNode, record: &Record, stock: Option<&Record>) -> Self {
        let rows = node.planned_rows;
        let outer = record.rows_per_loop.iter().find(|(_, per_loop)| *per_loop == rows).map(|(outer, _)| outer);
        let stock_per_loop =
            stock.iter().flat_map(|stock| &stock.rows_per_loop).find(|(other, _)| Some(other) == outer);
        let text = format!(
            "It runs once for each outer row of a nested loop, and returns {} each time.",
            counted(rows, "row")
        );
        Self {
            stock_rows: stock_per_loop.map(|(_, rows)| *rows).or(self.stock_rows.filter(|_| record.rows == rows)),
            // The outer rows that really occur may have more or fewer matches than the average.
            rows: self.rows.with_value(rows).widened(Uncertainty::UNIFORMITY),
            looping: Some(Step::Loop.says(text)),
            ..self
        }
    }
}

fn locate(levels: &[LevelRecords], node: &PlanNode) -> Option<Place> {
    let is_join = node.kind == PlanNodeKind::Join;
    places(levels, node)
        .into_iter()
        .find(|place| levels[place.level].records.contains_key(&place.members) && is_join == (place.members.len() > 1))
}

/// Where the node's record may be, from the innermost level outwards. The plan may have dropped the scans of subqueries, so
/// a node's relations can lie in levels below that of its record.
fn places(levels: &[LevelRecords], node: &PlanNode) -> Vec<Place> {
    let all_rels = || levels.iter().flat_map(|level| level.query.all_rels());
    let reader_of = |query: Query| {
        let mut queries = query.enclosing_levels();
        queries
            .find_map(|query| all_rels().find(|rel| rel.subquery() == Some(query) && Some(rel.query) == query.parent()))
    };
    // Each chain goes from a relation up through the subqueries that it is in.
    let chain = |identity: usize| {
        std::iter::successors(all_rels().find(|rel| rel.identity() == identity), |rel| reader_of(rel.query))
    };
    let chains: Vec<Vec<Rel>> = node.relations.iter().map(|relation| chain(relation.identity).collect()).collect();
    let in_level_of = |first: &Rel| {
        let in_level = |chain: &Vec<Rel>| chain.iter().copied().find(|rel| rel.query == first.query);
        let rels: Vec<Rel> = chains.iter().map(in_level).collect::<Option<_>>()?;
        let level = levels.iter().position(|level| level.query == first.query)?;
        let as_they_are = rels.iter().map(|rel| rel.id()).collect();
        let as_parents = rels.iter().flat_map(|rel| rel.parent_members().unwrap_or(vec![rel.id()])).collect();
        Some([as_they_are, as_parents].map(|mut members: RelSet| {
            members.sort_unstable();
            members.dedup();
            Place { level, members }
        }))
    };
    chains.first().into_iter().flatten().filter_map(in_level_of).flatten().collect()
}
