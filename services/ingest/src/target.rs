//! A stream as the target of loads: gives the options for reading a file, and encodes chunks as Kafka messages.

use std::sync::Arc;

use arrow::error::ArrowError;
use tidemark_config::Pipeline;
use tidemark_files::{Chunk, Enrichment, Load, Options};
use tidemark_formats::Encoder;
use tidemark_kafka::{Cluster, KafkaError, Outgoing};
use tidemark_lookups::TopicLookups;
use tidemark_plan::Stream;
use tidemark_types::Timestamp;
use tidemark_workers::Failure;

use crate::classifiers::LatestClassifiers;
use crate::group_commit::Slots;
use crate::guard::TopicGuard;

/// A stream, and all that is needed to load into it.
pub struct Target {
    pub stream: Arc<Stream>,
    /// Where the pipeline's loads are recorded, so that each happens once.
    pub slots: Arc<Slots>,
    pub guard: Arc<TopicGuard>,
    lookups: TopicLookups,
    classifiers: LatestClassifiers,
    /// These three encode for the stream's topic, its rejects' topic, and the pipeline's topic of loads.
    rows: Encoder,
    rejects: Encoder,
    loads: Encoder,
}

impl Target {
    pub fn new(
        pipeline: &Pipeline,
        stream: &Arc<Stream>,
        slots: &Arc<Slots>,
        guard: &Arc<TopicGuard>,
        classifiers: LatestClassifiers,
        cluster: &Cluster,
    ) -> Result<Self, KafkaError> {
        crate::meter::prepare(&stream.table);
        Ok(Self {
            stream: Arc::clone(stream),
            slots: Arc::clone(slots),
            guard: Arc::clone(guard),
            lookups: TopicLookups::new(stream, cluster),
            classifiers,
            rows: cluster.encoder(&stream.table)?,
            rejects: cluster.encoder(&stream.rejects)?,
            loads: cluster.encoder(&pipeline.loads)?,
        })
    }

    /// The options for a load that begins now, with the current lookups and classifiers. This call blocks.
    pub fn read_options(&self, options: &Options) -> Result<Options, Failure> {
        let lookups = if self.stream.lookups.is_empty() { Vec::new() } else { self.lookups.current()? };
        let classifiers = self.classifiers.current()?;
        Ok(Options { enrichment: Enrichment { lookups, classifiers }, ..options.clone() })
    }

    /// The marker that voids the rows of earlier loads.
    pub fn replacement(&self) -> Outgoing {
        Outgoing::new(&self.stream.table.topic.name, self.rows.replacement())
    }

    /// Encodes the chunk's rows and rejects, and the load's row for the table of loads. `load` must already count the
    /// chunk. A refused load has no chunk.
    pub fn messages(&self, load: &Load, chunk: Option<&Chunk>) -> Result<Vec<Outgoing>, ArrowError> {
        let row = load.catalog_row(Timestamp::now())?;
        let batches = chunk.into_iter().flat_map(|chunk| [(&self.rows, &chunk.rows), (&self.rejects, &chunk.rejects)]);
        batches.chain([(&self.loads, &row)]).map(|(encoder, rows)| Outgoing::encode(encoder, rows)).collect()
    }
}
