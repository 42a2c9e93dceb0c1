//! Compares a window's topic, lake table and Postgres table with batch SQL over the stream's rows, and gives a verdict
//! on each.
//!
//! A result is *moving* if rows after the stream's [`Cut`] may change it, and is then not compared. It is *open* if its
//! window has not closed, and is then not expected in the lake yet. A difference is *excused* if it has such a known,
//! harmless cause.

mod dropped;
mod expected;
mod functions;
mod results;
mod sql;

use std::sync::Arc;

use bytes::Bytes;
use expected::ExpectedRow;
use results::{Results, Row};
use tidemark_kafka::Subscription;
use tidemark_plan::Window;
use tidemark_postgres::table;
use tidemark_schema::{Drops, RejectCode, Table, TableKind};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::live::{Cut, NO_POSTGRES};
use crate::report::Differences;
use crate::{Audit, AuditReport, DROPPED, Verdict};

/// The rows of a window's table in its topic, the lake and Postgres.
struct TableCopies<'a> {
    table: &'a Arc<Table>,
    drops: Arc<Drops>,
    cut: Option<Cut>,
    topic: Results,
    lake: Option<Result<Results, Failure>>,
    postgres: Result<Option<Results>, Failure>,
}

impl Audit<'_> {
    /// Checks a window's results and alerts. The window must have passed `cut` in its stream.
    pub(crate) fn check_window(
        &self,
        window: &Arc<Window>,
        cut: Option<&Cut>,
        report: &mut AuditReport,
    ) -> Result<(), Failure> {
        let started = Timestamp::now();
        // The first subscription is to the stream, where the window has passed `cut` already.
        for shuffle in Subscription::window(&window.topology()).into_iter().skip(1) {
            self.catch_up(&Arc::clone(&shuffle.table), [shuffle])?;
        }
        let results = self.read_copies(&window.table)?;
        let alerts = match &window.anomaly {
            Some(rule) => Some((rule, self.read_copies(&rule.table)?)),
            None => None,
        };
        self.catch_up(&window.late, [])?;
        // The stream's lake table is awaited only after the results have been read. It then has every row that those
        // results can have counted, so batch SQL sees which of them are moving.
        self.catch_up(&window.stream.table, [])?;
        self.catch_up(&window.stream.rejects, [])?;
        let groups = match self.groups(window, cut) {
            Ok(groups) => groups,
            Err(failure) => {
                report.record(&window.table, "rows = windows", Err(failure));
                return Ok(());
            }
        };
        let raised = alerts.as_ref().map(|(rule, _)| expected::alerts(window, rule, groups.clone()));
        let rows = if let Some(top) = &window.top { expected::top_n(window, top, groups) } else { groups };
        let expected = Results::expected(&window.table, &rows)?;

        // Whether a window is open is read from its last message in the topic. Retention may have removed that message
        // while a long window is still open, and then the clock decides.
        let may_be_open = |key: &Bytes| {
            expected.rows.get(key).and_then(|row| row.end).is_some_and(|end| end + window.delay > started)
        };
        let is_open = |key: &Bytes| {
            // A folder of `run` has no topics, and so no cut.
            let is_under_services = results.cut.is_some();
            let can_be_open = is_under_services && !window.shape.is_running();
            can_be_open && results.topic.rows.get(key).map_or_else(|| may_be_open(key), |row| !row.is_final)
        };
        let stream_drops = self.drops(&window.stream.table)?;
        self.compare(window, &stream_drops, &results, &expected, &is_open, report);
        if let Some(((rule, copies), raised)) = alerts.zip(raised) {
            let expected_alerts = Results::expected(&rule.table, &raised)?;
            self.compare(window, &stream_drops, &copies, &expected_alerts, &is_open, report);
        }
        Ok(())
    }

    fn read_copies<'t>(&self, table: &'t Arc<Table>) -> Result<TableCopies<'t>, Failure> {
        let cut = self.catch_up(table, [])?;
        let mut topic = Results::default();
        if let (Some(live), Some(cut)) = (&self.live, &cut) {
            live.cluster.read_rows(table, &cut.0, |decoded| topic.apply_messages(table, &decoded))?;
        }
        let drops = self.drops(table)?;
        let lake = table.sinks.lake.then(|| self.read_lake_results(table));
        let postgres = self.read_postgres_results(table);
        Ok(TableCopies { table, drops, cut, topic, lake, postgres })
    }

    fn read_lake_results(&self, table: &Table) -> Result<Results, Failure> {
        let mut results = Results::default();
        let sql = format!("SELECT * FROM {}", table.sql_name());
        self.query(&sql, |rows| results.add(table, &rows))?;
        Ok(results)
    }

    /// Returns `None` if the table has no copy in Postgres, or no Postgres was named.
    fn read_postgres_results(&self, table: &Table) -> Result<Option<Results>, Failure> {
        if !table.sinks.postgres {
            return Ok(None);
        }
        let Some(client) = self.live.as_ref().and_then(|live| live.postgres) else { return Ok(None) };
        let mut results = Results::default();
        self.runtime.block_on(table::read(client, table, |rows| results.add(table, &rows)))?;
        Ok(Some(results))
    }

    fn groups(&self, window: &Arc<Window>, cut: Option<&Cut>) -> Result<Vec<ExpectedRow>, Failure> {
        let mut groups = Vec::new();
        let visit = |rows| expected::groups(window, &rows).map(|more| groups.extend(more));
        self.query_with(&sql::groups(window, cut), |session| functions::register(window, session), visit)?;
        Ok(groups)
    }

    /// Records a verdict on each copy of a table. An open window may be missing from the lake, and its alert may be
    /// missing from every copy, since alerts are raised when a window closes.
    fn compare(
        &self,
        window: &Window,
        stream_drops: &Drops,
        copies: &TableCopies<'_>,
        expected: &Results,
        is_open: &dyn Fn(&Bytes) -> bool,
        report: &mut AuditReport,
    ) {
        let TableCopies { table, drops, cut, topic, lake, postgres } = copies;
        let may_count_dropped_rows = |row: &Row| dropped::may_depend(window, table, stream_drops, row);
        let delete_filter = drops.delete_filter(table);
        let topic = topic.without(may_count_dropped_rows);
        let expected = &*expected.without(may_count_dropped_rows);
        // The topic keeps the windows of a partition that has been dropped, and the lake and Postgres must not.
        let expected_in_sinks = &*expected.without(|row| row.start.is_some_and(|start| delete_filter.removes(start)));
        let is_alerts = table.kind == TableKind::Alerts;
        let moving = expected.rows.values().filter(|row| row.is_moving).count();
        let [what, in_topic, in_lake, in_postgres] = match is_alerts {
            true => ["alerts", "rows = alerts in the topic", "rows = alerts in the lake", "rows = alerts in Postgres"],
            false => {
                ["windows", "rows = windows in the topic", "rows = windows in the lake", "rows = windows in Postgres"]
            }
        };
        let still_moving = if moving > 0 { format!("; still moving, not checked: {moving}") } else { String::new() };
        let dropped =
            if stream_drops.is_empty() { "" } else { "; those that may have counted dropped rows are not checked" };
        let checked = format!("{what}: {}{still_moving}{dropped}", expected.rows.len() - moving);
        let is_alert_of_open_window = |key: &Bytes| is_alerts && is_open(key);
        if let Some(cut) = cut {
            // Once retention has removed messages from the topic, any missing result may have been among them.
            let is_excused =
                |key: &Bytes, row: Option<&Row>| row.is_none() && (cut.is_trimmed() || is_alert_of_open_window(key));
            let differences = topic.compare(table, expected, is_excused);
            report.record(table, in_topic, Ok(differences.verdict(&checked)));
        }
        let failed = |failure: &Failure| Failure::from(failure.to_string());
        let judge_lake = |lake: &Results| {
            let open = expected_in_sinks
                .rows
                .iter()
                .filter(|(key, row)| !row.is_moving && !lake.rows.contains_key(*key) && is_open(key));
            let checked = match open.count() {
                0 => checked.clone(),
                open => format!("{checked}; of which still open, and so not there yet: {open}"),
            };
            let is_excused = |key: &Bytes, row: Option<&Row>| row.is_none() && is_open(key);
            let differences = lake.without(may_count_dropped_rows).compare(table, expected_in_sinks, is_excused);
            differences.verdict(&checked)
        };
        if let Some(lake) = lake {
            report.record(table, in_lake, lake.as_ref().map_err(failed).map(judge_lake));
        }
        if let Some(live) = &self.live
            && table.sinks.postgres
        {
            let verdict = postgres.as_ref().map_err(failed).and_then(|postgres| {
                let Some(postgres) = postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
                let refused = self.rejected(live, &window.stream, table, RejectCode::Unstorable)?;
                let is_refused = |key: &_| topic.rows.get(key).is_some_and(|row| refused.contains(&row.position));
                let is_excused =
                    |key: &Bytes, row: Option<&Row>| is_refused(key) || (row.is_none() && is_alert_of_open_window(key));
                let differences =
                    postgres.without(may_count_dropped_rows).compare(table, expected_in_sinks, is_excused);
                Ok(differences.verdict(&checked))
            });
            report.record(table, in_postgres, verdict);
        }
    }

    /// Checks that the window's late table has exactly the stream's rows that were late, each once.
    pub(crate) fn check_late(&self, window: &Arc<Window>, cut: Option<&Cut>) -> Result<Verdict, Failure> {
        let mut differences = Differences::default();
        let rows = self.log(&window.late)?.size().rows;
        // Whether a row was late depends on the rows before it, so it cannot be worked out once some have been dropped.
        let is_lateness_unknowable =
            !self.drops(&window.stream.table)?.is_empty() && (window.can_refuse_late_rows() || rows > 0);
        if is_lateness_unknowable || !self.drops(&window.late)?.is_empty() {
            return Ok(Verdict::unchecked(DROPPED));
        }
        let faults = [
            (sql::misjudged_late_rows(window, cut), "is late and not in the table, or in the table and not late"),
            (sql::surplus_late_rows(window, cut), "is in the table twice, or is no row of the stream"),
        ];
        for (sql, fault) in faults {
            for [partition, offset] in self.query_integers_with(&sql, |session| functions::register(window, session))? {
                differences.add(format_args!("partition {partition}, offset {offset} {fault}"));
            }
        }
        Ok(differences.verdict(format_args!("rows: {rows}")))
    }
}
