//! The latest version of a learner, in memory, and its answers as JSON.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::{Value as Json, json};
use tidemark_delta::{Lake, Log, Reader};
use tidemark_learn::{Classifier, LearnError, Loading, Recommender};
use tidemark_schema::{Table, columns};

use crate::{Learned, ModelError, Publication};

pub const MAX_RECOMMENDATIONS: usize = 1000;

/// Follows a learner's table. A training that fails commits nothing, so the last model stays.
pub struct Served {
    lake: Lake,
    table: Arc<Table>,
    log: Option<Log>,
    /// The id and the version of the log that `latest` was looked for in.
    read: Option<(String, u64)>,
    latest: Option<Arc<Trained>>,
}

pub struct Trained {
    name: String,
    publication: Publication,
    learned: Learned,
    kind: Kind,
}

enum Kind {
    Classifier(Arc<Classifier>),
    Recommender(Box<Recommender>),
}

impl Served {
    pub fn new(lake: &Lake, table: &Arc<Table>) -> Self {
        Self { lake: lake.clone(), table: Arc::clone(table), log: None, read: None, latest: None }
    }

    /// `None` until there has been a training.
    pub async fn refresh(&mut self) -> Result<Option<Arc<Trained>>, ModelError> {
        // After an error, the log is read anew.
        let mut log = self.log.take();
        if let Some(log) = self.lake.follow(&self.table, &mut log).await? {
            let version = Some((log.id().to_owned(), log.version()));
            if self.read != version {
                self.latest = Trained::load(&self.table, log).await?.map(Arc::new);
                self.read = version;
            }
        }
        self.log = log;
        Ok(self.latest.clone())
    }
}

impl Trained {
    async fn load(table: &Arc<Table>, log: &Log) -> Result<Option<Self>, ModelError> {
        let publication = Publication::latest(log).await?.filter(|_| !log.has_other_columns(table));
        let Some((learned, publication)) = publication.and_then(|it| Some((it.learned.clone()?, it))) else {
            return Ok(None);
        };
        let mut all = Reader::new(table, log).all_rows(log);
        let kind = if table.columns == columns::classifier() {
            Kind::Classifier(Arc::new(Classifier::from_rows(&all.try_collect::<Vec<_>>().await?)?))
        } else {
            let mut loading = Loading::default();
            while let Some(rows) = all.try_next().await? {
                loading.add(&rows)?;
                tokio::task::yield_now().await;
            }
            Kind::Recommender(loading.finish(&learned.summary)?.into())
        };
        Ok(Some(Self { name: table.to_string(), publication, learned, kind }))
    }

    pub fn classifier(&self) -> Result<&Arc<Classifier>, ModelError> {
        let Kind::Classifier(classifier) = &self.kind else {
            return Err(ModelError::NotA(self.name.clone(), "classifier"));
        };
        Ok(classifier)
    }

    /// Each score is a member of its own.
    pub fn describe(&self) -> Json {
        let (Publication { ended, inputs, .. }, summary) = (&self.publication, &self.learned.summary);
        let head = json!({"method": summary.method, "trained_at": ended.to_string(), "inputs": inputs});
        self.answer([head, json!(summary.scores), json!({"warnings": summary.warnings}), json!(summary.details)])
    }

    /// An object gets an object, and a list of them a list.
    pub fn predict(&self, asked: &Json) -> Result<Json, ModelError> {
        let rows = asked.as_array().map_or(std::slice::from_ref(asked), Vec::as_slice);
        let mut answers = self.classifier()?.predict_json(rows)?.into_iter().map(|it| self.answer([json!(it)]));
        Ok(if asked.is_array() { answers.collect() } else { answers.next().unwrap_or_default() })
    }

    pub fn recommend(&self, user: &str, n: usize) -> Result<Json, ModelError> {
        let Kind::Recommender(recommender) = &self.kind else {
            return Err(ModelError::NotA(self.name.clone(), "recommender"));
        };
        if !(1..=MAX_RECOMMENDATIONS).contains(&n) {
            return Err(LearnError::Request(format!("`n` must be from 1 to {MAX_RECOMMENDATIONS}")).into());
        }
        Ok(self.answer([json!({"user": user}), json!(recommender.recommend(user, n))]))
    }

    /// The members of these objects, after those that say who answers.
    fn answer<const N: usize>(&self, parts: [Json; N]) -> Json {
        let parts = [json!({"model": self.name, "version": self.learned.version})].into_iter().chain(parts);
        parts.flat_map(|part| if let Json::Object(members) = part { members } else { Default::default() }).collect()
    }
}
