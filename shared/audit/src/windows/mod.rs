//! A window's topic, lake table and Postgres table, each against batch SQL over the stream's rows.

mod results;
mod sql;

use results::Results;
use tidemark_pipeline::{RejectCode, Window, columns};
use tidemark_postgres::table;
use tidemark_values::Timestamp;
use tidemark_workers::Failure;

use crate::ledger::Differences;
use crate::live::{Cut, NO_POSTGRES};
use crate::{Audit, Ledger, Verdict};

impl Audit<'_> {
    /// The window has passed `cut` in its stream.
    pub(crate) fn check_window(&self, window: &Window, cut: Option<&Cut>, ledger: &mut Ledger) -> Result<(), Failure> {
        let (table, started) = (&window.table, Timestamp::now());
        let output_cut = self.catch_up(table, [])?;
        self.catch_up(&window.late, [])?;
        let mut topic = Results::default();
        if let (Some(live), Some(output_cut)) = (&self.live, &output_cut) {
            live.cluster.read_rows(table, &output_cut.0, |decoded| topic.follow(window, &decoded))?;
        }
        let lake = self.results(window, &format!("SELECT * FROM {}", table.sql_name()), columns::FINAL);
        let postgres = self.postgres_results(window);
        // Only now, so that the lake has every row that can have moved a group in what was just read.
        self.catch_up(&window.stream.table, [])?;
        self.catch_up(&window.stream.rejects, [])?;
        let expected = match self.results(window, &sql::groups(window, cut), sql::MOVING) {
            Ok(expected) => expected,
            Err(failure) => {
                ledger.record(table, "rows = windows", Err(failure));
                return Ok(());
            }
        };

        let moving = expected.rows.values().filter(|row| row.flag).count();
        let still_moving = if moving > 0 { format!("; still moving, not checked: {moving}") } else { String::new() };
        let checked = format!("windows: {}{still_moving}", expected.rows.len() - moving);
        if let Some(output_cut) = &output_cut {
            let differences = topic.compare(window, &expected, |_, found| found.is_none() && output_cut.is_trimmed());
            ledger.record(table, "rows = windows in the topic", Ok(differences.verdict(&checked)));
        }
        // A long window's last message may have left the topic while the window is still open.
        let may_be_open =
            |key: &_| output_cut.is_some() && expected.rows[key].start + window.size + window.delay > started;
        let is_open = |key: &_| topic.rows.get(key).map_or_else(|| may_be_open(key), |row| !row.flag);
        let in_lake = lake.map(|lake| {
            let open =
                expected.rows.iter().filter(|(key, row)| !row.flag && !lake.rows.contains_key(*key) && is_open(*key));
            let checked = match open.count() {
                0 => checked.clone(),
                open => format!("{checked}; of which still open, and so not there yet: {open}"),
            };
            lake.compare(window, &expected, |key, found| found.is_none() && is_open(key)).verdict(&checked)
        });
        ledger.record(table, "rows = windows in the lake", in_lake);
        if let Some(live) = self.live.as_ref().filter(|_| table.postgres) {
            let in_postgres = postgres.and_then(|postgres| {
                let Some(postgres) = postgres else { return Ok(Verdict::unchecked(NO_POSTGRES)) };
                let refused = self.rejected(live, &window.stream, table, RejectCode::Unstorable)?;
                let is_refused = |key: &_| topic.rows.get(key).is_some_and(|row| refused.contains(&row.position));
                Ok(postgres.compare(window, &expected, |key, _| is_refused(key)).verdict(&checked))
            });
            ledger.record(table, "rows = windows in Postgres", in_postgres);
        }
        Ok(())
    }

    fn results(&self, window: &Window, sql: &str, flag: &str) -> Result<Results, Failure> {
        let mut results = Results::default();
        self.query(sql, |rows| results.add(window, &rows, flag))?;
        Ok(results)
    }

    fn postgres_results(&self, window: &Window) -> Result<Option<Results>, Failure> {
        let client = self.live.as_ref().and_then(|live| live.postgres).filter(|_| window.table.postgres);
        let Some(client) = client else { return Ok(None) };
        let mut results = Results::default();
        self.runtime.block_on(table::read(client, &window.table, |rows| results.add(window, &rows, columns::FINAL)))?;
        Ok(Some(results))
    }

    pub(crate) fn check_late(&self, window: &Window, cut: Option<&Cut>) -> Result<Verdict, Failure> {
        let mut differences = Differences::default();
        let faults = [
            (sql::misjudged(window, cut), "is late and not in the table, or in the table and not late"),
            (sql::surplus(window, cut), "is in the table twice, or is no row of the stream"),
        ];
        for (sql, fault) in faults {
            for [partition, offset] in self.integers(&sql)? {
                differences.add(format_args!("partition {partition}, offset {offset} {fault}"));
            }
        }
        Ok(differences
            .verdict(format_args!("rows: {}", self.log(&window.late)?.files().map(|file| file.rows).sum::<i64>())))
    }
}
