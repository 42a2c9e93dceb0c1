//! From an entry of `expect` to the SQL that measures it.

use tidemark_expr::Planner;
use tidemark_plan::Tolerance;
use tidemark_schema::{Table, TableKind, columns, quote};
use tidemark_types::{Column, Type};

use super::Compiler;
use crate::Expectation;
use crate::expectation::Bar;
use crate::spec::{BoundsSpec, ExpectSpec, Text};

const DEFAULT_DEVIATIONS: f64 = 3.0;
const KINDS: &str =
    "not_null, unique, range, set, pattern, references, complete, row_count, freshness, outliers or sql";

/// One check while it is compiled.
struct Draft<'a> {
    spec: &'a ExpectSpec,
    at: &'a Text,
    columns: Vec<Column>,
    table: &'a Table,
    /// What follows `FROM`.
    rows: String,
    tolerance: Tolerance,
}

type Measuring = (Option<String>, Bar);

/// The kind of check, and the columns that it is about.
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

/// The other tables that a check reads, as far as that can be told before it is compiled.
pub(super) fn mentions(spec: &ExpectSpec) -> Vec<String> {
    let queries = spec.sql.iter().chain(&spec.condition).map(|sql| as_query(sql));
    let in_sql = queries.flat_map(|sql| tidemark_expr::tables_in(&sql).unwrap_or_default()).map(|name| name.table);
    let referenced = spec.to.iter().flat_map(|to| to.iter()).filter_map(|to| to.split('.').next().map(str::to_owned));
    in_sql.chain(referenced).collect()
}

fn is_query(sql: &str) -> bool {
    tidemark_expr::tables_in(sql).is_ok()
}

fn as_query(sql: &str) -> String {
    if is_query(sql) { sql.to_owned() } else { format!("SELECT {sql}") }
}

/// With line breaks, so that it may end in a comment.
fn enclosed(sql: &str) -> String {
    format!("(\n{}\n)", sql.trim_end().trim_end_matches(';'))
}

fn measure([checked, failed, example, latest]: [&str; 4], rows: &str) -> String {
    format!("SELECT {checked} AS _checked, {failed} AS _failed, {example} AS _example, {latest} AS _latest FROM {rows}")
}

