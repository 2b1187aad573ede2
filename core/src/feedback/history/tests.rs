use super::*;
use crate::feedback::{Owner, RunCost};
use std::collections::HashMap;
use std::sync::atomic::AtomicU64;

/// One value of a statement that is planned for each run. Times are microseconds.
#[derive(Clone, Copy)]
struct Case {
    /// The run's time with each planner's plan, or `None` for Postgres's if the plans are the same.
    times: (f32, Option<f32>),
    overhead: f32,
    risk: f32,
    stock: StockPlan,
}

const TABLES: TableStamp = TableStamp { new_pages: 0.0, counted_rows: 1 };
const SAME: Case =
    Case { times: (200.0, None), overhead: 400.0, risk: 0.0, stock: StockPlan { cost: 50.0, tables: TABLES } };
const LOSER: Case = Case { times: (3000.0, Some(1000.0)), ..SAME };
const WINNER: Case = Case { times: (1000.0, Some(3000.0)), ..SAME };

struct Statement {
    history: StatementHistory,
    classes: HashMap<u32, StatementHistory>,
    /// The state after the latest run, of its class if it has one.
    state: State,
    random: fastrand::Rng,
    /// Each run takes up to this factor more or less.
    noise: f32,
    comparisons: usize,
    stock_runs: usize,
    changes_of_state: usize,
}

impl Statement {
    fn new(seed: u64, noise: f32) -> Self {
        let (history, random) = (StatementHistory::default(), fastrand::Rng::with_seed(seed));
        Self {
            history,
            classes: HashMap::new(),
            state: State::Active,
            random,
            noise,
            comparisons: 0,
            stock_runs: 0,
            changes_of_state: 0,
        }
    }

    fn after(runs: usize, case: Case) -> Self {
        let mut statement = Self::new(1, 1.0);
        (0..runs).for_each(|_| _ = statement.run(case));
        statement
    }

    /// Takes the steps that the planner's and the executor's hooks take.
    fn run(&mut self, case: Case) -> Planner {
        let known =
            |number| if number == 1 { self.history } else { self.classes.get(&number).copied().unwrap_or_default() };
        let (class, _) = class_of(1, case.stock.cost, known);
        let history = if class == 1 { &mut self.history } else { self.classes.entry(class).or_default() };
        let before = *history;
        let first = Some(case.stock).filter(|_| before.planner() == Planner::Stock);
        let Case { risk, overhead, .. } = case;
        let comparison = Some(Comparison { is_same: case.times.1.is_none(), risk, overhead, custom_costs: None })
            .filter(|_| before.needs_comparison(first.as_ref(), false));
        let planner = comparison.map_or(before.planner(), |comparison| before.choose(&comparison));
        let (time, microseconds) = match planner {
            Planner::Rowcast => (case.times.0, 100.0 + overhead),
            Planner::Stock => (case.times.1.unwrap_or(case.times.0), 100.0),
        };
        let noise = self.noise.powf(2.0 * self.random.f32() - 1.0);
        let stock = first.or(comparison.map(|_| case.stock));
        let planning = Planning {
            microseconds: microseconds * noise,
            in_hooks: 0.0,
            discarded: 0.0,
            is_generic: false,
            may_be_reused: false,
            stock,
            comparison,
        };
        let run = FinishedRun {
            planner,
            epoch: before.epoch(),
            planning: Some(planning),
            is_shared_plan: comparison.is_some_and(|it| it.is_same),
            cost: RunCost { microseconds: (time * noise) as u64, buffers: time as u64 / 2 },
            rows: 20.0,
            has_failed: false,
            is_instructive: false,
        };
        history.note_run(&run, self.random.u32(..StatementHistory::SAMPLING_INTERVAL) == 0);
        self.comparisons += usize::from(comparison.is_some());
        self.stock_runs += usize::from(planner == Planner::Stock);
        self.state = history.state();
        self.changes_of_state += usize::from(self.state != before.state());
        planner
    }
}

fn with_stock(case: Case, cost: f32, new_pages: f32) -> Case {
    Case { stock: StockPlan { cost, tables: TableStamp { new_pages, ..TABLES } }, ..case }
}

#[test]
fn a_quick_statement_with_one_plan_rests_and_is_seldom_compared_again() {
    assert_eq!([5, 6].map(|runs| Statement::after(runs, SAME).history.state()), [State::Active, State::Resting]);
    let statement = Statement::after(20_000, SAME);
    assert!(statement.comparisons <= 24 && statement.stock_runs > 19_950, "{}", statement.comparisons);
    assert_eq!(Statement::after(100, Case { times: (1e6, None), ..SAME }).stock_runs, 0);
}

