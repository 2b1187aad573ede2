//! The `rowcast.*` settings.

use crate::pg::access::catalog;
use crate::pg::server::process;
use crate::pg::server::switches::{self, Switch};
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};
use rowcast_core::logic::Combination;
use rowcast_core::shared::Arena;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum Correlation {
    #[name = c"auto"]
    Auto,
    #[name = c"independent"]
    Independent,
    #[name = c"partial"]
    Partial,
    #[name = c"full"]
    Full,
    #[name = c"maxent"]
    MaxEntropy,
}

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum Contradiction {
    #[name = c"empty"]
    Empty,
    #[name = c"keep_first"]
    KeepFirst,
}

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum RowSecurity {
    #[name = c"visible_rows"]
    VisibleRows,
    #[name = c"statistics"]
    Statistics,
}

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum Effort {
    #[name = c"auto"]
    Auto,
    #[name = c"always"]
    Always,
}

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static OBSERVE_ONLY: GucSetting<bool> = GucSetting::<bool>::new(false);
pub static ENABLE_SAMPLES: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_DIVES: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_JOINS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_MODELS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_REORDER: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_COSTS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_FEEDBACK: GucSetting<bool> = GucSetting::<bool>::new(true);
static EFFORT: GucSetting<Effort> = GucSetting::<Effort>::new(Effort::Auto);
static CORRELATION: GucSetting<Correlation> = GucSetting::<Correlation>::new(Correlation::Auto);
static CONTRADICTION: GucSetting<Contradiction> = GucSetting::<Contradiction>::new(Contradiction::Empty);
static ROW_SECURITY: GucSetting<RowSecurity> = GucSetting::<RowSecurity>::new(RowSecurity::VisibleRows);
pub static SIMULATE_BUG: GucSetting<bool> = GucSetting::<bool>::new(false);
static SAMPLE_ROWS: GucSetting<i32> = GucSetting::<i32>::new(30_000);
static MAX_DIVE_RANGES: GucSetting<i32> = GucSetting::<i32>::new(10);
static CACHE_KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(16 * 1024);
static SHARED_CACHE_KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(128 * 1024);
static LOG_BUILD_MILLISECONDS: GucSetting<i32> = GucSetting::<i32>::new(-1);
/// Five weeks, so that a monthly report finds what it used last time.
static USAGE_RETENTION_SECONDS: GucSetting<i32> = GucSetting::<i32>::new(35 * 86_400);

struct Enabled;
struct ObserveOnly;

impl Switch for Enabled {
    fn setting() -> &'static GucSetting<bool> {
        &ENABLED
    }
}

impl Switch for ObserveOnly {
    fn setting() -> &'static GucSetting<bool> {
        &OBSERVE_ONLY
    }
}

/// The settings that estimates depend on. They are read once for each call of the planner, so that a function which
/// changes one during planning cannot make a plan's estimates disagree.
#[derive(Clone, Copy)]
pub struct Settings {
    /// Evidence is gathered only as far as it could pay.
    pub follows_stakes: bool,
    pub uses_samples: bool,
    pub uses_dives: bool,
    pub estimates_joins: bool,
    pub uses_models: bool,
    pub orders_filters: bool,
    pub corrects_costs: bool,
    pub correlation: Correlation,
    pub contradiction: Contradiction,
    pub row_security: RowSecurity,
    pub max_dive_ranges: usize,
}

impl Settings {
    pub fn read() -> Self {
        Self {
            follows_stakes: follows_stakes(),
            uses_samples: ENABLE_SAMPLES.get(),
            uses_dives: ENABLE_DIVES.get(),
            estimates_joins: ENABLE_JOINS.get(),
            uses_models: ENABLE_MODELS.get(),
            orders_filters: ENABLE_REORDER.get(),
            corrects_costs: ENABLE_COSTS.get(),
            correlation: CORRELATION.get(),
            contradiction: CONTRADICTION.get(),
            row_security: ROW_SECURITY.get(),
            max_dive_ranges: MAX_DIVE_RANGES.get() as usize,
        }
    }

    /// How filters combine where no evidence is used.
    pub fn combination(self) -> Combination {
        match self.correlation {
            Correlation::Partial => Combination::Backoff,
            Correlation::Full => Combination::Full,
            Correlation::Auto | Correlation::Independent | Correlation::MaxEntropy => Combination::Independent,
        }
    }
}

#[inline]
pub fn wants_feedback() -> bool {
    ENABLED.get() && ENABLE_FEEDBACK.get()
}

/// Whether statements may rest or be reverted.
#[inline]
pub fn keeps_history() -> bool {
    wants_feedback() && follows_stakes()
}

#[inline]
pub fn follows_stakes() -> bool {
    EFFORT.get() == Effort::Auto
}

/// The settings that decide whose plan a statement gets, as one number.
#[inline]
pub fn switches() -> u8 {
    u8::from(ENABLED.get())
        | u8::from(OBSERVE_ONLY.get()) << 1
        | u8::from(ENABLE_FEEDBACK.get()) << 2
        | u8::from(follows_stakes()) << 3
}

