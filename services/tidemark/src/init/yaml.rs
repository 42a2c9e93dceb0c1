//! Takes a file's column profiles, and writes a commented pipeline file for people to read and change.

use std::fmt::Write;

use tidemark_files::InferredSchema;
use tidemark_schema::quote;
use tidemark_types::{Span, Timestamp, Type};

use super::column::{ColumnProfile, MAX_DISTINCT, TypeChoice};
use super::words::{self, has_any};

/// A *measure* is a numeric column that the window sums or averages.
const MAX_MEASURES: usize = 3;
/// Words in a column's name that suggest a key to group by, the likeliest first.
const KEY_WORDS: [&str; 14] = [
    "country", "region", "state", "city", "type", "category", "status", "store", "user", "customer", "device",
    "sensor", "code", "id",
];
/// Words in the name of a numeric column whose sum would mean nothing.
const NO_MEASURE_WORDS: [&str; 18] = [
    "id",
    "code",
    "year",
    "month",
    "day",
    "week",
    "hour",
    "lat",
    "latitude",
    "lon",
    "long",
    "longitude",
    "fips",
    "rank",
    "number",
    "type",
    "column",
    "ordering",
];
/// The names of the window's own columns, which its key cannot have.
const TAKEN_BY_WINDOWS: [&str; 6] = ["window_start", "window_end", "window_date", "final", "revision", "row_count"];

/// A pipeline of one stream and one window, before it is written as YAML.
pub struct PipelineDraft<'a> {
    pub pipeline: &'a str,
    pub stream: &'a str,
    pub schema: &'a InferredSchema,
    pub columns: Vec<(&'a ColumnProfile, TypeChoice)>,
    /// Extra lines for the stream, which are written verbatim.
    pub remarks: Vec<String>,
}

/// What the stream's `time` is made of.
pub struct EventTime<'a> {
    /// The name of `column` or, with a `clock`, of the derived timestamp that joins the two.
    pub name: String,
    pub column: &'a ColumnProfile,
    /// The column with the time of day, if `column` has only the date.
    pub clock: Option<&'a ColumnProfile>,
}

/// Writes any text as a YAML scalar that means just that text.
pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !["null", "true", "false", "yes", "no", "on", "off", "y", "n"].contains(&text.to_lowercase().as_str());
    let escaped = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}') => {
            format!("\\u{:04x}", u32::from(c))
        }
        c => c.to_string(),
    };
    if is_plain {
        return text.to_owned();
    }
    let quoted: String = text.replace("${", "$${").chars().map(escaped).collect();
    // Before it parses a pipeline file, Tidemark puts quotes around any `KEY: decimal(10,2)`, even inside a string.
    // Writing the parenthesis as an escape hides the text from that step.
    format!("\"{}\"", quoted.replace("decimal(", "decimal\\x28"))
}

/// A glob that matches just this name.
fn escape_glob(name: &str) -> String {
    let escape = |c: char| if "*?[]{}\\".contains(c) { format!("\\{c}") } else { c.to_string() };
    name.chars().map(escape).collect()
}

