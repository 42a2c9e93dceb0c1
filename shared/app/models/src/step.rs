//! One table's turn in a round.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_catalog::runs::Job;
use tidemark_config::{Model, Product, Work};
use tidemark_postgres::Client;
use tidemark_types::{Timestamp, printable};

use crate::checks::Subject;
use crate::compute::compute;
use crate::deliver::deliver;
use crate::publication::Recipe;
use crate::retry::Retry;
use crate::snapshot::{Pin, Snapshot};
use crate::verdict::Verdict;
use crate::{Learned, ModelError, Publication, Report, Settings, Standing, digest};

/// For files that have been replaced or abandoned, and for copies that somebody has removed.
const TIDY_EVERY: Duration = Duration::from_secs(600);
const RETRIES_OF_CHECKS: u32 = 3;

/// Looks after one table that is a model, has checks, or both.
pub(crate) struct Steward {
    product: Arc<Product>,
    is_prepared: bool,
    verdict: Option<Verdict>,
    /// The latest run that has been reported, and the latest whose exports and copy in Postgres are known to be there.
    reported: String,
    delivered: String,
    tidied: Option<Instant>,
    /// When it was last refused in this process, or its schedule came round with nothing to do.
    last_turn: Timestamp,
    computing: Retry,
    delivering: Retry,
}

impl Steward {
    pub fn new(product: &Arc<Product>) -> Self {
        let (product, last_turn) = (Arc::clone(product), Timestamp::MIN);
        let (is_prepared, verdict, reported, delivered, tidied, computing, delivering) = Default::default();
        Self { product, is_prepared, verdict, reported, delivered, tidied, last_turn, computing, delivering }
    }

    pub async fn step(
        &mut self,
        settings: &Settings,
        snapshot: &mut Snapshot,
        postgres: Option<&mut Client>,
    ) -> Report {
        let (product, started) = (Arc::clone(&self.product), Timestamp::now());
        let (name, mut report) = (&product.table.name, Report::new(&product));
        let retries = product.model.as_ref().map_or(RETRIES_OF_CHECKS, |model| model.retries);

        if let Ok(pin) = snapshot.get(name) {
            self.report_once(pin, &mut report);
        }
        let subject = self.subject(settings, snapshot);
        if self.computing.allows(&subject) {
            match self.advance(settings, snapshot, &mut report).await {
                Ok(()) => self.computing.clear(),
                Err(error) => {
                    let inputs = Some(serde_json::json!(versions(&product, snapshot)));
                    let job = Job { inputs, ..failed(kind_of_run(&product), name, started, &error) };
                    report.fail(job, |error| self.computing.count(subject, error, retries));
                }
            }
        }
        report.findings.extend(self.verdict.iter().flat_map(|verdict| verdict.findings.clone()));
        if let Some(error) = self.computing.error() {
            report.standing = Standing::Failed(error.to_owned());
        }
        if report.standing.holds_others() {
            snapshot.held.insert(name.clone());
        }

        if let Some(pin) = snapshot.get(name).ok().filter(|_| product.model.is_some()) {
            self.report_once(pin, &mut report);
            let started = Timestamp::now();
            if let Err(error) = self.follow(settings, pin, postgres).await {
                let kind = if matches!(error, ModelError::Export { .. }) { "export" } else { "deliver" };
                let job = failed(kind, name, started, &error);
                report.fail(job, |error| self.delivering.count(pin.content.clone(), error, retries));
            }
            report.undelivered = self.delivering.error().map(str::to_owned);
            report.published_at = pin.changed_at;
        }
        report
    }

    /// What a failed attempt is about. On a schedule, new rows are no reason to try again sooner.
    fn subject(&self, settings: &Settings, snapshot: &Snapshot) -> String {
        let is_scheduled =
            settings.keeps_schedules && self.product.model.as_ref().is_some_and(|it| it.schedule.is_some());
        let read = self.product.reads().filter(|_| !is_scheduled);
        digest(read.map(|name| snapshot.get(name).map_or("unreadable", |pin| &pin.content)))
    }

