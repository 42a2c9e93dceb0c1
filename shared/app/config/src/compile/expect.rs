//! Takes the entries of a table's `expect`, and gives [`Expectation`]s with the SQL that measures each.

use tidemark_expr::Planner;
use tidemark_plan::Tolerance;
use tidemark_schema::{Table, TableKind, columns, quote};
use tidemark_types::{Column, Type};

use super::Compiler;
use crate::Expectation;
use crate::expectation::Threshold;
use crate::spec::{BoundsSpec, ExpectSpec, Text};

const DEFAULT_DEVIATIONS: f64 = 3.0;
const KINDS: &str =
    "not_null, unique, range, set, pattern, references, complete, row_count, freshness, outliers or sql";

/// What is known about one check while its SQL is built.
struct CheckContext<'a> {
    spec: &'a ExpectSpec,
    /// The text on whose line problems are reported.
    at: &'a Text,
    /// The columns that the check names.
    columns: Vec<Column>,
    table: &'a Table,
    /// The rows to check, as the SQL that follows `FROM`.
    rows: String,
    tolerance: Tolerance,
}

/// The SQL that measures a check, if it needs any, and the threshold for the result.
type CheckPlan = (Option<String>, Threshold);

/// Returns each kind of check that the entry names, with its columns. A valid entry names exactly one.
fn kinds(spec: &ExpectSpec) -> Vec<(&'static str, &[Text])> {
    fn one(text: Option<&Text>) -> Option<&[Text]> {
        text.map(std::slice::from_ref)
    }
    let all = [
        ("not_null", spec.not_null.as_deref()),
        ("unique", spec.unique.as_deref()),
        ("range", one(spec.range.as_ref())),
        ("set", one(spec.set.as_ref())),
        ("pattern", one(spec.pattern.as_ref())),
        ("references", spec.references.as_deref()),
        ("complete", one(spec.complete.as_ref())),
        ("row_count", spec.row_count.as_ref().map(|_| &[][..])),
        ("freshness", spec.freshness.as_ref().map(|_| spec.column.as_slice())),
        ("outliers", one(spec.outliers.as_ref())),
        ("sql", spec.sql.as_ref().map(|_| spec.column.as_slice())),
    ];
    all.into_iter().filter_map(|(kind, columns)| Some((kind, columns?))).collect()
}

/// The tables that a check names in its `sql`, `where` and `to`. The tables are put in order by these before any check
/// is compiled, so SQL that does not parse gives none here, and is reported later.
pub(super) fn referenced_tables(spec: &ExpectSpec) -> Vec<String> {
    let queries = spec.sql.iter().chain(&spec.condition).map(|sql| as_query(sql));
    let in_sql = queries.flat_map(|sql| tidemark_expr::tables_in(&sql).unwrap_or_default()).map(|name| name.table);
    let referenced = spec.to.iter().flat_map(|to| to.iter()).filter_map(|to| to.split('.').next().map(str::to_owned));
    in_sql.chain(referenced).collect()
}

fn is_query(sql: &str) -> bool {
    tidemark_expr::tables_in(sql).is_ok()
}

/// Turns a bare condition into a query, so that the tables of its subqueries can be listed.
fn as_query(sql: &str) -> String {
    if is_query(sql) { sql.to_owned() } else { format!("SELECT {sql}") }
}

/// Puts SQL in parentheses, on lines of its own so that it may end in a comment.
fn parenthesized(sql: &str) -> String {
    format!("(\n{}\n)", sql.trim_end().trim_end_matches(';'))
}

/// Builds the query that gives the fields of a [`Measurement`](crate::Measurement), from the SQL for each field.
fn measure_sql(checked: &str, failed: &str, example: &str, latest: &str, rows: &str) -> String {
    format!("SELECT {checked} AS _checked, {failed} AS _failed, {example} AS _example, {latest} AS _latest FROM {rows}")
}

