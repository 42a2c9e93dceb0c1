//! Finding a file's header, and which cell feeds which field.

use std::collections::HashMap;

use tidemark_plan::{Field, Stream};
use tidemark_schema::RejectCode;
use tidemark_types::Type;

use crate::Refusal;
use crate::names::{Match, Names, fold};
use crate::plan::Syntax;
use crate::sample::{Row, Sample};
use crate::shape::{Shape, are_units};

const NAMES_IN_A_MESSAGE: usize = 50;
/// How many rows below a header are looked at, to judge a delimiter or to tell titles from data.
const ROWS_INSPECTED: usize = 20;

/// How the cells of a file's rows map to the fields of a stream.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub header: Option<Header>,
    /// Whether the file names a field, in a header or a key. Among several sheets or files, those that do are
    /// preferred.
    pub names_fields: bool,
    /// How many cells a row should have. Under a header, they end with the last column that has a name or feeds a
    /// field.
    pub width: usize,
    /// For each field, the cell that holds it.
    pub cells: Vec<Option<usize>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Header {
    pub line: u64,
    /// The header's last line, counting the rows below it that are not data either, such as a row of units.
    pub last_line: u64,
    pub names: Vec<String>,
    /// How many cells the header has, including the empty ones at its end.
    pub cells: usize,
    /// The raw lines above the header, and those below it down to `last_line`.
    pub titles: Vec<Vec<u8>>,
    /// The columns that no field takes.
    pub ignored: Vec<String>,
    /// The indices of the columns without a name that no field takes.
    pub unnamed: Vec<usize>,
}

/// A field that a column of a header could feed. The match that sorts first is the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ColumnMatch {
    /// Whether only the lower part of a merged header's name matches.
    is_partial: bool,
    /// False only for a match like `from: ["total (2)"]`, which picks one of several columns with the same name, and so
    /// beats a match of plain `total`.
    is_unnumbered: bool,
    found: Match,
}

/// How well a sample's syntax suits a stream. The fields are compared in this order, and greater is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SyntaxScore {
    named_fields: usize,
    data_rows: usize,
    rows_of_right_width: usize,
}

/// Matches a sample of a file against a stream's fields, to find the file's [`Layout`].
pub(crate) struct LayoutMatcher<'a> {
    pub stream: &'a Stream,
    pub names: &'a Names,
    pub sample: &'a Sample,
}

impl Layout {
    /// The first cell feeds the first field, and so on. This is the layout of a file without a header, and of records
    /// with keys, which are split into one cell for each field.
    pub fn in_order(stream: &Stream) -> Self {
        let width = stream.fields.len();
        Self { header: None, names_fields: false, width, cells: (0..width).map(Some).collect() }
    }
}

/// The names by which `from` can tell all columns apart: `column 3` for one that has none, and `total (2)` for the
/// second that is called `total`.
pub(crate) fn distinct_names(header: &[String]) -> Vec<String> {
    let mut totals = HashMap::<_, usize>::new();
    for name in header {
        *totals.entry(name).or_default() += 1;
    }
    let mut seen = HashMap::<_, usize>::new();
    let distinct = |(index, name): (usize, &String)| match totals[name] {
        _ if name.is_empty() => name_by_position(index),
        1 => name.clone(),
        _ => format!("{name} ({})", seen.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1)),
    };
    header.iter().enumerate().map(distinct).collect()
}

pub(crate) fn name_by_position(index: usize) -> String {
    format!("column {}", index + 1)
}

/// Whether a field holds numbers, dates or booleans, and so rejects arbitrary text.
pub(crate) fn is_typed(field: &Field) -> bool {
    !matches!(field.column.ty, Type::Text | Type::List)
}

pub(crate) fn field_names(stream: &Stream) -> Vec<String> {
    stream.fields.iter().map(|field| field.column.name.clone()).collect()
}

/// The required fields that a file has no column for.
pub(crate) fn missing_required_fields(stream: &Stream, has: impl Fn(usize) -> bool) -> Vec<String> {
    let absent = stream.fields.iter().enumerate().filter(|(index, field)| !has(*index) && !field.may_be_absent());
    absent.map(|(_, field)| field.column.name.clone()).collect()
}

fn names_for_message(row: &Row) -> Vec<String> {
    row.cells.iter().filter(|cell| !cell.is_empty()).take(NAMES_IN_A_MESSAGE).cloned().collect()
}

fn rival_columns(header: &Row, field: &Field, cells: [usize; 2]) -> Refusal {
    let field = field.column.name.clone();
    match cells.map(|cell| header.cells[cell].clone()) {
        [name, same] if name == same => Refusal::RepeatedColumn { line: header.line, field, name },
        columns => Refusal::RivalColumns { field, columns },
    }
}

