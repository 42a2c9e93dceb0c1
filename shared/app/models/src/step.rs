//! A *step* is one table's turn in a pass. It computes the table's model if that is due, runs the table's checks, and
//! updates its *copies*, which are its exports and its table in Postgres. It gives a [`StepReport`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_catalog::runs::Job;
use tidemark_config::{Model, Product, Work};
use tidemark_postgres::Client;
use tidemark_types::{Timestamp, printable};

use crate::checks::CheckTarget;
use crate::compute::compute;
use crate::deliver::deliver;
use crate::publication::Recipe;
use crate::retry::Retry;
use crate::snapshot::{PinnedTable, Snapshot};
use crate::verdict::Verdict;
use crate::{Learned, ModelError, Publication, Settings, StepReport, TableStatus, digest};

/// How often to delete replaced or abandoned files, and to restore copies that somebody has removed.
const CLEANUP_INTERVAL: Duration = Duration::from_secs(600);
const CHECK_RETRIES: u32 = 3;

/// Runs the steps of one table that is a model, has checks, or both.
pub(crate) struct TableRunner {
    product: Arc<Product>,
    /// Whether [`prepare`](Self::prepare) has succeeded.
    is_prepared: bool,
    /// The latest results of the table's checks.
    verdict: Option<Verdict>,
    /// The id of the latest published run that has been put into a [`StepReport`].
    reported_run: String,
    /// The id of the latest run whose exports and copy in Postgres are known to exist.
    delivered_run: String,
    cleaned_at: Option<Instant>,
    /// When the model's rows were last refused in this process, or its schedule last came due with nothing to do. The
    /// lake has no commit for either, and without this the schedule would be due again in every pass.
    last_unpublished_at: Timestamp,
    compute_retry: Retry,
    delivery_retry: Retry,
}

impl TableRunner {
    pub fn new(product: &Arc<Product>) -> Self {
        Self {
            product: Arc::clone(product),
            is_prepared: false,
            verdict: None,
            reported_run: String::new(),
            delivered_run: String::new(),
            cleaned_at: None,
            last_unpublished_at: Timestamp::MIN,
            compute_retry: Retry::default(),
            delivery_retry: Retry::default(),
        }
    }

    pub async fn step(
        &mut self,
        settings: &Settings,
        snapshot: &mut Snapshot,
        postgres: Option<&mut Client>,
    ) -> StepReport {
        let product = Arc::clone(&self.product);
        let started = Timestamp::now();
        let name = &product.table.name;
        let mut report = StepReport::new(&product);
        let retries = product.model.as_ref().map_or(CHECK_RETRIES, |model| model.retries);

        if let Ok(pin) = snapshot.get(name) {
            self.report_once(pin, &mut report);
        }
        let retry_key = self.retry_key(settings, snapshot);
        if self.compute_retry.allows(&retry_key) {
            match self.run_or_check(settings, snapshot, &mut report).await {
                Ok(()) => self.compute_retry.clear(),
                Err(error) => {
                    let inputs = Some(serde_json::json!(input_versions(&product, snapshot)));
                    let run = Job { inputs, ..failed_run(kind_of_run(&product), name, started, &error) };
                    let was_last_retry = self.compute_retry.record_failure(retry_key, error_text(&error), retries);
                    report.add_failed_run(run, was_last_retry);
                }
            }
        }
        report.current_findings.extend(self.verdict.iter().flat_map(|verdict| verdict.findings.clone()));
        if let Some(error) = self.compute_retry.error() {
            report.status = TableStatus::Failed(error.to_owned());
        }
        if report.status.blocks_dependents() {
            snapshot.blocked_tables.insert(name.clone());
        }

        if product.model.is_some()
            && let Ok(pin) = snapshot.get(name)
        {
            self.report_once(pin, &mut report);
            let started = Timestamp::now();
            if let Err(error) = self.update_copies(settings, pin, postgres).await {
                let kind = if matches!(error, ModelError::Export { .. }) { "export" } else { "deliver" };
                let run = failed_run(kind, name, started, &error);
                let was_last_retry =
                    self.delivery_retry.record_failure(pin.content_id.clone(), error_text(&error), retries);
                report.add_failed_run(run, was_last_retry);
            }
            report.undelivered = self.delivery_retry.error().map(str::to_owned);
            report.published_at = pin.changed_at;
        }
        report
    }

