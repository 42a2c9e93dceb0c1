//! A stream's lake table against its topic and its Postgres table, value for value.

use std::collections::HashSet;

use tidemark_pipeline::{RejectCode, Stream, Table};
use tidemark_postgres::table;
use tidemark_workers::Failure;

use crate::checksum::Checksums;
use crate::ledger::Differences;
use crate::live::{Cut, NO_POSTGRES};
use crate::{Audit, Live, Verdict};

impl Audit<'_> {
    pub(crate) fn check_topic(&self, live: &Live<'_>, stream: &Stream, cut: &Cut) -> Result<Verdict, Failure> {
        let (table, mut topic, mut differences) = (&stream.table, Checksums::default(), Differences::default());
        let rejected = self.rejected(live, stream, table, RejectCode::Undecodable)?;
        live.cluster.read_rows(table, &cut.0, |decoded| {
            for bad in decoded.bad.iter().filter(|bad| !rejected.contains(&[bad.partition.into(), bad.offset])) {
                differences.add(format_args!(
                    "partition {}, offset {} is neither a row nor a reject",
                    bad.partition, bad.offset
                ));
            }
            topic.add(table, &decoded.rows.batch, |_, _| true)
        })?;
        let lake = self.checksums(table, |partition, offset| cut.extent(partition).contains(&offset))?;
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
        self.checksums(table, wanted)?.compare(&postgres, "Postgres", &mut differences);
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

    fn checksums(&self, table: &Table, wanted: impl Fn(i64, i64) -> bool) -> Result<Checksums, Failure> {
        let mut checksums = Checksums::default();
        self.query(&format!("SELECT * FROM {}", table.sql_name()), |rows| checksums.add(table, &rows, &wanted))?;
        Ok(checksums)
    }
}