    async fn advance(
        &mut self,
        settings: &Settings,
        snapshot: &mut Snapshot,
        report: &mut Report,
    ) -> Result<(), ModelError> {
        let product = Arc::clone(&self.product);
        if !self.is_prepared {
            self.prepare(settings, report).await?;
        }
        if let Some(model) = &product.model {
            // One learner's failure must not keep the scores of the others back.
            let mut awaited = product.inputs.iter().filter(|_| !matches!(model.work, Work::GatherScores));
            if let Some(input) = awaited.find(|input| snapshot.held.contains(*input)) {
                // Its rows grow old meanwhile.
                if self.verdict.as_ref().is_none_or(|verdict| verdict.refused.is_none()) {
                    self.check(settings, snapshot, report).await?;
                }
                report.standing = Standing::Waiting(input.clone());
                return Ok(());
            }
            let (recipe, inputs) = (Recipe::of(&product, model, snapshot)?, versions(&product, snapshot));
            let published = snapshot.get(&product.table.name)?.publication.clone();
            if published.is_none() && !inputs.is_empty() && inputs.values().all(Option::is_none) {
                return Ok(());
            }
            let refused = self.refusal(&recipe, published.as_ref(), snapshot)?;
            if self.is_due(settings, model, &recipe, refused.as_ref().or(published.as_ref())) {
                return self.run(model, recipe, settings, snapshot, report).await;
            }
            if refused.is_some() {
                report.standing = Standing::Refused;
                return Ok(());
            }
        }
        self.check(settings, snapshot, report).await
    }

    /// A crash may have come between a verdict and its record, so the stored one is reported again.
    async fn prepare(&mut self, settings: &Settings, report: &mut Report) -> Result<(), ModelError> {
        let table = &self.product.table;
        if self.product.model.is_some() {
            settings.lake.whole_writer(table).await?;
        }
        if !self.product.expectations.is_empty() {
            self.verdict = Verdict::load(&settings.lake, table).await?;
        }
        if let Some(verdict) = &self.verdict {
            report.add(verdict);
        }
        self.is_prepared = true;
        Ok(())
    }

    /// The run that the checks have kept out, unless something has been published over it. Once they might judge otherwise,
    /// it counts as out of date; after a restart, which may have changed them, it does not count.
    fn refusal(
        &self,
        wanted: &Recipe,
        published: Option<&Publication>,
        snapshot: &Snapshot,
    ) -> Result<Option<Publication>, ModelError> {
        let Some((verdict, run)) = self.verdict.as_ref().and_then(|it| Some((it, it.refused.as_ref()?))) else {
            return Ok(None);
        };
        let is_overtaken = |it: &Publication| it.is_after(run.ended) || (it.recipe == *wanted && run.recipe != *wanted);
        let mut run = run.clone();
        if published.is_some_and(is_overtaken) {
            return Ok(None);
        } else if verdict.holds_for(&self.product, &run.run_id, snapshot)? {
            return Ok(Some(run));
        }
        run.recipe.ingredients.clear();
        Ok(Some(run).filter(|run| run.started <= self.last_turn))
    }

