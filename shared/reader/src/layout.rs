//! Finding a file's delimiter and header, and which cell feeds which field.

use tidemark_pipeline::{Field, RejectCode, Stream};
use tidemark_values::Type;

use crate::Refusal;
use crate::split::split;
use crate::text::excerpt;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_ROWS: usize = 20;
const NAMES_IN_A_MESSAGE: usize = 50;

#[derive(Debug)]
pub(crate) struct Layout {
    pub delimiter: u8,
    pub header: Option<Header>,
    /// How many cells a row has.
    pub width: usize,
    /// For each field, the cell that holds it.
    pub cells: Vec<Option<usize>>,
}

#[derive(Debug)]
pub(crate) struct Header {
    pub line: u64,
    pub raw: Vec<u8>,
    /// The columns that no field takes.
    pub ignored: Vec<String>,
}

/// One of the first rows, as a given delimiter splits it.
struct Row<'a> {
    line: u64,
    raw: &'a [u8],
    cells: Vec<String>,
}

/// The first rows of a file under one delimiter.
struct Sample<'a> {
    stream: &'a Stream,
    /// For each field, the folded names that it answers to, its own first.
    names: &'a [Vec<String>],
    delimiter: u8,
    rows: Vec<Row<'a>>,
}

impl Layout {
    pub fn detect(stream: &Stream, head: &[u8]) -> Result<Self, Refusal> {
        let names_of =
            |field: &Field| [&field.column.name].into_iter().chain(&field.aliases).map(|name| fold(name)).collect();
        let names: Vec<_> = stream.fields.iter().map(names_of).collect();
        let delimiters = stream.dialect.delimiter.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
        // Reversed because the last of equals wins, and that should be the comma.
        let samples = delimiters.into_iter().rev().map(|delimiter| Sample::new(stream, &names, head, delimiter));
        let sample = samples.max_by_key(Sample::score).ok_or(Refusal::Empty)?;
        match sample.header() {
            Some(header) => sample.by_name(header, head),
            None => sample.by_position(),
        }
    }
}

/// Headers match whatever their case, spaces and punctuation.
fn fold(name: &str) -> String {
    let folded: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    if folded.is_empty() { name.trim().to_owned() } else { folded }
}

impl Row<'_> {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    fn listed(&self) -> Vec<String> {
        self.cells.iter().take(NAMES_IN_A_MESSAGE).cloned().collect()
    }
}

impl<'a> Sample<'a> {
    fn new(stream: &'a Stream, names: &'a [Vec<String>], mut head: &'a [u8], delimiter: u8) -> Self {
        let (mut rows, mut cells, mut line) = (Vec::new(), Vec::new(), 1);
        while !head.is_empty() && rows.len() < SAMPLE_ROWS {
            let extent = split(head, delimiter, &mut cells);
            let raw = &head[..extent.len];
            let row = Row { line, raw, cells: cells.iter().map(|cell| excerpt(cell.bytes(raw))).collect() };
            if row.filled() > 0 || extent.unclosed_quote {
                rows.push(row);
            }
            (head, line) = (&head[extent.next..], line + extent.lines);
        }
        Self { stream, names, delimiter, rows }
    }

    fn fields(&self) -> &[Field] {
        &self.stream.fields
    }

    fn score(&self) -> (usize, usize, usize) {
        let named = self.header().map_or(0, |header| self.named(header));
        let rows = |test: fn(&Self, &Row<'_>) -> bool| self.rows.iter().filter(|row| test(self, row)).count();
        (named, rows(Self::is_data), rows(|sample, row| row.cells.len() == sample.fields().len()))
    }

    /// How many fields a row names.
    fn named(&self, row: &Row<'_>) -> usize {
        let cells: Vec<_> = row.cells.iter().map(|cell| fold(cell)).collect();
        self.names.iter().filter(|names| names.iter().any(|name| cells.contains(name))).count()
    }

    /// Whether a row has a cell for each field that needs one, and nothing beyond the last field.
    fn fits(&self, row: &Row<'_>) -> bool {
        self.fields().iter().skip(row.cells.len()).all(Field::may_be_absent)
            && row.cells.iter().skip(self.fields().len()).all(String::is_empty)
    }

    fn is_data(&self, row: &Row<'_>) -> bool {
        row.cells.len() >= self.fields().len()
            && self.fits(row)
            && self.fields().iter().zip(&row.cells).all(|(field, cell)| field.read(cell).is_ok())
    }

    /// The first row that names most of what it could, unless data comes before it. Rows above it are titles.
    fn header(&self) -> Option<&Row<'a>> {
        if self.stream.dialect.header == Some(false) {
            return None;
        }
        for row in &self.rows {
            if 2 * self.named(row) > row.filled().min(self.fields().len()) {
                return Some(row);
            }
            if 2 * row.filled() > self.fields().len().max(2) {
                break;
            }
        }
        let first = self.rows.first()?;
        let is_header = self.stream.dialect.header == Some(true) || (self.named(first) > 0 && !self.has_values(first));
        is_header.then_some(first)
    }