impl PipelineDraft<'_> {
    pub fn write(&self) -> Result<String, std::fmt::Error> {
        let mut out =
            String::from("# Written by `tidemark init` from one file. `tidemark check` checks your changes.\n");
        writeln!(out, "name: {}\n\nstreams:\n  {}:", scalar(self.pipeline), scalar(self.stream))?;
        let InferredSchema { member, sheet, records, other_parts, .. } = self.schema;
        let member = member.as_deref().map(escape_glob);
        for (key, value) in [("member", &member), ("sheet", sheet), ("records", records)] {
            if let Some(value) = value {
                writeln!(out, "    {key}: {}", scalar(value))?;
            }
        }
        if !other_parts.is_empty() {
            let names: Vec<_> = other_parts.iter().map(|name| scalar(name)).collect();
            writeln!(out, "    # The file also has {}, which this stream does not read.", names.join(", "))?;
        }
        self.write_csv_settings(&mut out)?;
        let time = self.event_time();
        let key = self.key();
        match &time {
            Some(time) => writeln!(
                out,
                "    time: {} # When each row happened. A row without it is rejected.",
                scalar(&time.name)
            )?,
            None => {
                writeln!(out, "    # time: COLUMN # No column has a past time in every row, so windows go by arrival.")?
            }
        }
        if let Some(key) = key {
            writeln!(out, "    key: {} # Rows with the same key stay in order.", scalar(&key.name))?;
        }
        if self.columns.iter().any(|(_, choice)| choice.ty == Type::Timestamp && choice.format.is_none()) {
            writeln!(out, "    # timezone: Europe/Rome # For times without an offset, which are otherwise UTC.")?;
        }
        for remark in &self.remarks {
            writeln!(out, "    {remark}")?;
        }
        writeln!(
            out,
            "    # Headers match whatever their case and punctuation. Rules go like {{type: int, required: true, min: 0}}.\n    fields:"
        )?;
        for (column, choice) in &self.columns {
            self.write_field(&mut out, column, choice)?;
        }
        if let Some(EventTime { name, column, clock: Some(clock) }) = &time {
            let mut time_of_day = quote(&clock.name);
            if clock.has_dotted_clock {
                time_of_day = format!("replace({time_of_day}, '.', ':')");
            }
            let joined = format!("{} + CAST({time_of_day} AS TIME)", quote(&column.name)).replace('\'', "''");
            writeln!(out, "    derive: # In UTC. For local time, write (…) AT TIME ZONE 'Europe/Rome'.")?;
            writeln!(out, "      {name}: '{joined}'")?;
        }
        self.write_window(&mut out, time.as_ref(), key)?;
        Ok(out)
    }

    /// Writes the CSV settings that a load could not be trusted to detect by itself.
    fn write_csv_settings(&self, out: &mut String) -> std::fmt::Result {
        let InferredSchema { has_header, has_preamble, further_header_rows, delimiter, .. } = self.schema;
        if !has_header {
            let delimiter = match delimiter {
                Some(delimiter) => format!(", delimiter: {}", scalar(&delimiter.to_string())),
                None => String::new(),
            };
            let remark = "The first row looks like data. Rename the fields as you like.";
            return writeln!(out, "    csv: {{header: false{delimiter}}} # {remark}");
        }
        let mut settings = Vec::new();
        if *has_preamble {
            settings.push("header: true".to_owned());
        }
        if *further_header_rows > 0 {
            settings.push(format!("header_rows: {}", 1 + further_header_rows));
        }
        if settings.is_empty() { Ok(()) } else { writeln!(out, "    csv: {{{}}}", settings.join(", ")) }
    }

    fn write_field(&self, out: &mut String, column: &ColumnProfile, choice: &TypeChoice) -> std::fmt::Result {
        let TypeChoice { ty, format, unit, two_digit_years } = choice;
        let mut rules = vec![format!("type: {ty}")];
        let letters = |name: &str| name.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
        let header_letters = letters(&column.header);
        let alike = self.columns.iter().filter(|(other, _)| letters(&other.header) == header_letters);
        let is_unique = alike.count() == 1;
        // Unless the header will find its field by name alone, the field names the header in `from`.
        let matches_by_name = header_letters == letters(&column.name)
            && is_unique
            && !column.header.starts_with('_')
            && !column.header.contains('.');
        if !matches_by_name {
            rules.push(format!("from: [{}]", scalar(&column.header)));
        }
        rules.extend(format.map(|format| format!("format: {format}")));
        rules.extend(two_digit_years.map(|year| format!("two_digit_years: {year}")));
        rules.extend(unit.as_ref().map(|unit| format!(r"extract: '^(\d+) {unit}$'")));
        let has_other_nulls = *ty != Type::Text && !column.other_nulls.is_empty();
        let is_list_with_nulls = *ty == Type::List && column.nulls > 0;
        if has_other_nulls || is_list_with_nulls {
            // A list field does not take `NA` and the other standard words for null, so those must be listed too.
            let standard = column.distinct.iter().filter(|value| *ty == Type::List && !value.starts_with('['));
            let nulls: std::collections::BTreeSet<_> =
                column.other_nulls.iter().chain(standard).map(|null| scalar(null)).collect();
            rules.push(format!("nulls: [{}]", Vec::from_iter(nulls).join(", ")));
        }
        let entry = if rules.len() == 1 { ty.to_string() } else { format!("{{{}}}", rules.join(", ")) };
        let remark = if column.empty == column.rows { " # Always empty in this file." } else { "" };
        writeln!(out, "      {}: {entry}{remark}", scalar(&column.name))
    }

    pub fn event_time(&self) -> Option<EventTime<'_>> {
        let column = self.time()?;
        let Some(clock) = self.clock_of(column) else {
            return Some(EventTime { name: column.name.clone(), column, clock: None });
        };
        let is_free = |name: &String| self.columns.iter().all(|(other, _)| other.name != *name);
        let numbered = (2..).map(|n| format!("date_time_{n}"));
        let name = std::iter::once("date_time".to_owned()).chain(numbered).find(is_free)?;
        Some(EventTime { name, column, clock: Some(clock) })
    }

    /// The nearest column that has a time of day in every row, and that stands next to `date` or is named like a time.
    /// `None` if `date` is a timestamp, which needs no such column.
    fn clock_of(&self, date: &ColumnProfile) -> Option<&ColumnProfile> {
        let date_index =
            self.columns.iter().position(|(column, choice)| column.name == date.name && choice.ty == Type::Date)?;
        let is_usable = |(index, (column, _)): &(usize, &(&ColumnProfile, TypeChoice))| {
            let belongs = index.abs_diff(date_index) == 1 || words::is_about_time(&column.name);
            column.is_time_of_day() && column.empty + column.nulls == 0 && belongs && !words::is_duration(&column.name)
        };
        let clocks = self.columns.iter().enumerate().filter(is_usable);
        clocks.min_by_key(|(index, _)| index.abs_diff(date_index)).map(|(_, (column, _))| *column)
    }

    /// The column for the event time: the first time column that every row has and that is never in the future. Names
    /// such as `birth` and `expires` come last.
    fn time(&self) -> Option<&ColumnProfile> {
        let usable = self.columns.iter().filter(|(column, choice)| {
            choice.ty.is_temporal()
                && column.empty + column.nulls == 0
                && column.times.is_some_and(|(_, last)| last <= Timestamp::now())
        });
        usable
            .map(|(column, _)| *column)
            .min_by_key(|column| has_any(&column.name, &["birth", "born", "dob", "end", "expires"]))
    }

    /// The column for the key: a label that every row has, with at most two distinct values for every three rows. Among
    /// several, [`KEY_WORDS`] decides.
    fn key(&self) -> Option<&ColumnProfile> {
        let usable = self.columns.iter().filter(|(column, choice)| {
            let is_label = (choice.ty == Type::Text && !column.looks_like_clock)
                || (choice.ty == Type::Int && column.nulls == 0 && has_any(&column.name, &KEY_WORDS));
            let repeats = (2..MAX_DISTINCT).contains(&column.distinct.len())
                && 3 * column.distinct.len() as u64 <= 2 * column.rows;
            is_label
                && repeats
                && column.empty == 0
                && column.longest < 100
                && !TAKEN_BY_WINDOWS.contains(&column.name.as_str())
        });
        usable.map(|(column, _)| *column).min_by_key(|column| {
            KEY_WORDS.iter().position(|word| has_any(&column.name, &[word])).unwrap_or(KEY_WORDS.len())
        })
    }

    fn write_window(
        &self,
        out: &mut String,
        time: Option<&EventTime<'_>>,
        key: Option<&ColumnProfile>,
    ) -> std::fmt::Result {
        let times = time.and_then(|time| time.column.times);
        let (first, last) = times.unwrap_or((Timestamp::now(), Timestamp::now()));
        let is_timestamp = |name: &str| {
            self.columns.iter().any(|(column, choice)| choice.ty == Type::Timestamp && column.name == name)
        };
        let has_hours = time.is_some_and(|time| time.clock.is_some() || is_timestamp(&time.name));
        let (name, size) = if has_hours && last < first + Span::days(3) { ("hourly", "1h") } else { ("daily", "1d") };
        writeln!(out, "\nwindows:\n  {}_{name}:\n    from: {}\n    tumble: {size}", self.stream, scalar(self.stream))?;
        if let Some(key) = key {
            writeln!(out, "    by: [{}]", scalar(&key.name))?;
        }
        writeln!(
            out,
            "    select: # count, sum, min, max or avg, over any SQL expression.\n      row_count: count(*)"
        )?;
        let measures = self.columns.iter().filter(|(column, choice)| {
            choice.ty.is_numeric()
                && !has_any(&column.name, &NO_MEASURE_WORDS)
                && key.is_none_or(|key| key.name != column.name)
        });
        for (ColumnProfile { name, .. }, choice) in measures.take(MAX_MEASURES) {
            let function = if choice.ty == Type::Float || name.contains("rating") { "avg" } else { "sum" };
            let result = format!("{function}_{name:.55}");
            if key.is_none_or(|key| key.name != result) {
                writeln!(out, "      {result}: {function}({})", quote(name))?;
            }
        }
        // A folder for each day of many years would be thousands of tiny files.
        match [(1500, "year"), (60, "month")].into_iter().find(|(days, _)| last > first + Span::days(*days)) {
            Some((_, period)) => writeln!(out, "    partition: {{by: {period}}}\n    postgres: true"),
            None => writeln!(out, "    postgres: true"),
        }
    }
}
