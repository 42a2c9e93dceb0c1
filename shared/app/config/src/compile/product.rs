//! Every table with what the file says about it, in an order in which each can be computed and checked.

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
struct About<'a> {
    name: &'a Text,
    description: &'a Option<Text>,
    owner: &'a Option<Text>,
    columns: &'a IndexMap<Text, Text>,
    access: &'a Option<Columns>,
    expect: &'a [ExpectSpec],
}

macro_rules! about {
    ($entry:expr) => {{
        let (name, spec) = $entry;
        let (description, owner, access) = (&spec.description, &spec.owner, &spec.access);
        About { name, description, owner, columns: &spec.columns, access, expect: &spec.expect }
    }};
}

/// A table that waits for its turn.
struct Pending<'a> {
    name: String,
    about: Option<About<'a>>,
    inputs: Vec<String>,
    /// Its inputs, and the models that its checks read.
    awaits: Vec<String>,
    making: Making<'a>,
}

enum Making<'a> {
    Fed(Arc<Table>),
    /// With its SQL.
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
        let computed = self.take_computed_names(spec);
        // A table that has failed to compile would be reported again, as missing.
        if !self.problems.is_empty() {
            return Vec::new();
        }
        let mut waiting = fed_tables(spec, streams, windows);
        let fed = Vec::from_iter(waiting.iter().filter_map(|it| it.making.fed().cloned()));
        self.readable.extend(fed.iter().map(|table| (table.name.clone(), table.sinks.lake)));
        self.readable.extend(computed.iter().map(|name| (name.clone(), true)));
        waiting.extend(spec.models.iter().filter_map(|entry| self.pending_model(entry, None)));
        waiting.extend(
            learners.iter().filter_map(|(name, model, learner)| self.pending_model((name, model), Some(learner))),
        );
        if !learners.is_empty() {
            let (name, inputs) = (LEARN_METRICS.to_owned(), spec.learn.keys().map(Text::to_string).collect());
            waiting.push(Pending { name, about: None, inputs, awaits: Vec::new(), making: Making::LearnMetrics });
        }
        for pending in &mut waiting {
            let checked = pending.about.iter().flat_map(|about| about.expect).flat_map(expect::mentions);
            let models = checked.filter(|it| *it != pending.name && computed.contains(it));
            pending.awaits = pending.inputs.iter().cloned().chain(models).collect();
        }

        // Most pipelines have no use for it.
        let pipeline = self.pipeline.clone();
        let planner = LazyLock::new(move || {
            let planner = Planner::new(&pipeline);
            fed.iter().for_each(|table| planner.add(&table.name, &table.stored_columns()));
            planner
        });
        let mut done: Vec<Arc<Product>> = Vec::new();
        let is_ready = |it: &Pending<'_>, all: &[Pending<'_>]| all.iter().all(|other| !it.awaits.contains(&other.name));
        while let Some(next) = waiting.iter().position(|it| is_ready(it, &waiting)) {
            let pending = waiting.remove(next);
            if pending.awaits.iter().all(|name| done.iter().any(|it| it.table.name == *name)) {
                let product = self.product(pending, &done, &planner);
                done.extend(product.map(Arc::new));
            }
        }
        self.report_cycle(&waiting);
        done
    }

    /// Of the models, the learners, and the table of their scores.
    fn take_computed_names(&mut self, spec: &PipelineSpec) -> Vec<String> {
        let scores = spec.learn.keys().next().map(|first| Text { value: LEARN_METRICS.to_owned(), line: first.line });
        let names =
            spec.models.keys().map(|name| (name, "model")).chain(spec.learn.keys().map(|name| (name, "learner")));
        let names = scores.iter().map(|name| (name, "table of the scores of `learn`")).chain(names);
        names.filter_map(|(name, what)| self.take_table_name(name, what).map(|()| name.to_string())).collect()
    }

    fn pending_model<'a>(
        &mut self,
        entry @ (name, spec): (&'a Text, &'a ModelSpec),
        learner: Option<&'a LearnSpec>,
    ) -> Option<Pending<'a>> {
        let sql = self.model_sql(name, spec)?;
        let (mut inputs, about) = (self.tables_in(&sql)?, Some(about!(entry)));
        if let Some(items) = learner.and_then(LearnSpec::items_query) {
            let further = Vec::from_iter(self.tables_in(&items)?.into_iter().filter(|name| !inputs.contains(name)));
            inputs.extend(further);
        }
        let making = Making::Model(spec, sql, learner);
        Some(Pending { name: name.to_string(), about, inputs, awaits: Vec::new(), making })
    }

    /// Each of those that are left awaits another of them, so a walk from any must come round.
    fn report_cycle(&mut self, left: &[Pending<'_>]) {
        let (mut path, mut next): (Vec<&Pending<'_>>, _) = (Vec::new(), left.first());
        while let Some(pending) = next {
            if let Some(start) = path.iter().position(|seen| seen.name == pending.name) {
                let names = Vec::from_iter(path[start..].iter().chain([&pending]).map(|it| it.name.as_str()));
                let message = format!("these tables read each other in a cycle: {}", names.join(" → "));
                if let Some(about) = path[start..].iter().find_map(|it| it.about.as_ref()) {
                    self.report(about.name, message, "remove one of the references, in `sql` or in `expect`");
                }
                return;
            }
            path.push(pending);
            next = left.iter().find(|other| pending.awaits.contains(&other.name));
        }
    }

    fn product(
        &mut self,
        Pending { about, inputs, making, .. }: Pending<'_>,
        done: &[Arc<Product>],
        planner: &LazyLock<Planner, impl FnOnce() -> Planner>,
    ) -> Option<Product> {
        let (table, model) = match making {
            Making::Fed(table) => (table, None),
            Making::Model(spec, sql, learner) => {
                let (table, model) = self.model((about.as_ref()?.name, spec), (&sql, learner), planner)?;
                (table, Some(model))
            }
            Making::LearnMetrics => {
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
        let (description, owner, notes, expectations) = Default::default();
        let mut product = Product { table, description, owner, notes, audience, inputs, expectations, model };
        let Some(about) = about else { return Some(product) };

        [product.description, product.owner] =
            [about.description, about.owner].map(|it| it.as_ref().map(Text::to_string));
        let columns = product.table.stored_columns();
        let note = |(name, note): (&Text, &Text)| Some((self.column(name, &columns)?.name.clone(), note.to_string()));
        product.notes = about.columns.iter().filter_map(note).collect();
        if let Some(groups) = about.access {
            product.audience = self.audience(about.name, groups);
        }
        if !about.expect.is_empty() {
            product.expectations = self.expectations((about.name, &product.table), about.expect, planner);
        }
        Some(product)
    }

    fn audience(&mut self, table: &Text, groups: &[Text]) -> Audience {
        self.expect(groups.first(), table, "`access` names no group", "list some, or write `access: everyone`");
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

impl Making<'_> {
    fn fed(&self) -> Option<&Arc<Table>> {
        if let Self::Fed(table) = self { Some(table) } else { None }
    }
}

fn fed_tables<'a>(spec: &'a PipelineSpec, streams: &[Arc<Stream>], windows: &[Arc<Window>]) -> Vec<Pending<'a>> {
    let fed = |table: &Arc<Table>, inputs: Vec<&Arc<Table>>| {
        let stream = spec.streams.iter().find(|(name, _)| ***name == table.name).map(|entry| about!(entry));
        let window = spec.windows.iter().find(|(name, _)| ***name == table.name).map(|entry| about!(entry));
        let (inputs, making) = (inputs.iter().map(|it| it.name.clone()).collect(), Making::Fed(Arc::clone(table)));
        Pending { name: table.name.clone(), about: stream.or(window), inputs, awaits: Vec::new(), making }
    };
    let mut all = Vec::new();
    for stream in streams {
        all.push(fed(&stream.table, stream.lookups.iter().map(|lookup| &lookup.from).collect()));
        all.push(fed(&stream.rejects, vec![&stream.table]));
    }
    for window in windows {
        // Late rows are the stream's own, however open the window is, and are no more open than the window.
        all.push(fed(&window.table, vec![&window.stream.table]));
        all.push(fed(&window.late, vec![&window.stream.table, &window.table]));
        all.extend(window.anomaly.as_ref().map(|anomaly| fed(&anomaly.table, vec![&window.table])));
    }
    all
}
