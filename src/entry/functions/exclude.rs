//! `rowcast.exclude`.

use crate::error::Error;
use crate::pg::access::{Lock, Table, TableKind, catalog};
use crate::pg::nodes::text;
use crate::pg::server::function::{Arguments, Reply};
use crate::pg::server::process;
use crate::summary;

/// Sets the label itself, so that the connection needs no label provider for it.
pub fn exclude(arguments: &Arguments) -> Result<Reply, Error> {
    let oid = arguments.table(0).ok_or(Error::NullArgument("table_name"))?;
    let is_excluded = arguments.flag(2).ok_or(Error::NullArgument("excluded"))?;
    if process::is_read_only() {
        return Err(Error::ReadOnly("an exclusion"));
    }
    let open = |lock| match Table::open(oid, lock) {
        None => Err(Error::NoSuchTable(oid.to_u32())),
        Some(table) if table.kind() == TableKind::NoTable => Err(Error::CannotSummarize(table.name())),
        Some(table) if !table.is_owned() => Err(Error::NotOwner(table.name())),
        Some(table) => Ok(table),
    };
    // The privilege is checked under the weaker lock first, so that nobody can block a table that is not theirs.
    drop(open(Lock::Read)?);
    let table = open(Lock::Maintain)?;
    let number_of = |name| {
        catalog::column_number(oid, name)
            .ok_or_else(|| Error::NoSuchColumn { table: table.name(), column: text::to_utf8(name.to_bytes()) })
    };
    let column = arguments.name(1).map(number_of).transpose()?;
    if is_excluded {
        summary::follow_exclusion(oid);
    } else {
        summary::follow_readmission(oid);
    }
    catalog::set_excluded(oid, column, is_excluded);
    catalog::show_own_changes();
    Ok(Reply::Void)
}
