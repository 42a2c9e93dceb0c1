//! Loads the messages of a foreign Kafka topic into a stream.
//!
//! **Why nothing is lost or doubled.** The offsets reached are in a [`Changelog`], and commit in one transaction with
//! the rows and rejects that came from before them. Whoever takes the changelog next has fenced us, and continues from
//! those offsets.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use tidemark_files::{Load, Messages, Origin, Refusal};
use tidemark_kafka::{Changelog, Cluster, ForeignMessage, ForeignReader, Lease};
use tidemark_schema::{ForeignTopic, LoadSource, RejectCode, TopicId, TopicIdentity};
use tidemark_state::Entry;
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_types::Timestamp;
use tidemark_workers::Failure;
use tracing::error;
use uuid::Uuid;

use super::Context;
use super::avro::{Content, Schemas};
use crate::meter::{self, RowCounts};

const CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// Reads the source for as long as this copy of the service holds the [`Lease`], which picks one copy to do so.
struct SourceReader<'a> {
    source: &'a ForeignTopic,
    /// The identity of the source's topic. It is stored with each offset, because offsets in one topic mean nothing in
    /// a later topic of the same name.
    topic: TopicIdentity,
    /// Has the next offset of each partition of the source's topic.
    changelog: Changelog,
    schemas: Schemas<'a>,
    /// How many tombstones this reader has skipped.
    tombstones: u64,
}

pub(super) fn follow(context: &mut Context<'_>, cluster: &Cluster) -> Result<(), Failure> {
    let Some(source) = &context.target.stream.kafka else { return Ok(()) };
    let source_cluster = cluster.of_source(source)?;
    let name = &source.changelog.name;
    let lease = Lease::join(cluster, name)?;
    // Creates the series, so that the first tombstone shows as an increase.
    meter::count_tombstones(&context.target.stream.table, 0);
    while context.await_kafka() {
        if !lease.poll_held()? {
            context.worker.pause(Duration::from_millis(200));
            continue;
        }
        cluster.check_pinned(&source.changelog).map_err(|error| match error.is_loss() {
            true => format!("{error}; `tidemark rebuild {name} --partial` accepts loading the source from its start"),
            false => error.to_string(),
        })?;
        let changelog = Changelog::take(cluster, name, 0, None)?;
        // Fetched after the changelog is taken, because its last holder may have read on until it was fenced.
        let extents = source_cluster.extents(&source.name)?;
        let topic = cluster.identify_by_id(&source.handle(), source_cluster.describe(&source.name)?.0)?;
        let mut source_reader = SourceReader { source, topic, changelog, schemas: Schemas::new(source), tombstones: 0 };
        let consumer =
            ForeignReader::open(&source_cluster, &source.name, source_reader.start_offsets(context, extents)?)?;
        source_reader.read(context, &consumer, &source_cluster, &lease)?;
    }
    Ok(())
}

