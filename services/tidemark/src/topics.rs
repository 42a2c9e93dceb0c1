//! `tidemark topics`: prints the topics and ACLs that pipelines need.
//!
//! With `--accept-new-ids` it records a move to another cluster instead. Readers stop at a topic whose Kafka id has
//! changed, since its offsets may mean other rows. The flag tells them that the topics were copied offset for offset.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use serde::Serialize;
use tidemark_config::Pipeline;
use tidemark_delta::Lake;
use tidemark_kafka::{Acceptance, Acl, Cluster, topics_of};
use tokio::runtime::Handle;

use crate::cli::TopicsArgs;
use crate::data_folder::DataFolder;
use crate::{deployment, pipeline_files};

#[derive(Serialize)]
struct Requirements {
    topics: Vec<RequiredTopic>,
    acls: BTreeSet<Acl>,
}

#[derive(Serialize)]
struct RequiredTopic {
    name: String,
    partitions: i32,
    replicas: u16,
    settings: BTreeMap<String, String>,
}

pub fn topics(args: &TopicsArgs, runtime: &Handle) -> Result<ExitCode> {
    let pipelines = pipeline_files::load_together(&pipeline_files::find(&args.pipelines))?;
    let mut out = io::stdout().lock();
    if args.accept_new_ids {
        let cluster = deployment::cluster(&args.kafka, &args.data.path)?;
        let lake = DataFolder::open(&args.data.path)?.lake()?;
        runtime.block_on(check_against_lake(&pipelines, &cluster, &lake))?;
        return accept_new_ids(&pipelines, &cluster, &mut out);
    }
    let prefix = deployment::topic_prefix(&args.kafka, &args.data.path);
    let options = args.new_topics.options();
    let topologies = Vec::from_iter(pipelines.iter().map(Pipeline::topology));
    let mut requirements = Requirements { topics: Vec::new(), acls: Acl::needed_by(&topologies, &prefix) };
    for topic in topics_of(&topologies) {
        let (replicas, settings) = options.preferred(&topic)?;
        let name = format!("{prefix}{}", topic.name);
        requirements.topics.push(RequiredTopic { name, partitions: topic.partitions, replicas, settings });
    }
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&requirements)?)?;
    } else {
        print(&requirements, &mut out)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints the topics and ACLs as the arguments of Kafka's own tools.
fn print(Requirements { topics, acls }: &Requirements, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "# Topics: each line holds the arguments of one `kafka-topics --create`.")?;
    for RequiredTopic { name, partitions, replicas, settings } in topics {
        write!(out, "--topic {name} --partitions {partitions} --replication-factor {replicas}")?;
        for (key, value) in settings {
            write!(out, " --config {}", crate::text::shell_word(format!("{key}={value}").as_ref()))?;
        }
        writeln!(out)?;
    }
    writeln!(out, "\n# ACLs: each line holds the arguments of one `kafka-acls --add --allow-principal User:NAME`.")?;
    writeln!(out, "# To let Tidemark create its topics itself, add `--operation Create` to the `--topic` lines.")?;
    for Acl { resource, pattern, name, operations } in acls {
        write!(out, "--{resource} {} --resource-pattern-type {pattern}", crate::text::shell_word(name.as_ref()))?;
        operations.iter().try_for_each(|operation| write!(out, " --operation {operation}"))?;
        writeln!(out)?;
    }
    Ok(())
}

/// Fails if the lake has rows but has read none of these topics, or if a partition ends before the offset that the lake
/// has reached in it. New rows in such a partition would get offsets that count as read, and be skipped.
async fn check_against_lake(pipelines: &[Pipeline], cluster: &Cluster, lake: &Lake) -> Result<()> {
    let mut has_rows = false;
    let mut has_read_any = false;
    for table in pipelines.iter().flat_map(Pipeline::lake_tables) {
        let Some(mut log) = lake.log(table).await? else { continue };
        has_rows |= log.files().next().is_some();
        let topic = cluster.name(&table.topic.name);
        for (partition, extent) in (0..).zip(cluster.extents(&table.topic.name)?) {
            let read = log.position(&topic, partition).await?.offset;
            has_read_any |= read > 0;
            ensure!(
                read <= extent.end,
                "{topic} partition {partition} ends at offset {}, and the lake has read it up to {read}, so it is not \
                 a whole copy. Nothing was accepted",
                extent.end
            );
        }
    }
    ensure!(
        has_read_any || !has_rows,
        "this lake's rows came from none of these topics; check --topic-prefix and --data. Nothing was accepted"
    );
    Ok(())
}

fn accept_new_ids(pipelines: &[Pipeline], cluster: &Cluster, out: &mut impl Write) -> Result<ExitCode> {
    let mut outcomes = Vec::new();
    for topic in pipelines.iter().flat_map(|pipeline| pipeline.topology().topics()) {
        outcomes.push((cluster.name(&topic.name), cluster.accept_new_id(&topic)?));
    }
    let streams = pipelines.iter().flat_map(|pipeline| &pipeline.streams);
    for source in streams.filter_map(|stream| stream.kafka.as_ref()) {
        let (id, _) = cluster.of_source(source)?.describe(&source.name)?;
        outcomes.push((source.name.clone(), cluster.accept_successor(&source.handle(), id)?));
    }
    for (topic, outcome) in &outcomes {
        let outcome = match outcome {
            Acceptance::Accepted => "accepted as it is now",
            Acceptance::Unchanged => "its id is known already",
            Acceptance::EmptyChangelog => {
                "not accepted, because it is empty; `tidemark status` will say what to rebuild"
            }
        };
        writeln!(out, "{topic}: {outcome}")?;
    }
    Ok(crate::exit_code(outcomes.iter().all(|(_, outcome)| *outcome != Acceptance::EmptyChangelog)))
}
