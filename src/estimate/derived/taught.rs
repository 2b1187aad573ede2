//! What earlier executions make of the rows above a level's joins. A subquery's are learned of by the relation that reads it.

use super::{Derived, GroupingSize};
use crate::estimate::level::Level;
use crate::estimate::recall::Recall;

use crate::pg::planning::{Grouping, Rel, Stage};
use rowcast_core::feedback::Question;
use rowcast_core::{Estimate, Method, Uncertainty};

impl Derived {
    /// For the `output` of a GROUP BY or DISTINCT, whose paths have all other corrections. `None` if they stand.
    #[inline(never)]
    pub fn taught_groups(&self, stage: Stage, grouping: &Grouping, [input, output]: [Rel; 2]) -> Option<GroupingSize> {
        let (query, planned) = (input.query, output.path_rows()?);
        let rows = taught_rows(&self.levels.of(query), Some(stage), planned)?;
        if stage == Stage::Groups && query.filters_groups() {
            // Nothing has counted the groups that the HAVING removes.
            let groups = query.stock_groups(&grouping.keys, input.path_rows()?).max(rows);
            return Some(GroupingSize { stock_groups: groups, groups, rows });
        }
        Some(GroupingSize { stock_groups: planned, groups: rows, rows })
    }

    /// For the final relation of a whole statement that is a set operation, or selects a function that returns a set.
    #[inline(never)]
    pub fn taught_result(&self, result: Rel) -> Option<f64> {
        let query = Some(result.query).filter(|query| query.parent().is_none() && !query.has_stage(Stage::Limit))?;
        let may_be_long = self.levels.notebook()?.has_lessons()
            || query.makeup_of(Stage::Expansion).iter().any(|call| call.expr.calls_users_function());
        may_be_long.then(|| taught_rows(&self.levels.of(query), None, result.path_rows()?))?
    }
}

/// Without a `stage`, those are all that the level returns.
fn taught_rows(level: &Level, stage: Option<Stage>, planned: f64) -> Option<f64> {
    let recall = Recall::of(&level.scans.context).filter(|_| level.bound().is_none() || stage.is_none())?;
    let prior = match level.result.get() {
        Some(input) => input.rows.with_value(planned),
        None if level.query.has_stage(Stage::Expansion) => Estimate::guess(planned),
        None => Estimate::new(planned, Uncertainty::UNIFORMITY, Method::Uniform),
    };
    let topic = stage.map_or_else(|| recall.of_level(level.query), |stage| recall.of_stage(level.query, stage));
    let lesson = recall.lesson(Question::new(topic, prior), None);
    let rows = lesson.recalled.map(|recalled| recalled.rows.value);
    level.lessons.set(stage, lesson);
    rows
}
