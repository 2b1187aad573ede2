//! The SQL functions and the settings. `sql/` declares the functions, and gives their results their columns.

mod exclude;
mod explain;
pub mod settings;
mod status;
mod summaries;

pub use exclude::exclude;
pub use explain::explain;
pub use status::{note_how_loaded, status};
pub use summaries::{analyze, export_summary, forget, import_summary, summaries};