fn quoted_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Compiler {
    pub(super) fn expectations(
        &mut self,
        name: &Text,
        table: &Table,
        specs: &[ExpectSpec],
        planner: &Planner,
    ) -> Vec<Expectation> {
        if !specs.is_empty() && !table.sinks.lake {
            self.report(name, format!("`expect` reads the lake, and `{name}` has `lake: false`"), "remove one of them");
            return Vec::new();
        }
        let mut expectations: Vec<Expectation> = Vec::new();
        for spec in specs {
            let Some(mut expectation) = self.expectation(name, table, spec, planner) else { continue };
            // Checks of the same name are numbered: `range(price)`, `range(price) 2`, and so on.
            let base_name = expectation.name.clone();
            for number in 2.. {
                let is_unique = expectations.iter().all(|earlier| earlier.name != expectation.name);
                if is_unique {
                    break;
                }
                expectation.name = format!("{base_name} {number}");
            }
            expectations.push(expectation);
        }
        expectations
    }

    fn expectation(
        &mut self,
        table_entry: &Text,
        table: &Table,
        spec: &ExpectSpec,
        planner: &Planner,
    ) -> Option<Expectation> {
        let kinds = kinds(spec);
        let bounds = spec.row_count.iter().flat_map(|bounds| bounds.min.iter().chain(&bounds.max));
        let column_names = kinds.iter().flat_map(|(_, names)| *names);
        let texts = column_names.chain(&spec.sql).chain(&spec.freshness).chain(bounds);
        // Problems are reported on the line of the entry's first text, or else of the table's name.
        let at = texts.chain(&spec.name).next().unwrap_or(table_entry);
        let sole_kind = if let [kind] = kinds[..] { Some(kind) } else { None };
        let (kind, names) =
            self.require(sole_kind, at, "each check must be of one kind", format!("give it one of {KINDS}"))?;
        self.check_options(kind, spec);

        let stored = table.stored_columns();
        let columns = names.iter().map(|name| self.column(name, &stored).cloned()).collect::<Option<Vec<_>>>()?;
        let needs_columns = !["row_count", "freshness", "sql"].contains(&kind);
        self.ensure(!needs_columns || !columns.is_empty(), at, "it names no column", "add one")?;
        let table_name = quote(&table.name);
        let rows = match &spec.condition {
            Some(condition) => {
                format!("(SELECT * FROM {table_name} WHERE {}) AS {table_name}", parenthesized(condition))
            }
            None => table_name,
        };
        let tolerance = spec.tolerate.as_ref().map_or(Some(Tolerance::Rows(0)), |text| self.rows_or_share(text))?;
        let check = CheckContext { spec, at, columns, table, rows, tolerance };
        let (sql, threshold) = self.plan_check(kind, &check)?;

        let mut reads = vec![table.name.clone()];
        if let Some(sql) = &sql {
            let sql = at.with_value(sql.clone());
            reads = self.tables_in(&sql)?;
            self.plan(&sql, &stored, |sql, _| planner.plan(sql))?;
        }
        let listed = Vec::from_iter(check.columns.iter().map(|column| column.name.as_str())).join(", ");
        let name = if listed.is_empty() { kind.to_owned() } else { format!("{kind}({listed})") };
        let name = spec.name.as_ref().map_or(name, Text::to_string);
        Some(Expectation { name, kind, on_fail: spec.on_fail, sql, reads, bar: threshold })
    }

    /// Reports the keys that this kind of check does not take. Ignoring them would let bad rows pass.
    fn check_options(&mut self, kind: &str, spec: &ExpectSpec) {
        let row_level_kinds = ["not_null", "unique", "range", "set", "pattern", "references", "outliers", "sql"];
        let options: [(&str, Option<&Text>, &[&str]); 8] = [
            ("min", spec.min.as_ref(), &["range", "complete"]),
            ("max", spec.max.as_ref(), &["range"]),
            ("values", spec.values.first(), &["set"]),
            ("matches", spec.matches.as_ref(), &["pattern"]),
            ("to", spec.to.as_ref().and_then(|to| to.first()), &["references"]),
            ("column", spec.column.as_ref(), &["freshness", "sql"]),
            ("deviations", spec.deviations.as_ref(), &["outliers"]),
            ("tolerate", spec.tolerate.as_ref(), &row_level_kinds),
        ];
        for (key, text, kinds) in options {
            if let Some(text) = text
                && !kinds.contains(&kind)
            {
                self.report(text, format!("`{kind}` takes no `{key}`"), format!("it is for {}", kinds.join(", ")));
            }
        }
    }

    fn plan_check(&mut self, kind: &str, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let spec = check.spec;
        let at = check.at;
        match kind {
            "not_null" => {
                let has_null = check.test_each_column("IS NULL", " OR ");
                Some(check.by_row(&has_null, format!("lack {}", check.column_list())))
            }
            "unique" => Some(check.unique()),
            "range" => self.range(check),
            "set" => {
                self.require(spec.values.first(), at, "the set has no `values`", "list them")?;
                let values = spec.values.iter().map(|value| self.sql_literal(value, &check.columns[0]));
                let outside = format!("NOT IN ({})", values.collect::<Option<Vec<_>>>()?.join(", "));
                let complaint = format!("have a {} outside the set", check.column_list());
                Some(check.by_row(&check.test_each_column(&outside, ""), complaint))
            }
            "pattern" => self.pattern(check),
            "references" => self.references(check),
            "complete" => {
                let min_percent = spec.min.as_ref().and_then(|min| min.strip_suffix('%')?.trim().parse().ok());
                let min_percent = min_percent.filter(|percent| (0.0..=100.0).contains(percent));
                let min_percent =
                    self.require(min_percent, at, "`complete` needs a share", "add one, like `min: 95%`")?;
                let (sql, _) = check.by_row(&check.test_each_column("IS NULL", ""), String::new());
                Some((sql, Threshold::Complete(min_percent, check.columns[0].name.clone())))
            }
            "row_count" => {
                let bounds = self.row_count_bounds(at, spec.row_count.as_ref()?)?;
                Some((Some(check.count_sql("0", "NULL", "NULL")), Threshold::Count(bounds)))
            }
            "freshness" => self.freshness(check),
            "outliers" => self.outliers(check),
            _ => self.custom(check, spec.sql.as_ref()?),
        }
    }

    fn sql_literal(&mut self, text: &Text, column: &Column) -> Option<String> {
        let Column { name, ty, .. } = column;
        if !ty.is_numeric() {
            let cast = if *ty == Type::Text { String::new() } else { format!("::{ty}") };
            return Some(format!("{}{cast}", quoted_text(text)));
        }
        let is_number = text.parse::<f64>().is_ok_and(f64::is_finite);
        let message = format!("`{text}` is not a number, and `{name}` is {ty}");
        self.ensure(is_number, text, message, "write it like 10 or 0.5")?;
        Some(text.to_string())
    }

    fn range(&mut self, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let mut tests = Vec::new();
        let mut phrases = Vec::new();
        for (bound, operator, word) in [(&check.spec.min, "<", "below"), (&check.spec.max, ">", "above")] {
            let Some(bound) = bound else { continue };
            let literal = self.sql_literal(bound, &check.columns[0])?;
            tests.push(check.test_each_column(&format!("{operator} {literal}"), ""));
            phrases.push(format!("{word} {bound}"));
        }
        self.require(tests.first(), check.at, "the range has no bounds", "add `min`, `max` or both")?;
        Some(check.by_row(&tests.join(" OR "), format!("have a {} {}", check.column_list(), phrases.join(" or "))))
    }

    fn pattern(&mut self, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let hint = r"add it, like `matches: 'tt\d+'`";
        let pattern = self.require(check.spec.matches.as_ref(), check.at, "the regular expression is missing", hint)?;
        let message = format!("`{pattern}` is not a regular expression");
        self.require(regex::Regex::new(pattern).ok(), pattern, message, "check its brackets and backslashes")?;
        let column = quote(&check.columns[0].name);
        let anchored = quoted_text(&format!("^(?:{pattern})$"));
        let complaint = format!("have a {} that does not match {pattern}", check.column_list());
        Some(check.by_row(&format!("NOT regexp_like(CAST({column} AS TEXT), {anchored})"), complaint))
    }

    /// Plans a foreign key check: the table's distinct keys (`k0`, `k1`, …) are left-joined to those of the table in
    /// `to` (`r0`, `r1`, …), and the rows of a key without a match fail.
    fn references(&mut self, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let hint = "write `to: TABLE`, `to: TABLE.COLUMN`, or for several `to: [TABLE.A, TABLE.B]`";
        let to = check.spec.to.as_deref().unwrap_or_default();
        let pairs: Option<Vec<_>> = match to {
            [table] if !table.contains('.') => {
                Some(check.columns.iter().map(|column| (&**table, &*column.name)).collect())
            }
            _ => to.iter().map(|to| to.split_once('.')).collect(),
        };
        let fits = |pairs: &Vec<(&str, &str)>| {
            pairs.len() == check.columns.len() && pairs.iter().all(|(table, _)| *table == pairs[0].0)
        };
        let pairs = self.require(pairs.filter(fits), check.at, "`to` must name one table's columns", hint)?;
        let table = pairs[0].0;
        let targets = pairs.iter().enumerate().map(|(index, (_, column))| format!("{} AS r{index}", quote(column)));
        let targets = Vec::from_iter(targets).join(", ");
        let matched = Vec::from_iter((0..pairs.len()).map(|index| format!("k{index} = r{index}"))).join(" AND ");
        let keys = check.keys_sql();
        let joined = format!("{keys} LEFT JOIN (SELECT DISTINCT {targets} FROM {}) AS r ON {matched}", quote(table));
        Some(check.by_key(&joined, "r0 IS NULL", "n", format!("have a {} that `{table}` lacks", check.column_list())))
    }

    fn row_count_bounds(&mut self, at: &Text, spec: &BoundsSpec) -> Option<[Option<i64>; 2]> {
        self.require(spec.min.as_ref().or(spec.max.as_ref()), at, "`row_count` has no bounds", "add `min` or `max`")?;
        Some([&spec.min, &spec.max].map(|text| {
            let text = text.as_ref()?;
            self.require(text.parse().ok(), text, format!("`{text}` is not a number of rows"), "write it like 1000")
        }))
    }

    fn freshness(&mut self, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let threshold = Threshold::Age(self.span(check.spec.freshness.as_ref())?);
        let column = match check.columns.first() {
            Some(Column { name, ty, .. }) => {
                let message = format!("`{name}` is {ty}, and has no age");
                self.ensure(ty.is_temporal(), check.at, message, "name a date or a timestamp")?;
                name.as_str()
            }
            // Without a column, a stream goes by its latest arrival. Any other table goes by its last change, which
            // takes no SQL.
            None if check.table.kind == TableKind::Stream => columns::INGESTED_AT,
            None => {
                if let Some(condition) = &check.spec.condition {
                    self.report(condition, "the time of the last change is the whole table's", "add a `column`");
                }
                return Some((None, threshold));
            }
        };
        let latest = format!("max({})", quote(column));
        Some((Some(check.count_sql("0", "NULL", &latest)), threshold))
    }

    fn outliers(&mut self, check: &CheckContext<'_>) -> Option<CheckPlan> {
        let Column { name, ty, .. } = &check.columns[0];
        self.ensure(ty.is_numeric(), check.at, format!("`{name}` is {ty}"), "name a column of numbers")?;
        let limit = match &check.spec.deviations {
            Some(text) => {
                let limit = text.parse().ok().filter(|limit: &f64| limit.is_finite() && *limit > 0.0);
                self.require(limit, text, format!("`{text}` is not a number above zero"), "write it like 3 or 2.5")?
            }
            None => DEFAULT_DEVIATIONS,
        };
        let value = format!("CAST({} AS DOUBLE)", quote(name));
        let rows = &check.rows;
        let spread = format!("(SELECT avg({value}) AS _mean, stddev({value}) AS _deviation FROM {rows}) AS _spread");
        let with_spread =
            CheckContext { rows: format!("{spread} CROSS JOIN {rows}"), columns: check.columns.clone(), ..*check };
        // The last term allows for rounding: if all values are equal, the computed mean may still differ from them.
        let is_outlier = format!("abs({value} - _mean) > {limit} * _deviation + 1e-9 * abs(_mean)");
        Some(with_spread.by_row(&is_outlier, format!("have a `{name}` over {limit} deviations from the mean")))
    }

    /// Plans an `sql` check. It is either a condition, which fails the rows that make it false, or a SELECT, each of
    /// whose rows counts as a failure.
    fn custom(&mut self, check: &CheckContext<'_>, sql: &Text) -> Option<CheckPlan> {
        if !is_query(sql) {
            return Some(check.by_row(&format!("NOT {}", parenthesized(sql)), format!("do not meet `{}`", sql.trim())));
        }
        let hint = "put the condition into the SELECT";
        self.ensure(check.spec.condition.is_none(), sql, "a SELECT takes no `where`", hint)?;
        let counts = format!("(SELECT count(*) AS n FROM {}) AS a", check.rows);
        let found = format!("(SELECT count(*) AS found FROM {} AS _found) AS b", parenthesized(sql));
        let sql = measure_sql("n", "found", "NULL", "NULL", &format!("{counts} CROSS JOIN {found}"));
        Some((Some(sql), Threshold::Failures(check.tolerance, "are found by its SELECT".to_owned())))
    }
}