impl SourceReader<'_> {
    /// Reads until the lease is lost, the process stops, or the topic is recreated or gets more partitions.
    fn read(
        &mut self,
        context: &mut Context<'_>,
        consumer: &ForeignReader<'_>,
        source_cluster: &Cluster,
        lease: &Lease<'_>,
    ) -> Result<(), Failure> {
        let table = &context.target.stream.table;
        let lag = Gauges::new([&metrics::CONSUMER_LAG], &[&table.namespace, &format!("{table}.source")]);
        let mut last_check = None::<Instant>;
        while context.await_kafka() && lease.poll_held()? {
            let fetched = consumer.poll()?;
            let mut rest = fetched.as_slice();
            while !rest.is_empty() {
                rest = self.commit_chunk(context, rest)?;
            }
            if last_check.is_none_or(|last_check| last_check.elapsed() >= CHECK_INTERVAL) {
                let is_same_topic = !source_cluster.describe(&self.source.name)?.0.differs_from(self.topic.id);
                // The topic has gained partitions, or has been recreated. The caller opens it anew.
                let Some(behind) = consumer.lag()? else { break };
                if !is_same_topic {
                    break;
                }
                self.skip_transaction_markers(consumer)?;
                lag.set([Some(behind as f64)]);
                last_check = Some(Instant::now());
            }
            let misses_deletions = table.has_primary_key && self.tombstones > 0;
            let warning = || format!("{} has tombstones, and their keys stay in {table}", self.source.name);
            context.report_up_with_warning(misses_deletions.then(warning));
        }
        Ok(())
    }

    /// Returns the offset at which to start in each partition.
    ///
    /// If unread messages have left the source's topic, or it was recreated, reading goes on from what it has now.
    /// Tidemark never acknowledged those messages, so their loss is no reason to stop. It is recorded as a refused
    /// load.
    fn start_offsets(&mut self, context: &Context<'_>, extents: Vec<Range<i64>>) -> Result<Vec<i64>, Failure> {
        let mut start_offsets = Vec::new();
        for (partition, extent) in (0..).zip(extents) {
            let stored = self.changelog.store().get(&self.offset_entry(partition, 0).key)?;
            let Some(json) = stored else {
                start_offsets.push(extent.start);
                continue;
            };
            let (topic_id, next) = serde_json::from_slice::<(i64, i64)>(&json)?;
            let is_same_topic = self.topic.continues(TopicId(topic_id));
            let resumed =
                if is_same_topic { next.clamp(extent.start, extent.end.max(extent.start)) } else { extent.start };
            if !is_same_topic || resumed != next {
                let mut load = self.new_load(context);
                let topic = self.source.name.clone();
                let refusal = Refusal::MessagesGone { topic, partition, next, held: extent, resumed };
                error!("{refusal}");
                load.refuse(&refusal);
                self.changelog
                    .commit(&context.target.messages(&load, None)?, &[self.offset_entry(partition, resumed)])?;
                meter::count_load(&context.target.stream.table, load.receipt.status);
            }
            start_offsets.push(resumed);
        }
        Ok(start_offsets)
    }

    /// Stores the consumer's positions where they are past the stored offsets. A transaction's marker takes an offset
    /// but is never delivered, so the offset after the last message may point at one. Once retention removed that
    /// marker, `start_offsets` would report lost messages.
    fn skip_transaction_markers(&mut self, consumer: &ForeignReader<'_>) -> Result<(), Failure> {
        let stored = self.changelog.store().entries()?;
        let reached = (0..).zip(consumer.positions()?).map(|(partition, next)| self.offset_entry(partition, next));
        let moved: Vec<_> = reached.filter(|entry| !stored.contains(entry)).collect();
        if moved.is_empty() { Ok(()) } else { Ok(self.changelog.commit([], &moved)?) }
    }

    /// Commits as many messages as make one chunk, and returns the rest.
    fn commit_chunk<'f>(
        &mut self,
        context: &Context<'_>,
        fetched: &'f [ForeignMessage],
    ) -> Result<&'f [ForeignMessage], Failure> {
        let stream = &context.target.stream;
        let mut load = self.new_load(context);
        let options = context.target.read_options(context.read_options)?;
        let mut messages = Messages::new(stream, &load, &options);
        let mut reached = BTreeMap::new();
        let mut taken = 0;
        let mut bytes = 0;
        let mut tombstones = 0;
        while let Some(ForeignMessage { partition, offset, value }) = fetched.get(taken)
            && !messages.is_full()
        {
            // Some clients write a tombstone as an empty value.
            if let Some(value) = value.as_ref().filter(|value| !value.is_empty()) {
                let name = format!("{}/{partition}@{offset}", self.source.name);
                match self.schemas.unframe(value, context.worker)? {
                    Ok(Content::Text(text)) => messages.push(&name, text)?,
                    Ok(Content::Row(row)) => messages.push_decoded(&name, &row)?,
                    Err(reason) => messages.reject(&name, value, RejectCode::Encoding, reason),
                }
                bytes += value.len() as u64;
            } else {
                tombstones += 1;
            }
            reached.insert(*partition, offset + 1);
            taken += 1;
        }
        let chunk = messages.finish()?;
        load.origin.bytes = bytes;
        load.receipt.tombstones = tombstones;
        load.finish_with_chunk(&chunk);
        let entries: Vec<_> = reached.into_iter().map(|(partition, next)| self.offset_entry(partition, next)).collect();
        self.changelog.commit(&context.target.messages(&load, Some(&chunk))?, &entries)?;
        self.tombstones += tombstones;
        meter::count_tombstones(&stream.table, tombstones);
        RowCounts::of(&chunk).record(&stream.table);
        meter::count_load(&stream.table, load.receipt.status);
        Ok(&fetched[taken..])
    }

    fn new_load(&self, context: &Context<'_>) -> Load {
        let file_name = Some(self.source.name.clone());
        let origin =
            Origin { source: LoadSource::Kafka, file_name, digest: String::new(), bytes: 0, arrived: Timestamp::now() };
        Load::new(Uuid::now_v7(), &context.target.stream, origin)
    }

    /// The changelog entry for a partition's next offset. The `1` in its key is the version of the format.
    fn offset_entry(&self, partition: i32, next: i64) -> Entry {
        Entry {
            key: format!("1/{}/{partition}", self.source.name).into(),
            value: Some(format!("[{},{next}]", self.topic.id.0).into()),
        }
    }
}
