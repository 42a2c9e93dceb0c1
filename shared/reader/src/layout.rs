//! Finding a file's header, and which cell feeds which field.

use std::collections::HashMap;

use tidemark_pipeline::{Field, RejectCode, Stream};
use tidemark_values::Type;

use crate::Refusal;
use crate::names::{Names, Rank, fold};
use crate::sample::{Row, Sample};

const NAMES_IN_A_MESSAGE: usize = 50;
/// How many rows below a header are looked at, to judge a delimiter or to tell titles from data.
const ROWS_TRIED: usize = 20;

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub header: Option<Header>,
    /// Whether the file has been seen to name a field, in a header or a key.
    pub names_fields: bool,
    /// How many cells a row has.
    pub width: usize,
    /// For each field, the cell that holds it.
    pub cells: Vec<Option<usize>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Header {
    pub line: u64,
    pub names: Vec<String>,
    /// The lines above it.
    pub titles: Vec<Vec<u8>>,
    /// The columns that no field takes.
    pub ignored: Vec<String>,
}

/// Holds a sample against a stream.
pub(crate) struct Matcher<'a> {
    pub stream: &'a Stream,
    pub names: &'a Names,
    pub sample: &'a Sample,
}

impl Layout {
    pub fn in_order(stream: &Stream) -> Self {
        let width = stream.fields.len();
        Self { header: None, names_fields: false, width, cells: (0..width).map(Some).collect() }
    }
}

/// The names by which `from` can tell all columns apart: `column 3` for one that has none, and `total (2)` for the
/// second that is called `total`.
pub(crate) fn distinct_names(header: &[String]) -> Vec<String> {
    let (mut totals, mut met) = (HashMap::<_, usize>::new(), HashMap::<_, usize>::new());
    header.iter().for_each(|name| *totals.entry(name).or_default() += 1);
    let distinct = |(index, name): (usize, &String)| match totals[name] {
        _ if name.is_empty() => format!("column {}", index + 1),
        1 => name.clone(),
        _ => format!("{name} ({})", met.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1)),
    };
    header.iter().enumerate().map(distinct).collect()
}

pub(crate) fn is_typed(field: &Field) -> bool {
    !matches!(field.column.ty, Type::Text | Type::List)
}

pub(crate) fn field_names(stream: &Stream) -> Vec<String> {
    stream.fields.iter().map(|field| field.column.name.clone()).collect()
}

/// The required fields that a file has no column for.
pub(crate) fn lacking(stream: &Stream, has: impl Fn(usize) -> bool) -> Vec<String> {
    let absent = stream.fields.iter().enumerate().filter(|(index, field)| !has(*index) && !field.may_be_absent());
    absent.map(|(_, field)| field.column.name.clone()).collect()
}

fn listed(row: &Row) -> Vec<String> {
    row.cells.iter().filter(|cell| !cell.is_empty()).take(NAMES_IN_A_MESSAGE).cloned().collect()
}

/// Whether a row is all plain words, and one of them lacks what every cell below it has: a digit, say, or a capital.
fn stands_out(row: &Row, below: &[&Row]) -> bool {
    let traits: [fn(&str) -> bool; 2] =
        [|cell| cell.contains(|c: char| c.is_ascii_digit() || c == '@'), |cell| cell.starts_with(char::is_uppercase)];
    let differs = |(column, name): (usize, &String)| {
        let all_have =
            |has: &fn(&str) -> bool| below.iter().all(|row| row.cells.get(column).is_some_and(|cell| has(cell)));
        traits.iter().any(|has| !has(name) && all_have(has))
    };
    below.len() >= 2
        && row.cells.iter().all(|cell| cell.starts_with(char::is_alphabetic) && !traits[0](cell))
        && row.cells.iter().enumerate().any(differs)
}

