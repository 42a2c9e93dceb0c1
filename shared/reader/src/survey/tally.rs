//! What is gathered from each line.

use super::quotes::Quotes;
use super::styles::Witnesses;
use crate::notes::{is_labelled_total, is_note, is_ordinary};
use crate::plan::Plan;
use crate::record::{Kind, Record};
use crate::rows::{Line, Rows};
use crate::text::{Evidence, excerpt};
use crate::{Chunk, ReadError, Refusal, SkippedLine};
use tidemark_pipeline::Stream;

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
    /// The last row, if it is labelled as a total but could be data.
    pub possible_total: Option<SkippedLine>,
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
            possible_total: None,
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
            self.encoding.add(record.raw);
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
            self.possible_total = (is_odd && is_labelled_total(plan, record)).then(|| skipped(record));
        }
        self.is_one_chunk &= !Chunk::is_full(self.rows.saturating_sub(1) as usize, self.bytes);
        self.bytes += record.raw.len();
        self.quotes.add(record);
        // Cells that have slipped out of their columns say nothing of them.
        if !plan.is_sound(record) {
            return;
        }
        self.sound_rows += 1;
        for ((field, cell), witnesses) in stream.fields.iter().zip(&plan.layout.cells).zip(&mut self.styles) {
            if let (Some(witnesses), Some(cell)) = (witnesses, cell.and_then(|cell| record.cells.get(cell)))
                && cell.kind != Kind::Number
                && witnesses.may_learn_from(&field.parser, cell.bytes(record.raw))
                && let Some(text) = cell.text(record.raw)
                && let Some(hint) = field.hint(&text)
            {
                witnesses.add(hint, record.line, &text);
            }
        }
    }
}

fn skipped(record: &Record<'_>) -> SkippedLine {
    SkippedLine { line: record.line, text: excerpt(record.raw) }
}
