//! Sends messages that are ready in memory, as fast as rdkafka can: no reading, checking, encoding or transactions.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::OwnedMessage;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Parser)]
struct Args {
    brokers: String,
    /// An empty topic to send to
    topic: String,
    /// The topic whose messages are sent
    #[arg(long)]
    like: String,
    #[arg(long)]
    rows: usize,
}

fn main() -> Result<()> {
    let args = Args::parse();
    // A commit of offsets would end a poll without a message.
    let reader: BaseConsumer = config(&args)
        .set("group.id", "bench")
        .set("enable.auto.commit", "false")
        .set("fetch.queue.backoff.ms", "10")
        .create()?;
    let messages = read(&reader, &args)?;
    let producer: BaseProducer = config(&args)
        .set("enable.idempotence", "true")
        .set("compression.type", "lz4")
        .set("partitioner", "murmur2_random")
        .set("delivery.report.only.error", "true")
        .create()?;
    producer.client().fetch_metadata(Some(&args.topic), PATIENCE)?;

    let started = Instant::now();
    messages.iter().try_for_each(|message| send(&producer, &args.topic, message))?;
    while producer.in_flight_count() > 0 && started.elapsed() < 10 * PATIENCE {
        producer.poll(Duration::from_millis(1));
    }
    let seconds = started.elapsed().as_secs_f64();

    let end = |partition| Ok(reader.fetch_watermarks(&args.topic, partition, PATIENCE)?.1);
    let stored = partitions(&reader, &args.topic)?.map(end).sum::<Result<i64>>()?;
    ensure!(stored as usize == args.rows, "{} has {stored} messages, not {}", args.topic, args.rows);
    println!(r#"{{"rows": {stored}, "seconds": {seconds}}}"#);
    Ok(())
}

#[expect(clippy::disallowed_methods, reason = "the point is to have none of Tidemark's settings")]
fn config(args: &Args) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", &args.brokers);
    config
}

fn partitions(client: &BaseConsumer, topic: &str) -> Result<std::ops::Range<i32>> {
    let metadata = client.fetch_metadata(Some(topic), PATIENCE)?;
    Ok(0..metadata.topics().first().context("there is no such topic")?.partitions().len() as i32)
}

fn read(reader: &BaseConsumer, args: &Args) -> Result<Vec<OwnedMessage>> {
    let mut all = TopicPartitionList::new();
    partitions(reader, &args.like)?
        .try_for_each(|each| all.add_partition_offset(&args.like, each, Offset::Beginning))?;
    reader.assign(&all)?;
    let next = |_| Ok(reader.poll(PATIENCE).with_context(|| format!("{} has too few messages", args.like))??.detach());
    (0..args.rows).map(next).collect()
}

fn send(producer: &BaseProducer, topic: &str, message: &OwnedMessage) -> Result<()> {
    let mut record = BaseRecord { key: message.key(), payload: message.payload(), ..BaseRecord::to(topic) };
    loop {
        match producer.send(record) {
            Ok(()) => return Ok(()),
            Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), returned)) => {
                record = returned;
                producer.poll(Duration::from_millis(1));
            }
            Err((error, _)) => bail!(error),
        }
    }
}
