//! Takes the pipeline file as written, and gives a [`Pipeline`] or all of the file's mistakes.

mod dashboard;
mod expect;
mod feed;
mod field;
mod learn;
mod lookup;
mod model;
mod names;
mod notify;
mod plot;
mod product;
mod reading;
mod rules;
mod select;
mod shape;
mod sources;
mod storage;
mod stream;
mod window;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono_tz::{TZ_VARIANTS, Tz};
use indexmap::IndexMap;
use names::Names;
use tidemark_expr::PlanError;
use tidemark_types::{Column, Span, nearest};

use crate::spec::{PipelineSpec, Text};
use crate::{Pipeline, Problem};

pub fn pipeline(spec: &PipelineSpec, folder: &Path) -> Result<Pipeline, Vec<Problem>> {
    let mut compiler = Compiler::new(&spec.name, folder);
    compiler.check_pipeline_name(&spec.name);
    let streams = compiler.streams(spec);
    let windows: Vec<_> = spec
        .windows
        .iter()
        .filter_map(|(name, window)| compiler.window(name, window, spec, &streams).map(Arc::new))
        .collect();
    let products = compiler.products(spec, &streams, &windows);
    let dashboards = compiler.dashboards(spec, &products, &windows);
    let notify = Arc::new(compiler.notify(&spec.name, &spec.notify));
    if spec.streams.is_empty() {
        compiler.report(&spec.name, "the pipeline has no streams", "add one under `streams:`");
    }
    match streams.first() {
        Some(first) if compiler.problems.is_empty() => {
            let loads = Arc::new(storage::loads_table(&spec.name, &first.rejects));
            let name = spec.name.to_string();
            let warnings = compiler.warnings;
            Ok(Pipeline { name, streams, windows, products, loads, notify, dashboards, warnings })
        }
        _ => {
            compiler.problems.sort_by_key(|problem| problem.line);
            Err(compiler.problems)
        }
    }
}

/// Collects the problems and the names in use while a file is compiled. A method that finds a mistake reports it on the
/// line of a [`Text`], often called `at`. It then returns `None` or goes on with a default, so that further mistakes
/// are found too. Any reported problem fails the whole file.
#[derive(Default)]
struct Compiler {
    pipeline: String,
    /// The folder of the pipeline file.
    folder: PathBuf,
    problems: Vec<Problem>,
    warnings: Vec<Problem>,
    table_names: Names,
    topic_names: Names,
    http_paths: Names,
    export_paths: Names,
    /// For every table that a query can name, whether the lake has it. SQL can read it only if so.
    is_in_lake: IndexMap<String, bool>,
}

impl Compiler {
    fn new(pipeline: &str, folder: &Path) -> Self {
        Self { pipeline: pipeline.to_owned(), folder: folder.to_owned(), ..Self::default() }
    }

    fn report(&mut self, at: &Text, message: impl Display, hint: impl Display) {
        self.problems.push(Problem { line: at.line, message: message.to_string(), hint: hint.to_string() });
    }

    fn warn(&mut self, at: &Text, message: impl Display, hint: impl Display) {
        self.warnings.push(Problem { line: at.line, message: message.to_string(), hint: hint.to_string() });
    }

    /// Returns `value`, and reports the problem if it is `None`.
    fn require<T>(&mut self, value: Option<T>, at: &Text, message: impl Display, hint: impl Display) -> Option<T> {
        if value.is_none() {
            self.report(at, message, hint);
        }
        value
    }

    /// Reports the problem and returns `None` unless the condition holds.
    fn ensure(&mut self, condition: bool, at: &Text, message: impl Display, hint: impl Display) -> Option<()> {
        self.require(condition.then_some(()), at, message, hint)
    }

    /// Reads a file whose path is relative to the pipeline file.
    fn read_file(&mut self, file: &Text) -> Option<String> {
        let hint = "its path starts at the pipeline's folder";
        let text = std::fs::read_to_string(self.folder.join(&file.value));
        text.map_err(|cause| self.report(file, format!("cannot read {file}: {cause}"), hint)).ok()
    }

