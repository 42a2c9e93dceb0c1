//! Takes bytes and gives the cells of the first CSV record in them, and where that record ends.
//!
//! The `csv` crate reads every well-formed file the same way, and a test holds us to that. It is not used here because
//! it hides what a reject needs: the row's own bytes, and whether a quote was ever closed.

use super::Csv;
use crate::record::{Cell, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// The record's length without its line end.
    pub len: usize,
    /// Where the next record starts.
    pub next: usize,
    /// How many lines the record spans.
    pub lines: u64,
    /// A quote opened and did not close, so the record was ended with that line.
    pub unclosed_quote: bool,
    /// The search for the record's end ran out of input.
    pub exhausted: bool,
}

/// What a cell that starts with a quote turns out to be.
enum Quoted {
    Closed {
        cell: Cell,
        end: usize,
    },
    /// Like `"Weird Al" Yankovic`: the quotes are part of the text. A cell that opens no quote is read this way too.
    Bare,
    Unclosed {
        exhausted: bool,
    },
}

/// Splits the record at the start of `input` into `cells`.
#[inline(always)]
pub(crate) fn split(input: &[u8], csv: Csv, cells: &mut Vec<Cell>) -> Extent {
    split_unquoted(input, csv.delimiter, cells).unwrap_or_else(|| split_cell_by_cell(input, csv, cells))
}

/// The fast path, for a line without quotes that is not at the very end of the input. All its delimiters are found at
/// once, so that the processor need not guess how long each cell is.
#[inline(always)]
fn split_unquoted(input: &[u8], delimiter: u8, cells: &mut Vec<Cell>) -> Option<Extent> {
    let len = memchr::memchr3(b'\n', b'\r', b'"', input).filter(|at| input[*at] != b'"')?;
    let blocks = input.as_chunks::<64>().0.get(..len.div_ceil(64))?;
    let mut from = 0;
    cells.clear();
    let mut push_cell = |end: usize| {
        cells.push(Cell { range: skip_spaces(input, from, delimiter)..end, kind: Kind::Plain });
        from = end + 1;
    };
    for (block_start, block) in (0..).step_by(64).zip(blocks) {
        let within_line = u64::MAX >> (block_start + 64_usize).saturating_sub(len);
        let mut mask = match_mask(delimiter, block) & within_line;
        while mask != 0 {
            push_cell(block_start + mask.trailing_zeros() as usize);
            mask &= mask - 1;
        }
    }
    push_cell(len);
    let next = after_line_end(input, len);
    Some(Extent { len, next, lines: 1, unclosed_quote: false, exhausted: next == input.len() })
}

/// A bit for each byte of the block, set where the byte is `wanted`.
#[inline]
fn match_mask(wanted: u8, block: &[u8; 64]) -> u64 {
    // Multiplying by this gathers the lowest bit of each byte in the highest byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let flags = block.map(|byte| u8::from(byte == wanted));
    let eights = flags.as_chunks().0.iter().map(|eight| u64::from_le_bytes(*eight).wrapping_mul(GATHER) >> 56);
    eights.rev().fold(0, |mask, eight| mask << 8 | eight)
}

