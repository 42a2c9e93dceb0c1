//! A stream's lake table against its topic and its Postgres table, value for value.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tidemark_plan::Stream;
use tidemark_postgres::table;
use tidemark_schema::{RejectCode, Table};
use tidemark_workers::Failure;

use crate::checksum::Checksums;
use crate::ledger::Differences;
use crate::live::{Cut, NO_POSTGRES};
use crate::{Audit, Live, Verdict};

const MOVED: &str = "rows that supersede others arrived meanwhile; try again between two loads";

/// The offset of the last replacement in each partition.
fn replacements(live: &Live<'_>, table: &Arc<Table>, cut: &Cut) -> Result<HashMap<i32, i64>, Failure> {
    let mut found = HashMap::new();
    if !table.replacing.is_empty() {
        live.cluster.read_rows(table, &cut.0, |decoded| {
            found.extend(decoded.replaced_at.map(|offset| (decoded.rows.partition, offset)));
            Ok::<_, Failure>(())
        })?;
    }
    Ok(found)
}

impl Audit<'_> {
    pub(crate) fn check_topic(&self, live: &Live<'_>, stream: &Stream, cut: &Cut) -> Result<Verdict, Failure> {
        let (table, mut topic, mut differences) = (&stream.table, Checksums::default(), Differences::default());
        let rejected = self.rejected(live, stream, table, RejectCode::Undecodable)?;
        let (newest, replaced) = (self.newest(table)?, replacements(live, table, cut)?);
        let counts = |partition, offset| newest.as_ref().is_none_or(|newest| newest.contains(&[partition, offset]));
        let (drops, mut seen) = (self.drops(table)?, HashSet::new());
        // An older version that a drop has brought to light may have been compacted out of the topic.
        let (delete_filter, may_lack) = (drops.delete_filter(table), table.has_primary_key && !drops.is_empty());
        live.cluster.read_rows(table, &cut.0, |decoded| {
            for bad in decoded.bad.iter().filter(|bad| !rejected.contains(&[bad.partition.into(), bad.offset])) {
                differences.add(format_args!(
                    "partition {}, offset {} is neither a row nor a reject",
                    bad.partition, bad.offset
                ));
            }
            let rows = match replaced.get(&decoded.rows.partition) {
                Some(offset) => decoded.rows.after_replacement(table, *offset)?,
                None => decoded.rows,
            };
            seen.extend(rows.offsets.iter().filter(|_| may_lack).map(|offset| [rows.partition.into(), *offset]));
            topic.add(table, &rows.without_dropped(&delete_filter)?.batch, counts)
        })?;
        let lake = self.checksums(table, |partition, offset| {
            cut.extent(partition).contains(&offset)
                && counts(partition, offset)
                && (!may_lack || seen.contains(&[partition, offset]))
        })?;
        if self.has_moved(table, cut)? {
            return Ok(Verdict::unchecked(MOVED));
        }
        lake.compare(&topic, "the topic", &mut differences);
        let older = if cut.is_trimmed() { "; those that have left the topic are not checked" } else { "" };
        Ok(differences.verdict(format_args!("rows: {}{older}", topic.rows())))
    }

    pub(crate) fn check_postgres(&self, live: &Live<'_>, stream: &Stream, cut: &Cut) -> Result<Verdict, Failure> {
        let Some(client) = live.postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
        let (table, mut postgres, mut differences) = (&stream.table, Checksums::default(), Differences::default());
        let refused = self.rejected(live, stream, table, RejectCode::Unstorable)?;
        let wanted = |partition, offset| offset < cut.extent(partition).end && !refused.contains(&[partition, offset]);
        self.runtime.block_on(table::read(client, table, |rows| postgres.add(table, &rows, wanted)))?;
        let lake = self.checksums(table, wanted)?;
        if self.has_moved(table, cut)? {
            return Ok(Verdict::unchecked(MOVED));
        }
        lake.compare(&postgres, "Postgres", &mut differences);
        let refused =
            if refused.is_empty() { String::new() } else { format!(", in rejects as unstorable: {}", refused.len()) };
        Ok(differences.verdict(format_args!("rows: {}{refused}", postgres.rows())))
    }

    /// The partitions and offsets of the messages of a table's topic that are in the stream's rejects.
    pub(crate) fn rejected(
        &self,
        live: &Live<'_>,
        stream: &Stream,
        table: &Table,
        code: RejectCode,
    ) -> Result<HashSet<[i64; 2]>, Failure> {
        // Topic names hold only letters, digits and `._-`.
        let (rejects, topic, code) = (stream.rejects.sql_name(), live.cluster.name(&table.topic.name), code.as_str());
        let sql = format!("SELECT _partition, _offset FROM {rejects} WHERE _topic = '{topic}' AND code = '{code}'");
        Ok(self.integers(&sql)?.into_iter().collect())
    }

    /// Under a primary key, the partitions and offsets of the rows that count. Compaction takes the others from the topic.
    fn newest(&self, table: &Table) -> Result<Option<HashSet<[i64; 2]>>, Failure> {
        let positions = || self.integers(&format!("SELECT _partition, _offset FROM {}", table.sql_name()));
        Ok(table.has_primary_key.then(positions).transpose()?.map(HashSet::from_iter))
    }

    /// Whether rows before the cut may have been superseded since, in some places and not yet in others.
    fn has_moved(&self, table: &Table, cut: &Cut) -> Result<bool, Failure> {
        let Some(live) = self.live.as_ref().filter(|_| table.has_primary_key || !table.replacing.is_empty()) else {
            return Ok(false);
        };
        Ok(live.cluster.extents(&table.topic.name)? != cut.0)
    }

    fn checksums(&self, table: &Table, wanted: impl Fn(i64, i64) -> bool) -> Result<Checksums, Failure> {
        let mut checksums = Checksums::default();
        self.query(&format!("SELECT * FROM {}", table.sql_name()), |rows| checksums.add(table, &rows, &wanted))?;
        Ok(checksums)
    }
}
