//! Lookups, and the order in which they have streams compiled.

use std::sync::Arc;

use tidemark_expr::Expression;
use tidemark_plan::{Lookup, Stream};
use tidemark_schema::{Table, columns, quote};
use tidemark_types::Column;

use super::Compiler;
use super::names::Names;
use crate::spec::{LookupSpec, PipelineSpec, StreamSpec, Text};

impl Compiler {
    /// Each after those that it looks up, and otherwise as they are written.
    pub(super) fn streams(&mut self, pipeline: &PipelineSpec) -> Vec<Arc<Stream>> {
        let (mut waiting, mut streams): (Vec<_>, _) = (pipeline.streams.iter().collect(), Vec::new());
        let awaited = |spec: &StreamSpec, waiting: &[(&Text, &StreamSpec)]| {
            let mut sources = spec.lookup.iter().map(|lookup| &lookup.from);
            sources.find(|from| waiting.iter().any(|(name, _)| name.value == from.value)).cloned()
        };
        while let Some(next) = waiting.iter().position(|(_, spec)| awaited(spec, &waiting).is_none()) {
            let (name, spec) = waiting.remove(next);
            let stream = self.stream(name, spec, pipeline, &streams);
            streams.extend(stream.map(Arc::new));
        }
        for from in waiting.iter().filter_map(|(_, spec)| awaited(spec, &waiting)) {
            self.report(&from, format!("the lookups from `{from}` go round in a circle"), "remove one of them");
        }
        streams
    }

    /// Adds what they copy to `columns`. `earlier` are the pipeline's streams that have been compiled.
    pub(super) fn lookups(
        &mut self,
        spec: &StreamSpec,
        (pipeline, earlier): (&PipelineSpec, &[Arc<Stream>]),
        columns: &mut Vec<Column>,
        names: &mut Names,
    ) -> Option<Vec<Lookup>> {
        let lookup = |lookup: &LookupSpec| {
            let from = self.source(&lookup.from, pipeline, earlier)?;
            self.lookup(lookup, &from.table, columns, names)
        };
        spec.lookup.iter().map(lookup).collect()
    }

    fn lookup(
        &mut self,
        spec: &LookupSpec,
        from: &Arc<Table>,
        columns: &mut Vec<Column>,
        names: &mut Names,
    ) -> Option<Lookup> {
        let message = format!("`{}` has no `primary_key` to look rows up by", spec.from);
        self.expect(from.has_primary_key.then_some(()), &spec.from, message, "give it one")?;
        let namesakes: Vec<_> =
            from.key.iter().map(|name| Text { value: name.clone(), line: spec.from.line }).collect();
        let texts = spec.key.as_deref().unwrap_or(&namesakes);
        let message = format!("the primary key of `{}` is {}", spec.from, from.key.join(", "));
        self.expect(
            (texts.len() == from.key.len()).then_some(()),
            &spec.from,
            message,
            "give a `key` for each column",
        )?;

        let visible = [columns.as_slice(), &columns::lineage()].concat();
        let theirs = from.key.iter().filter_map(|name| from.columns.iter().find(|column| column.name == *name));
        let key = texts.iter().zip(theirs).map(|(text, theirs)| self.lookup_key(text, &visible, theirs));
        let key = key.collect::<Option<_>>()?;
        let mut select = Vec::new();
        for (name, theirs) in &spec.select.0 {
            let (theirs, name) = (self.column(theirs, &from.columns)?, name.as_ref().unwrap_or(theirs));
            self.take_column_name(name, names);
            select.push((theirs.name.clone(), Column::optional(name, theirs.ty)));
        }
        self.expect(select.first(), &spec.from, "the lookup selects nothing", "list columns under its `select`")?;
        columns.extend(select.iter().map(|(_, column)| column.clone()));
        Some(Lookup { from: Arc::clone(from), key, select, on_missing: spec.on_missing })
    }

    fn lookup_key(&mut self, text: &Text, visible: &[Column], theirs: &Column) -> Option<Expression> {
        let plain = visible.iter().find(|column| column.name.eq_ignore_ascii_case(text));
        let sql = Text { value: plain.map_or(text.value.clone(), |column| quote(&column.name)), line: text.line };
        let key = self.plan(&sql, visible, Expression::plan)?;
        let (ours, Column { name, ty, .. }) = (key.ty(), theirs);
        let message = format!("`{text}` is {ours}, but the key `{name}` is {ty}");
        self.expect(Some(key).filter(|_| ours == *ty), text, message, "give both the same type, or CAST it")
    }
}
