//! Takes a learner's table, keeps its latest version in memory, and gives predictions and recommendations as JSON.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::{Value as Json, json};
use tidemark_delta::{Lake, Log, Reader};
use tidemark_learn::{Classifier, LearnError, Recommender, RecommenderLoader};
use tidemark_schema::{Table, columns};

use crate::{Learned, ModelError, Publication};

pub const MAX_RECOMMENDATIONS: usize = 1000;

/// Follows a learner's table. A training that fails commits nothing, so the last model stays.
pub struct ServedModel {
    lake: Lake,
    table: Arc<Table>,
    log: Option<Log>,
    /// The id and the version of the log that `latest` was looked for in.
    loaded_version: Option<(String, u64)>,
    latest: Option<Arc<TrainedModel>>,
}

pub struct TrainedModel {
    name: String,
    publication: Publication,
    learned: Learned,
    learner: Learner,
}

enum Learner {
    Classifier(Arc<Classifier>),
    Recommender(Box<Recommender>),
}

impl ServedModel {
    pub fn new(lake: &Lake, table: &Arc<Table>) -> Self {
        Self { lake: lake.clone(), table: Arc::clone(table), log: None, loaded_version: None, latest: None }
    }

    /// Returns the latest trained model, or `None` until there has been a training.
    pub async fn refresh(&mut self) -> Result<Option<Arc<TrainedModel>>, ModelError> {
        // The log is taken out and put back only on success, so that after an error it is read from scratch.
        let mut log = self.log.take();
        if let Some(log) = self.lake.open_or_refresh(&self.table, &mut log).await? {
            let version = Some((log.id().to_owned(), log.version()));
            if self.loaded_version != version {
                self.latest = TrainedModel::load(&self.table, log).await?.map(Arc::new);
                self.loaded_version = version;
            }
        }
        self.log = log;
        Ok(self.latest.clone())
    }
}

impl TrainedModel {
    async fn load(table: &Arc<Table>, log: &Log) -> Result<Option<Self>, ModelError> {
        let Some(publication) = Publication::latest(log).await? else { return Ok(None) };
        // The learner has changed between classifier and recommender, and the table still has the old kind's rows.
        if log.has_other_columns(table) {
            return Ok(None);
        }
        let Some(learned) = publication.learned.clone() else { return Ok(None) };
        let mut batches = Reader::new(table, log).all_rows(log);
        let learner = if table.columns == columns::classifier() {
            Learner::Classifier(Arc::new(Classifier::from_rows(&batches.try_collect::<Vec<_>>().await?)?))
        } else {
            let mut loading = RecommenderLoader::default();
            while let Some(rows) = batches.try_next().await? {
                loading.add(&rows)?;
                tokio::task::yield_now().await;
            }
            Learner::Recommender(loading.finish(&learned.summary)?.into())
        };
        Ok(Some(Self { name: table.to_string(), publication, learned, learner }))
    }

    pub fn classifier(&self) -> Result<&Arc<Classifier>, ModelError> {
        let Learner::Classifier(classifier) = &self.learner else {
            return Err(ModelError::NotA(self.name.clone(), "classifier"));
        };
        Ok(classifier)
    }

    /// Returns the training's summary as a JSON object, in which each score is a member of its own.
    pub fn describe(&self) -> Json {
        let Publication { ended, inputs, .. } = &self.publication;
        let summary = &self.learned.summary;
        let head = json!({"method": summary.method, "trained_at": ended.to_string(), "inputs": inputs});
        self.answer([head, json!(summary.scores), json!({"warnings": summary.warnings}), json!(summary.details)])
    }

    /// Returns one prediction for a JSON object, and a list of predictions for a list of objects.
    pub fn predict(&self, request: &Json) -> Result<Json, ModelError> {
        let rows = request.as_array().map_or(std::slice::from_ref(request), Vec::as_slice);
        let predictions = self.classifier()?.predict_json(rows)?;
        let mut answers = predictions.into_iter().map(|prediction| self.answer([json!(prediction)]));
        Ok(if request.is_array() { answers.collect() } else { answers.next().unwrap_or_default() })
    }

    pub fn recommend(&self, user: &str, n: usize) -> Result<Json, ModelError> {
        let Learner::Recommender(recommender) = &self.learner else {
            return Err(ModelError::NotA(self.name.clone(), "recommender"));
        };
        if !(1..=MAX_RECOMMENDATIONS).contains(&n) {
            return Err(LearnError::Request(format!("`n` must be from 1 to {MAX_RECOMMENDATIONS}")).into());
        }
        Ok(self.answer([json!({"user": user}), json!(recommender.recommend(user, n))]))
    }

    /// Returns one JSON object with the model's name and version, followed by the members of `parts`.
    fn answer<const N: usize>(&self, parts: [Json; N]) -> Json {
        let parts = [json!({"model": self.name, "version": self.learned.version})].into_iter().chain(parts);
        parts.flat_map(|part| if let Json::Object(members) = part { members } else { Default::default() }).collect()
    }
}