#[test]
fn a_resting_statement_is_compared_before_it_runs_with_another_cost_or_on_a_grown_table() {
    let analysed =
        Case { stock: StockPlan { tables: TableStamp { counted_rows: 2, ..TABLES }, ..SAME.stock }, ..WINNER };
    for moved in
        [with_stock(WINNER, 500.0, 0.0), with_stock(WINNER, 5.0, 0.0), with_stock(WINNER, 50.0, 30.0), analysed]
    {
        let mut statement = Statement::after(10, SAME);
        assert_eq!((statement.run(moved), statement.history.state()), (Planner::Rowcast, State::Active));
    }
    assert_eq!(Statement::after(10, SAME).run(with_stock(WINNER, 80.0, 5.0)), Planner::Stock);
}

#[test]
fn a_table_that_grows_steadily_has_few_runs_compared() {
    let mut statement = Statement::new(1, 1.0);
    (0..4000).for_each(|run| _ = statement.run(with_stock(SAME, 50.0, 10.0 * run as f32)));
    assert!(statement.comparisons < 80, "{}", statement.comparisons);
}

#[test]
fn a_slow_run_wakes_it_for_longer_each_time() {
    let mut statement = Statement::new(1, 1.0);
    let rare = Case { times: (200.0, Some(20_000.0)), ..SAME };
    let mut slow_runs = 0;
    for run in 1..=50_000 {
        let is_rare = run % 100 == 0;
        slow_runs += usize::from(statement.run(if is_rare { rare } else { SAME }) == Planner::Stock && is_rare);
    }
    assert!((1..=5).contains(&slow_runs), "{slow_runs} of 500");
}

#[test]
fn a_plan_that_loses_is_reverted_and_one_that_wins_is_seldom_tried() {
    assert_eq!(Statement::after(9, LOSER).history.state(), State::Reverted);
    let no_better = Case { times: (200.0, Some(200.0)), ..SAME };
    assert_eq!(Statement::after(9, no_better).history.state(), State::Reverted);
    let winner = Statement::after(10_000, WINNER);
    assert!(winner.changes_of_state == 0 && (1..40).contains(&winner.stock_runs), "{}", winner.stock_runs);
}

#[test]
fn a_plan_that_is_known_to_be_far_slower_is_never_tried() {
    let disaster = Case { times: (1000.0, Some(3e5)), risk: 1e5, ..SAME };
    assert_eq!(Statement::after(100_000, disaster).stock_runs, 0);
    let mut reverted = Statement::after(20, LOSER);
    assert_eq!(reverted.run(with_stock(disaster, 5.0, 0.0)), Planner::Rowcast);
    assert!(reverted.history.is_split());
}

#[test]
fn each_class_of_values_gets_its_own_verdict() {
    let disaster = Case { times: (1000.0, Some(3e5)), risk: 1e5, ..SAME };
    let values = [with_stock(SAME, 3.3, 0.0), with_stock(disaster, 3.5, 0.0), with_stock(LOSER, 900.0, 0.0)];
    let mut statement = Statement::new(1, 1.0);
    let rounds: Vec<_> = (0..100).map(|_| values.map(|value| statement.run(value))).collect();
    assert!(rounds[10..].iter().all(|round| *round == [Planner::Stock, Planner::Rowcast, Planner::Stock]));
}

#[test]
fn states_settle_under_noise_and_under_values_of_mixed_size() {
    let large = |case: Case| {
        let times = (30.0 * case.times.0, case.times.1.map(|time| 30.0 * time));
        with_stock(Case { times, ..case }, 1500.0, 0.0)
    };
    for seed in 0..200 {
        for (case, state) in [(SAME, State::Resting), (LOSER, State::Reverted), (WINNER, State::Active)] {
            let (mut statement, mut runs_in_state) = (Statement::new(seed, 2.0), 0);
            for _ in 0..2000 {
                let value = if statement.random.bool() { case } else { large(case) };
                statement.run(value);
                runs_in_state += usize::from(statement.state == state);
            }
            assert!(
                runs_in_state > 1400 && statement.changes_of_state <= 4,
                "seed {seed}: {state:?} for {runs_in_state} runs, {} changes",
                statement.changes_of_state
            );
        }
    }
}

#[test]
fn a_flood_of_other_statements_leaves_a_verdict_and_each_role_has_its_own() {
    let words: Vec<AtomicU64> = (0..Histories::words_for(1024)).map(|_| AtomicU64::new(0)).collect();
    let (table, owner) = (Histories::new(&words), Owner { database: 1, role: 10, caller: 10 });
    table.update((owner, 0), || 0, |history| *history = Statement::after(20, LOSER).history);
    let (once, twice) = (Statement::after(1, SAME).history, Statement::after(2, SAME).history);
    for statement in 1..=100_000 {
        for state in [once, twice] {
            table.update((owner, statement), || 60, |history| *history = state);
        }
    }
    assert_eq!(table.get(owner, 0).state(), State::Reverted);
    assert_eq!(table.get(Owner { role: 11, caller: 11, ..owner }, 0).state(), State::Active);
}
