//! Finds the lines of totals at the end of a file.
//!
//! A label is not enough: `Total,7` could be a row about the oil company, and `All accounts,,302` a row without a date.
//! Such a line is one of totals only if it has the sums of the rows above.

use std::sync::LazyLock;

use tidemark_schema::SkippedLine;
use tidemark_types::{Parser, Style, Type, Value};

use super::Survey;
use crate::ReadError;
use crate::footnotes::{has_total_word, is_labelled_total, is_total_label};
use crate::plan::ReadPlan;
use crate::record::Record;
use crate::shape::Shape;
use crate::text::excerpt;

/// How many lines at the end of a file may be totals: a subtotal, and then a grand total.
const MAX_LINES: usize = 2;
/// Figures may each have been rounded, so a total may differ from their sum by at most this fraction of the total.
const RELATIVE_TOLERANCE: f64 = 0.005;
/// Unless the label is a plain `Total`, the difference must also stay within this much for each row that is summed.
const TOLERANCE_PER_ROW: f64 = 0.005;

/// The last rows of a file so far, each with its line.
#[derive(Default)]
pub(super) struct LastRows {
    /// A ring, whose buffers are used again.
    rows: [(u64, Vec<u8>); MAX_LINES],
    /// How many rows have been pushed.
    count: usize,
}

/// How plainly a row says that it has totals.
#[derive(Clone, Copy, PartialEq)]
enum Label {
    /// `Total`, and nothing else.
    Plain,
    /// Like `Transactions Total`.
    Worded,
    /// The row has some other word, and leaves empty what the other rows fill. That is too little to drop it for.
    OtherWord,
    /// The row has only numbers, and leaves empty what the other rows fill.
    None,
}

/// A cell's number with a decimal point, and with a decimal comma.
type Readings = [Option<f64>; 2];

/// A row at the end of a file that looks like a line of totals.
pub(super) struct TotalsCandidate {
    pub line: SkippedLine,
    label: Label,
    /// For each column, the number in its cell.
    numbers: Vec<Readings>,
    /// For each column, whether its cell is empty.
    are_empty: Vec<bool>,
}

/// The sum of one column, over the rows above the candidates.
#[derive(Clone, Copy, Default)]
struct Sum {
    /// The sum of each of the two [`Readings`].
    by_style: [f64; 2],
    /// How many cells are numbers.
    numbers: u64,
    /// How many cells are not empty.
    filled: u64,
}

impl LastRows {
    #[inline]
    pub fn push(&mut self, record: &Record<'_>) {
        let (line, raw) = &mut self.rows[self.count % MAX_LINES];
        *line = record.line;
        raw.clear();
        raw.extend_from_slice(record.raw);
        self.count += 1;
    }

    /// The rows at the very end that look like totals, in their order.
    pub fn candidates(&self, plan: &ReadPlan) -> Vec<TotalsCandidate> {
        let candidate =
            |(line, raw): &(u64, Vec<u8>)| plan.with_record(raw, |record| TotalsCandidate::of(plan, record, *line))?;
        let newest_first = (0..self.count).rev().take(MAX_LINES).map(|number| &self.rows[number % MAX_LINES]);
        let mut candidates: Vec<_> = newest_first.map_while(candidate).collect();
        candidates.reverse();
        candidates
    }
}

impl TotalsCandidate {
    fn of(plan: &ReadPlan, record: &Record<'_>, line: u64) -> Option<Self> {
        let cell = |column: usize| record.cells.get(column).map(|cell| cell.shown(record.raw)).unwrap_or_default();
        let cells: Vec<_> = (0..plan.layout.width).map(cell).collect();
        let are_empty: Vec<_> = cells.iter().map(|cell| cell.trim().is_empty()).collect();
        if !are_empty.contains(&true) && !cells.iter().any(|cell| has_total_word(cell)) {
            return None;
        }
        let shapes: Vec<_> = cells.iter().map(|cell| Shape::of(cell.trim())).collect();
        let count = |shape: Shape| shapes.iter().filter(|other| **other == shape).count();
        let is_worded = cells.iter().any(|cell| has_total_word(cell));
        let label = match count(Shape::Word) {
            _ if is_labelled_total(plan, record) => Label::Plain,
            1 if cells.iter().any(|cell| is_total_label(cell.as_bytes())) => Label::Worded,
            // A line with a date records an event, and is no total.
            _ if count(Shape::Time) > 0 => return None,
            // The second word may be a currency.
            1 | 2 if is_worded => Label::Worded,
            // A number in the first column is more often an id than a sum.
            _ if shapes[0] == Shape::Number => return None,
            0 => Label::None,
            1 => Label::OtherWord,
            _ => return None,
        };
        let line = SkippedLine { line, text: excerpt(record.raw) };
        let numbers = cells.iter().map(|cell| readings(cell)).collect();
        (count(Shape::Number) > 0).then_some(Self { line, label, numbers, are_empty })
    }

