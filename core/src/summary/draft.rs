//! A summary as a tree of encoded parts. A build makes one anew, or loads the stored one and replaces what has aged.

use super::{
    Candidate, ColumnEntry, Demand, Footprint, Header, Link, Part, PartNumber, RowSet, TableVersion, sealed_checksum,
};

#[derive(Clone, Debug, PartialEq)]
pub struct Draft {
    /// Its sets of rows, part numbers and size are filled in by [`Self::into_parts`].
    pub header: Header,
    pub rows: DraftRows,
    pub positions: Option<Vec<u8>>,
    pub range_model: Option<Vec<u8>>,
    pub string_models: Vec<(i16, Vec<u8>)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DraftRows {
    pub table: u32,
    pub count: usize,
    pub columns: Vec<(ColumnEntry, Vec<u8>)>,
    pub links: Vec<DraftLink>,
}

/// Its fields mean what those of a [`Link`] do.
#[derive(Clone, Debug, PartialEq)]
pub struct DraftLink {
    pub table: u32,
    pub table_version: TableVersion,
    pub key: Vec<(i16, i16)>,
    pub codes: Vec<u8>,
    pub referenced: Option<DraftRows>,
}

/// The demand for a column of another table's rows or, without a column, for a link to that table from rows at this depth.
pub type DemandOf<'a> = &'a dyn Fn(u32, Option<i16>, u32) -> Demand;

/// Referenced rows get links of their own, this many references away from the table.
pub const MAX_REFERENCES: u32 = 2;

impl Draft {
    /// `None` if a part of the table's own is missing. A link with a missing part is left out.
    pub fn load(table: u32, header: &Header, read: &dyn Fn(PartNumber) -> Option<Vec<u8>>) -> Option<Self> {
        let read = |part| read(part).filter(|bytes| header.vouches_for(part, bytes));
        let optional = |part: Option<PartNumber>| part.map_or(Some(None), |part| read(part).map(Some));
        let string_models = header.string_models.iter().map(|&(column, part)| Some((column, read(part)?)));
        Some(Self {
            header: header.clone(),
            rows: DraftRows::load(table, header, [0, 0], &read)?,
            positions: optional(header.origin.as_ref().map(|origin| origin.positions))?,
            range_model: optional(header.range_model)?,
            string_models: string_models.collect::<Option<_>>()?,
        })
    }

    /// The size of all parts but the header.
    pub fn bytes(&self) -> usize {
        let others = self.string_models.iter().map(|model| &model.1).chain(&self.range_model).chain(&self.positions);
        self.rows.bytes() + others.map(Vec::len).sum::<usize>()
    }

    /// Drops the links, and the columns of referenced rows, for which the table's own sample leaves no room.
    pub fn fit_links(&mut self, mut footprint: Footprint, demand: DemandOf) {
        let own = self.rows.columns.iter().map(|column| &column.1).chain(&self.positions);
        footprint.spend(own.map(Vec::len).sum());
        let mut candidates = Vec::new();
        self.rows.retain(0, demand, &mut |candidate| {
            candidates.push(candidate);
            true
        });
        let mut chosen = footprint.choose(&candidates).into_iter();
        self.rows.retain(0, demand, &mut |_| chosen.next().unwrap_or(false));
        self.rows.drop_needless_hashes();
    }