    fn is_due(&mut self, settings: &Settings, model: &Model, wanted: &Recipe, last: Option<&Publication>) -> bool {
        let Some(last) = last.filter(|last| last.recipe.definition == wanted.definition) else { return true };
        let is_stale = last.recipe != *wanted;
        let schedule = match &model.schedule {
            _ if !settings.keeps_schedules => return is_stale || model.is_volatile,
            None => return is_stale,
            Some(schedule) => schedule,
        };
        let now = Timestamp::now();
        let is_time = schedule.next_after(last.started.max(self.last_turn)).is_some_and(|next| next <= now);
        if is_time && !is_stale && !model.is_volatile {
            self.last_turn = now;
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
        report: &mut Report,
    ) -> Result<(), ModelError> {
        let (product, started) = (Arc::clone(&self.product), Timestamp::now());
        let (run_id, table) = (uuid::Uuid::now_v7().to_string(), &product.table);
        let mut writer = settings.lake.whole_writer(table).await?;
        let edition = writer.edition().await?;
        // Otherwise these inputs might be older than those of the rows that they would replace.
        let latest = Publication::latest(writer.log()).await?.map(|it| it.run_id).unwrap_or_default();
        if latest != snapshot.get(&table.name)?.content {
            report.standing = Standing::Waiting(table.name.clone());
            return Ok(());
        }
        let (rows, summary) = compute((&product, model), settings, snapshot, &writer).await?;
        let (changed_at, staged) = (Some(Timestamp::now()), Some(rows.files.as_slice()));
        let subject = Subject { product: &product, content: &run_id, changed_at, version: None, staged };
        let mut verdict = subject.judge(settings, snapshot, self.verdict.as_ref()).await?;
        let (inputs, ended) = (versions(&product, snapshot), Timestamp::now());
        let learned = summary.map(|summary| Learned { version: writer.log().version() + 1, summary });
        let (restored, invalidated) = (None, None);
        let run =
            Publication { run_id, started, ended, rows: rows.rows, inputs, restored, learned, recipe, invalidated };

        if verdict.blocker().is_some() {
            self.last_turn = started;
            writer.abandon(rows).await;
            (verdict.refused, report.standing) = (Some(run), Standing::Refused);
        } else {
            writer.replace_whole(rows, edition, run.note()).await?;
            let version = writer.log().version();
            verdict.findings.iter_mut().for_each(|finding| finding.version = Some(version));
            report.standing = Standing::Published { rows: run.rows };
            snapshot.set(Pin::published(table, version, run));
        }
        self.accept(verdict, settings, report).await
    }

    /// Checks the rows that the table has.
    async fn check(&mut self, settings: &Settings, snapshot: &Snapshot, report: &mut Report) -> Result<(), ModelError> {
        let product = Arc::clone(&self.product);
        let pin = snapshot.get(&product.table.name)?;
        if pin.version.is_none() {
            self.verdict = None;
            return Ok(());
        }
        let is_current = |verdict: &Verdict| verdict.holds_for(&product, &pin.content, snapshot);
        if !self.verdict.as_ref().map_or(Ok(product.expectations.is_empty()), is_current)? {
            let Pin { content, changed_at, version, .. } = pin;
            let subject =
                Subject { product: &product, content, changed_at: *changed_at, version: *version, staged: None };
            let verdict = subject.judge(settings, snapshot, self.verdict.as_ref()).await?;
            self.accept(verdict, settings, report).await?;
        }
        let is_blocked = self.verdict.as_ref().and_then(Verdict::blocker).is_some();
        report.standing = if is_blocked { Standing::Blocking } else { Standing::Current };
        Ok(())
    }

    async fn accept(&mut self, verdict: Verdict, settings: &Settings, report: &mut Report) -> Result<(), ModelError> {
        if !verdict.findings.is_empty() {
            verdict.save(&settings.lake, &self.product.table).await?;
            report.add(self.verdict.insert(verdict));
        }
        Ok(())
    }

    /// Whoever made the publication: this step, `tidemark restore`, or a process that then died.
    fn report_once(&mut self, pin: &Pin, report: &mut Report) {
        if let Some(publication) = pin.publication.as_ref().filter(|it| it.run_id != self.reported) {
            report.runs.push(publication.job(&pin.table.name, pin.version));
            report.learned.extend(publication.learned.clone());
            self.reported.clone_from(&publication.run_id);
        }
    }

    /// Brings the exports and Postgres in line with the lake.
    async fn follow(
        &mut self,
        settings: &Settings,
        pin: &Pin,
        postgres: Option<&mut Client>,
    ) -> Result<(), ModelError> {
        let is_untidy = self.tidied.is_none_or(|at| at.elapsed() >= TIDY_EVERY);
        let is_done = self.delivered == pin.content && !is_untidy && self.delivering.error().is_none();
        if is_done || !self.is_prepared || !self.delivering.allows(&pin.content) {
            return Ok(());
        }
        let mut writer = settings.lake.whole_writer(&pin.table).await?;
        if is_untidy {
            writer.sweep().await?;
            self.tidied = Some(Instant::now());
        }
        deliver(&self.product, &mut writer, settings, postgres).await?;
        self.delivered.clone_from(&pin.content);
        self.delivering.clear();
        Ok(())
    }
}

fn versions(product: &Product, snapshot: &Snapshot) -> std::collections::BTreeMap<String, Option<u64>> {
    let inputs = product.inputs.iter().filter(|_| product.model.is_some());
    inputs.map(|name| (name.clone(), snapshot.get(name).ok().and_then(|pin| pin.version))).collect()
}

fn kind_of_run(product: &Product) -> &'static str {
    match product.model {
        _ if product.is_learner() => "train",
        Some(_) => "model",
        None => "check",
    }
}

fn failed(job: &'static str, table: &str, started: Timestamp, error: &ModelError) -> Job {
    Job { error: Some(printable(error.to_string().as_bytes())), ..Job::done(job, table, String::new(), started, 0) }
}