    /// Whether it would mislead to load the line as a row without a warning.
    pub fn is_suspicious(&self) -> bool {
        matches!(self.label, Label::Plain | Label::Worded) && self.are_empty.contains(&true)
    }

    /// Whether the line has the sums of the `rows` rows above. With a clear label, one column that adds up is enough.
    /// Otherwise most of the line's numbers must add up. Not all have to, since some may be averages.
    fn has_totals(&self, sums: &[Sum], rows: u64) -> bool {
        let tolerance = if self.label == Label::Plain { f64::INFINITY } else { TOLERANCE_PER_ROW * rows as f64 };
        let is_sum = |(readings, sum): (&Readings, &Sum)| {
            let is_close = |(number, sum): (&Option<f64>, f64)| {
                let Some(total) = *number else { return false };
                total != 0.0 && (total - sum).abs() <= tolerance.min(RELATIVE_TOLERANCE * total.abs())
            };
            readings.iter().zip(sum.by_style).any(is_close)
        };
        // Whether the line leaves empty a column that every row above it fills.
        let has_gap = self.are_empty.iter().zip(sums).any(|(is_empty, sum)| *is_empty && sum.filled == rows);
        let numbers = || self.numbers.iter().zip(sums).filter(|(readings, _)| **readings != [None; 2]);
        let are_most_sums = |least_rows: u64| {
            let matching = numbers().filter(|&(readings, sum)| is_sum((readings, sum)) && sum.numbers >= least_rows);
            2 * matching.count() > numbers().count()
        };
        match self.label {
            Label::Plain => (rows >= 2 || has_gap) && numbers().any(is_sum),
            Label::Worded if has_gap => numbers().any(is_sum),
            Label::Worded => are_most_sums(2),
            Label::OtherWord | Label::None => has_gap && are_most_sums(2),
        }
    }

    /// Whether the label allows the line to be dropped, once it is known to have the sums.
    pub fn may_be_dropped(&self) -> bool {
        self.label != Label::OtherWord
    }
}

impl Survey {
    /// How many of the candidates, from the last one back, are lines of totals. Takes a further pass over the file.
    pub(super) fn count_totals(&self, candidates: &[TotalsCandidate]) -> Result<usize, ReadError> {
        let mut reader = self.reader()?;
        let mut sums = vec![Sum::default(); self.plan.layout.width];
        let mut rows = 0;
        for lines in (1..=candidates.len()).rev() {
            while rows + (lines as u64) < self.rows {
                reader.next_row(|record| {
                    add_to_sums(&mut sums, record);
                    Ok(())
                })?;
                rows += 1;
            }
            if rows > 0 && candidates.iter().rev().take(lines).all(|line| line.has_totals(&sums, rows)) {
                return Ok(lines);
            }
        }
        Ok(0)
    }
}

fn add_to_sums(sums: &mut [Sum], record: &Record<'_>) {
    for (sum, cell) in sums.iter_mut().zip(record.cells).filter(|(_, cell)| record.is_filled(cell)) {
        let readings = readings(&cell.shown(record.raw));
        sum.filled += 1;
        sum.numbers += u64::from(readings != [None; 2]);
        for (total, number) in sum.by_style.iter_mut().zip(readings) {
            *total += number.unwrap_or(0.0);
        }
    }
}

/// Reads a cell as a number whatever its field's type: `init` reads every column as text at first.
fn readings(cell: &str) -> Readings {
    static PARSER: LazyLock<Parser> = LazyLock::new(|| Parser::new(Type::Float));
    if let Ok(whole) = cell.parse::<i64>() {
        return [Some(whole as f64); 2];
    }
    [Style::DecimalPoint, Style::DecimalComma].map(|style| match PARSER.parse(cell.trim(), Some(style)) {
        Ok(Value::Float(number)) => Some(number),
        _ => None,
    })
}
