//! Takes samples of a table and infers its delimiter and its header from the shapes of its cells.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;

use super::InferredSchema;
use crate::layout::distinct_names;
use crate::plan::Syntax;
use crate::sample::{self, Sample};
use crate::shape::{Shape, are_units, is_year};

/// Under the names, a data logger may write three more rows: units, sampling methods and serial numbers.
const MAX_FURTHER_HEADER_ROWS: usize = 3;

struct Row {
    row: sample::Row,
    shapes: Vec<Shape>,
}

/// The rows of a sample, and the one at which its table starts.
struct Table {
    delimiter: Option<char>,
    rows: Vec<Row>,
    width: usize,
    start: usize,
}

/// How well a delimiter does. The fields are compared in this order, and greater is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct DelimiterScore {
    /// Whether the delimiter splits the rows into a table that starts at the top of the file, or with a header. This
    /// counts against a character that only separates a list in a cell, like the `|` of `Drama|Comedy`.
    is_table: bool,
    /// The bytes in cells that are a complete number or date. Splitting at a decimal comma leaves only fragments.
    bytes_of_values: usize,
    has_header: bool,
    rows_of_that_width: usize,
}

/// The schema of the sample whose delimiter does best. `None` if there are no rows.
pub(super) fn infer_schema(samples: Vec<Sample>) -> Option<InferredSchema> {
    // The comma loses a tie, since it also turns up within values: its sample is first, and `max_by_key` takes the
    // last.
    let best = samples.into_iter().filter_map(Table::of).max_by_key(Table::score)?;
    Some(best.schema())
}

impl Deref for Row {
    type Target = sample::Row;

    fn deref(&self) -> &sample::Row {
        &self.row
    }
}

impl Row {
    fn shape(&self, column: usize) -> Shape {
        self.shapes.get(column).copied().unwrap_or(Shape::Empty)
    }

    fn has_values(&self) -> bool {
        self.shapes.iter().any(|shape| shape.is_value())
    }

    /// Whether the row has only words, no two of them alike.
    fn has_names(&self) -> bool {
        let mut seen = HashSet::new();
        let mut filled = self.cells.iter().zip(&self.shapes).filter(|(cell, _)| !cell.is_empty());
        self.filled() >= 2 && filled.all(|(cell, shape)| *shape == Shape::Word && seen.insert(cell))
    }

    /// The number of cells, without the empty cells at the row's end.
    fn used_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

impl Table {
    fn of(Sample { syntax, rows }: Sample) -> Option<Self> {
        let with_shapes =
            |row: sample::Row| Row { shapes: row.cells.iter().map(|cell| Shape::of(cell)).collect(), row };
        let rows: Vec<_> = rows.into_iter().filter(|row| !row.cells.is_empty()).map(with_shapes).collect();
        let mut width = usual_width(&rows)?;
        let mut start = first_of_table(&rows, width);
        for later in start + 1..rows.len() {
            if is_later_header(&rows[start..later], &rows[later], &rows[later + 1..]) {
                start = later;
                width = rows[later].cells.len();
            }
        }
        let delimiter = if let Syntax::Csv(csv) = syntax { Some(char::from(csv.delimiter)) } else { None };
        Some(Self { delimiter, rows, width, start })
    }

    fn first(&self) -> &Row {
        &self.rows[self.start]
    }

    fn rest(&self) -> &[Row] {
        &self.rows[self.start + 1..]
    }

    fn score(&self) -> DelimiterScore {
        let has_header = is_header(self.first(), self.rest());
        let cells = self.rows.iter().flat_map(|row| row.cells.iter().zip(&row.shapes));
        let is_split = self.width > 1;
        DelimiterScore {
            is_table: is_split && (self.start == 0 || has_header),
            bytes_of_values: cells.filter(|(_, shape)| shape.is_value()).map(|(cell, _)| cell.len()).sum(),
            has_header: is_split && has_header,
            rows_of_that_width: self.rows.iter().filter(|row| is_split && row.cells.len() == self.width).count(),
        }
    }