fn split_cell_by_cell(input: &[u8], csv: Csv, cells: &mut Vec<Cell>) -> Extent {
    let Csv { delimiter, quotes, .. } = csv;
    cells.clear();
    let mut at = 0;
    let mut lines = 1;
    loop {
        let start = skip_spaces(input, at, delimiter);
        let opens_quote = quotes && input.get(start) == Some(&b'"');
        let quoted = if opens_quote { read_quoted(input, start + 1, delimiter) } else { Quoted::Bare };
        match quoted {
            Quoted::Closed { cell, end } => {
                lines += count_line_ends(cell.bytes(input));
                cells.push(cell);
                at = end;
            }
            Quoted::Bare => {
                at = find_any(input, start, [delimiter, b'\n', b'\r']);
                cells.push(Cell { range: start..at, kind: Kind::Plain });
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

/// Reads the quoted cell whose text begins at `start`.
///
/// The standard escapes a quote by doubling it, but MySQL and R use a backslash. The standard reading is preferred,
/// since `"C:\"` is a whole cell. Backslashes are tried only if it fails, or if it has doubled quotes and spans lines.
fn read_quoted(input: &[u8], start: usize, delimiter: u8) -> Quoted {
    let standard = read_with_doubled_quotes(input, start, delimiter);
    let first_quote = find_any(input, start, [b'"']);
    let is_sound = match &standard {
        Quoted::Closed { cell, .. } => cell.kind == Kind::Quoted || count_line_ends(cell.bytes(input)) == 0,
        Quoted::Bare | Quoted::Unclosed { .. } => false,
    };
    if input[first_quote - 1] != b'\\' || is_sound {
        standard
    } else {
        read_with_backslashes(input, start, delimiter).unwrap_or(standard)
    }
}

fn read_with_backslashes(input: &[u8], start: usize, delimiter: u8) -> Option<Quoted> {
    let mut at = start;
    while *input.get(at).filter(|byte| !is_line_end(**byte))? != b'"' {
        at += if input[at] == b'\\' { 2 } else { 1 };
    }
    let cell = Cell { range: start..at, kind: Kind::BackslashedQuotes };
    let end = skip_spaces(input, at + 1, delimiter);
    let ends_cell = input.get(end).is_none_or(|&byte| byte == delimiter || is_line_end(byte));
    ends_cell.then_some(Quoted::Closed { cell, end })
}

fn read_with_doubled_quotes(input: &[u8], start: usize, delimiter: u8) -> Quoted {
    let mut at = start;
    let mut kind = Kind::Quoted;
    loop {
        at = find_any(input, at, [b'"']);
        if at == input.len() {
            return Quoted::Unclosed { exhausted: true };
        }
        if input.get(at + 1) == Some(&b'"') {
            at += 2;
            kind = Kind::DoubledQuotes;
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
            _ => Quoted::Closed { cell: Cell { range: start..at, kind }, end },
        };
    }
}

fn find(input: &[u8], from: usize, wanted: impl Fn(u8) -> bool) -> usize {
    input[from..].iter().position(|&byte| wanted(byte)).map_or(input.len(), |distance| from + distance)
}

/// The position of the first `wanted` byte from `at` on, or else the input's length. Searches eight bytes at a time,
/// because cells are too short for `memchr` to earn back its call.
#[inline]
fn find_any<const N: usize>(input: &[u8], mut at: usize, wanted: [u8; N]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    while let Some(word) = input[at..].first_chunk().map(|word| u64::from_le_bytes(*word)) {
        // The first byte that is zero gets its top bit set, and no byte before it does.
        let zeros = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
        let found = wanted.iter().fold(0, |found, byte| found | zeros(word ^ (ONES * u64::from(*byte))));
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    find(input, at, |byte| wanted.contains(&byte))
}

#[inline]
fn skip_spaces(input: &[u8], from: usize, delimiter: u8) -> usize {
    find(input, from, |byte| byte != b' ' || byte == delimiter)
}

fn is_line_end(byte: u8) -> bool {
    byte == b'\n' || byte == b'\r'
}

fn after_line_end(input: &[u8], at: usize) -> usize {
    input.len().min(at + if input[at..].starts_with(b"\r\n") { 2 } else { 1 })
}

fn count_line_ends(text: &[u8]) -> u64 {
    let ends_line = |(at, &byte): (usize, &u8)| byte == b'\n' || (byte == b'\r' && text.get(at + 1) != Some(&b'\n'));
    if find_any(text, 0, [b'\n', b'\r']) == text.len() {
        return 0;
    }
    text.iter().enumerate().filter(|&byte| ends_line(byte)).count() as u64
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    const COMMAS: Csv = Csv { delimiter: b',', quotes: true, is_announced: false };

    fn records(mut input: &str) -> Vec<Vec<String>> {
        let (mut records, mut cells) = (Vec::new(), Vec::new());
        while !input.is_empty() {
            let extent = split(input.as_bytes(), COMMAS, &mut cells);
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
                let extent = split(&text.as_bytes()[at..], COMMAS, &mut Vec::new());
                assert!(extent.next > 0, "{text:?}");
                (at, lines) = (at + extent.next, lines + extent.lines);
            }
            assert_eq!(lines, count_line_ends(text.as_bytes()), "{text:?}");
        }
    }

    #[test]
    fn a_line_without_quotes_is_split_the_same_both_ways() {
        let (mut rng, mut quick) = (StdRng::seed_from_u64(3), 0);
        for _ in 0..20_000 {
            let line = random_text(&mut rng, 200).replace(['"', '\r', '\n'], "x");
            let (text, delimiter) = (line + &random_text(&mut rng, 100), *b", ".choose(&mut rng).unwrap());
            let (mut one, mut other) = (Vec::new(), Vec::new());
            if let Some(extent) = split_unquoted(text.as_bytes(), delimiter, &mut one) {
                assert_eq!(extent, split_cell_by_cell(text.as_bytes(), Csv { delimiter, ..COMMAS }, &mut other));
                assert!(one.iter().map(|cell| &cell.range).eq(other.iter().map(|cell| &cell.range)), "{text:?}");
                quick += 1;
            }
        }
        assert!(quick > 5000, "{quick}");
    }

    #[test]
    fn quotes_count_after_spaces_and_stay_when_they_are_text() {
        assert_eq!(records(r#"a, "b, c" ,"Weird Al" Y,5" disk"#), [["a", "b, c", r#""Weird Al" Y"#, r#"5" disk"#]]);
        assert_eq!(records(r#""say \"hi\", C:\\","5\"","C:\""#)[0][..2], [r#"say "hi", C:\"#, r#"5""#]);
        assert_eq!(records(r#""C:\",x"#), [[r"C:\", "x"]]);
    }
}
