//! What executed statements teach: the rows that their plan nodes really had.
//!
//! A *fingerprint* identifies some relations and clauses, and a *fact* holds their observed row counts. A *question* is a
//! fingerprint with the estimate from other evidence. A *probe* ties a question to a plan node, whose *count* the executor
//! gives.
//!
//! | File | Holds |
//! |---|---|
//! | `fingerprint` | what an estimate is of, as a key that all statements share |
//! | `fact` | the counts of one fingerprint, and what they make of an estimate |
//! | `modifications` | how much its tables have changed since |
//! | `histogram` | the same for ranges over several columns, which also speaks for ranges that never ran |
//! | `recall` | which of those answers a question |
//! | `learn` | what one execution adds to them, and whether its plan must be made again |
//! | `misestimate` | the estimates that were far off, for people to read |
//! | `counting` | which executions are counted |
//! | `history` | whose plan a statement gets: rowcast's, or Postgres's own |
//! | `ledger` | what each statement has gained or lost, for people to read |
//! | `memory`, `slots` | where all of that lies, and how processes share it without waiting |

mod counting;
mod fact;
mod fingerprint;
mod histogram;
pub mod history;
mod learn;
mod ledger;
mod memory;
mod misestimate;
mod modifications;
mod recall;
mod slots;

pub use counting::{CountingHistory, RunCost};
pub use fingerprint::{Fingerprint, Key, Obstacle};
pub use histogram::Region;
pub use learn::{Count, Execution, Learned, Probe};
pub use ledger::{DatabaseCounters, LedgerRun, Mode, PlanKind, StatementId, StatementRecord};
pub use memory::{FileError, Memory, Owner};
pub use misestimate::{CountedEstimate, Misestimate, NodeKind, Object, Objects, Outcome};
pub use recall::{Question, Ranges, Recalled, Recollection};
