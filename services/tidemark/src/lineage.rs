//! `tidemark lineage`: traces a table to the versions that it was computed from, and on to the loads in those versions.

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};
use tidemark_config::{Pipeline, Product};
use tidemark_delta::{Lake, Log, all_versions_name};
use tidemark_models::Publication;
use tidemark_schema::{Table, TableKind};
use tidemark_types::counted;

use crate::cli::LineageArgs;
use crate::data_folder::{DataFolder, Owner};
use crate::{deployment, run, text};

const LOADS_SHOWN: usize = 5;

#[derive(Serialize)]
struct Node {
    table: String,
    kind: &'static str,
    description: Option<String>,
    owner: Option<String>,
    /// `None` if the table had no rows, or its log no longer goes back that far.
    version: Option<u64>,
    run_id: Option<String>,
    computed_at: Option<String>,
    inputs: Vec<Node>,
    /// The loads of a stream, newest first.
    loads: Vec<Load>,
}

#[derive(Serialize, Deserialize)]
struct Load {
    load_id: String,
    file_name: Option<String>,
    source: String,
    ingested_at: String,
    rows: i64,
}

/// The version of a table to trace. Only a model's run records what it read, so the inputs of any other table are
/// shown as they are now.
#[derive(Clone, Copy)]
enum TracedVersion {
    Latest,
    /// The version that a model's run read. `None` if the table had no rows then.
    Read(Option<u64>),
}

struct Tracer<'a> {
    pipeline: &'a Pipeline,
    lake: Lake,
    /// `None` in a folder of `tidemark run`, whose tables have no topics.
    topic_prefix: Option<String>,
}

pub async fn lineage(args: &LineageArgs) -> Result<ExitCode> {
    let data = DataFolder::open(&args.location.data.path)?;
    let (pipeline, product) = deployment::lake_table(&args.table, &args.location)?;
    let topic_prefix = (data.owner() == Owner::Services).then(|| deployment::recorded_topic_prefix(&data.path));
    let tracer = Tracer { pipeline: &pipeline, lake: data.lake()?, topic_prefix };
    let root = tracer.trace(&product, TracedVersion::Latest).await?;
    let shown = if args.json { serde_json::to_string_pretty(&root)? } else { root.lines().join("\n") };
    writeln!(std::io::stdout(), "{shown}")?;
    Ok(ExitCode::SUCCESS)
}

impl Tracer<'_> {
    async fn trace(&self, product: &Product, traced: TracedVersion) -> Result<Node> {
        let table = &product.table;
        let mut log = match traced {
            TracedVersion::Latest => self.lake.log(table).await?,
            TracedVersion::Read(None) => None,
            TracedVersion::Read(version) => self.lake.log_at(table, version).await.ok().flatten(),
        };
        let mut publication = None;
        let mut loads = Vec::new();
        match (table.kind, &mut log) {
            (TableKind::Model, Some(log)) => publication = Publication::latest(log).await?,
            (TableKind::Stream, Some(log)) => loads = self.loads(table, log).await?,
            _ => {}
        }
        let read: Vec<_> = match &publication {
            Some(run) => run.inputs.iter().map(|(name, version)| (name, TracedVersion::Read(*version))).collect(),
            None => product.inputs.iter().map(|name| (name, TracedVersion::Latest)).collect(),
        };
        let mut inputs = Vec::new();
        for (name, traced) in read {
            let Some(input) = self.pipeline.product(name) else { continue };
            inputs.push(Box::pin(self.trace(input, traced)).await?);
        }
        Ok(Node {
            table: table.to_string(),
            kind: table.kind.as_str(),
            description: product.description.clone(),
            owner: product.owner.clone(),
            version: log.map(|log| log.version()),
            computed_at: publication.as_ref().map(|run| run.ended.to_string()),
            run_id: publication.map(|run| run.run_id),
            inputs,
            loads,
        })
    }

    /// The loads whose rows the stream had at the version of `log`. That version's files may be gone, so this queries
    /// the present table, for the rows below the offsets that the version had reached.
    async fn loads(&self, table: &Table, log: &mut Log) -> Result<Vec<Load>> {
        let reached = match &self.topic_prefix {
            None => format!("_offset < {}", log.app_version(run::PROGRESS).await?.unwrap_or(0)),
            Some(prefix) => {
                let topic = format!("{prefix}{}", table.topic.name);
                let positions = log.positions(&topic, table.topic.partitions).await?;
                let offsets = Vec::from_iter(positions.iter().map(|position| position.offset.to_string())).join(", ");
                // An SQL array with an offset for each partition. SQL counts its elements from 1.
                format!("_offset < [{offsets}][_partition + 1]")
            }
        };
        let sql = format!(
            "SELECT _load_id AS load_id, min(_file_name) AS file_name, min(_source) AS source,
                    min(_ingested_at) AS ingested_at, count(*) AS rows
             FROM {} WHERE {reached} GROUP BY 1 ORDER BY 4 DESC, 1 DESC",
            all_versions_name(table)
        );
        let mut batches = self.lake.query(&sql).await?;
        let mut loads = Vec::new();
        while let Some(rows) = batches.try_next().await? {
            for row in tidemark_formats::json::encode(&rows)? {
                loads.push(serde_json::from_slice(&row)?);
            }
        }
        Ok(loads)
    }
}

impl Node {
    fn lines(&self) -> Vec<String> {
        let version = self.version.map(|version| format!(", version {version}")).unwrap_or_default();
        let computed = self.computed_at.as_ref().map(|at| format!(", computed {at}")).unwrap_or_default();
        let load = |Load { file_name, source, ingested_at, rows, .. }: &Load| {
            let what = file_name.as_deref().map_or_else(|| format!("rows by {source}"), text::escape_controls);
            format!("{what}: {}, loaded {ingested_at}", counted(*rows, "row"))
        };
        let mut children: Vec<_> = self.loads.iter().take(LOADS_SHOWN).map(load).collect();
        let not_shown = self.loads.len().saturating_sub(LOADS_SHOWN) as i64;
        if not_shown > 0 {
            children.push(format!("and {} before", counted(not_shown, "load")));
        }
        children.extend(self.inputs.iter().flat_map(Self::lines));
        let mut lines = vec![format!("{} ({}{version}{computed})", self.table, self.kind)];
        lines.extend(children.iter().map(|line| format!("  {line}")));
        lines
    }
}
