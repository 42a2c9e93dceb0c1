//! A window's topic, lake table and Postgres table, each against batch SQL over the stream's rows.

mod dropped;
mod expected;
mod functions;
mod results;
mod sql;

use std::sync::Arc;

use bytes::Bytes;
use expected::Expected;
use results::{Results, Row};
use tidemark_kafka::Subscription;
use tidemark_plan::Window;
use tidemark_postgres::table;
use tidemark_schema::{Drops, RejectCode, Table, TableKind};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::ledger::Differences;
use crate::live::{Cut, NO_POSTGRES};
use crate::{Audit, DROPPED, Ledger, Verdict};

/// A table's rows in each place.
struct Found<'a> {
    table: &'a Arc<Table>,
    drops: Arc<Drops>,
    cut: Option<Cut>,
    topic: Results,
    lake: Option<Result<Results, Failure>>,
    postgres: Result<Option<Results>, Failure>,
}

impl Audit<'_> {
    /// The window has passed `cut` in its stream.
    pub(crate) fn check_window(
        &self,
        window: &Arc<Window>,
        cut: Option<&Cut>,
        ledger: &mut Ledger,
    ) -> Result<(), Failure> {
        let started = Timestamp::now();
        for regrouped in Subscription::window(&window.topology()).into_iter().skip(1) {
            self.catch_up(&Arc::clone(&regrouped.table), [regrouped])?;
        }
        let results = self.find(&window.table)?;
        let alerts =
            window.anomaly.as_ref().map(|rule| self.find(&rule.table).map(|found| (rule, found))).transpose()?;
        self.catch_up(&window.late, [])?;
        // Only now, so that the lake has every row that can have moved a group in what was just read.
        self.catch_up(&window.stream.table, [])?;
        self.catch_up(&window.stream.rejects, [])?;
        let groups = match self.groups(window, cut) {
            Ok(groups) => groups,
            Err(failure) => {
                ledger.record(&window.table, "rows = windows", Err(failure));
                return Ok(());
            }
        };
        let raised = alerts.as_ref().map(|(rule, _)| expected::alerts(window, rule, groups.clone()));
        let rows = if let Some(top) = &window.top { expected::leaders(window, top, groups) } else { groups };
        let expected = Results::expected(&window.table, &rows)?;

        // A long window's last message may have left the topic while the window is still open.
        let may_be_open = |key: &Bytes| {
            expected.rows.get(key).and_then(|row| row.end).is_some_and(|end| end + window.delay > started)
        };
        let is_open = |key: &Bytes| {
            let can_be = results.cut.is_some() && !window.shape.is_running();
            can_be && results.topic.rows.get(key).map_or_else(|| may_be_open(key), |row| !row.flag)
        };
        let gone = self.drops(&window.stream.table)?;
        self.compare((window, &gone), &results, &expected, &is_open, ledger);
        if let Some(((rule, found), raised)) = alerts.zip(raised) {
            self.compare((window, &gone), &found, &Results::expected(&rule.table, &raised)?, &is_open, ledger);
        }
        Ok(())
    }

    fn find<'t>(&self, table: &'t Arc<Table>) -> Result<Found<'t>, Failure> {
        let (cut, mut topic, mut lake) = (self.catch_up(table, [])?, Results::default(), Results::default());
        if let (Some(live), Some(cut)) = (&self.live, &cut) {
            live.cluster.read_rows(table, &cut.0, |decoded| topic.follow(table, &decoded))?;
        }
        let (all, drops) = (format!("SELECT * FROM {}", table.sql_name()), self.drops(table)?);
        let lake = table.sinks.lake.then(|| self.query(&all, |rows| lake.add(table, &rows)).map(|()| lake));
        let client = self.live.as_ref().and_then(|live| live.postgres).filter(|_| table.sinks.postgres);
        let postgres = client.map(|client| {
            let mut results = Results::default();
            self.runtime.block_on(table::read(client, table, |rows| results.add(table, &rows))).map(|()| results)
        });
        Ok(Found { table, drops, cut, topic, lake, postgres: postgres.transpose() })
    }

    fn groups(&self, window: &Arc<Window>, cut: Option<&Cut>) -> Result<Vec<Expected>, Failure> {
        let mut groups = Vec::new();
        let visit = |rows| expected::groups(window, &rows).map(|more| groups.extend(more));
        self.query_with(&sql::groups(window, cut), |session| functions::register(window, session), visit)?;
        Ok(groups)
    }

    /// A window that is open is not in the lake yet, and has no alert anywhere.
    fn compare(
        &self,
        (window, gone): (&Window, &Drops),
        found: &Found<'_>,
        expected: &Results,
        is_open: &dyn Fn(&Bytes) -> bool,
        ledger: &mut Ledger,
    ) {
        let Found { table, drops, cut, topic, lake, postgres } = found;
        let (is_unknowable, delete_filter) =
            (|row: &Row| dropped::may_depend(window, table, gone, row), drops.delete_filter(table));
        let (topic, expected) = (topic.without(is_unknowable), &*expected.without(is_unknowable));
        // The topic keeps the windows of a partition that has been dropped, and the lake and Postgres must not.
        let stored = &*expected.without(|row| row.start.is_some_and(|start| delete_filter.catches(start)));
        let (is_alerts, moving) =
            (table.kind == TableKind::Alerts, expected.rows.values().filter(|row| row.flag).count());
        let [what, in_topic, in_lake, in_postgres] = match is_alerts {
            true => ["alerts", "rows = alerts in the topic", "rows = alerts in the lake", "rows = alerts in Postgres"],
            false => {
                ["windows", "rows = windows in the topic", "rows = windows in the lake", "rows = windows in Postgres"]
            }
        };
        let still_moving = if moving > 0 { format!("; still moving, not checked: {moving}") } else { String::new() };
        let dropped = if gone.is_empty() { "" } else { "; those that may have counted dropped rows are not checked" };
        let checked = format!("{what}: {}{still_moving}{dropped}", expected.rows.len() - moving);
        let is_awaited = |key: &Bytes| is_alerts && is_open(key);
        if let Some(cut) = cut {
            let differences =
                topic.compare(table, expected, |key, row| row.is_none() && (cut.is_trimmed() || is_awaited(key)));
            ledger.record(table, in_topic, Ok(differences.verdict(&checked)));
        }
        let failed = |failure: &Failure| Failure::from(failure.to_string());
        let judge = |lake: &Results| {
            let open =
                stored.rows.iter().filter(|(key, row)| !row.flag && !lake.rows.contains_key(*key) && is_open(key));
            let checked = match open.count() {
                0 => checked.clone(),
                open => format!("{checked}; of which still open, and so not there yet: {open}"),
            };
            lake.without(is_unknowable)
                .compare(table, stored, |key, row| row.is_none() && is_open(key))
                .verdict(&checked)
        };
        if let Some(lake) = lake {
            ledger.record(table, in_lake, lake.as_ref().map_err(failed).map(judge));
        }
        if let Some(live) = self.live.as_ref().filter(|_| table.sinks.postgres) {
            let verdict = postgres.as_ref().map_err(failed).and_then(|postgres| {
                let Some(postgres) = postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
                let refused = self.rejected(live, &window.stream, table, RejectCode::Unstorable)?;
                let is_refused = |key: &_| topic.rows.get(key).is_some_and(|row| refused.contains(&row.position));
                Ok(postgres
                    .without(is_unknowable)
                    .compare(table, stored, |key, row| is_refused(key) || (row.is_none() && is_awaited(key)))
                    .verdict(&checked))
            });
            ledger.record(table, in_postgres, verdict);
        }
    }

    pub(crate) fn check_late(&self, window: &Arc<Window>, cut: Option<&Cut>) -> Result<Verdict, Failure> {
        let (mut differences, rows) = (Differences::default(), self.log(&window.late)?.size().rows);
        let lacks_causes = !self.drops(&window.stream.table)?.is_empty() && (window.ever_seals() || rows > 0);
        if lacks_causes || !self.drops(&window.late)?.is_empty() {
            return Ok(Verdict::unchecked(DROPPED));
        }
        let faults = [
            (sql::misjudged(window, cut), "is late and not in the table, or in the table and not late"),
            (sql::surplus(window, cut), "is in the table twice, or is no row of the stream"),
        ];
        for (sql, fault) in faults {
            for [partition, offset] in self.integers_with(&sql, |session| functions::register(window, session))? {
                differences.add(format_args!("partition {partition}, offset {offset} {fault}"));
            }
        }
        Ok(differences.verdict(format_args!("rows: {rows}")))
    }
}