    /// Returns a hash of the content ids of the tables that an attempt reads. When it changes, a failed attempt is
    /// retried at once. For a model on a schedule it is a constant, so that new rows do not cut the retry's delay
    /// short.
    fn retry_key(&self, settings: &Settings, snapshot: &Snapshot) -> String {
        let has_schedule = self.product.model.as_ref().is_some_and(|model| model.schedule.is_some());
        if settings.keeps_schedules && has_schedule {
            return digest(std::iter::empty());
        }
        let tables = self.product.reads();
        digest(tables.map(|name| snapshot.get(name).map_or("unreadable", |pin| &pin.content_id)))
    }

    /// Runs the model if it is due, and otherwise checks the rows that the table has.
    async fn run_or_check(
        &mut self,
        settings: &Settings,
        snapshot: &mut Snapshot,
        report: &mut StepReport,
    ) -> Result<(), ModelError> {
        let product = Arc::clone(&self.product);
        if !self.is_prepared {
            self.prepare(settings, report).await?;
        }
        if let Some(model) = &product.model {
            // One learner's failure must not keep the scores of the others back.
            let waits_for_inputs = !matches!(model.work, Work::GatherScores);
            if waits_for_inputs
                && let Some(input) = product.inputs.iter().find(|input| snapshot.blocked_tables.contains(*input))
            {
                // The model's rows age while it waits, so they are still checked, as for `freshness`. Not after a
                // refusal, though: a new verdict would replace the one that remembers the refused run.
                if self.verdict.as_ref().is_none_or(|verdict| verdict.refused.is_none()) {
                    self.check(settings, snapshot, report).await?;
                }
                report.status = TableStatus::Waiting(input.clone());
                return Ok(());
            }
            let recipe = Recipe::of(&product, model, snapshot)?;
            let inputs = input_versions(&product, snapshot);
            let published = snapshot.get(&product.table.name)?.publication.clone();
            let inputs_have_no_rows = !inputs.is_empty() && inputs.values().all(Option::is_none);
            if published.is_none() && inputs_have_no_rows {
                return Ok(());
            }
            let refused = self.refused_run(&recipe, published.as_ref(), snapshot)?;
            if self.is_due(settings, model, &recipe, refused.as_ref().or(published.as_ref())) {
                return self.run(model, recipe, settings, snapshot, report).await;
            }
            if refused.is_some() {
                report.status = TableStatus::Refused;
                return Ok(());
            }
        }
        self.check(settings, snapshot, report).await
    }

    /// Creates a model's table if it is missing, and loads the stored verdict. A crash may have come between a verdict
    /// and its record in the catalog, so the stored verdict is reported again.
    async fn prepare(&mut self, settings: &Settings, report: &mut StepReport) -> Result<(), ModelError> {
        let table = &self.product.table;
        if self.product.model.is_some() {
            settings.lake.whole_writer(table).await?;
        }
        if !self.product.expectations.is_empty() {
            self.verdict = Verdict::load(&settings.lake, table).await?;
        }
        if let Some(verdict) = &self.verdict {
            report.add_verdict(verdict);
        }
        self.is_prepared = true;
        Ok(())
    }

    /// Returns the run whose rows a blocking check kept out of the table, if that refusal still stands. The caller
    /// treats it as the model's last run, so that the same rows are not computed and refused in every pass. `wanted` is
    /// the recipe that a run would have now.
    fn refused_run(
        &self,
        wanted: &Recipe,
        published: Option<&Publication>,
        snapshot: &Snapshot,
    ) -> Result<Option<Publication>, ModelError> {
        let Some(verdict) = &self.verdict else { return Ok(None) };
        let Some(run) = &verdict.refused else { return Ok(None) };
        // A refusal ends with a later publication or `tidemark rebuild`. It also ends if the published rows are the
        // wanted ones again and the refused ones are not, as when a bad change to the SQL is undone.
        let supersedes_run = |publication: &Publication| {
            publication.is_after(run.ended) || (publication.recipe == *wanted && run.recipe != *wanted)
        };
        if published.is_some_and(supersedes_run) {
            return Ok(None);
        }
        let mut run = run.clone();
        if verdict.is_valid_for(&self.product, &run.run_id, snapshot)? {
            return Ok(Some(run));
        }
        // The verdict has expired, or the checks or the other tables that they read have changed, so the same rows
        // might pass now. Clearing the hash makes the run look out of date, so the model runs again when its schedule
        // allows. A refusal from before a restart, which may have changed the checks, is ignored altogether.
        run.recipe.inputs_hash.clear();
        let was_refused_in_this_process = run.started <= self.last_unpublished_at;
        Ok(was_refused_in_this_process.then_some(run))
    }