/// Whether ANALYZE and the worker build summaries. Where rowcast is configured to be off, a role that has it on still needs them.
pub fn builds_summaries() -> bool {
    let serves_a_role =
        || process::configured_setting(c"rowcast.enabled") == "off" && catalog::is_on_for_some_role("rowcast.enabled");
    ENABLE_SAMPLES.get() && (ENABLED.get() || serves_a_role())
}

pub fn logs_build(took: Duration) -> bool {
    u128::try_from(LOG_BUILD_MILLISECONDS.get()).is_ok_and(|least| took.as_millis() >= least)
}

pub fn sample_rows() -> usize {
    SAMPLE_ROWS.get() as usize
}

pub fn cache_bytes() -> usize {
    1024 * CACHE_KILOBYTES.get() as usize
}

pub fn shared_cache_bytes() -> usize {
    1024 * SHARED_CACHE_KILOBYTES.get() as usize
}

pub fn usage_retention_microseconds() -> i64 {
    1_000_000 * i64::from(USAGE_RETENTION_SECONDS.get())
}

pub fn define() {
    switches::define::<Enabled>(c"rowcast.enabled", c"Corrects the planner's row estimates.");
    switches::define::<ObserveOnly>(
        c"rowcast.observe_only",
        c"Keeps Postgres's plans, and records which rowcast would change.",
    );
    let (plain, shown) = (GucFlags::default(), GucFlags::EXPLAIN);
    for (name, description, setting) in [
        (c"rowcast.enable_samples", c"Builds and uses samples of rows.", &ENABLE_SAMPLES),
        (c"rowcast.enable_dives", c"Counts key ranges in B-tree indexes at plan time.", &ENABLE_DIVES),
        (c"rowcast.enable_joins", c"Estimates joins.", &ENABLE_JOINS),
        (c"rowcast.enable_models", c"Trains and uses models of rare ranges and patterns.", &ENABLE_MODELS),
        (c"rowcast.enable_reorder", c"Runs cheap, selective filters first.", &ENABLE_REORDER),
        (c"rowcast.enable_costs", c"Corrects the estimates that costs rest on besides rows.", &ENABLE_COSTS),
        (c"rowcast.enable_feedback", c"Learns row counts from executed statements, and uses them.", &ENABLE_FEEDBACK),
    ] {
        GucRegistry::define_bool_guc(name, description, c"", setting, GucContext::Userset, shown);
    }
    GucRegistry::define_enum_guc(
        c"rowcast.effort",
        c"Whether evidence is gathered only where it pays.",
        c"",
        &EFFORT,
        GucContext::Userset,
        shown,
    );
    GucRegistry::define_enum_guc(
        c"rowcast.correlation",
        c"How filters on different columns combine.",
        c"",
        &CORRELATION,
        GucContext::Userset,
        shown,
    );
    GucRegistry::define_enum_guc(
        c"rowcast.contradiction",
        c"What filters that exclude each other estimate.",
        c"",
        &CONTRADICTION,
        GucContext::Userset,
        shown,
    );
    GucRegistry::define_enum_guc(
        c"rowcast.row_security",
        c"What the estimates of a role under row security rest on.",
        c"",
        &ROW_SECURITY,
        GucContext::Suset,
        shown,
    );
    for (name, description, setting, least, most, flags) in [
        (c"rowcast.sample_rows", c"Rows in each summary that is built.", &SAMPLE_ROWS, 100, 1_000_000, plain),
        (
            c"rowcast.max_dive_ranges",
            c"Key ranges of a scan above which no index is asked.",
            &MAX_DIVE_RANGES,
            0,
            1000,
            shown,
        ),
        (
            c"rowcast.cache_size",
            c"Memory in each connection for summaries that are not shared.",
            &CACHE_KILOBYTES,
            0,
            4 << 20,
            GucFlags::UNIT_KB,
        ),
    ] {
        GucRegistry::define_int_guc(name, description, c"", setting, least, most, GucContext::Userset, flags);
    }
    let (name, description) = (c"rowcast.usage_retention", c"How long summaries keep what no statement uses.");
    let (setting, context) = (&USAGE_RETENTION_SECONDS, GucContext::Sighup);
    GucRegistry::define_int_guc(name, description, c"", setting, 1, i32::MAX, context, GucFlags::UNIT_S);
    let (name, description) =
        (c"rowcast.log_build_min_duration", c"Logs each build of a summary that takes this long.");
    let (setting, context) = (&LOG_BUILD_MILLISECONDS, GucContext::Suset);
    GucRegistry::define_int_guc(name, description, c"-1 logs none.", setting, -1, i32::MAX, context, GucFlags::UNIT_MS);
    // Defining a setting that needs a restart would end any connection that loads the library later.
    if process::is_being_preloaded() {
        let (name, description) = (c"rowcast.shared_cache_size", c"Shared memory for the summaries that are in use.");
        let (setting, most) = (&SHARED_CACHE_KILOBYTES, (Arena::MAX_BYTES / 1024) as i32);
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            0,
            most,
            GucContext::Postmaster,
            GucFlags::UNIT_KB,
        );
    }
    let description = c"Makes every estimate fail as a bug would, to test the fall-back.";
    GucRegistry::define_bool_guc(
        c"rowcast.simulate_bug",
        description,
        c"",
        &SIMULATE_BUG,
        GucContext::Suset,
        GucFlags::NO_SHOW_ALL,
    );
    process::reserve_setting_prefix(c"rowcast");
}
