//! Takes the compiled streams and windows, and the models and learners as written. Gives a [`Product`] for every
//! table, in an order in which each can be computed and checked.

use std::sync::{Arc, LazyLock};

use indexmap::IndexMap;
use tidemark_expr::Planner;
use tidemark_plan::{Stream, Window};
use tidemark_schema::Table;

use super::{Compiler, expect};
use crate::spec::{Columns, ExpectSpec, LearnSpec, ModelSpec, PipelineSpec, Text};
use crate::{Audience, LEARN_METRICS, Product};

const EVERYONE: &str = "everyone";

/// The keys that streams, windows and models have in common.
struct CommonKeys<'a> {
    name: &'a Text,
    description: &'a Option<Text>,
    owner: &'a Option<Text>,
    columns: &'a IndexMap<Text, Text>,
    access: &'a Option<Columns>,
    expect: &'a [ExpectSpec],
}

/// Builds the [`CommonKeys`] from the name and the spec of a stream, window or model.
macro_rules! common_keys {
    ($entry:expr) => {{
        let (name, spec) = $entry;
        CommonKeys {
            name,
            description: &spec.description,
            owner: &spec.owner,
            columns: &spec.columns,
            access: &spec.access,
            expect: &spec.expect,
        }
    }};
}

/// A table that is compiled once its dependencies have been.
struct PendingTable<'a> {
    name: String,
    keys: Option<CommonKeys<'a>>,
    inputs: Vec<String>,
    /// The table's inputs, and the models that its checks read.
    dependencies: Vec<String>,
    source: TableSource<'a>,
}

enum TableSource<'a> {
    /// A table that is fed from a topic, and has been compiled with its stream or window.
    Topic(Arc<Table>),
    /// A model with its SQL and, if it is a learner, the learner's spec.
    Model(&'a ModelSpec, Text, Option<&'a LearnSpec>),
    LearnMetrics,
}