    /// Parses a length of time such as `5m`. Returns `None` if there is no text, or after reporting a bad one.
    fn span(&mut self, text: Option<&Text>) -> Option<Span> {
        let text = text?;
        // Months and years are refused, because humantime gives them an average length, such as 30.44 days. The `y` of
        // "day" must not pass for a year.
        let has_calendar_unit = ["M", "mo", "y"].iter().any(|unit| text.replace("day", "d").contains(unit));
        let duration = if has_calendar_unit { None } else { humantime::parse_duration(text).ok() };
        let span = duration.map(Span::from).filter(|span| *span <= Span::days(36_500));
        let hint = "write it like 500ms, 30s, 5m, 1h or 7d; `tumble` and `hop` also take 1w, 1mo and 1y";
        self.require(span, text, format!("`{text}` is not a length of time"), hint)
    }

    fn zone(&mut self, text: Option<&Text>) -> Tz {
        let Some(text) = text else { return Tz::UTC };
        let names = TZ_VARIANTS.iter().map(|zone| zone.name());
        let closest = names.min_by_key(|name| strsim::levenshtein(text, name));
        let hint = format!("use an IANA name, such as {}", closest.unwrap_or("UTC"));
        let zone = text.parse::<Tz>().ok();
        self.require(zone, text, format!("`{text}` is not a time zone"), hint).unwrap_or(Tz::UTC)
    }

    fn column<'a>(&mut self, name: &Text, columns: &'a [Column]) -> Option<&'a Column> {
        let column = columns.iter().find(|column| column.name.eq_ignore_ascii_case(name));
        let hint = nearest(name, column_names(columns));
        self.require(column, name, format!("there is no column `{name}`"), hint)
    }

    /// Calls `plan` with SQL from the file and `columns`, and reports a planning error with a hint. `columns` are those
    /// that the SQL may name, and that the hint may suggest. A whole query, which names its own tables, needs none.
    fn plan<T>(
        &mut self,
        text: &Text,
        columns: &[Column],
        plan: impl FnOnce(&str, &[Column]) -> Result<T, PlanError>,
    ) -> Option<T> {
        let report = |error: PlanError| {
            let message = error.to_string();
            match message.split_once("; ") {
                // The error's message ends in its own hint.
                Some((problem, hint)) if matches!(error, PlanError::Invalid(_) | PlanError::Unsupported { .. }) => {
                    self.report(text, problem, hint);
                }
                _ => self.report(text, message, plan_hint(&error, columns)),
            }
        };
        plan(text, columns).map_err(report).ok()
    }
}

fn column_names(columns: &[Column]) -> impl Iterator<Item = &str> {
    columns.iter().map(|column| column.name.as_str())
}

fn plan_hint(error: &PlanError, columns: &[Column]) -> String {
    let hint = match error {
        PlanError::UnknownColumn { name, is_quoted: true } => {
            return format!(
                "a text goes in 'single quotes'; if a column is meant, {}",
                nearest(name, column_names(columns))
            );
        }
        PlanError::UnknownColumn { name, .. } => return nearest(name, column_names(columns)),
        PlanError::Slip { meant, .. } => return format!("write `{meant}`"),
        PlanError::Trailing(_) => "remove it: the key before the colon is the column's name",
        PlanError::Volatile(_) => "for the present time, use the column `_ingested_at`",
        PlanError::MisplacedAggregate => "aggregates go in a window's `select`, and not inside each other",
        PlanError::UnsupportedInWindow(_) => {
            "it has count, sum, min, max, avg, variance, stddev, approx_distinct, approx_percentile, approx_median, \
             first and last"
        }
        PlanError::Call { form, .. } => form,
        PlanError::Ungrouped(name) => {
            return format!("write it like `sum({name})` or `last({name})`, or add it to `by`");
        }
        PlanError::Argument { .. } => "give the field a numeric type, or CAST it",
        PlanError::ResultType(ty) if ty == "interval" => "for seconds, write `date_part('epoch', later - earlier)`",
        PlanError::ResultType(_) => "CAST it to text, bigint, double, decimal, boolean, date or timestamp",
        PlanError::NotACondition(_) => "compare it with something, as in `amount > 0`",
        PlanError::NotInQuery { name, known } => return tidemark_expr::column_hint(name, known),
        PlanError::TooComplex(_) => "split it up, or use IN, CASE or a lookup in place of a long chain",
        PlanError::NotAQuery => "write one query, starting with SELECT or WITH",
        PlanError::Unsupported { instead, .. } => instead,
        PlanError::Invalid(_) => {
            "the SQL follows Postgres: texts go in 'single quotes', and reserved names in \"double\""
        }
    };
    hint.to_owned()
}
