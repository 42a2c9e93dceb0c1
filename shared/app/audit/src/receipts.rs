//! Compares the receipts that senders were given with the rows and rejects that carry their load's id.

use std::collections::{BTreeMap, HashSet};

use arrow::array::{AsArray, RecordBatch};
use tidemark_delta::all_versions_name;
use tidemark_plan::Stream;
use tidemark_postgres::table;
use tidemark_schema::{Table, columns};
use tidemark_types::{Column, ColumnView, Timestamp, Type, arrow_schema, conform};
use tidemark_workers::Failure;

use crate::live::{Cut, NO_POSTGRES};
use crate::report::Differences;
use crate::{Audit, Live, Verdict, integer};

/// The newest receipt of each load of one stream.
#[derive(Default)]
pub(crate) struct Receipts {
    by_load: BTreeMap<String, LoadCounts>,
    /// The loads whose rows the next replacement would remove.
    replaceable: Vec<String>,
    /// The loads whose rows a replacement has removed.
    replaced: HashSet<String>,
    /// Whether older receipts have left their topic.
    is_trimmed: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct LoadCounts {
    revision: i64,
    accepted: i64,
    rejected: i64,
    is_done: bool,
    arrived: Option<Timestamp>,
}

impl Receipts {
    /// Adds the stream's receipts. `rows` has the columns of the table of loads, in the order of their commits.
    fn add(&mut self, stream: &Stream, rows: &RecordBatch) -> Result<(), Failure> {
        let rows = conform(rows, &arrow_schema(&columns::loads()))?;
        let text = |name| Ok::<_, Failure>(rows.column(rows.schema_ref().index_of(name)?).as_string::<i32>());
        let ids = text("load_id")?;
        let pipelines = text("pipeline")?;
        let streams = text("stream")?;
        let statuses = text("status")?;
        let sources = text("source")?;
        let arrivals = ColumnView::named(&rows, "ingested_at")?;
        let revisions = ColumnView::named(&rows, columns::REVISION)?;
        let accepted_counts = ColumnView::named(&rows, "accepted")?;
        let rejected_counts = ColumnView::named(&rows, "rejected")?;
        for row in 0..rows.num_rows() {
            if pipelines.value(row) != stream.table.namespace || streams.value(row) != stream.table.name {
                continue;
            }
            let id = ids.value(row);
            let revision = integer(revisions, row);
            let is_refused = statuses.value(row) == "refused";
            if !is_refused && !self.by_load.contains_key(id) {
                self.begin_load(&stream.table, id, sources.value(row));
            }
            let newest = self.by_load.entry(id.to_owned()).or_default();
            if revision >= newest.revision {
                *newest = LoadCounts {
                    revision,
                    accepted: integer(accepted_counts, row),
                    // A refused load's receipt may count rejects, but none is stored.
                    rejected: if is_refused { 0 } else { integer(rejected_counts, row) },
                    is_done: statuses.value(row) != "loading",
                    arrived: arrivals.get(row).instant(),
                };
            }
        }
        Ok(())
    }

    /// Notes which loads a new load replaces, and whether it can itself be replaced.
    fn begin_load(&mut self, table: &Table, id: &str, source: &str) {
        if table.replacing.iter().any(|replacing| replacing.as_str() == source) {
            self.replaced.extend(self.replaceable.drain(..));
        }
        if table.is_replaceable(source) {
            self.replaceable.push(id.to_owned());
        }
    }
}

impl Audit<'_> {
    pub(crate) fn receipts(&self, stream: &Stream) -> Result<Receipts, Failure> {
        let loads = &self.pipeline.loads;
        let mut receipts = Receipts::default();
        if let Some(Live { cluster, .. }) = &self.live {
            let cut = Cut(cluster.extents(&loads.topic.name)?);
            receipts.is_trimmed = cut.is_trimmed();
            cluster.read_rows(loads, &cut.0, |decoded| receipts.add(stream, &decoded.rows.batch))?;
        } else {
            let sql = format!("SELECT * FROM {} ORDER BY load_id", loads.sql_name());
            self.query(&sql, |rows| receipts.add(stream, &rows))?;
        }
        Ok(receipts)
    }