fn quoted_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Compiler {
    pub(super) fn expectations(
        &mut self,
        (name, table): (&Text, &Table),
        specs: &[ExpectSpec],
        planner: &Planner,
    ) -> Vec<Expectation> {
        if !specs.is_empty() && !table.sinks.lake {
            self.report(name, format!("`expect` reads the lake, and `{name}` has `lake: false`"), "remove one of them");
            return Vec::new();
        }
        let mut all: Vec<Expectation> = Vec::new();
        for spec in specs {
            let Some(mut new) = self.expectation(name, table, spec, planner) else { continue };
            let stem = new.name.clone();
            for number in 2.. {
                if all.iter().all(|known| known.name != new.name) {
                    break;
                }
                new.name = format!("{stem} {number}");
            }
            all.push(new);
        }
        all
    }

    fn expectation(
        &mut self,
        owner: &Text,
        table: &Table,
        spec: &ExpectSpec,
        planner: &Planner,
    ) -> Option<Expectation> {
        let kinds = kinds(spec);
        let bounds = spec.row_count.iter().flat_map(|it| it.min.iter().chain(&it.max));
        let own = kinds.iter().flat_map(|(_, names)| *names).chain(&spec.sql).chain(&spec.freshness).chain(bounds);
        let at = own.chain(&spec.name).next().unwrap_or(owner);
        let only = if let [only] = kinds[..] { Some(only) } else { None };
        let (kind, names) =
            self.expect(only, at, "each check must be of one kind", format!("give it one of {KINDS}"))?;
        self.check_options(kind, spec);

        let stored = table.stored_columns();
        let columns = names.iter().map(|name| self.column(name, &stored).cloned()).collect::<Option<Vec<_>>>()?;
        let needs_columns = !["row_count", "freshness", "sql"].contains(&kind);
        self.expect((!needs_columns || !columns.is_empty()).then_some(()), at, "it names no column", "add one")?;
        let rows = match (&spec.condition, quote(&table.name)) {
            (Some(condition), name) => format!("(SELECT * FROM {name} WHERE {}) AS {name}", enclosed(condition)),
            (None, name) => name,
        };
        let tolerance = spec.tolerate.as_ref().map_or(Some(Tolerance::Rows(0)), |text| self.rows_or_share(text))?;
        let draft = Draft { spec, at, columns, table, rows, tolerance };
        let (sql, bar) = self.measuring(kind, &draft)?;

        let mut reads = vec![table.name.clone()];
        if let Some(sql) = &sql {
            let sql = Text { value: sql.clone(), line: at.line };
            reads = self.tables_in(&sql)?;
            self.plan(&sql, &stored, |sql, _| planner.plan(sql))?;
        }
        let listed = Vec::from_iter(draft.columns.iter().map(|column| column.name.as_str())).join(", ");
        let name = if listed.is_empty() { kind.to_owned() } else { format!("{kind}({listed})") };
        let name = spec.name.as_ref().map_or(name, Text::to_string);
        Some(Expectation { name, kind, on_fail: spec.on_fail, sql, reads, bar })
    }

    /// A key that its check would ignore is a mistake, and one that would let bad rows pass.
    fn check_options(&mut self, kind: &str, spec: &ExpectSpec) {
        let by_row = ["not_null", "unique", "range", "set", "pattern", "references", "outliers", "sql"];
        let options: [(&str, Option<&Text>, &[&str]); 8] = [
            ("min", spec.min.as_ref(), &["range", "complete"]),
            ("max", spec.max.as_ref(), &["range"]),
            ("values", spec.values.first(), &["set"]),
            ("matches", spec.matches.as_ref(), &["pattern"]),
            ("to", spec.to.as_ref().and_then(|to| to.first()), &["references"]),
            ("column", spec.column.as_ref(), &["freshness", "sql"]),
            ("deviations", spec.deviations.as_ref(), &["outliers"]),
            ("tolerate", spec.tolerate.as_ref(), &by_row),
        ];
        for (key, text, kinds) in options {
            if let Some(text) = text.filter(|_| !kinds.contains(&kind)) {
                self.report(text, format!("`{kind}` takes no `{key}`"), format!("it is for {}", kinds.join(", ")));
            }
        }
    }

    fn measuring(&mut self, kind: &str, draft: &Draft<'_>) -> Option<Measuring> {
        let (spec, at) = (draft.spec, draft.at);
        match kind {
            "not_null" => Some(draft.by_row(&draft.each("IS NULL", " OR "), format!("lack {}", draft.shown()))),
            "unique" => Some(draft.unique()),
            "range" => self.range(draft),
            "set" => {
                self.expect(spec.values.first(), at, "the set has no `values`", "list them")?;
                let values = spec.values.iter().map(|value| self.sql_literal(value, &draft.columns[0]));
                let outside = format!("NOT IN ({})", values.collect::<Option<Vec<_>>>()?.join(", "));
                Some(draft.by_row(&draft.each(&outside, ""), format!("have a {} outside the set", draft.shown())))
            }
            "pattern" => self.matching(draft),
            "references" => self.references(draft),
            "complete" => {
                let least = spec.min.as_ref().and_then(|min| min.strip_suffix('%')?.trim().parse().ok());
                let least = least.filter(|least| (0.0..=100.0).contains(least));
                let least = self.expect(least, at, "`complete` needs a share", "add one, like `min: 95%`")?;
                let (sql, _) = draft.by_row(&draft.each("IS NULL", ""), String::new());
                Some((sql, Bar::Complete(least, draft.columns[0].name.clone())))
            }
            "row_count" => {
                Some((draft.count("0", "NULL", "NULL"), Bar::Count(self.bounds(at, spec.row_count.as_ref()?)?)))
            }
            "freshness" => self.freshness(draft),
            "outliers" => self.outliers(draft),
            _ => self.custom(draft, spec.sql.as_ref()?),
        }
    }

    fn sql_literal(&mut self, text: &Text, Column { name, ty, .. }: &Column) -> Option<String> {
        if !ty.is_numeric() {
            let cast = if *ty == Type::Text { String::new() } else { format!("::{ty}") };
            return Some(format!("{}{cast}", quoted_text(text)));
        }
        let number = text.parse().ok().filter(|number: &f64| number.is_finite()).map(|_| text.to_string());
        self.expect(number, text, format!("`{text}` is not a number, and `{name}` is {ty}"), "write it like 10 or 0.5")
    }

    fn range(&mut self, draft: &Draft<'_>) -> Option<Measuring> {
        let (mut tests, mut words) = (Vec::new(), Vec::new());
        for (bound, operator, word) in [(&draft.spec.min, "<", "below"), (&draft.spec.max, ">", "above")] {
            let Some(bound) = bound else { continue };
            tests.push(draft.each(&format!("{operator} {}", self.sql_literal(bound, &draft.columns[0])?), ""));
            words.push(format!("{word} {bound}"));
        }
        self.expect(tests.first(), draft.at, "the range has no bounds", "add `min`, `max` or both")?;
        Some(draft.by_row(&tests.join(" OR "), format!("have a {} {}", draft.shown(), words.join(" or "))))
    }

    fn matching(&mut self, draft: &Draft<'_>) -> Option<Measuring> {
        let hint = r"add it, like `matches: 'tt\d+'`";
        let pattern = self.expect(draft.spec.matches.as_ref(), draft.at, "the regular expression is missing", hint)?;
        let message = format!("`{pattern}` is not a regular expression");
        self.expect(regex::Regex::new(pattern).ok(), pattern, message, "check its brackets and backslashes")?;
        let (column, whole) = (quote(&draft.columns[0].name), quoted_text(&format!("^(?:{pattern})$")));
        let complaint = format!("have a {} that does not match {pattern}", draft.shown());
        Some(draft.by_row(&format!("NOT regexp_like(CAST({column} AS TEXT), {whole})"), complaint))
    }

    fn references(&mut self, draft: &Draft<'_>) -> Option<Measuring> {
        let hint = "write `to: TABLE`, `to: TABLE.COLUMN`, or for several `to: [TABLE.A, TABLE.B]`";
        let to = draft.spec.to.as_deref().unwrap_or_default();
        let pairs: Option<Vec<_>> = match to {
            [table] if !table.contains('.') => Some(draft.columns.iter().map(|it| (&**table, &*it.name)).collect()),
            _ => to.iter().map(|to| to.split_once('.')).collect(),
        };
        let fits = |all: &Vec<(&str, &str)>| all.len() == draft.columns.len() && all.iter().all(|it| it.0 == all[0].0);
        let pairs = self.expect(pairs.filter(fits), draft.at, "`to` must name one table's columns", hint)?;
        let theirs = pairs.iter().enumerate().map(|(index, (_, column))| format!("{} AS r{index}", quote(column)));
        let (table, theirs) = (pairs[0].0, Vec::from_iter(theirs).join(", "));
        let matched = Vec::from_iter((0..pairs.len()).map(|index| format!("k{index} = r{index}"))).join(" AND ");
        let joined =
            format!("{} LEFT JOIN (SELECT DISTINCT {theirs} FROM {}) AS r ON {matched}", draft.keys(), quote(table));
        Some(draft.by_key(&joined, "r0 IS NULL", "n", format!("have a {} that `{table}` lacks", draft.shown())))
    }

    fn bounds(&mut self, at: &Text, spec: &BoundsSpec) -> Option<[Option<i64>; 2]> {
        self.expect(spec.min.as_ref().or(spec.max.as_ref()), at, "`row_count` has no bounds", "add `min` or `max`")?;
        Some([&spec.min, &spec.max].map(|text| {
            let text = text.as_ref()?;
            self.expect(text.parse().ok(), text, format!("`{text}` is not a number of rows"), "write it like 1000")
        }))
    }

    fn freshness(&mut self, draft: &Draft<'_>) -> Option<Measuring> {
        let bar = Bar::Age(self.span(draft.spec.freshness.as_ref())?);
        let column = match draft.columns.first() {
            Some(Column { name, ty, .. }) => {
                let message = format!("`{name}` is {ty}, and has no age");
                self.expect(ty.is_temporal().then_some(name.as_str()), draft.at, message, "name a date or a timestamp")?
            }
            None if draft.table.kind == TableKind::Stream => columns::INGESTED_AT,
            None => {
                if let Some(condition) = &draft.spec.condition {
                    self.report(condition, "the time of the last change is the whole table's", "add a `column`");
                }
                return Some((None, bar));
            }
        };
        Some((draft.count("0", "NULL", &format!("max({})", quote(column))), bar))
    }

    fn outliers(&mut self, draft: &Draft<'_>) -> Option<Measuring> {
        let Column { name, ty, .. } = &draft.columns[0];
        self.expect(ty.is_numeric().then_some(()), draft.at, format!("`{name}` is {ty}"), "name a column of numbers")?;
        let limit = match &draft.spec.deviations {
            Some(text) => {
                let limit = text.parse().ok().filter(|limit: &f64| limit.is_finite() && *limit > 0.0);
                self.expect(limit, text, format!("`{text}` is not a number above zero"), "write it like 3 or 2.5")?
            }
            None => DEFAULT_DEVIATIONS,
        };
        let (value, rows) = (format!("CAST({} AS DOUBLE)", quote(name)), &draft.rows);
        let spread = format!("(SELECT avg({value}) AS _mean, stddev({value}) AS _deviation FROM {rows}) AS _spread");
        let beside = Draft { rows: format!("{spread} CROSS JOIN {rows}"), columns: draft.columns.clone(), ..*draft };
        // Where all values are equal, rounding alone must not set them apart from their mean.
        let is_far = format!("abs({value} - _mean) > {limit} * _deviation + 1e-9 * abs(_mean)");
        Some(beside.by_row(&is_far, format!("have a `{name}` over {limit} deviations from the mean")))
    }

    fn custom(&mut self, draft: &Draft<'_>, sql: &Text) -> Option<Measuring> {
        if !is_query(sql) {
            return Some(draft.by_row(&format!("NOT {}", enclosed(sql)), format!("do not meet `{}`", sql.trim())));
        }
        let hint = "put the condition into the SELECT";
        self.expect(draft.spec.condition.is_none().then_some(()), sql, "a SELECT takes no `where`", hint)?;
        let counts = format!("(SELECT count(*) AS n FROM {}) AS a", draft.rows);
        let found = format!("(SELECT count(*) AS found FROM {} AS _found) AS b", enclosed(sql));
        let sql = measure(["n", "found", "NULL", "NULL"], &format!("{counts} CROSS JOIN {found}"));
        Some((Some(sql), Bar::Failures(draft.tolerance, "are found by its SELECT".to_owned())))
    }
}

