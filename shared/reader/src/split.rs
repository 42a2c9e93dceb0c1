//! Splitting bytes into one CSV record.
//!
//! The `csv` crate reads every well-formed file the same way, and a test holds us to that. It is not used here because
//! it hides what a reject needs: the row's own bytes, and whether a quote was ever closed.

use std::borrow::Cow;
use std::ops::Range;

/// Where a cell lies in its record, without its quotes.
#[derive(Clone, Debug)]
pub(crate) struct Cell {
    range: Range<usize>,
    has_doubled_quotes: bool,
}

impl Cell {
    pub fn bytes<'a>(&self, record: &'a [u8]) -> &'a [u8] {
        &record[self.range.clone()]
    }

    /// `None` if the cell is not UTF-8.
    pub fn text<'a>(&self, record: &'a [u8]) -> Option<Cow<'a, str>> {
        let text = std::str::from_utf8(self.bytes(record)).ok()?;
        Some(if self.has_doubled_quotes { text.replace("\"\"", "\"").into() } else { text.into() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// The record's length without its line end.
    pub len: usize,
    /// Where the next record starts.
    pub next: usize,
    /// How many lines further on that is.
    pub lines: u64,
    /// A quote opened and did not close, so the record was ended with that line.
    pub unclosed_quote: bool,
    /// The search for the record's end ran out of input.
    pub exhausted: bool,
}

enum Quoted {
    Closed {
        cell: Cell,
        end: usize,
    },
    /// Like `"Weird Al" Yankovic`: the quotes are part of the text.
    Bare,
    Unclosed {
        exhausted: bool,
    },
}

/// Splits the record at the start of `input` into `cells`.
pub(crate) fn split(input: &[u8], delimiter: u8, cells: &mut Vec<Cell>) -> Extent {
    cells.clear();
    let (mut at, mut lines) = (0, 1);
    loop {
        let start = skip_spaces(input, at, delimiter);
        let quoted = if input.get(start) == Some(&b'"') { quoted(input, start + 1, delimiter) } else { Quoted::Bare };
        match quoted {
            Quoted::Closed { cell, end } => {
                lines += line_ends(cell.bytes(input));
                cells.push(cell);
                at = end;
            }
            Quoted::Bare => {
                at = find(input, start, |byte| byte == delimiter || is_line_end(byte));
                cells.push(Cell { range: start..at, has_doubled_quotes: false });
            }
            Quoted::Unclosed { exhausted } => {
                let len = find(input, start, is_line_end);
                return Extent { len, next: after_line_end(input, len), lines, unclosed_quote: true, exhausted };
            }
        }
        if input.get(at) != Some(&delimiter) {
            let next = after_line_end(input, at);
            return Extent { len: at, next, lines, unclosed_quote: false, exhausted: next == input.len() };
        }
        at += 1;
    }
}

fn quoted(input: &[u8], start: usize, delimiter: u8) -> Quoted {
    let (mut at, mut has_doubled_quotes) = (start, false);
    loop {
        at = find(input, at, |byte| byte == b'"');
        if at == input.len() {
            return Quoted::Unclosed { exhausted: true };
        }
        if input.get(at + 1) == Some(&b'"') {
            (at, has_doubled_quotes) = (at + 2, true);
            continue;
        }
        let end = skip_spaces(input, at + 1, delimiter);
        let inside = &input[start..at];
        return match input.get(end) {
            Some(&byte) if byte != delimiter && !is_line_end(byte) => {
                // With a delimiter or a line end inside, the quote we found more likely opens some later cell.
                let is_one_cell = !inside.iter().any(|&byte| byte == delimiter || is_line_end(byte));
                if is_one_cell { Quoted::Bare } else { Quoted::Unclosed { exhausted: false } }
            }
            _ => Quoted::Closed { cell: Cell { range: start..at, has_doubled_quotes }, end },
        };
    }
}

fn find(input: &[u8], from: usize, wanted: impl Fn(u8) -> bool) -> usize {
    input[from..].iter().position(|&byte| wanted(byte)).map_or(input.len(), |distance| from + distance)
}

fn skip_spaces(input: &[u8], from: usize, delimiter: u8) -> usize {
    find(input, from, |byte| byte != b' ' || byte == delimiter)
}

fn is_line_end(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

fn after_line_end(input: &[u8], at: usize) -> usize {
    input.len().min(at + if input[at..].starts_with(b"\r\n") { 2 } else { 1 })
}

fn line_ends(text: &[u8]) -> u64 {
    let ends_line = |(at, &byte): (usize, &u8)| byte == b'\n' || (byte == b'\r' && text.get(at + 1) != Some(&b'\n'));
    text.iter().enumerate().filter(|&byte| ends_line(byte)).count() as u64
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn records(mut input: &str) -> Vec<Vec<String>> {
        let (mut records, mut cells) = (Vec::new(), Vec::new());
        while !input.is_empty() {
            let extent = split(input.as_bytes(), b',', &mut cells);
            records.push(cells.iter().map(|cell| cell.text(input.as_bytes()).unwrap().into_owned()).collect());
            input = &input[extent.next..];
        }
        records
    }

    fn random_text(rng: &mut StdRng, most: usize) -> String {
        let pieces = ["a", "é", ",", "\"", "\n", "\r", "\r\n", " "];
        (0..rng.random_range(0..most)).map(|_| *pieces.choose(rng).unwrap()).collect()
    }

    #[test]
    fn whatever_the_csv_crate_writes_is_read_back() {
        let mut rng = StdRng::seed_from_u64(1);
        for terminator in [csv::Terminator::CRLF, csv::Terminator::Any(b'\n'), csv::Terminator::Any(b'\r')] {
            let cell = |rng: &mut StdRng| random_text(rng, 6).trim_start_matches(' ').to_owned();
            let rows: Vec<Vec<_>> = (0..2000).map(|_| (0..3).map(|_| cell(&mut rng)).collect()).collect();
            let mut writer = csv::WriterBuilder::new().terminator(terminator).from_writer(Vec::new());
            rows.iter().for_each(|row| writer.write_record(row).unwrap());
            assert_eq!(records(&String::from_utf8(writer.into_inner().unwrap()).unwrap()), rows);
        }
    }

    #[test]
    fn any_input_is_consumed_and_its_lines_are_counted() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..20_000 {
            let text = random_text(&mut rng, 14) + "z\n";
            let (mut at, mut lines) = (0, 0);
            while at < text.len() {
                let extent = split(&text.as_bytes()[at..], b',', &mut Vec::new());
                assert!(extent.next > 0, "{text:?}");
                (at, lines) = (at + extent.next, lines + extent.lines);
            }
            assert_eq!(lines, line_ends(text.as_bytes()), "{text:?}");
        }
    }

    #[test]
    fn quotes_count_after_spaces_and_stay_when_they_are_text() {
        assert_eq!(records(r#"a, "b, c" ,"Weird Al" Y,5" disk"#), [["a", "b, c", r#""Weird Al" Y"#, r#"5" disk"#]]);
    }
}
