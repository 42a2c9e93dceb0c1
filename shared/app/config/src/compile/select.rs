//! Takes a window's `by` and `select` as written, and gives its group keys, aggregates and result columns.

use tidemark_expr::{Aggregate, Expression, Formula, split_alias};
use tidemark_plan::Stream;
use tidemark_types::{Column, Type};

use super::Compiler;
use super::names::Names;
use crate::spec::{Text, WindowSpec};

/// The `select` of a window.
pub(super) struct Selection {
    pub aggregates: Vec<Aggregate>,
    pub columns: Vec<(Column, Formula)>,
}

impl Compiler {
    /// Returns each key of `by`: its column and expression, and its clause in the window's
    /// [definition](tidemark_schema::Table::definition).
    pub(super) fn grouping(
        &mut self,
        spec: &WindowSpec,
        stream: &Stream,
        names: &mut Names,
    ) -> Option<Vec<((Column, Expression), String)>> {
        let inputs = stream.table.message_columns();
        let key = |(name, text): &(Option<Text>, Text)| {
            let named_column = inputs.iter().find(|column| column.name.eq_ignore_ascii_case(text.trim_matches('"')));
            let (sql, alias) = match named_column {
                Some(column) => (tidemark_schema::quote(&column.name), None),
                None => self.plan(text, inputs, |text, _| split_alias(text))?,
            };
            let expression = self.plan(&text.with_value(sql.clone()), inputs, Expression::plan)?;
            // The key's name is the first of these: its name in the YAML, its `AS` alias, the name of the column that
            // it is, or a name made from its SQL.
            let implied = alias.or(named_column.map(|column| column.name.clone())).unwrap_or_else(|| name_from(&sql));
            let name = name.clone().unwrap_or(text.with_value(implied));
            match spec.select.keys().find(|selected| selected.eq_ignore_ascii_case(&name)) {
                Some(duplicate) => {
                    let message = format!("`{name}` is in the result already, from `by`");
                    self.report(duplicate, message, "remove or rename it");
                }
                None => self.reserve_column_name(&name, names),
            }
            if spec.postgres {
                self.check_postgres_columns([&name]);
            }
            if expression.ty() == Type::List {
                self.report(text, format!("`{text}` is a list, which cannot be a key"), "derive one value from it");
            }
            let required = named_column.is_some_and(|column| column.required);
            let column = Column { name: name.value, ty: expression.ty(), required };
            let clause = format!("by {}: {sql}", column.name);
            Some(((column, expression), clause))
        };
        // Collected in two steps so that one bad key does not hide the next.
        spec.by.0.iter().map(key).collect::<Vec<_>>().into_iter().collect()
    }

    /// Plans `select`. `output_columns` starts as the columns of `by` and the window's start and end. It gains each
    /// result in turn, so that a formula may read the results before it.
    pub(super) fn selection(
        &mut self,
        name: &Text,
        spec: &WindowSpec,
        stream: &Stream,
        mut output_columns: Vec<Column>,
    ) -> Option<Selection> {
        let hint = "add a column under `select:`, like `rows: count(*)`";
        self.require(spec.select.first(), name, format!("`{name}` selects nothing"), hint)?;
        let inputs = stream.table.message_columns();
        let mut selection = Selection { aggregates: vec![], columns: vec![] };
        for (name, text) in &spec.select {
            let aggregates = &mut selection.aggregates;
            let plan =
                |text: &str, _: &[Column]| Formula::plan(text, inputs, &stream.time, &output_columns, aggregates);
            let Some(formula) = self.plan(text, &[inputs, &output_columns].concat(), plan) else { continue };
            // A count is never null.
            let required =
                formula.sole_aggregate.is_some_and(|index| selection.aggregates[index].function.is_a_count());
            let column = Column { name: name.to_string(), ty: formula.ty(), required };
            output_columns.push(column.clone());
            selection.columns.push((column, formula));
        }
        (selection.columns.len() == spec.select.len()).then_some(selection)
    }
}

/// Derives a column name from SQL: `upper(code)` gives `upper_code`.
fn name_from(sql: &str) -> String {
    let words = sql.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}