impl Compiler {
    pub(super) fn products(
        &mut self,
        spec: &PipelineSpec,
        streams: &[Arc<Stream>],
        windows: &[Arc<Window>],
    ) -> Vec<Arc<Product>> {
        let learners = Vec::from_iter(spec.learn.iter().map(|(name, learner)| (name, learner.as_model(), learner)));
        let computed = self.reserve_computed_names(spec);
        // A table that has failed to compile would be reported again, as missing.
        if !self.problems.is_empty() {
            return Vec::new();
        }
        let mut waiting = pending_topic_tables(spec, streams, windows);
        let topic_tables = Vec::from_iter(waiting.iter().filter_map(|pending| pending.source.topic_table().cloned()));
        self.readable.extend(topic_tables.iter().map(|table| (table.name.clone(), table.sinks.lake)));
        self.readable.extend(computed.iter().map(|name| (name.clone(), true)));
        for (name, model) in &spec.models {
            waiting.extend(self.pending_model(name, model, None));
        }
        for (name, model, learner) in &learners {
            waiting.extend(self.pending_model(name, model, Some(learner)));
        }
        if !learners.is_empty() {
            waiting.push(PendingTable {
                name: LEARN_METRICS.to_owned(),
                keys: None,
                inputs: spec.learn.keys().map(Text::to_string).collect(),
                dependencies: Vec::new(),
                source: TableSource::LearnMetrics,
            });
        }
        for pending in &mut waiting {
            let checked = pending.keys.iter().flat_map(|keys| keys.expect).flat_map(expect::referenced_tables);
            let models = checked.filter(|table| *table != pending.name && computed.contains(table));
            pending.dependencies = pending.inputs.iter().cloned().chain(models).collect();
        }

        // The planner is created lazily, because most pipelines do not need one.
        let pipeline = self.pipeline.clone();
        let planner = LazyLock::new(move || {
            let planner = Planner::new(&pipeline);
            for table in &topic_tables {
                planner.add(&table.name, &table.stored_columns());
            }
            planner
        });
        let mut done: Vec<Arc<Product>> = Vec::new();
        let is_ready = |table: &PendingTable<'_>, waiting: &[PendingTable<'_>]| {
            waiting.iter().all(|other| !table.dependencies.contains(&other.name))
        };
        while let Some(next) = waiting.iter().position(|table| is_ready(table, &waiting)) {
            let pending = waiting.remove(next);
            let is_compiled = |name: &String| done.iter().any(|product| product.table.name == *name);
            if pending.dependencies.iter().all(is_compiled) {
                let product = self.product(pending, &done, &planner);
                done.extend(product.map(Arc::new));
            }
        }
        self.report_cycle(&waiting);
        done
    }

    /// Reserves and returns the names of the models, the learners, and the table of the learners' scores.
    fn reserve_computed_names(&mut self, spec: &PipelineSpec) -> Vec<String> {
        let metrics_name = spec.learn.keys().next().map(|first| first.with_value(LEARN_METRICS.to_owned()));
        let metrics = metrics_name.iter().map(|name| (name, "table of the scores of `learn`"));
        let models = spec.models.keys().map(|name| (name, "model"));
        let learners = spec.learn.keys().map(|name| (name, "learner"));
        let mut names = Vec::new();
        for (name, kind) in metrics.chain(models).chain(learners) {
            if self.reserve_table_name(name, kind).is_some() {
                names.push(name.to_string());
            }
        }
        names
    }

    fn pending_model<'a>(
        &mut self,
        name: &'a Text,
        spec: &'a ModelSpec,
        learner: Option<&'a LearnSpec>,
    ) -> Option<PendingTable<'a>> {
        let sql = self.model_sql(name, spec)?;
        let mut inputs = self.tables_in(&sql)?;
        let keys = Some(common_keys!((name, spec)));
        if let Some(items) = learner.and_then(LearnSpec::items_query) {
            let further = Vec::from_iter(self.tables_in(&items)?.into_iter().filter(|name| !inputs.contains(name)));
            inputs.extend(further);
        }
        let source = TableSource::Model(spec, sql, learner);
        Some(PendingTable { name: name.to_string(), keys, inputs, dependencies: Vec::new(), source })
    }

    /// Reports a cycle among the tables that are `left`. Each of them depends on another of them, so following the
    /// dependencies from any table must lead into a cycle.
    fn report_cycle(&mut self, left: &[PendingTable<'_>]) {
        let mut path: Vec<&PendingTable<'_>> = Vec::new();
        let mut next = left.first();
        while let Some(pending) = next {
            if let Some(start) = path.iter().position(|seen| seen.name == pending.name) {
                let names = Vec::from_iter(path[start..].iter().chain([&pending]).map(|table| table.name.as_str()));
                let message = format!("these tables read each other in a cycle: {}", names.join(" → "));
                if let Some(keys) = path[start..].iter().find_map(|table| table.keys.as_ref()) {
                    self.report(keys.name, message, "remove one of the references, in `sql` or in `expect`");
                }
                return;
            }
            path.push(pending);
            next = left.iter().find(|other| pending.dependencies.contains(&other.name));
        }
    }

    fn product(
        &mut self,
        pending: PendingTable<'_>,
        done: &[Arc<Product>],
        planner: &LazyLock<Planner, impl FnOnce() -> Planner>,
    ) -> Option<Product> {
        let PendingTable { keys, inputs, source, .. } = pending;
        let (table, model) = match source {
            TableSource::Topic(table) => (table, None),
            TableSource::Model(spec, sql, learner) => {
                let (table, model) = self.model(keys.as_ref()?.name, spec, &sql, learner, planner)?;
                (table, Some(model))
            }
            TableSource::LearnMetrics => {
                let (table, model) = self.learn_metrics();
                (table, Some(model))
            }
        };
        if model.is_some() {
            planner.add(&table.name, &table.columns);
        }
        let sources = done.iter().filter(|product| inputs.contains(&product.table.name));
        let mut audience: Audience = sources.flat_map(|product| product.audience.clone()).collect();
        audience.sort();
        audience.dedup();
        let mut product = Product {
            table,
            description: None,
            owner: None,
            notes: IndexMap::new(),
            audience,
            inputs,
            expectations: Vec::new(),
            model,
        };
        let Some(keys) = keys else { return Some(product) };

        product.description = keys.description.as_ref().map(Text::to_string);
        product.owner = keys.owner.as_ref().map(Text::to_string);
        let columns = product.table.stored_columns();
        let note = |(name, note): (&Text, &Text)| Some((self.column(name, &columns)?.name.clone(), note.to_string()));
        product.notes = keys.columns.iter().filter_map(note).collect();
        if let Some(groups) = keys.access {
            product.audience = self.audience(keys.name, groups);
        }
        if !keys.expect.is_empty() {
            product.expectations = self.expectations(keys.name, &product.table, keys.expect, planner);
        }
        Some(product)
    }

    fn audience(&mut self, table: &Text, groups: &[Text]) -> Audience {
        self.require(groups.first(), table, "`access` names no group", "list some, or write `access: everyone`");
        let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "_-".contains(c);
        for group in groups.iter().filter(|group| group.is_empty() || !group.chars().all(is_legal)) {
            self.report(
                group,
                format!("`{group}` cannot name a group"),
                "use a-z, 0-9, `_` and `-`; several go in a list",
            );
        }
        let is_open = groups.iter().any(|group| **group == *EVERYONE);
        if is_open { Vec::new() } else { vec![groups.iter().map(Text::to_string).collect()] }
    }
}

impl TableSource<'_> {
    fn topic_table(&self) -> Option<&Arc<Table>> {
        if let Self::Topic(table) = self { Some(table) } else { None }
    }
}

fn pending_topic_tables<'a>(
    spec: &'a PipelineSpec,
    streams: &[Arc<Stream>],
    windows: &[Arc<Window>],
) -> Vec<PendingTable<'a>> {
    let pending = |table: &Arc<Table>, inputs: Vec<&Arc<Table>>| {
        let stream = spec.streams.iter().find(|(name, _)| ***name == table.name).map(|entry| common_keys!(entry));
        let window = spec.windows.iter().find(|(name, _)| ***name == table.name).map(|entry| common_keys!(entry));
        PendingTable {
            name: table.name.clone(),
            keys: stream.or(window),
            inputs: inputs.iter().map(|input| input.name.clone()).collect(),
            dependencies: Vec::new(),
            source: TableSource::Topic(Arc::clone(table)),
        }
    };
    let mut tables = Vec::new();
    for stream in streams {
        tables.push(pending(&stream.table, stream.lookups.iter().map(|lookup| &lookup.from).collect()));
        tables.push(pending(&stream.rejects, vec![&stream.table]));
    }
    for window in windows {
        // Late rows are rows of the stream, so their readers need access to both the stream and the window.
        tables.push(pending(&window.table, vec![&window.stream.table]));
        tables.push(pending(&window.late, vec![&window.stream.table, &window.table]));
        tables.extend(window.anomaly.as_ref().map(|anomaly| pending(&anomaly.table, vec![&window.table])));
    }
    tables
}