/// Whether a row looks like a header among rows of text. Its cells are all plain words, and one of them lacks what
/// every cell below it has: a digit or `@` (`email` above addresses), or a capital first letter (`city` above `Oslo`).
fn stands_out(row: &Row, below: &[&Row]) -> bool {
    let has_digit_or_at: fn(&str) -> bool = |cell| cell.contains(|c: char| c.is_ascii_digit() || c == '@');
    let is_capitalized: fn(&str) -> bool = |cell| cell.starts_with(char::is_uppercase);
    let features = [has_digit_or_at, is_capitalized];
    let differs = |(column, name): (usize, &String)| {
        let all_have =
            |has: &fn(&str) -> bool| below.iter().all(|row| row.cells.get(column).is_some_and(|cell| has(cell)));
        features.iter().any(|has| !has(name) && all_have(has))
    };
    below.len() >= 2
        && row.cells.iter().all(|cell| cell.starts_with(char::is_alphabetic) && !has_digit_or_at(cell))
        && row.cells.iter().enumerate().any(differs)
}

impl LayoutMatcher<'_> {
    pub fn score(&self) -> SyntaxScore {
        let first_rows = || self.uncommented_rows().take(ROWS_INSPECTED);
        let named_fields = self.header().map_or(0, |header| self.count_named_fields(header));
        let data_rows = first_rows().filter(|row| self.is_data(row)).count();
        let rows_of_right_width = first_rows().filter(|row| row.cells.len() == self.fields().len()).count();
        SyntaxScore { named_fields, data_rows, rows_of_right_width }
    }

    /// Maps cells to fields by the header's names, or by position if there is no header. `head` is the file's start.
    pub fn layout(&self, head: &[u8]) -> Result<Layout, Refusal> {
        self.header().map_or_else(|| self.by_position(), |header| self.by_name(header, head))
    }

    fn fields(&self) -> &[Field] {
        &self.stream.fields
    }

    /// The rows that have cells and do not start with `#`. If every row starts with `#`, none counts as a comment.
    fn uncommented_rows(&self) -> impl Iterator<Item = &Row> + Clone {
        let all_start_with_hash = self.sample.rows.iter().all(|row| row.starts_with_hash);
        self.sample
            .rows
            .iter()
            .filter(move |row| !row.cells.is_empty() && (!row.starts_with_hash || all_start_with_hash))
    }

    fn count_named_fields(&self, row: &Row) -> usize {
        let matches = self.column_matches(row).into_iter().flatten();
        let mut fields: Vec<_> = matches.map(|column_match| column_match.found.field).collect();
        fields.sort_unstable();
        fields.dedup();
        fields.len()
    }

    /// For each of a row's cells, the fields that it matches when taken as the name of a column.
    ///
    /// The first of a column's names that matches any field counts. Under a merged header, `Q1 units` is tried before
    /// `units`. For a name that repeats, `total (2)` is tried before `total`.
    fn column_matches(&self, row: &Row) -> Vec<Vec<ColumnMatch>> {
        let mut by_column = vec![Vec::new(); row.cells.len()];
        for (names, is_partial) in [(Some(&row.cells), false), (row.own_names.as_ref(), true)] {
            let Some(names) = names else { continue };
            let columns = by_column.iter_mut().zip(names).zip(distinct_names(names));
            for ((column_matches, name), distinct) in columns {
                if !column_matches.is_empty() {
                    continue;
                }
                let mut matches = self.names.matching(&distinct);
                let is_unnumbered = distinct == *name || name.is_empty() || matches.is_empty();
                if matches.is_empty() && distinct != *name {
                    matches = self.names.matching(name);
                }
                column_matches.extend(matches.into_iter().map(|found| ColumnMatch {
                    is_partial,
                    is_unnumbered,
                    found,
                }));
            }
        }
        by_column
    }

    /// Whether a row has a cell for each field that needs one, and nothing beyond the last field.
    fn fits(&self, row: &Row) -> bool {
        self.fields().iter().skip(row.cells.len()).all(Field::may_be_absent)
            && row.cells.iter().skip(self.fields().len()).all(String::is_empty)
    }

    fn is_data(&self, row: &Row) -> bool {
        row.cells.len() >= self.fields().len()
            && self.fits(row)
            && self.fields().iter().zip(&row.cells).all(|(field, cell)| field.read_in_any_style(cell).is_ok())
    }

    /// Finds the header: the row that names the most fields. Their number must be over half of the row's filled cells,
    /// or over half of the stream's fields. The rows above the header are titles.
    ///
    /// The search ends at the first row of data. With `header: true`, it goes on until it has found a header.
    fn header(&self) -> Option<&Row> {
        if self.stream.dialect.header == Some(false) {
            return None;
        }
        let field_count = self.fields().len();
        let mut best: Option<(&Row, usize)> = None;
        let mut full_rows = 0;
        for row in &self.sample.rows {
            let named = self.count_named_fields(row);
            let filled = row.filled();
            // A later row wins only if it has more cells or the earlier row is a comment. Otherwise it could be data
            // that happens to spell names.
            let beats = |(earlier, most): (&Row, usize)| {
                named > most && (earlier.starts_with_hash || filled > earlier.filled())
            };
            if 2 * named > filled.min(field_count) && best.is_none_or(beats) {
                best = Some((row, named));
            }
            let is_full = !row.starts_with_hash && 2 * filled > field_count.max(2);
            full_rows += usize::from(is_full);
            let is_past_titles = (self.is_data(row) && self.has_values(row)) || full_rows > ROWS_INSPECTED;
            let must_find_one = self.stream.dialect.header == Some(true) && best.is_none();
            if named == field_count || (is_past_titles && !must_find_one) {
                break;
            }
        }
        best.map(|(row, _)| row).or_else(|| self.fallback_header())
    }

    /// The header when no row names enough fields: the first wide row if it names any field, or else the first row. A
    /// row is wide if it fills over half as many cells as the fullest row does.
    ///
    /// Without `header: true`, the chosen row must name a field and hold no values.
    fn fallback_header(&self) -> Option<&Row> {
        let mut rows = self.uncommented_rows();
        let first = rows.clone().next()?;
        let widest = rows.clone().take(ROWS_INSPECTED).map(Row::filled).max()?;
        let first_wide = rows.find(|row| 2 * row.filled() > widest);
        let candidate = first_wide.filter(|row| self.count_named_fields(row) > 0).unwrap_or(first);
        let is_header = self.stream.dialect.header == Some(true)
            || (self.count_named_fields(candidate) > 0 && !self.has_values(candidate));
        is_header.then_some(candidate)
    }

    /// The cells of a row that stand where numbers, dates or booleans belong.
    fn typed_cells<'r>(&self, row: &'r Row) -> impl Iterator<Item = (&Field, &'r String)> {
        self.fields().iter().zip(&row.cells).filter(|(field, _)| is_typed(field))
    }

    /// Whether a row holds a number or a date in the right place, as no header would.
    fn has_values(&self, row: &Row) -> bool {
        self.typed_cells(row)
            .any(|(field, cell)| !cell.is_empty() && field.read_in_any_style(cell).is_ok_and(|value| !value.is_null()))
    }

    /// Whether a row that names no field still looks like a header: it has words wherever numbers and dates belong
    /// or, if all fields are text, words that are unlike the cells below them.
    fn is_unknown_header(&self, row: &Row) -> bool {
        if self.typed_cells(row).next().is_none() {
            let below: Vec<_> = self.uncommented_rows().filter(|other| other.line > row.line).collect();
            return stands_out(row, &below);
        }
        let is_word = |(field, cell): (&Field, &String)| {
            cell.starts_with(char::is_alphabetic)
                && field.read_in_any_style(cell).is_err_and(|why| why.code == RejectCode::Type)
        };
        self.typed_cells(row).all(is_word)
    }

    fn by_name(&self, row: &Row, head: &[u8]) -> Result<Layout, Refusal> {
        let row = &self.padded(row);
        let cells = self.assign_cells(row)?;
        let is_ignored = |(index, name): &(usize, &String)| !name.is_empty() && !cells.contains(&Some(*index));
        let ignored = row.cells.iter().enumerate().filter(is_ignored).map(|(_, name)| name.clone());
        let ignored: Vec<_> = ignored.take(NAMES_IN_A_MESSAGE).collect();
        // Without its line ends, a file is one long header, in which the rows' numbers turn up as names of columns.
        let is_only_line = row.raw.len() == head.len();
        if is_only_line && ignored.iter().any(|name| name.starts_with(|c: char| c.is_ascii_digit())) {
            return Err(Refusal::LineEndsRemoved);
        }
        if cells.iter().all(Option::is_none) {
            return Err(self.unknown_header(row));
        }
        let missing = missing_required_fields(self.stream, |field| cells[field].is_some());
        if !missing.is_empty() {
            return Err(Refusal::MissingColumns {
                place: format!("the header on line {}", row.line),
                missing,
                found: names_for_message(row),
            });
        }
        let last_named = row.cells.iter().rposition(|name| !name.is_empty());
        let last_assigned = cells.iter().flatten().copied().max();
        let width = last_named.max(last_assigned).map_or(0, |last| last + 1);
        let further_rows = self.further_header_rows(row, &cells);
        let above =
            self.sample.rows.iter().take_while(|title| title.line < row.line).filter(|title| !title.starts_with_hash);
        let is_unnamed = |index: &usize| row.cells[*index].is_empty() && !cells.contains(&Some(*index));
        let header = Header {
            line: row.line,
            last_line: further_rows.last().map_or(row.line, |last| last.line),
            names: row.own_names.as_ref().unwrap_or(&row.cells).clone(),
            cells: row.cells.len(),
            titles: above.chain(further_rows).map(|title| title.raw.clone()).collect(),
            ignored,
            unnamed: (0..row.cells.len()).filter(is_unnamed).collect(),
        };
        Ok(Layout { header: Some(header), names_fields: true, width, cells })
    }

    /// The header, widened to the rows below it. A sheet leaves out the empty cells at the end of its header, which
    /// may still stand above values.
    fn padded(&self, header: &Row) -> Row {
        let mut header = header.clone();
        if !matches!(self.sample.syntax, Syntax::Csv(_)) {
            let widest = self.below(&header).map(|row| row.cells.len()).max().unwrap_or(0);
            header.cells.resize(header.cells.len().max(widest), String::new());
        }
        header
    }

    fn below<'s>(&'s self, header: &Row) -> impl Iterator<Item = &'s Row> + use<'s> {
        let line = header.line;
        self.sample.rows.iter().filter(move |row| row.line > line)
    }

    /// The rows below the header that belong to it: as many as `header_rows` says, or else one row of units that has
    /// words wherever numbers and dates belong.
    fn further_header_rows(&self, header: &Row, cells: &[Option<usize>]) -> Vec<&Row> {
        if let Some(rows) = self.stream.dialect.header_rows {
            return self.below(header).take(rows - 1).collect();
        }
        let has_units = |row: &&Row| {
            let typed = self.fields().iter().zip(cells).filter(|(field, _)| is_typed(field));
            let texts = typed.filter_map(|(field, cell)| Some((field, row.cell((*cell)?))));
            let filled: Vec<_> = texts.filter(|(_, text)| !["", "-"].contains(text)).collect();
            let is_word = |(field, text): &(&Field, &str)| {
                Shape::of(text) == Shape::Word && field.read_in_any_style(text).is_err()
            };
            !filled.is_empty() && filled.iter().all(is_word) && are_units(&row.cells)
        };
        self.below(header).take(1).filter(has_units).collect()
    }

    /// For each field, the cell that feeds it.
    fn assign_cells(&self, header: &Row) -> Result<Vec<Option<usize>>, Refusal> {
        let by_column = self.column_matches(header);
        let mut by_field = vec![Vec::new(); self.fields().len()];
        for (cell, matches) in by_column.iter().enumerate() {
            for column_match in matches {
                by_field[column_match.found.field].push((*column_match, cell));
            }
        }
        let mut cells = Vec::new();
        for (field, mut candidates) in self.fields().iter().zip(by_field) {
            candidates.sort_unstable();
            if let &[(best, one), (next, other), ..] = candidates.as_slice()
                && best == next
            {
                return Err(rival_columns(header, field, [one, other]));
            }
            cells.push(candidates.first().map(|(_, cell)| *cell));
        }
        for (cell, matches) in by_column.iter().enumerate() {
            let matches = matches.iter().map(|column_match| column_match.found);
            let takers = matches.filter(|found| cells[found.field] == Some(cell));
            self.names.check_shared(&header.cells[cell], takers)?;
        }
        Ok(cells)
    }

    fn by_position(&self) -> Result<Layout, Refusal> {
        let widest = self.uncommented_rows().take(ROWS_INSPECTED).map(Row::filled).max().ok_or(Refusal::Empty)?;
        let first = self.uncommented_rows().find(|row| 2 * row.filled() >= widest).ok_or(Refusal::Empty)?;
        if self.stream.dialect.header.is_none() && self.is_unknown_header(first) {
            return Err(self.unknown_header(first));
        }
        if !self.uncommented_rows().any(|row| self.fits(row)) {
            return Err(Refusal::Width {
                line: first.line,
                found: first.cells.len(),
                expected: field_names(self.stream),
            });
        }
        Ok(Layout::in_order(self.stream))
    }

    fn unknown_header(&self, row: &Row) -> Refusal {
        Refusal::UnknownHeader {
            place: format!("line {} looks like a header, but", row.line),
            expected: field_names(self.stream),
            found: names_for_message(row),
            otherwise: "set `csv: {header: false}` if they are data",
        }
    }
}

impl Header {
    /// If the cells repeat this header, whether they do so in the same order. `None` if they are not this header.
    pub fn repeats_in_order(&self, cells: impl Iterator<Item = String>) -> Option<bool> {
        let folded = |names: &mut dyn Iterator<Item = String>| {
            names.map(|name| fold(&name)).filter(|name| !name.is_empty()).collect::<Vec<_>>()
        };
        let mut expected = folded(&mut self.names.iter().cloned());
        let mut found = folded(&mut { cells });
        let is_in_order = expected == found;
        expected.sort_unstable();
        found.sort_unstable();
        (expected == found).then_some(is_in_order)
    }
}
