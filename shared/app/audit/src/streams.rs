//! Compares a stream's lake table with its topic and its Postgres table, value for value, and gives a verdict on each.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tidemark_plan::Stream;
use tidemark_postgres::table;
use tidemark_schema::{RejectCode, Table};
use tidemark_workers::Failure;

use crate::checksum::Checksums;
use crate::live::{Cut, NO_POSTGRES};
use crate::report::Differences;
use crate::{Audit, Live, Verdict};

const SUPERSEDED: &str = "rows that supersede others arrived meanwhile; try again between two loads";

/// Returns the offset of the last replacement in each partition.
fn replacements(live: &Live<'_>, table: &Arc<Table>, cut: &Cut) -> Result<HashMap<i32, i64>, Failure> {
    let mut found = HashMap::new();
    if !table.replacing.is_empty() {
        live.cluster.read_rows(table, &cut.0, |decoded| {
            if let Some(offset) = decoded.replaced_at {
                found.insert(decoded.rows.partition, offset);
            }
            Ok::<_, Failure>(())
        })?;
    }
    Ok(found)
}

impl Audit<'_> {
    pub(crate) fn check_topic(&self, live: &Live<'_>, stream: &Stream, cut: &Cut) -> Result<Verdict, Failure> {
        let table = &stream.table;
        let mut topic = Checksums::default();
        let mut differences = Differences::default();
        let rejected = self.rejected(live, stream, table, RejectCode::Undecodable)?;
        let newest = self.newest_positions(table)?;
        let replaced = replacements(live, table, cut)?;
        let is_newest = |partition, offset| newest.as_ref().is_none_or(|newest| newest.contains(&[partition, offset]));
        let drops = self.drops(table)?;
        let delete_filter = drops.delete_filter(table);
        // When a key's newest row is dropped, an older one becomes the lake's newest. Kafka may have compacted that one
        // away, so only the rows that are `seen` in the topic are compared.
        let topic_may_lack_rows = table.has_primary_key && !drops.is_empty();
        let mut seen = HashSet::new();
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
            if topic_may_lack_rows {
                seen.extend(rows.offsets.iter().map(|offset| [rows.partition.into(), *offset]));
            }
            topic.add(table, &rows.without_dropped(&delete_filter)?.batch, is_newest)
        })?;
        let lake = self.checksums(table, |partition, offset| {
            cut.extent(partition).contains(&offset)
                && is_newest(partition, offset)
                && (!topic_may_lack_rows || seen.contains(&[partition, offset]))
        })?;
        if self.may_be_superseded(table, cut)? {
            return Ok(Verdict::unchecked(SUPERSEDED));
        }
        lake.compare(&topic, "the topic", &mut differences);
        let older = if cut.is_trimmed() { "; those that have left the topic are not checked" } else { "" };
        Ok(differences.verdict(format_args!("rows: {}{older}", topic.rows())))
    }

    pub(crate) fn check_postgres(&self, live: &Live<'_>, stream: &Stream, cut: &Cut) -> Result<Verdict, Failure> {
        let Some(client) = live.postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
        let table = &stream.table;
        let mut postgres = Checksums::default();
        let mut differences = Differences::default();
        let refused = self.rejected(live, stream, table, RejectCode::Unstorable)?;
        let wanted = |partition, offset| offset < cut.extent(partition).end && !refused.contains(&[partition, offset]);
        self.runtime.block_on(table::read(client, table, |rows| postgres.add(table, &rows, wanted)))?;
        let lake = self.checksums(table, wanted)?;
        if self.may_be_superseded(table, cut)? {
            return Ok(Verdict::unchecked(SUPERSEDED));
        }
        lake.compare(&postgres, "Postgres", &mut differences);
        let refused =
            if refused.is_empty() { String::new() } else { format!(", in rejects as unstorable: {}", refused.len()) };
        Ok(differences.verdict(format_args!("rows: {}{refused}", postgres.rows())))
    }

    /// Returns the partition and offset of each message of `table`'s topic that a consumer has put into the stream's
    /// rejects with this `code`.
    pub(crate) fn rejected(
        &self,
        live: &Live<'_>,
        stream: &Stream,
        table: &Table,
        code: RejectCode,
    ) -> Result<HashSet<[i64; 2]>, Failure> {
        let rejects = stream.rejects.sql_name();
        // Topic names hold only letters, digits and `._-`, so they need no escaping.
        let topic = live.cluster.name(&table.topic.name);
        let code = code.as_str();
        let sql = format!("SELECT _partition, _offset FROM {rejects} WHERE _topic = '{topic}' AND code = '{code}'");
        Ok(self.query_integers(&sql)?.into_iter().collect())
    }

    /// Under a primary key, returns the partition and offset of each key's newest row. Compaction removes the other
    /// rows from the topic.
    fn newest_positions(&self, table: &Table) -> Result<Option<HashSet<[i64; 2]>>, Failure> {
        if !table.has_primary_key {
            return Ok(None);
        }
        let sql = format!("SELECT _partition, _offset FROM {}", table.sql_name());
        Ok(Some(self.query_integers(&sql)?.into_iter().collect()))
    }

    /// Whether the topic has changed since the cut in a table whose new rows take the place of old ones, by a primary
    /// key or by `load: replace`. The copies being compared may then differ even in the rows before the cut.
    fn may_be_superseded(&self, table: &Table, cut: &Cut) -> Result<bool, Failure> {
        let can_supersede_rows = table.has_primary_key || !table.replacing.is_empty();
        match &self.live {
            Some(live) if can_supersede_rows => Ok(live.cluster.extents(&table.topic.name)? != cut.0),
            _ => Ok(false),
        }
    }

    fn checksums(&self, table: &Table, wanted: impl Fn(i64, i64) -> bool) -> Result<Checksums, Failure> {
        let mut checksums = Checksums::default();
        self.query(&format!("SELECT * FROM {}", table.sql_name()), |rows| checksums.add(table, &rows, &wanted))?;
        Ok(checksums)
    }
}