    /// Whether the model has to run now, given its `last` run. A changed definition does not wait for the schedule. A
    /// scheduled time at which nothing has changed is skipped and not made up: on a daily schedule at 06:00, rows that
    /// arrive at 06:05 wait for the next day.
    fn is_due(&mut self, settings: &Settings, model: &Model, wanted: &Recipe, last: Option<&Publication>) -> bool {
        let Some(last) = last.filter(|last| last.recipe.definition == wanted.definition) else { return true };
        let is_stale = last.recipe != *wanted;
        if !settings.keeps_schedules {
            return is_stale || model.is_volatile;
        }
        let Some(schedule) = &model.schedule else { return is_stale };
        let now = Timestamp::now();
        let is_time = schedule.next_after(last.started.max(self.last_unpublished_at)).is_some_and(|next| next <= now);
        if is_time && !is_stale && !model.is_volatile {
            self.last_unpublished_at = now;
            return false;
        }
        is_time
    }

    /// Computes, checks, and only then publishes.
    async fn run(
        &mut self,
        model: &Model,
        recipe: Recipe,
        settings: &Settings,
        snapshot: &mut Snapshot,
        report: &mut StepReport,
    ) -> Result<(), ModelError> {
        let product = Arc::clone(&self.product);
        let started = Timestamp::now();
        let run_id = uuid::Uuid::now_v7().to_string();
        let table = &product.table;
        let mut writer = settings.lake.whole_writer(table).await?;
        let edition = writer.edition().await?;
        // If another process has published since the snapshot, it may have read newer inputs than the snapshot's, so
        // its rows must not be replaced. If it publishes from here on, the edition changes and `replace_whole` fails.
        let latest = Publication::latest(writer.log()).await?;
        let latest = latest.map(|publication| publication.run_id).unwrap_or_default();
        if latest != snapshot.get(&table.name)?.content_id {
            report.status = TableStatus::Superseded;
            return Ok(());
        }
        let (rows, summary) = compute(&product, model, settings, snapshot, &writer).await?;
        let changed_at = Some(Timestamp::now());
        let staged = Some(rows.files.as_slice());
        let target = CheckTarget { product: &product, content_id: &run_id, changed_at, version: None, staged };
        let mut verdict = target.judge(settings, snapshot, self.verdict.as_ref()).await?;
        let inputs = input_versions(&product, snapshot);
        let ended = Timestamp::now();
        let learned = summary.map(|summary| Learned { version: writer.log().version() + 1, summary });
        let run = Publication {
            run_id,
            started,
            ended,
            rows: rows.rows,
            inputs,
            restored: None,
            learned,
            recipe,
            invalidated: None,
        };

        if verdict.blocker().is_some() {
            self.last_unpublished_at = started;
            writer.abandon(rows).await;
            verdict.refused = Some(run);
            report.status = TableStatus::Refused;
        } else {
            writer.replace_whole(rows, edition, run.note()).await?;
            let version = writer.log().version();
            for finding in &mut verdict.findings {
                finding.version = Some(version);
            }
            report.status = TableStatus::Published { rows: run.rows };
            snapshot.set(PinnedTable::published(table, version, run));
        }
        self.save_verdict(verdict, settings, report).await
    }

    /// Checks the rows that the table has.
    async fn check(
        &mut self,
        settings: &Settings,
        snapshot: &Snapshot,
        report: &mut StepReport,
    ) -> Result<(), ModelError> {
        let product = Arc::clone(&self.product);
        let pin = snapshot.get(&product.table.name)?;
        if pin.version.is_none() {
            self.verdict = None;
            return Ok(());
        }
        let is_checked = match &self.verdict {
            Some(verdict) => verdict.is_valid_for(&product, &pin.content_id, snapshot)?,
            None => product.expectations.is_empty(),
        };
        if !is_checked {
            let PinnedTable { content_id, changed_at, version, .. } = pin;
            let target =
                CheckTarget { product: &product, content_id, changed_at: *changed_at, version: *version, staged: None };
            let verdict = target.judge(settings, snapshot, self.verdict.as_ref()).await?;
            self.save_verdict(verdict, settings, report).await?;
        }
        let is_blocked = self.verdict.as_ref().and_then(Verdict::blocker).is_some();
        report.status = if is_blocked { TableStatus::Blocking } else { TableStatus::Current };
        Ok(())
    }