impl Matcher<'_> {
    pub fn score(&self) -> (usize, usize, usize) {
        let rows = |test: &dyn Fn(&Row) -> bool| self.unmarked().take(ROWS_TRIED).filter(|row| test(row)).count();
        let named = self.header().map_or(0, |header| self.named(header));
        (named, rows(&|row| self.is_data(row)), rows(&|row| row.cells.len() == self.fields().len()))
    }

    pub fn layout(&self, head: &[u8]) -> Result<Layout, Refusal> {
        self.header().map_or_else(|| self.by_position(), |header| self.by_name(header, head))
    }

    fn fields(&self) -> &[Field] {
        &self.stream.fields
    }

    fn unmarked(&self) -> impl Iterator<Item = &Row> + Clone {
        let is_all_marked = self.sample.rows.iter().all(|row| row.is_marked);
        self.sample.rows.iter().filter(move |row| !row.is_marked || is_all_marked)
    }

    /// How many fields a row names.
    fn named(&self, row: &Row) -> usize {
        let mut fields: Vec<_> = distinct_names(&row.cells)
            .iter()
            .zip(&row.cells)
            .flat_map(|(distinct, name)| self.matching(distinct, name))
            .map(|(field, _)| field)
            .collect();
        fields.sort_unstable();
        fields.dedup();
        fields.len()
    }

    fn matching(&self, distinct: &str, name: &str) -> Vec<(usize, Rank)> {
        Some(self.names.matching(distinct))
            .filter(|found| !found.is_empty() || distinct == name)
            .unwrap_or_else(|| self.names.matching(name))
    }

    /// Whether a row has a cell for each field that needs one, and nothing beyond the last field.
    fn fits(&self, row: &Row) -> bool {
        self.fields().iter().skip(row.cells.len()).all(Field::may_be_absent)
            && row.cells.iter().skip(self.fields().len()).all(String::is_empty)
    }

    fn is_data(&self, row: &Row) -> bool {
        row.cells.len() >= self.fields().len()
            && self.fits(row)
            && self.fields().iter().zip(&row.cells).all(|(field, cell)| field.read_somehow(cell).is_ok())
    }

    /// The row that names the most fields, if they are most of what it could name, and no data comes before it. Rows
    /// above it are titles.
    fn header(&self) -> Option<&Row> {
        if self.stream.dialect.header == Some(false) {
            return None;
        }
        let (mut best, mut full_rows) = (None::<(&Row, usize)>, 0);
        for row in &self.sample.rows {
            let (named, filled) = (self.named(row), row.filled());
            // A later one must have more cells or be no comment, or it could be data that happens to spell names.
            let beats =
                |(earlier, most): (&Row, usize)| named > most && (earlier.is_marked || filled > earlier.filled());
            if 2 * named > filled.min(self.fields().len()) && best.is_none_or(beats) {
                best = Some((row, named));
            }
            let is_full = !row.is_marked && 2 * filled > self.fields().len().max(2);
            full_rows += usize::from(is_full);
            if (self.is_data(row) && self.has_values(row)) || named == self.fields().len() || full_rows > ROWS_TRIED {
                break;
            }
        }
        let first = || {
            let mut rows = self.unmarked();
            let first = rows.clone().next()?;
            let widest = rows.clone().take(ROWS_TRIED).map(Row::filled).max()?;
            let candidate =
                rows.find(|row| 2 * row.filled() > widest).filter(|row| self.named(row) > 0).unwrap_or(first);
            (self.stream.dialect.header == Some(true) || (self.named(candidate) > 0 && !self.has_values(candidate)))
                .then_some(candidate)
        };
        best.map(|(row, _)| row).or_else(first)
    }

    /// The cells of a row that stand where numbers, dates or truth values belong.
    fn typed_cells<'r>(&self, row: &'r Row) -> impl Iterator<Item = (&Field, &'r String)> {
        self.fields().iter().zip(&row.cells).filter(|(field, _)| is_typed(field))
    }

    /// Whether a row holds a number or a date in the right place, as no header would.
    fn has_values(&self, row: &Row) -> bool {
        self.typed_cells(row)
            .any(|(field, cell)| !cell.is_empty() && field.read_somehow(cell).is_ok_and(|value| !value.is_null()))
    }

    /// Words wherever numbers and dates belong or, where all is text, words that are unlike the cells below them.
    fn is_unknown_header(&self, row: &Row) -> bool {
        if self.typed_cells(row).next().is_none() {
            let below: Vec<_> = self.unmarked().filter(|other| other.line > row.line).collect();
            return stands_out(row, &below);
        }
        let is_word = |(field, cell): (&Field, &String)| {
            cell.starts_with(char::is_alphabetic)
                && field.read_somehow(cell).is_err_and(|why| why.code == RejectCode::Type)
        };
        self.typed_cells(row).all(is_word)
    }

    fn by_name(&self, row: &Row, head: &[u8]) -> Result<Layout, Refusal> {
        let cells = self.cells(row)?;
        let is_ignored = |(index, name): &(usize, &String)| !name.is_empty() && !cells.contains(&Some(*index));
        let ignored = row.cells.iter().enumerate().filter(is_ignored).map(|(_, name)| name.clone());
        let ignored: Vec<_> = ignored.take(NAMES_IN_A_MESSAGE).collect();
        if row.raw.len() == head.len() && ignored.iter().any(|name| name.starts_with(|c: char| c.is_ascii_digit())) {
            return Err(Refusal::LineEndsRemoved);
        }
        if cells.iter().all(Option::is_none) {
            return Err(self.unknown_header(row));
        }
        let missing = lacking(self.stream, |field| cells[field].is_some());
        if !missing.is_empty() {
            return Err(Refusal::MissingColumns {
                place: format!("the header on line {}", row.line),
                missing,
                found: listed(row),
            });
        }
        let last = row
            .cells
            .iter()
            .rposition(|name| !name.is_empty())
            .into_iter()
            .chain(cells.iter().flatten().copied())
            .max();
        let width = last.map_or(0, |last| last + 1);
        let titles = self.sample.rows.iter().take_while(|title| title.line < row.line).filter(|title| !title.is_marked);
        let header = Header {
            line: row.line,
            names: row.cells.clone(),
            titles: titles.map(|title| title.raw.clone()).collect(),
            ignored,
        };
        Ok(Layout { header: Some(header), names_fields: true, width, cells })
    }

    fn cells(&self, header: &Row) -> Result<Vec<Option<usize>>, Refusal> {
        let mut matches = vec![Vec::new(); self.fields().len()];
        for (cell, (distinct, name)) in distinct_names(&header.cells).iter().zip(&header.cells).enumerate() {
            let is_chosen = distinct != name && !name.is_empty() && !self.names.matching(distinct).is_empty();
            self.matching(distinct, name)
                .into_iter()
                .for_each(|(field, rank)| matches[field].push((!is_chosen, rank, cell)));
        }
        let choose = |(field, mut matches): (&Field, Vec<_>)| {
            matches.sort_unstable();
            match matches.as_slice() {
                &[(a, best, cell), (b, next, _), ..] if (a, best) == (b, next) => {
                    let name: &String = &header.cells[cell];
                    Err(Refusal::RepeatedColumn {
                        line: header.line,
                        field: field.column.name.clone(),
                        name: name.clone(),
                    })
                }
                found => Ok(found.first().map(|(.., cell)| *cell)),
            }
        };
        self.fields().iter().zip(matches).map(choose).collect()
    }

    fn by_position(&self) -> Result<Layout, Refusal> {
        let widest = self.unmarked().take(ROWS_TRIED).map(Row::filled).max().ok_or(Refusal::Empty)?;
        let first = self.unmarked().find(|row| 2 * row.filled() >= widest).ok_or(Refusal::Empty)?;
        if self.stream.dialect.header.is_none() && self.is_unknown_header(first) {
            return Err(self.unknown_header(first));
        }
        if !self.unmarked().any(|row| self.fits(row)) {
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
            found: listed(row),
            otherwise: "set `csv: {header: false}` if they are data",
        }
    }
}

impl Header {
    /// Whether some cells are this header again, and if so whether in the same order.
    pub fn is_repeated(&self, cells: impl Iterator<Item = String>) -> Option<bool> {
        let folded = |names: &mut dyn Iterator<Item = String>| {
            names.map(|name| fold(&name)).filter(|name| !name.is_empty()).collect::<Vec<_>>()
        };
        let (mut own, mut other) = (folded(&mut self.names.iter().cloned()), folded(&mut { cells }));
        let is_in_order = own == other;
        own.sort_unstable();
        other.sort_unstable();
        (own == other).then_some(is_in_order)
    }
}
