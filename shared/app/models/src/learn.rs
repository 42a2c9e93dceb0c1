//! Takes a pass's snapshot, trains a learner on it, and gives the trained model as staged files.

use std::collections::{BTreeMap, HashSet};

use arrow::array::RecordBatch;
use futures::{TryStreamExt, stream};
use tidemark_config::{Classify, Product, Recommend};
use tidemark_delta::{Session, StagedEdition, Writer};
use tidemark_learn::{Examples, LearnError, Ratings, TrainingSummary};
use tidemark_types::{ColumnView, RowsBuilder, Value};
use tokio::task::spawn_blocking;

use crate::snapshot::Snapshot;
use crate::{Learned, ModelError, Publication, Settings};

/// One run of a learner, or of the model that collects the learners' scores.
pub(crate) struct TrainingRun<'a> {
    pub product: &'a Product,
    pub sql: &'a str,
    pub settings: &'a Settings,
    pub snapshot: &'a Snapshot,
    pub writer: &'a Writer,
}

type TrainingResult = Result<(StagedEdition, Option<TrainingSummary>), ModelError>;

impl TrainingRun<'_> {
    pub async fn classify(&self, spec: &Classify) -> TrainingResult {
        let read_input =
            async |session: &Session| fold_query(session, self.sql, Examples::new(spec), Examples::add).await;
        let examples = self.with_session(read_input).await?;
        let (classifier, summary) = spawn_blocking(|| examples.train()).await??;
        Ok((self.stage([classifier.to_rows()]).await?, Some(summary)))
    }

    pub async fn recommend(&self, spec: &Recommend) -> TrainingResult {
        let read_input = async |session: &Session| {
            let ratings = fold_query(session, self.sql, Ratings::new(spec), Ratings::add).await?;
            let Some(items) = &spec.items else { return Ok(ratings) };
            fold_query(session, items, ratings, Ratings::describe).await
        };
        let ratings = self.with_session(read_input).await?;
        let (recommender, summary) = spawn_blocking(|| ratings.train()).await??;
        Ok((self.stage(recommender.to_rows()).await?, Some(summary)))
    }

    /// Stages the next version of `learn_metrics`: all its present rows, and a row for each score of each learner's
    /// version that is not in it yet.
    pub async fn gather_scores(&self) -> Result<StagedEdition, ModelError> {
        let stored: Vec<_> = self.writer.reader().all_rows(self.writer.log()).try_collect().await?;
        let mut known = HashSet::new();
        let mut rows = RowsBuilder::new(&self.product.table.columns);
        for batch in &stored {
            for row in ColumnView::rows(batch)? {
                if let [Value::Text(name), Value::Int(version), ..] = &row[..] {
                    known.insert((name.to_string(), version.cast_unsigned()));
                }
                rows.push(row)?;
            }
        }
        for name in &self.product.inputs {
            let is_new = |version| !known.contains(&(name.clone(), version));
            for (version, summary) in self.trainings(name, is_new).await? {
                for (metric, value) in &summary.scores {
                    rows.push([name.as_str().into(), version.into(), metric.as_str().into(), Value::Float(*value)])?;
                }
            }
        }
        self.stage([rows.finish()]).await
    }

    /// Returns the summaries of the learner's versions for which `is_new` holds. Usually that is only the pinned one.
    /// But after a crash, the learner may have been trained twice since its scores were last collected, so the log is
    /// read backwards until a version is not new.
    async fn trainings(
        &self,
        name: &str,
        is_new: impl Fn(u64) -> bool,
    ) -> Result<BTreeMap<u64, TrainingSummary>, ModelError> {
        let pin = self.snapshot.get(name)?;
        let mut publications = Vec::from_iter(pin.publication.clone());
        let missed_versions =
            Vec::from_iter((1..pin.version.unwrap_or(0)).rev().take_while(|&version| is_new(version)));
        if !missed_versions.is_empty()
            && let Some(log) = self.settings.lake.log(&pin.table).await?
        {
            for version in missed_versions {
                publications.extend(Publication::from_note(log.note_of(version).await?));
            }
        }
        let learned = publications.into_iter().filter_map(|publication| publication.learned);
        let learned = learned.filter(|learned| is_new(learned.version));
        Ok(learned.map(|Learned { version, summary }| (version, summary)).collect())
    }

    async fn with_session<T>(&self, work: impl AsyncFn(&Session) -> Result<T, ModelError>) -> Result<T, ModelError> {
        self.snapshot.with_session(self.settings, &self.product.table, None, &self.product.inputs, work).await
    }

    async fn stage<E: Into<ModelError>>(
        &self,
        batches: impl IntoIterator<Item = Result<RecordBatch, E>>,
    ) -> Result<StagedEdition, ModelError> {
        self.writer.stage_whole(stream::iter(batches).err_into()).await
    }
}

async fn fold_query<T>(
    session: &Session,
    sql: &str,
    mut collected: T,
    add: impl Fn(&mut T, &RecordBatch) -> Result<(), LearnError>,
) -> Result<T, ModelError> {
    let mut batches = session.run(sql).await?;
    while let Some(rows) = batches.try_next().await? {
        add(&mut collected, &rows)?;
    }
    Ok(collected)
}
