//! Takes a stream, and gives the latest versions of the classifiers that its derived columns use.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_models::{ModelError, ServedModel};
use tidemark_plan::{Predictor, Stream};

/// A stream's classifiers, under the names that the stream knows them by. Each follows its table in the lake.
pub struct Classifiers(Vec<(String, ServedModel)>);

impl Classifiers {
    pub fn new(pipeline: &Pipeline, stream: &Stream, lake: &Lake) -> Self {
        let used = stream.classifiers().into_iter().filter_map(|name| pipeline.product(name));
        Self(used.map(|product| (product.table.name.clone(), ServedModel::new(lake, &product.table))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the latest version of each classifier, by name. A classifier that has never been trained is left out.
    pub async fn current(&mut self) -> Result<HashMap<String, Arc<dyn Predictor>>, ModelError> {
        let mut latest = HashMap::new();
        for (name, served) in &mut self.0 {
            if let Some(trained) = served.refresh().await? {
                let predictor: Arc<dyn Predictor> = trained.classifier()?.clone();
                latest.insert(name.clone(), predictor);
            }
        }
        Ok(latest)
    }
}