    fn schema(&self) -> InferredSchema {
        let first = self.first();
        let line = first.line;
        let mut schema = InferredSchema { delimiter: self.delimiter, ..InferredSchema::default() };
        if !is_header(first, self.rest()) {
            schema.columns = distinct_names(&vec![String::new(); self.width.max(first.cells.len())]);
            schema
                .doubts
                .push(format!("Line {line} was taken for data. If it is a header, set `csv: {{header: true}}`."));
            return schema;
        }
        let further = further_header_rows(self.rest());
        let data = &self.rest()[further..];
        let is_used = |column: usize| data.iter().any(|row| !row.cell(column).is_empty());
        let names = distinct_names(&first.cells).into_iter().enumerate();
        let columns = names.filter(|(column, _)| !first.cell(*column).is_empty() || is_used(*column));
        schema.columns = columns.map(|(_, name)| name).collect();
        schema.has_header = true;
        schema.has_preamble = self.rows[..self.start].iter().any(|row| !row.starts_with_hash && row.filled() > 1);
        schema.further_header_rows = further;
        if schema.has_preamble {
            schema.doubts.push(format!("All that is above line {line} was taken for notes, and is not loaded."));
        }
        if let Some(second) = self.rest()[..further].first() {
            let line = second.line;
            schema
                .doubts
                .push(format!("Line {line} was taken for part of the header. If it is data, remove `header_rows`."));
        }
        if typed_columns(data).is_empty() {
            schema
                .doubts
                .push(format!("Line {line} was taken for the header. If it is data, set `csv: {{header: false}}`."));
        }
        schema
    }
}

/// The commonest number of cells. A width above 1 that over a third of the rows have beats a commoner width of 1, so
/// that many lines of notes do not outvote the table.
fn usual_width(rows: &[Row]) -> Option<usize> {
    let mut counts = HashMap::<_, usize>::new();
    let rows_without_hash = rows.iter().filter(|row| !row.starts_with_hash).count();
    for row in rows.iter().filter(|row| rows_without_hash == 0 || !row.starts_with_hash) {
        *counts.entry(row.cells.len()).or_default() += 1;
    }
    let likelihood = |&(width, count): &(usize, usize)| (width > 1 && 3 * count > rows_without_hash, count, width);
    counts.into_iter().max_by_key(likelihood).map(|(width, _)| width)
}

/// The index of the first row that is neither a title nor a comment. A title fills at most half as many cells as the
/// table's fullest row. A row with `#` is a comment if it has another width, or stands above a header or another `#`.
fn first_of_table(rows: &[Row], width: usize) -> usize {
    let filled = rows.iter().filter(|row| row.cells.len() == width).map(|row| row.filled()).max().unwrap_or(width);
    let is_comment = |at: usize| {
        let is_above_header =
            |next: &Row| is_header(next, &rows[at + 2..]) && rows[at + 2..].iter().any(Row::has_values);
        let is_followed = rows.get(at + 1).is_some_and(|next| next.starts_with_hash || is_above_header(next));
        rows[at].starts_with_hash && (rows[at].cells.len() != width || is_followed)
    };
    (0..rows.len()).find(|at| 2 * rows[*at].filled() > filled && !is_comment(*at)).unwrap_or(0)
}

/// Whether the table starts only at `row`, so that what is `above` is a block of metadata.
fn is_later_header(above: &[Row], row: &Row, below: &[Row]) -> bool {
    if row.starts_with_hash || !row.has_names() || row.cells == above[0].cells {
        return false;
    }
    let below = &below[further_header_rows(below)..];
    let is_data = |next: &&Row| next.has_values() && next.used_width() <= row.cells.len() + 1;
    let data = &below[..below.iter().take_while(is_data).count()];
    let typed = typed_columns(data);
    let over_values = || typed.iter().map(|(column, _)| row.cell(*column));
    if over_values().all(str::is_empty) || are_units(&row.cells) {
        return false;
    }
    let is_apart = above.last().is_some_and(|last| last.line + 1 < row.line);
    let with_values: Vec<_> = above.iter().filter(|row| row.has_values()).collect();
    if with_values.is_empty() {
        // Only words are above. They may be the real header, with `row` as its translation, so `row` starts the table
        // only if something marks them as metadata: a blank line, another width, or a label like `Station:`.
        let first = &above[0];
        let is_narrower_table =
            first.used_width() > row.used_width() && first.cells.len() > row.cells.len() && typed.len() >= 2;
        return is_apart || is_narrower_table || first.filled() < row.filled() || first.cell(0).ends_with(':');
    }
    let is_like_data = |other: &Row| {
        let has_shape = |(column, shape): &(usize, Shape)| [*shape, Shape::Empty].contains(&other.shape(*column));
        other.used_width() <= row.used_width()
            && 2 * other.used_width() > row.used_width()
            && typed.iter().all(has_shape)
    };
    if 2 * with_values.iter().filter(|other| is_like_data(other)).count() > with_values.len() {
        // The rows above look like the data below, so `row` may be just a bad row among them. Taking it for the header
        // would lose them all, so that needs strong evidence.
        let has_own_header = above[0].has_names() && above[0].used_width() >= row.used_width();
        let is_plainly_header =
            if has_own_header { is_apart && typed.len() >= 2 } else { is_apart || typed.len() >= 2 };
        return is_plainly_header && data.len() > with_values.len();
    }
    // The rows above are unlike the data below. They are either metadata, or the real table with its summary below it.
    // They count as metadata if they are no longer than the data, or narrower, or pairs of a name and a value of any
    // shape.
    let is_wider = above.iter().all(|other| other.filled() < row.filled());
    let is_mixed = above.iter().skip(1).any(|other| other.shape(1) != with_values[0].shape(1));
    data.len() >= with_values.len() || is_wider || (is_mixed && above.iter().all(|other| other.filled() <= 3))
}

/// How many of the rows under a header are units or translations.
fn further_header_rows(rows: &[Row]) -> usize {
    let word_rows = rows.iter().take(MAX_FURTHER_HEADER_ROWS).take_while(|row| !row.has_values()).count();
    let typed = typed_columns(&rows[word_rows..]);
    let is_part_of_header = |(index, row): &(usize, &Row)| {
        let words = typed.iter().filter(|(column, _)| row.shape(*column) == Shape::Word).count();
        let has_units = words > 0 && are_units(&row.cells);
        let is_code = |cell: &String| {
            !cell.is_empty()
                && (cell.contains(|c: char| c.is_ascii_digit()) || !cell.contains(|c: char| !c.is_ascii_uppercase()))
        };
        let is_translation = words >= 2 && words == typed.len() && row.has_names() && !row.cells.iter().any(is_code);
        has_units || is_translation || (*index > 0 && words > 0)
    };
    rows[..word_rows].iter().enumerate().take_while(is_part_of_header).count()
}

/// The columns that have mostly numbers, or mostly dates.
fn typed_columns(rows: &[Row]) -> Vec<(usize, Shape)> {
    let typed = |column: usize| {
        let count = |shape: Shape| rows.iter().filter(|row| row.shape(column) == shape).count();
        let numbers = count(Shape::Number);
        let times = count(Shape::Time);
        let shape = if numbers >= times { Shape::Number } else { Shape::Time };
        (numbers + times > count(Shape::Word)).then_some((column, shape))
    };
    (0..rows.iter().map(Row::used_width).max().unwrap_or(0)).filter_map(typed).collect()
}

/// Whether `first` is a header. It is if it has no number or date, if its whole numbers are rising years, as in
/// `country,2023,2024`, or if it has a word above a column of numbers or dates.
fn is_header(first: &Row, rest: &[Row]) -> bool {
    let years: Vec<_> = first.cells.iter().filter(|cell| cell.parse::<u16>().is_ok()).collect();
    let counts_years =
        years.len() > 1 && years.is_sorted_by(|one, next| one < next) && years.iter().all(|year| is_year(year));
    let has_word_over_values = || typed_columns(rest).iter().any(|(column, _)| first.shape(*column) == Shape::Word);
    !first.has_values() || counts_years || has_word_over_values()
}
