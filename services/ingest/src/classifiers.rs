//! Polls the lake for the classifiers that a stream's derived columns use. A load never waits for the lake: it takes
//! the classifiers that were last read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_lookups::Classifiers;
use tidemark_plan::{Predictor, Stream};
use tidemark_workers::{Failure, Workers};

const POLL_INTERVAL: Duration = Duration::from_secs(2);

type ClassifiersByName = HashMap<String, Arc<dyn Predictor>>;

/// The classifiers last read from the lake. `None` until the first read: loading before then would write nulls, which
/// mean that nothing has been trained.
#[derive(Clone)]
pub struct LatestClassifiers(Arc<RwLock<Option<ClassifiersByName>>>);

impl LatestClassifiers {
    pub fn start(pipeline: &Pipeline, stream: &Stream, lake: &Lake, workers: &Workers) -> Self {
        let mut served = Classifiers::new(pipeline, stream, lake);
        let classifiers = Self(Arc::new(RwLock::new(served.is_empty().then(ClassifiersByName::new))));
        if served.is_empty() {
            return classifiers;
        }
        let shared = Arc::clone(&classifiers.0);
        workers.spawn(format!("{}.classifiers", stream.table), move |worker| {
            loop {
                match worker.block_on(served.current()) {
                    Ok(latest) => {
                        *shared.write() = Some(latest);
                        worker.ready();
                    }
                    Err(error) if shared.read().is_none() => return Err(error.into()),
                    Err(error) => worker.warn(&format!("going on with the classifiers as they were: {error}")),
                }
                if !worker.pause(POLL_INTERVAL) {
                    return Ok(());
                }
            }
        });
        classifiers
    }

    pub fn current(&self) -> Result<ClassifiersByName, Failure> {
        Ok(self.0.read().clone().ok_or("the stream's classifiers have not been read from the lake yet")?)
    }
}
