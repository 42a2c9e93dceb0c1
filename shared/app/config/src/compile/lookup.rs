//! Takes a stream's lookups as written, and gives [`Lookup`]s. Also orders the streams by their lookups.

use std::sync::Arc;

use tidemark_expr::Expression;
use tidemark_plan::{Lookup, Stream};
use tidemark_schema::{Table, columns, quote};
use tidemark_types::Column;

use super::Compiler;
use super::names::Names;
use crate::spec::{LookupSpec, PipelineSpec, StreamSpec, Text};

impl Compiler {
    /// Compiles each stream after the streams that it looks up, and otherwise in the order of the file.
    pub(super) fn streams(&mut self, pipeline: &PipelineSpec) -> Vec<Arc<Stream>> {
        let mut waiting: Vec<_> = pipeline.streams.iter().collect();
        let mut streams = Vec::new();
        // A stream that `spec` looks up and that is still waiting to be compiled, if there is one.
        let pending_source = |spec: &StreamSpec, waiting: &[(&Text, &StreamSpec)]| {
            let mut sources = spec.lookup.iter().map(|lookup| &lookup.from);
            sources.find(|from| waiting.iter().any(|(name, _)| name.value == from.value)).cloned()
        };
        while let Some(next) = waiting.iter().position(|(_, spec)| pending_source(spec, &waiting).is_none()) {
            let (name, spec) = waiting.remove(next);
            let stream = self.stream(name, spec, pipeline, &streams);
            streams.extend(stream.map(Arc::new));
        }
        for from in waiting.iter().filter_map(|(_, spec)| pending_source(spec, &waiting)) {
            self.report(&from, format!("the lookups from `{from}` go round in a circle"), "remove one of them");
        }
        streams
    }

    /// Compiles a stream's lookups, and adds the columns that they copy to `columns`. `compiled` are the pipeline's
    /// streams that have been compiled so far.
    pub(super) fn lookups(
        &mut self,
        spec: &StreamSpec,
        pipeline: &PipelineSpec,
        compiled: &[Arc<Stream>],
        columns: &mut Vec<Column>,
        names: &mut Names,
    ) -> Option<Vec<Lookup>> {
        let lookup = |lookup: &LookupSpec| {
            let from = self.source_stream(&lookup.from, pipeline, compiled)?;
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
        self.ensure(from.has_primary_key, &spec.from, message, "give it one")?;
        let default_key: Vec<_> = from.key.iter().map(|name| spec.from.with_value(name.clone())).collect();
        let key_texts = spec.key.as_deref().unwrap_or(&default_key);
        let message = format!("the primary key of `{}` is {}", spec.from, from.key.join(", "));
        self.ensure(key_texts.len() == from.key.len(), &spec.from, message, "give a `key` for each column")?;

        let visible = [columns.as_slice(), &columns::lineage()].concat();
        let key_columns = from.key.iter().filter_map(|name| from.columns.iter().find(|column| column.name == *name));
        let key = key_texts.iter().zip(key_columns).map(|(text, column)| self.lookup_key(text, &visible, column));
        let key = key.collect::<Option<_>>()?;
        let mut select = Vec::new();
        for (alias, source_name) in &spec.select.0 {
            let source = self.column(source_name, &from.columns)?;
            let name = alias.as_ref().unwrap_or(source_name);
            self.reserve_column_name(name, names);
            select.push((source.name.clone(), Column::optional(name, source.ty)));
        }
        self.require(select.first(), &spec.from, "the lookup selects nothing", "list columns under its `select`")?;
        columns.extend(select.iter().map(|(_, column)| column.clone()));
        Some(Lookup { from: Arc::clone(from), key, select, on_missing: spec.on_missing })
    }

    /// Plans the expression whose value is looked up in `key_column`, a column of the other stream's primary key.
    fn lookup_key(&mut self, text: &Text, visible: &[Column], key_column: &Column) -> Option<Expression> {
        // A column's name is quoted, so that it works even if it has capitals or is a word of SQL.
        let named_column = visible.iter().find(|column| column.name.eq_ignore_ascii_case(text));
        let sql = match named_column {
            Some(column) => text.with_value(quote(&column.name)),
            None => text.clone(),
        };
        let key = self.plan(&sql, visible, Expression::plan)?;
        let actual = key.ty();
        let Column { name, ty, .. } = key_column;
        let message = format!("`{text}` is {actual}, but the key `{name}` is {ty}");
        self.ensure(actual == *ty, text, message, "give both the same type, or CAST it")?;
        Some(key)
    }
}