    /// Each part, from the header on, with the table whose rows it shows. The same contents get the same part numbers, and the
    /// table's own sample comes first, so that the parts that a build has kept need not be written again.
    pub fn into_parts(self) -> Vec<(u32, Vec<u8>)> {
        let Self { mut header, rows, positions, range_model, string_models } = self;
        let (table, mut parts) = (rows.table, Parts(vec![(rows.table, Vec::new())]));
        header.row_sets = vec![parts.add_columns(table, rows.count, rows.columns)];
        let positions = positions.map(|bytes| parts.add(table, bytes));
        header.origin = header.origin.zip(positions).map(|(origin, positions)| super::Origin { positions, ..origin });
        header.range_model = range_model.map(|bytes| parts.add(table, bytes));
        header.string_models =
            string_models.into_iter().map(|(column, bytes)| (column, parts.add(table, bytes))).collect();
        parts.add_links(&mut header.row_sets, 0, rows.links);

        let Parts(mut parts) = parts;
        parts.truncate(if header.is_read_in_planning() { 1 } else { usize::MAX });
        let others = || parts[1..].iter().map(|part| &part.1);
        header.bytes = others().map(|bytes| bytes.len() as u64).sum();
        header.upkeep.get_or_insert_default().checksums =
            others().map(|bytes| sealed_checksum(bytes).unwrap_or(0)).collect();
        parts[0].1 = header.encode();
        parts
    }
}

impl DraftRows {
    fn load(
        table: u32,
        header: &Header,
        [set, depth]: [u32; 2],
        read: &dyn Fn(PartNumber) -> Option<Vec<u8>>,
    ) -> Option<Self> {
        let RowSet { rows, columns, links } = header.row_sets.get(set as usize).filter(|_| depth <= MAX_REFERENCES)?;
        let load_link = |link: &Link| {
            let referenced = match link.referenced {
                Some(set) => Some(Self::load(link.table, header, [set, depth + 1], read)?),
                None => None,
            };
            let (table, table_version, key) = (link.table, link.table_version, link.key.clone());
            Some(DraftLink { table, table_version, key, codes: read(link.part)?, referenced })
        };
        let columns = columns.iter().map(|&entry| Some((entry, read(entry.part)?))).collect::<Option<_>>()?;
        Some(Self { table, count: *rows as usize, columns, links: links.iter().filter_map(load_link).collect() })
    }

    /// Referenced rows need no hashes of a key whose values they have.
    fn drop_needless_hashes(&mut self) {
        for rows in self.links.iter_mut().filter_map(|link| link.referenced.as_mut()) {
            let numbers: Vec<i16> = rows.columns.iter().map(|column| column.0.number).collect();
            rows.columns.retain(|(entry, _)| !entry.has_hashes() || !numbers.contains(&-entry.number));
            rows.drop_needless_hashes();
        }
    }

    fn bytes(&self) -> usize {
        let of_link = |link: &DraftLink| link.codes.len() + link.referenced.as_ref().map_or(0, Self::bytes);
        self.columns.iter().map(|column| column.1.len()).chain(self.links.iter().map(of_link)).sum()
    }

    /// Asks `keeps` about every link and referenced column below these rows, always in the same order.
    fn retain(&mut self, depth: u32, demand: DemandOf, keeps: &mut dyn FnMut(Candidate) -> bool) {
        let rows = self.count;
        self.links.retain_mut(|link| {
            if let Some(DraftRows { table, count, columns, .. }) = &mut link.referenced {
                columns.retain(|(entry, bytes)| {
                    let demand = demand(*table, Some(entry.number.saturating_abs()), depth);
                    keeps(Candidate { demand, bytes: bytes.len(), rows: *count, depth })
                });
            }
            link.referenced.iter_mut().for_each(|rows| rows.retain(depth + 1, demand, keeps));
            keeps(Candidate { demand: demand(link.table, None, depth), bytes: link.codes.len(), rows, depth })
        });
    }
}

impl DraftLink {
    /// The tables that it and the links below it lead to.
    pub fn targets(&self) -> Vec<(u32, TableVersion)> {
        let below = self.referenced.iter().flat_map(|rows| &rows.links).flat_map(Self::targets);
        below.chain([(self.table, self.table_version)]).collect()
    }
}

struct Parts(Vec<(u32, Vec<u8>)>);

impl Parts {
    fn add(&mut self, source: u32, bytes: Vec<u8>) -> PartNumber {
        self.0.push((source, bytes));
        self.0.len() as PartNumber - 1
    }

    fn add_columns(&mut self, table: u32, rows: usize, columns: Vec<(ColumnEntry, Vec<u8>)>) -> RowSet {
        let columns = columns.into_iter().map(|(entry, bytes)| ColumnEntry { part: self.add(table, bytes), ..entry });
        RowSet { rows: rows as u32, columns: columns.collect(), links: Vec::new() }
    }

    fn add_links(&mut self, sets: &mut Vec<RowSet>, set: usize, mut links: Vec<DraftLink>) {
        links.sort_by(|a, b| (a.table, &a.key).cmp(&(b.table, &b.key)));
        for DraftLink { table, table_version, key, codes, referenced } in links {
            let part = self.add(table, codes);
            let referenced = referenced.map(|rows| {
                let position = sets.len();
                sets.push(self.add_columns(table, rows.count, rows.columns));
                self.add_links(sets, position, rows.links);
                position as u32
            });
            sets[set].links.push(Link { table, table_version, key, part, referenced });
        }
    }
}
