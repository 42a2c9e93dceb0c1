//! What a pipeline keeps in Kafka: all that is needed to create, check and register its topics.

use std::sync::Arc;

use crate::{ForeignTopic, Table, TableKind, Topic};

/// The topics of one pipeline, and the tables that travel through them.
#[derive(Clone, Debug)]
pub struct Topology {
    /// The pipeline's name.
    pub name: String,
    /// The tables that ingest writes: each stream, its rejects, and the table of loads.
    pub ingested: Vec<Arc<Table>>,
    pub windows: Vec<WindowTopology>,
    /// The topics that the pipeline's `kafka` sources read.
    pub sources: Vec<ForeignTopic>,
    /// Where ingest remembers the loads that must happen once.
    pub receipts: Topic,
}

/// The topics that one window reads and writes.
#[derive(Clone, Debug)]
pub struct WindowTopology {
    /// The stream that the window reads.
    pub input: Arc<Table>,
    /// The window's results.
    pub table: Arc<Table>,
    /// The window's late rows, and its alerts if it has any.
    pub side_outputs: Vec<Arc<Table>>,
    /// Carries partial results to the partition that completes them. `None` if the window needs no shuffle.
    pub shuffle: Option<Arc<Table>>,
    /// The topics that belong to no stored table: the shuffle, and the changelogs of the window's state.
    pub internal_topics: Vec<Topic>,
}

impl Topology {
    /// Every table that has a topic.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.ingested.iter().chain(self.windows.iter().flat_map(WindowTopology::tables))
    }

    /// The topics in which ingest keeps its own state.
    pub fn ingest_state_topics(&self) -> impl Iterator<Item = &Topic> {
        self.sources.iter().map(|source| &source.changelog).chain([&self.receipts])
    }

    /// Every topic that belongs to this pipeline alone. `tidemark topics` lists them in this order.
    pub fn topics(&self) -> Vec<Topic> {
        let (loads, others): (Vec<_>, Vec<_>) = self.tables().partition(|table| table.kind == TableKind::Loads);
        let of_tables = others.into_iter().chain(loads).map(|table| &table.topic);
        let of_windows = self.windows.iter().flat_map(|window| &window.internal_topics);
        of_tables.chain(of_windows).chain(self.ingest_state_topics()).cloned().collect()
    }
}

impl WindowTopology {
    /// Every table that the window writes, its results first.
    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        [&self.table].into_iter().chain(&self.side_outputs)
    }
}