    async fn save_verdict(
        &mut self,
        verdict: Verdict,
        settings: &Settings,
        report: &mut StepReport,
    ) -> Result<(), ModelError> {
        if !verdict.findings.is_empty() {
            verdict.save(&settings.lake, &self.product.table).await?;
            report.add_verdict(self.verdict.insert(verdict));
        }
        Ok(())
    }

    /// Reports a publication that has not been reported yet, whether it was made by this step, by `tidemark restore`,
    /// or by a process that then died.
    fn report_once(&mut self, pin: &PinnedTable, report: &mut StepReport) {
        if let Some(publication) = &pin.publication
            && publication.run_id != self.reported_run
        {
            report.runs.push(publication.job(&pin.table.name, pin.version));
            report.learned.extend(publication.learned.clone());
            self.reported_run.clone_from(&publication.run_id);
        }
    }

    /// Brings the exports and Postgres in line with the lake.
    async fn update_copies(
        &mut self,
        settings: &Settings,
        pin: &PinnedTable,
        postgres: Option<&mut Client>,
    ) -> Result<(), ModelError> {
        let is_cleanup_due = self.cleaned_at.is_none_or(|at| at.elapsed() >= CLEANUP_INTERVAL);
        let is_done = self.delivered_run == pin.content_id && !is_cleanup_due && self.delivery_retry.error().is_none();
        if is_done || !self.is_prepared || !self.delivery_retry.allows(&pin.content_id) {
            return Ok(());
        }
        let mut writer = settings.lake.whole_writer(&pin.table).await?;
        if is_cleanup_due {
            writer.sweep().await?;
            self.cleaned_at = Some(Instant::now());
        }
        deliver(&self.product, &mut writer, settings, postgres).await?;
        self.delivered_run.clone_from(&pin.content_id);
        self.delivery_retry.clear();
        Ok(())
    }
}

/// Returns the version of each of a model's inputs, by name.
fn input_versions(product: &Product, snapshot: &Snapshot) -> BTreeMap<String, Option<u64>> {
    if product.model.is_none() {
        return BTreeMap::new();
    }
    let version_of = |name: &str| snapshot.get(name).ok().and_then(|pin| pin.version);
    product.inputs.iter().map(|name| (name.clone(), version_of(name))).collect()
}

fn kind_of_run(product: &Product) -> &'static str {
    match product.model {
        _ if product.is_learner() => "train",
        Some(_) => "model",
        None => "check",
    }
}

fn failed_run(kind: &'static str, table: &str, started: Timestamp, error: &ModelError) -> Job {
    Job { error: Some(error_text(error)), ..Job::done(kind, table, String::new(), started, 0) }
}

/// An error may quote users' data, so it is made safe to store and to print.
fn error_text(error: &ModelError) -> String {
    printable(error.to_string().as_bytes())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use tidemark_config::Pipeline;
    use tidemark_delta::{Lake, QueryBudget};

    use crate::{Models, Settings, TableStatus};

    #[test]
    fn a_model_that_another_process_publishes_during_a_pass_is_left_to_the_next_pass() {
        tidemark_delta::with_sql_runtime(|runtime| runtime.block_on(publish_during_a_pass()));
    }

    async fn publish_during_a_pass() {
        let text = "{name: p, streams: {s: {fields: {k: text}}}, models: {m: SELECT 1 AS one}}";
        let pipeline = Pipeline::parse(text, Path::new("test")).unwrap();
        let folder = std::env::temp_dir().join(format!("tidemark-models-{}", uuid::Uuid::now_v7()));
        let settings = Settings {
            lake: Lake::open(&folder.join("lake")).unwrap(),
            budget: QueryBudget { memory: 64 << 20, spill_folder: folder.clone(), most_spilled: u64::MAX },
            data_folder: folder.clone(),
            keeps_schedules: false,
        };
        let mut ours = Models::new(&pipeline.products, settings.clone());
        let mut theirs = Models::new(&pipeline.products, settings);

        let mut our_pass = ours.begin_pass().await;
        let their_report = theirs.begin_pass().await.step(None).await.unwrap();
        assert_eq!(their_report.status, TableStatus::Published { rows: 1 });
        let our_report = our_pass.step(None).await.unwrap();
        assert_eq!(our_report.status, TableStatus::Superseded);
        let next_report = ours.begin_pass().await.step(None).await.unwrap();
        assert_eq!(next_report.status, TableStatus::Current);
        std::fs::remove_dir_all(folder).unwrap();
    }
}
