//! Builds a [`Product`] for every table of a pipeline. A *product* is a table together with its description, owner,
//! access rule, inputs and checks, and with its model if SQL computes it.
//!
//! Takes the compiled streams and windows, and the models and learners as written. Gives the products in an order in
//! which each can be computed and checked.
//!
//! **Who may read a table.** Its own `access`, if it has one, is a list of groups, and a reader must be in one of them.
//! Otherwise it inherits the lists of all its inputs, and a reader needs a group from each list. A table with no list
//! is open to everyone.

use std::sync::{Arc, LazyLock};

use indexmap::IndexMap;
use tidemark_expr::Planner;
use tidemark_plan::{Stream, Window};
use tidemark_schema::Table;

use super::{Compiler, expect};
use crate::spec::{ExpectSpec, LearnSpec, ModelSpec, OneOrMany, PipelineSpec, Text};
use crate::{Audience, LEARN_METRICS, Product};

const EVERYONE: &str = "everyone";

/// The settings that streams, windows and models have in common.
struct CommonSettings<'a> {
    name: &'a Text,
    description: &'a Option<Text>,
    owner: &'a Option<Text>,
    columns: &'a IndexMap<Text, Text>,
    access: &'a Option<OneOrMany>,
    expect: &'a [ExpectSpec],
}

/// Builds the [`CommonSettings`] from the name and the spec of a stream, window or model.
macro_rules! common_settings {
    ($entry:expr) => {{
        let (name, spec) = $entry;
        CommonSettings {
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
    /// `None` for a table that has no entry of its own in the file, such as a table of rejects.
    settings: Option<CommonSettings<'a>>,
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
    /// The table of all the learners' scores.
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
        // Stop here after any mistake. A stream or window that failed to compile has no table, so every model that
        // reads it would add a misleading "there is no table".
        if !self.problems.is_empty() {
            return Vec::new();
        }
        let mut waiting = pending_topic_tables(spec, streams, windows);
        let topic_tables = Vec::from_iter(waiting.iter().filter_map(|pending| pending.source.topic_table().cloned()));
        self.is_in_lake.extend(topic_tables.iter().map(|table| (table.name.clone(), table.sinks.lake)));
        self.is_in_lake.extend(computed.iter().map(|name| (name.clone(), true)));
        for (name, model) in &spec.models {
            waiting.extend(self.pending_model(name, model, None));
        }
        for (name, model, learner) in &learners {
            waiting.extend(self.pending_model(name, model, Some(learner)));
        }
        if !learners.is_empty() {
            waiting.push(PendingTable {
                name: LEARN_METRICS.to_owned(),
                settings: None,
                inputs: spec.learn.keys().map(Text::to_string).collect(),
                dependencies: Vec::new(),
                source: TableSource::LearnMetrics,
            });
        }
        for pending in &mut waiting {
            let read_by_checks =
                pending.settings.iter().flat_map(|settings| settings.expect).flat_map(expect::referenced_tables);
            let models = read_by_checks.filter(|table| *table != pending.name && computed.contains(table));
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
            // If a dependency failed to compile, that has been reported, and this table is skipped without another
            // error.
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
        let settings = Some(common_settings!((name, spec)));
        if let Some(items) = learner.and_then(LearnSpec::items_query) {
            let further = Vec::from_iter(self.tables_in(&items)?.into_iter().filter(|name| !inputs.contains(name)));
            inputs.extend(further);
        }
        let source = TableSource::Model(spec, sql, learner);
        Some(PendingTable { name: name.to_string(), settings, inputs, dependencies: Vec::new(), source })
    }

    /// Reports a cycle among the tables that are `left` because they never became ready. Each of them depends on
    /// another of them, so following the dependencies from any table must lead into a cycle.
    fn report_cycle(&mut self, left: &[PendingTable<'_>]) {
        let mut path: Vec<&PendingTable<'_>> = Vec::new();
        let mut next = left.first();
        while let Some(pending) = next {
            if let Some(start) = path.iter().position(|seen| seen.name == pending.name) {
                let names = Vec::from_iter(path[start..].iter().chain([&pending]).map(|table| table.name.as_str()));
                let message = format!("these tables read each other in a cycle: {}", names.join(" → "));
                if let Some(settings) = path[start..].iter().find_map(|table| table.settings.as_ref()) {
                    self.report(settings.name, message, "remove one of the references, in `sql` or in `expect`");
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
        let PendingTable { settings, inputs, source, .. } = pending;
        let (table, model) = match source {
            TableSource::Topic(table) => (table, None),
            TableSource::Model(spec, sql, learner) => {
                let (table, model) = self.model(settings.as_ref()?.name, spec, &sql, learner, planner)?;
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
        // The inputs' access rules are inherited, unless the table's own `access` replaces them below.
        let input_products = done.iter().filter(|product| inputs.contains(&product.table.name));
        let mut audience: Audience = input_products.flat_map(|product| product.audience.clone()).collect();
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
        let Some(settings) = settings else { return Some(product) };

        product.description = settings.description.as_ref().map(Text::to_string);
        product.owner = settings.owner.as_ref().map(Text::to_string);
        let columns = product.table.stored_columns();
        let note = |(name, note): (&Text, &Text)| Some((self.column(name, &columns)?.name.clone(), note.to_string()));
        product.notes = settings.columns.iter().filter_map(note).collect();
        if let Some(groups) = settings.access {
            product.audience = self.audience(settings.name, groups);
        }
        if !settings.expect.is_empty() {
            product.expectations = self.expectations(settings.name, &product.table, settings.expect, planner);
        }
        Some(product)
    }

    /// Compiles a table's own `access` to one list of groups, or to no list if it names `everyone`.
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
        let stream = spec.streams.iter().find(|(name, _)| ***name == table.name).map(|entry| common_settings!(entry));
        let window = spec.windows.iter().find(|(name, _)| ***name == table.name).map(|entry| common_settings!(entry));
        PendingTable {
            name: table.name.clone(),
            settings: stream.or(window),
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
