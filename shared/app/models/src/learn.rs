//! Training on a round's snapshot, into staged files.

use std::collections::{BTreeMap, HashSet};

use arrow::array::RecordBatch;
use futures::{TryStreamExt, stream};
use tidemark_config::{Classify, Product, Recommend};
use tidemark_delta::{Replacement, Session, Writer};
use tidemark_learn::{Examples, LearnError, Ratings, Summary};
use tidemark_types::{RowsBuilder, Value, View};
use tokio::task::spawn_blocking;

use crate::snapshot::Snapshot;
use crate::{Learned, ModelError, Publication, Settings};

pub(crate) struct Lesson<'a> {
    pub product: &'a Product,
    pub sql: &'a str,
    pub settings: &'a Settings,
    pub snapshot: &'a Snapshot,
    pub writer: &'a Writer,
}

type Outcome = Result<(Replacement, Option<Summary>), ModelError>;

impl Lesson<'_> {
    pub async fn classify(&self, spec: &Classify) -> Outcome {
        let gathering = async |session: &Session| read(session, self.sql, Examples::new(spec), Examples::add).await;
        let examples = self.work(gathering).await?;
        let (classifier, summary) = spawn_blocking(|| examples.train()).await??;
        Ok((self.stage([classifier.to_rows()]).await?, Some(summary)))
    }

    pub async fn recommend(&self, spec: &Recommend) -> Outcome {
        let gathering = async |session: &Session| {
            let ratings = read(session, self.sql, Ratings::new(spec), Ratings::add).await?;
            let Some(items) = &spec.items else { return Ok(ratings) };
            read(session, items, ratings, Ratings::describe).await
        };
        let ratings = self.work(gathering).await?;
        let (recommender, summary) = spawn_blocking(|| ratings.train()).await??;
        Ok((self.stage(recommender.to_rows()).await?, Some(summary)))
    }

    /// The rows that the table has, and those of the learners' versions that it lacks.
    pub async fn gather_scores(&self) -> Result<Replacement, ModelError> {
        let (stored, mut known): (Vec<_>, _) =
            (self.writer.reader().all_rows(self.writer.log()).try_collect().await?, HashSet::new());
        let mut rows = RowsBuilder::new(&self.product.table.columns);
        for batch in &stored {
            for row in View::rows(batch)? {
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

    /// A learner's new versions. After a crash it may have been trained twice since its scores were last gathered.
    async fn trainings(&self, name: &str, is_new: impl Fn(u64) -> bool) -> Result<BTreeMap<u64, Summary>, ModelError> {
        let pin = self.snapshot.get(name)?;
        let mut publications = Vec::from_iter(pin.publication.clone());
        let passed = Vec::from_iter((1..pin.version.unwrap_or(0)).rev().take_while(|&version| is_new(version)));
        if !passed.is_empty()
            && let Some(log) = self.settings.lake.log(&pin.table).await?
        {
            for version in passed {
                publications.extend(Publication::from_note(log.note_of(version).await?));
            }
        }
        let learned = publications.into_iter().filter_map(|it| it.learned).filter(|it| is_new(it.version));
        Ok(learned.map(|Learned { version, summary }| (version, summary)).collect())
    }

    async fn work<T>(&self, work: impl AsyncFn(&Session) -> Result<T, ModelError>) -> Result<T, ModelError> {
        self.snapshot.work(self.settings, (&self.product.table, None), &self.product.inputs, work).await
    }

    async fn stage<E: Into<ModelError>>(
        &self,
        batches: impl IntoIterator<Item = Result<RecordBatch, E>>,
    ) -> Result<Replacement, ModelError> {
        self.writer.stage_whole(stream::iter(batches).err_into()).await
    }
}

async fn read<T>(
    session: &Session,
    sql: &str,
    mut gathered: T,
    add: impl Fn(&mut T, &RecordBatch) -> Result<(), LearnError>,
) -> Result<T, ModelError> {
    let mut all = session.run(sql).await?;
    while let Some(rows) = all.try_next().await? {
        add(&mut gathered, &rows)?;
    }
    Ok(gathered)
}
