//! The classifiers that one stream's derived columns use.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_models::{ModelError, Served};
use tidemark_plan::{Predictor, Stream};

/// Each follows its table in the lake, under the name that the stream knows it by.
pub struct Classifiers(Vec<(String, Served)>);

impl Classifiers {
    pub fn new(pipeline: &Pipeline, stream: &Stream, lake: &Lake) -> Self {
        let used = stream.classifiers().into_iter().filter_map(|name| pipeline.product(name));
        Self(used.map(|product| (product.table.name.clone(), Served::new(lake, &product.table))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The latest version of each, by name. A classifier that has never been trained is left out.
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