    /// The cells of a row that stand where numbers, dates or truth values belong.
    fn typed_cells<'r>(&self, row: &'r Row<'_>) -> impl Iterator<Item = (&Field, &'r String)> {
        self.fields().iter().zip(&row.cells).filter(|(field, _)| !matches!(field.column.ty, Type::Text | Type::List))
    }

    /// Whether a row holds a number or a date in the right place, as no header would.
    fn has_values(&self, row: &Row<'_>) -> bool {
        self.typed_cells(row)
            .any(|(field, cell)| !cell.is_empty() && field.read(cell).is_ok_and(|value| !value.is_null()))
    }

    /// Words wherever numbers and dates belong.
    fn is_unknown_header(&self, row: &Row<'_>) -> bool {
        let is_word = |(field, cell): (&Field, &String)| {
            cell.starts_with(char::is_alphabetic) && field.read(cell).is_err_and(|why| why.code == RejectCode::Type)
        };
        self.typed_cells(row).next().is_some() && self.typed_cells(row).all(is_word)
    }

    fn by_name(&self, header: &Row<'_>, head: &[u8]) -> Result<Layout, Refusal> {
        let folded: Vec<_> = header.cells.iter().map(|cell| fold(cell)).collect();
        let cells = (0..self.fields().len()).map(|field| self.cell_of(field, header, &folded));
        let cells = cells.collect::<Result<Vec<_>, _>>()?;
        let is_ignored = |(index, name): &(usize, &String)| !name.is_empty() && !cells.contains(&Some(*index));
        let ignored = header.cells.iter().enumerate().filter(is_ignored).map(|(_, name)| name.clone());
        let ignored: Vec<_> = ignored.take(NAMES_IN_A_MESSAGE).collect();
        if header.raw.len() == head.len() && ignored.iter().any(|name| name.starts_with(|c: char| c.is_ascii_digit())) {
            return Err(Refusal::LineEndsRemoved);
        }

        let absent = self.fields().iter().zip(&cells).filter(|(field, cell)| cell.is_none() && !field.may_be_absent());
        let missing: Vec<_> = absent.map(|(field, _)| field.column.name.clone()).collect();
        if !missing.is_empty() {
            return Err(Refusal::MissingColumns { line: header.line, missing, found: header.listed() });
        }
        if cells.iter().all(Option::is_none) {
            return Err(self.unknown_header(header));
        }
        let width = header.cells.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let header = Header { line: header.line, raw: header.raw.to_vec(), ignored };
        Ok(Layout { delimiter: self.delimiter, header: Some(header), width, cells })
    }

    /// A header spelled exactly like one of the field's names wins over one that only folds to it: `rate` over `rate %`.
    fn cell_of(&self, field: usize, header: &Row<'_>, folded: &[String]) -> Result<Option<usize>, Refusal> {
        let Field { column, aliases, .. } = &self.fields()[field];
        let exact = [&column.name].into_iter().chain(aliases).map(|name| (name, header.cells.as_slice()));
        for (name, cells) in exact.chain(self.names[field].iter().map(|name| (name, folded))) {
            let mut found = (0..cells.len()).filter(|&index| &cells[index] == name);
            match (found.next(), found.next()) {
                (Some(_), Some(_)) => {
                    return Err(Refusal::RepeatedColumn { line: header.line, field: column.name.clone() });
                }
                (Some(only), None) => return Ok(Some(only)),
                _ => {}
            }
        }
        Ok(None)
    }

    fn by_position(&self) -> Result<Layout, Refusal> {
        let first = self.rows.first().ok_or(Refusal::Empty)?;
        if self.stream.dialect.header.is_none() && self.is_unknown_header(first) {
            return Err(self.unknown_header(first));
        }
        if !self.rows.iter().any(|row| self.fits(row)) {
            return Err(Refusal::Width { line: first.line, found: first.cells.len(), expected: self.field_names() });
        }
        let width = self.fields().len();
        Ok(Layout { delimiter: self.delimiter, header: None, width, cells: (0..width).map(Some).collect() })
    }

    fn unknown_header(&self, row: &Row<'_>) -> Refusal {
        Refusal::UnknownHeader { line: row.line, expected: self.field_names(), found: row.listed() }
    }

    fn field_names(&self) -> Vec<String> {
        self.fields().iter().map(|field| field.column.name.clone()).collect()
    }
}