impl Draft<'_> {
    fn shown(&self) -> String {
        Vec::from_iter(self.columns.iter().map(|column| format!("`{}`", column.name))).join(", ")
    }

    /// The same test of each column.
    fn each(&self, test: &str, between: &str) -> String {
        Vec::from_iter(self.columns.iter().map(|column| format!("{} {test}", quote(&column.name)))).join(between)
    }

    fn count(&self, failed: &str, example: &str, latest: &str) -> Option<String> {
        Some(measure(["count(*)", failed, example, latest], &self.rows))
    }

    fn by_row(&self, is_bad: &str, complaint: String) -> Measuring {
        let example = match &self.columns[..] {
            [only] if only.ty != Type::List => format!("min({}) FILTER (WHERE {is_bad})", quote(&only.name)),
            _ => "NULL".to_owned(),
        };
        let failed = format!("count(*) FILTER (WHERE {is_bad})");
        (self.count(&failed, &example, "NULL"), Bar::Failures(self.tolerance, complaint))
    }

    /// Each combination of values that has no null, as `k0`, `k1` and so on, with its number of rows as `n`.
    fn keys(&self) -> String {
        let names = Vec::from_iter(self.columns.iter().map(|column| quote(&column.name)));
        let keys =
            Vec::from_iter(names.iter().enumerate().map(|(index, name)| format!("{name} AS k{index}"))).join(", ");
        let (rows, is_whole, names) = (&self.rows, self.each("IS NOT NULL", " AND "), names.join(", "));
        format!("(SELECT {keys}, count(*) AS n FROM {rows} WHERE {is_whole} GROUP BY {names}) AS k")
    }

    fn by_key(&self, keys: &str, is_bad: &str, failed: &str, complaint: String) -> Measuring {
        let values = Vec::from_iter((0..self.columns.len()).map(|index| format!("CAST(k{index} AS TEXT)"))).join(", ");
        let example = format!("min(CASE WHEN {is_bad} THEN concat_ws(', ', {values}) END)");
        let failed = format!("sum({failed}) FILTER (WHERE {is_bad})");
        (Some(measure(["sum(n)", &failed, &example, "NULL"], keys)), Bar::Failures(self.tolerance, complaint))
    }

    fn unique(&self) -> Measuring {
        self.by_key(&self.keys(), "n > 1", "n - 1", format!("repeat the {} of another", self.shown()))
    }
}
