//! The columns of a window: `by` and `select`.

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
    /// Also returns each key in words.
    pub(super) fn grouping(
        &mut self,
        spec: &WindowSpec,
        stream: &Stream,
        names: &mut Names,
    ) -> Option<Vec<((Column, Expression), String)>> {
        let inputs = stream.table.message_columns();
        let key = |(name, text): &(Option<Text>, Text)| {
            let plain = inputs.iter().find(|column| column.name.eq_ignore_ascii_case(text.trim_matches('"')));
            let (sql, alias) = match plain {
                Some(column) => (tidemark_schema::quote(&column.name), None),
                None => self.plan(text, inputs, |text, _| split_alias(text))?,
            };
            let expression = self.plan(&Text { value: sql.clone(), line: text.line }, inputs, Expression::plan)?;
            let value = alias.or(plain.map(|column| column.name.clone())).unwrap_or_else(|| name_from(&sql));
            let name = name.clone().unwrap_or(Text { value, line: text.line });
            match spec.select.keys().find(|selected| selected.eq_ignore_ascii_case(&name)) {
                Some(twice) => {
                    self.report(twice, format!("`{name}` is in the result already, from `by`"), "remove or rename it")
                }
                None => self.take_column_name(&name, names),
            }
            self.check_postgres_columns([&name].into_iter().filter(|_| spec.postgres));
            if expression.ty() == Type::List {
                self.report(text, format!("`{text}` is a list, which cannot be a key"), "derive one value from it");
            }
            let column =
                Column { name: name.value, ty: expression.ty(), required: plain.is_some_and(|it| it.required) };
            let words = format!("by {}: {sql}", column.name);
            Some(((column, expression), words))
        };
        // Collected in two steps so that one bad key does not hide the next.
        spec.by.0.iter().map(key).collect::<Vec<_>>().into_iter().collect()
    }

    /// `known` are the columns of a group.
    pub(super) fn selection(
        &mut self,
        name: &Text,
        spec: &WindowSpec,
        stream: &Stream,
        mut known: Vec<Column>,
    ) -> Option<Selection> {
        let hint = "add a column under `select:`, like `rows: count(*)`";
        self.expect(spec.select.first(), name, format!("`{name}` selects nothing"), hint)?;
        let (inputs, mut selection) =
            (stream.table.message_columns(), Selection { aggregates: vec![], columns: vec![] });
        for (name, text) in &spec.select {
            let aggregates = &mut selection.aggregates;
            let plan = |text: &str, _: &[Column]| Formula::plan(text, (inputs, &stream.time), &known, aggregates);
            let Some(formula) = self.plan(text, &[inputs, &known].concat(), plan) else { continue };
            let required = formula.only.is_some_and(|only| selection.aggregates[only].function.is_a_count());
            let column = Column { name: name.to_string(), ty: formula.ty(), required };
            known.push(column.clone());
            selection.columns.push((column, formula));
        }
        (selection.columns.len() == spec.select.len()).then_some(selection)
    }
}

/// `upper(code)` gives `upper_code`.
fn name_from(sql: &str) -> String {
    let words = sql.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}
