//! What is gathered from each line.

use std::collections::BTreeSet;

use tidemark_plan::Stream;
use tidemark_schema::SkippedLine;

use super::centuries::LatestGuess;
use super::quotes::Quotes;
use super::styles::Witnesses;
use super::totals::LastRows;
use crate::notes::{is_labelled_total, is_note, is_ordinary};
use crate::plan::Plan;
use crate::record::Record;
use crate::rows::{Line, Rows};
use crate::text::{Evidence, excerpt};
use crate::{Chunk, ReadError, Refusal};

const MAX_SKIPPED_LISTED: usize = 20;
/// More than this at the end of a file are not footnotes, but rows that have gone wrong.
const MAX_NOTES: usize = 50;
/// Lines that are no rows, beyond ten for each row. A sheet that is saved with all its empty rows has half as many.
const MAX_BLANK_LINES: u64 = 1 << 21;

pub(super) struct Tally {
    /// Without footnotes.
    pub rows: u64,
    /// Those that could be split into cells.
    pub sound_rows: u64,
    pub is_one_chunk: bool,
    pub encoding: Evidence,
    pub quotes: Quotes,
    /// For each field whose style the file has to settle.
    pub styles: Vec<Option<Witnesses>>,
    /// For each field.
    pub guessed_years: Vec<Option<LatestGuess>>,
    pub last_rows: LastRows,
    /// The line of the first row that is labelled as a total and has an empty cell.
    pub first_total: Option<u64>,
    /// The indices of the columns that have a value, though they have no name and no field takes them.
    pub unnamed: BTreeSet<usize>,
    skipped: Vec<SkippedLine>,
    /// The last rows, if they all look like footnotes.
    notes: Vec<SkippedLine>,
    bytes: usize,
    /// Whether there was a blank line since the last row, and before that row.
    gaps: [bool; 2],
}

impl Tally {
    pub fn new(stream: &Stream, plan: &Plan) -> Self {
        Self {
            rows: 0,
            sound_rows: 0,
            is_one_chunk: true,
            encoding: Evidence::default(),
            quotes: Quotes::new(&plan.syntax),
            styles: stream.fields.iter().map(|field| field.parser.open_styles().map(Witnesses::new)).collect(),
            guessed_years: vec![None; stream.fields.len()],
            last_rows: LastRows::default(),
            first_total: None,
            unnamed: BTreeSet::new(),
            skipped: Vec::new(),
            notes: Vec::new(),
            bytes: 0,
            gaps: [false; 2],
        }
    }

    pub fn count(&mut self, rows: &mut Rows) -> Result<(), ReadError> {
        let (stream, plan) = (rows.stream.clone(), rows.plan.clone());
        let mut blank_lines = 0;
        while let Some((line, record)) = rows.next()? {
            if line != Line::Row {
                blank_lines += 1;
                if blank_lines > MAX_BLANK_LINES + 10 * self.rows {
                    return Err(Refusal::TooManyBlankLines { line: record.line, limit: MAX_BLANK_LINES }.into());
                }
            }
            if record.typed.is_none() {
                self.encoding.add(record.raw);
            }
            match line {
                Line::Silent => self.gaps[0] = self.rows > 0,
                Line::Skipped if self.skipped.len() < MAX_SKIPPED_LISTED => self.skipped.push(skipped(&record)),
                Line::Skipped => {}
                Line::Row => self.add(&stream, &plan, &record),
            }
        }
        Ok(())
    }

    pub fn skipped(mut self) -> Vec<SkippedLine> {
        self.skipped.append(&mut self.notes);
        self.skipped.sort_by_key(|skipped| skipped.line);
        self.skipped
    }

    fn add(&mut self, stream: &Stream, plan: &Plan, record: &Record<'_>) {
        // In a file with a blank line after every row, one more means nothing.
        let is_set_apart = self.gaps == [true, false] || !self.notes.is_empty();
        let is_odd = !is_ordinary(plan, record);
        if is_odd && self.rows > 0 && self.notes.len() < MAX_NOTES && is_note(stream, plan, record, is_set_apart) {
            self.notes.push(skipped(record));
        } else {
            self.rows += 1 + self.notes.drain(..).count() as u64;
            self.gaps = [false, self.gaps[0]];
            if !plan.syntax.is_keyed() {
                self.last_rows.push(record);
            }
            if is_odd && is_labelled_total(plan, record) && record.filled().count() < plan.layout.width {
                self.first_total.get_or_insert(record.line);
            }
        }
        self.is_one_chunk &= !Chunk::is_full(self.rows.saturating_sub(1) as usize, self.bytes);
        self.bytes += record.raw.len() + record.typed.map_or(0, |row| row.batch.bytes_per_row);
        self.quotes.add(record);
        // Cells that have slipped out of their columns say nothing of them.
        if !plan.is_sound(record) {
            return;
        }
        self.sound_rows += 1;
        self.add_unnamed(plan, record);
        self.add_values(stream, plan, record);
    }

    #[inline]
    fn add_unnamed(&mut self, plan: &Plan, record: &Record<'_>) {
        let Some(header) = &plan.layout.header else { return };
        for column in header.unnamed.iter().copied().chain(header.cells..record.cells.len()) {
            if record.cells.get(column).is_some_and(|cell| record.is_filled(cell)) {
                self.unnamed.insert(column);
            }
        }
    }

    #[inline]
    fn add_values(&mut self, stream: &Stream, plan: &Plan, record: &Record<'_>) {
        for (index, (field, witnesses)) in stream.fields.iter().zip(&mut self.styles).enumerate() {
            if witnesses.is_none() && !field.column.ty.is_temporal() {
                continue;
            }
            let cell = plan.layout.cells[index].and_then(|cell| record.cells.get(cell));
            let Some(cell) = cell.filter(|cell| !cell.is_number()) else { continue };
            let bytes = cell.bytes(record.raw);
            if let Some(witnesses) = witnesses
                && witnesses.may_learn_from(&field.parser, bytes)
                && let Some(text) = cell.text(record.raw)
                && let Some(hint) = field.hint(&text)
            {
                witnesses.add(hint, record.line, &text);
            }
            if LatestGuess::may_learn_from(field, bytes)
                && let Some(text) = cell.text(record.raw)
            {
                LatestGuess::update(&mut self.guessed_years[index], field, record.line, &text);
            }
        }
    }
}

fn skipped(record: &Record<'_>) -> SkippedLine {
    SkippedLine { line: record.line, text: excerpt(record.raw) }
}
