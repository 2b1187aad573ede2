//! Everything that rowcast refuses, and how it says so.

use pgrx::PgSqlErrorCode as Code;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the query is empty")]
    EmptyQuery,
    #[error("cannot explain {0} statements at once")]
    SeveralStatements(usize),
    #[error("cannot explain {0}")]
    NotAQuery(String),
    #[error("cannot explain a statement that rules turn into several or none")]
    RewrittenByRules,
    #[error("cannot run a query with parameters")]
    RunWithParameters,
    #[error("the statement has {wanted} parameters, but {given} values were given")]
    ParameterCount { wanted: usize, given: usize },
    #[error("a value cannot be cast to {0}, the type of its parameter")]
    ParameterType(String),
    #[error("\"{0}\" is not a materialized view")]
    NotMaterialized(String),
    #[error("invalid mode for a statement")]
    BadMode,
    #[error("0 is not a query ID")]
    NoQueryId,
    #[error("{0} must not be null")]
    NullArgument(&'static str),
    #[error("relation with OID {0} does not exist")]
    NoSuchTable(u32),
    #[error("\"{0}\" cannot have a summary")]
    CannotSummarize(String),
    #[error("permission denied to analyze \"{0}\"")]
    MayNotAnalyze(String),
    #[error("permission denied for function explain_json")]
    MayNotExplain,
    #[error("must be owner of table \"{0}\"")]
    NotOwner(String),
    #[error("column \"{column}\" of relation \"{table}\" does not exist")]
    NoSuchColumn { table: String, column: String },
    #[error("cannot change {0} in a read-only transaction")]
    ReadOnly(&'static str),
    #[error("must be superuser to read or write a stored summary")]
    NotSuperuser,
    #[error("feedback needs rowcast in shared_preload_libraries")]
    NotPreloaded,
    #[error("cannot change summaries during recovery")]
    InRecovery,
    #[error("the stored summaries are locked")]
    StorageBusy,
    #[error("the stored summaries are damaged")]
    StorageDamaged,
    #[error("its access method or foreign-data wrapper offers no sampling")]
    NoSampling,
    #[error("partition \"{0}\" is locked, or has just been changed")]
    PartitionBusy(String),
    #[error("another connection is waiting for it, or has locked its TOAST table")]
    GaveWay,
    #[error("a security label was set meanwhile, which may exclude some of it")]
    ExcludedMeanwhile,
    #[error("invalid security label for provider \"rowcast\"")]
    BadLabel,
}

impl Error {
    pub fn code_and_hint(&self) -> (Code, Option<&'static str>) {
        match self {
            Self::EmptyQuery | Self::SeveralStatements(_) => {
                (Code::ERRCODE_INVALID_PARAMETER_VALUE, Some("Pass exactly one statement."))
            }
            Self::NotAQuery(_) => (Code::ERRCODE_FEATURE_NOT_SUPPORTED, Some("Pass a statement that EXPLAIN takes.")),
            Self::RewrittenByRules | Self::NoSampling => (Code::ERRCODE_FEATURE_NOT_SUPPORTED, None),
            Self::RunWithParameters => (Code::ERRCODE_INVALID_PARAMETER_VALUE, Some("Pass their values as params.")),
            Self::ParameterCount { .. } => (Code::ERRCODE_INVALID_PARAMETER_VALUE, None),
            Self::ParameterType(_) => (Code::ERRCODE_DATATYPE_MISMATCH, None),
            Self::NotMaterialized(_) => (Code::ERRCODE_WRONG_OBJECT_TYPE, None),
            Self::BadMode => (Code::ERRCODE_INVALID_PARAMETER_VALUE, Some("The modes are stock, rowcast and auto.")),
            Self::NoQueryId => {
                (Code::ERRCODE_INVALID_PARAMETER_VALUE, Some("Load pg_stat_statements, or turn compute_query_id on."))
            }
            Self::NullArgument(_) => (Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, None),
            Self::NoSuchTable(_) => (Code::ERRCODE_UNDEFINED_TABLE, None),
            Self::CannotSummarize(_) => (
                Code::ERRCODE_WRONG_OBJECT_TYPE,
                Some("Users' tables, foreign tables and materialized views with data can."),
            ),
            Self::MayNotAnalyze(_) | Self::MayNotExplain | Self::NotOwner(_) | Self::NotSuperuser => {
                (Code::ERRCODE_INSUFFICIENT_PRIVILEGE, None)
            }
            Self::NoSuchColumn { .. } => (Code::ERRCODE_UNDEFINED_COLUMN, None),
            Self::ReadOnly(_) => (Code::ERRCODE_READ_ONLY_SQL_TRANSACTION, None),
            Self::InRecovery => (Code::ERRCODE_READ_ONLY_SQL_TRANSACTION, Some("Do it on the primary.")),
            Self::StorageBusy | Self::PartitionBusy(_) | Self::GaveWay | Self::ExcludedMeanwhile => {
                (Code::ERRCODE_LOCK_NOT_AVAILABLE, None)
            }
            Self::StorageDamaged => (
                Code::ERRCODE_DATA_CORRUPTED,
                Some("REFRESH MATERIALIZED VIEW rowcast.summary_chunks WITH NO DATA empties them."),
            ),
            Self::NotPreloaded => (
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                Some("SELECT * FROM rowcast.status() gives the command."),
            ),
            Self::BadLabel => {
                (Code::ERRCODE_INVALID_NAME, Some("The only label is 'exclude', on a table or a column."))
            }
        }
    }
}