    /// Compares each load's receipt with its rows and rejects in the lake. `before` was read before the cut, and the
    /// receipts are read again after the lake. A load that was still under way may have any count between the two: with
    /// 100 rows accepted before and 300 after, the lake may have 100 to 300.
    pub(crate) fn check_receipts(&self, stream: &Stream, before: &Receipts) -> Result<Verdict, Failure> {
        let mut differences = Differences::default();
        let stored = [
            self.rows_by_load(&stream.table, &mut differences)?,
            self.rows_by_load(&stream.rejects, &mut differences)?,
        ];
        let after = self.receipts(stream)?;
        let drops = [self.drops(&stream.table)?, self.drops(&stream.rejects)?];
        let delete_filters = [drops[0].delete_filter(&stream.table), drops[1].delete_filter(&stream.rejects)];
        for (id, at_most) in &after.by_load {
            let at_least = before.by_load.get(id).copied().unwrap_or_default();
            let rows = if after.replaced.contains(id) { 0..=0 } else { at_least.accepted..=at_most.accepted };
            let rejects = at_least.rejected..=at_most.rejected;
            let comparisons = [
                ("accepted", rows, &stored[0], &delete_filters[0]),
                ("rejected", rejects, &stored[1], &delete_filters[1]),
            ];
            for (what, range, stored, delete_filter) in comparisons {
                let found = stored.get(id).copied().unwrap_or(0);
                let is_dropped =
                    found <= *range.end() && at_most.arrived.is_some_and(|arrived| delete_filter.removes(arrived));
                if !range.contains(&found) && !is_dropped {
                    differences
                        .add(format_args!("load {id} has {} {what} on its receipt, {found} in the lake", range.end()));
                }
            }
        }
        let unknown: Vec<_> =
            stored.iter().flat_map(BTreeMap::keys).filter(|id| !after.by_load.contains_key(*id)).collect();
        if !after.is_trimmed {
            for id in &unknown {
                differences.add(format_args!("load {id} is in the lake but has no receipt"));
            }
        }
        let done = || before.by_load.values().filter(|counts| counts.is_done);
        let loads = done().count();
        let accepted: i64 = done().map(|counts| counts.accepted).sum();
        let rejected: i64 = done().map(|counts| counts.rejected).sum();
        let older = if unknown.is_empty() { "" } else { "; loads whose receipts have expired are not checked" };
        Ok(differences.verdict(format_args!("loads: {loads}, accepted: {accepted}, rejected: {rejected}{older}")))
    }

    /// Returns how many rows each load has in a table, and adds a difference for each load with duplicated lines.
    fn rows_by_load(&self, table: &Table, differences: &mut Differences) -> Result<BTreeMap<String, i64>, Failure> {
        let schema = arrow_schema(&[
            Column::required("id", Type::Text),
            Column::required("n", Type::Int),
            Column::required("lines", Type::Int),
        ]);
        let sql = format!(
            "SELECT _load_id AS id, count(*) AS n, count(DISTINCT _line) AS lines FROM {} WHERE _load_id IS NOT NULL GROUP BY 1",
            all_versions_name(table)
        );
        let mut counts = BTreeMap::new();
        self.query(&sql, |rows| {
            let rows = conform(&rows, &schema)?;
            let ids = rows.column(0).as_string::<i32>();
            let views = ColumnView::all(&rows)?;
            for row in 0..rows.num_rows() {
                let id = ids.value(row);
                let count = integer(views[1], row);
                let lines = integer(views[2], row);
                if count != lines {
                    differences.add(format_args!("{table} has {} lines of load {id} more than once", count - lines));
                }
                counts.insert(id.to_owned(), count);
            }
            Ok(())
        })?;
        Ok(counts)
    }

    /// Checks that `tidemark.loads` in Postgres has each ended load of `receipts`, with the same counts.
    pub(crate) fn check_loads(
        &self,
        live: &Live<'_>,
        stream: &Stream,
        receipts: &Receipts,
    ) -> Result<Verdict, Failure> {
        let Some(client) = live.postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
        let mut catalog = Receipts::default();
        let mut differences = Differences::default();
        self.runtime.block_on(table::read(client, &self.pipeline.loads, |rows| catalog.add(stream, &rows)))?;
        // Loads older than the topic's retention are skipped. Kafka deletes late, so the topic may still have one that
        // the catalog has pruned.
        let oldest = self.pipeline.loads.topic.retention.map(|retention| Timestamp::now() - retention);
        let must_be_in_catalog = |counts: &LoadCounts| counts.is_done && counts.arrived >= oldest;
        let done: Vec<_> = receipts.by_load.iter().filter(|(_, counts)| must_be_in_catalog(counts)).collect();
        for (id, _) in done.iter().filter(|(id, counts)| catalog.by_load.get(*id) != Some(counts)) {
            differences.add(format_args!("load {id} is missing from tidemark.loads, or has other counts there"));
        }
        Ok(differences.verdict(format_args!("loads: {}", done.len())))
    }
}