impl CheckContext<'_> {
    fn column_list(&self) -> String {
        Vec::from_iter(self.columns.iter().map(|column| format!("`{}`", column.name))).join(", ")
    }

    /// Applies the same SQL test to each column, and joins the tests with `separator`, as in `a IS NULL OR b IS NULL`.
    /// Checks that have only one column pass an empty separator.
    fn test_each_column(&self, test: &str, separator: &str) -> String {
        Vec::from_iter(self.columns.iter().map(|column| format!("{} {test}", quote(&column.name)))).join(separator)
    }

    fn count_sql(&self, failed: &str, example: &str, latest: &str) -> String {
        measure_sql("count(*)", failed, example, latest, &self.rows)
    }

    /// Plans a check that counts the rows for which the SQL `is_bad` is true. `complaint` ends the sentence "3 of 10
    /// rows …" in the result.
    fn by_row(&self, is_bad: &str, complaint: String) -> CheckPlan {
        let example = match &self.columns[..] {
            [only] if only.ty != Type::List => format!("min({}) FILTER (WHERE {is_bad})", quote(&only.name)),
            _ => "NULL".to_owned(),
        };
        let failed = format!("count(*) FILTER (WHERE {is_bad})");
        (Some(self.count_sql(&failed, &example, "NULL")), Threshold::Failures(self.tolerance, complaint))
    }

    /// A subquery with a row for each *key*, which is a distinct combination of the columns' values without a null. The
    /// values are called `k0`, `k1` and so on, and `n` is how many rows have them.
    fn keys_sql(&self) -> String {
        let names = Vec::from_iter(self.columns.iter().map(|column| quote(&column.name)));
        let keys =
            Vec::from_iter(names.iter().enumerate().map(|(index, name)| format!("{name} AS k{index}"))).join(", ");
        let rows = &self.rows;
        let has_no_null = self.test_each_column("IS NOT NULL", " AND ");
        let names = names.join(", ");
        format!("(SELECT {keys}, count(*) AS n FROM {rows} WHERE {has_no_null} GROUP BY {names}) AS k")
    }

    /// Plans a check over `keys`, which is [`Self::keys_sql`] or a join of it. The SQL `is_bad` picks the failing keys,
    /// and `failed` says how many rows of such a key fail: `n` for all, or `n - 1` for all but the first.
    fn by_key(&self, keys: &str, is_bad: &str, failed: &str, complaint: String) -> CheckPlan {
        let values = Vec::from_iter((0..self.columns.len()).map(|index| format!("CAST(k{index} AS TEXT)"))).join(", ");
        let example = format!("min(CASE WHEN {is_bad} THEN concat_ws(', ', {values}) END)");
        let failed = format!("sum({failed}) FILTER (WHERE {is_bad})");
        let sql = measure_sql("sum(n)", &failed, &example, "NULL", keys);
        (Some(sql), Threshold::Failures(self.tolerance, complaint))
    }

    fn unique(&self) -> CheckPlan {
        self.by_key(&self.keys_sql(), "n > 1", "n - 1", format!("repeat the {} of another", self.column_list()))
    }
}
