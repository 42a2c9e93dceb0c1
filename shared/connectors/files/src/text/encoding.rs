//! Takes a text's bytes, finds their encoding, and decodes them to UTF-8.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, MACINTOSH, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::excerpt;
use super::western::{is_foreign, is_western};
use crate::Refusal;
use crate::container::Stream;

const SAMPLE_BYTES: usize = 256 << 10;

/// The encoding that a byte-order mark names, and the mark's length. UTF-16 is also recognised without a mark.
pub(crate) fn marked(head: &[u8]) -> Option<(&'static Encoding, usize)> {
    let pairs = head[..head.len().min(4096)].as_chunks::<2>().0;
    // Without a mark, UTF-16 shows by its delimiters and digits: every other byte is zero, and hardly any of the rest.
    let [even_zeros, odd_zeros] = [0, 1].map(|side| pairs.iter().filter(|pair| pair[side] == 0).count());
    let is_utf16 = |high_zeros: usize, low_zeros: usize| {
        4 * high_zeros > pairs.len() && 20 * low_zeros < high_zeros && high_zeros >= 2
    };
    let unmarked = if is_utf16(odd_zeros, even_zeros) {
        Some((UTF_16LE, 0))
    } else if is_utf16(even_zeros, odd_zeros) {
        Some((UTF_16BE, 0))
    } else {
        None
    };
    Encoding::for_bom(head).or(unmarked)
}

/// The stream in UTF-8, without its byte-order mark. UTF-8 passes through undecoded, so that a bad byte rejects its row
/// instead of turning into U+FFFD.
pub(crate) fn decoded(mut raw: Stream, encoding: &'static Encoding, mark: usize) -> io::Result<Stream> {
    io::copy(&mut raw.by_ref().take(mark as u64), &mut io::sink())?;
    Ok(if encoding == UTF_8 {
        raw
    } else {
        Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).bom_sniffing(false).build(raw))
    })
}

/// What the lines that are not ASCII say about a text's encoding.
#[derive(Default)]
pub(crate) struct EncodingEvidence {
    utf8_lines: u64,
    other_lines: u64,
    sample: Vec<u8>,
}

impl EncodingEvidence {
    #[inline]
    pub fn add(&mut self, line: &[u8]) {
        if !line.is_ascii() {
            self.add_non_ascii(line);
        }
    }

    fn add_non_ascii(&mut self, line: &[u8]) {
        if std::str::from_utf8(line).is_ok() {
            self.utf8_lines += 1;
            return;
        }
        self.other_lines += 1;
        if self.sample.len() < SAMPLE_BYTES {
            self.sample.extend(line.iter().chain(b"\n"));
        }
    }

    /// The encoding that the lines point to. `is_from_a_mac` is for lines that end in CR alone.
    ///
    /// Other encodings hardly ever make valid UTF-8 by chance. So one valid line for every ten invalid ones is enough
    /// to take the file for UTF-8, and the invalid lines are then rejected.
    pub fn verdict(&self, is_from_a_mac: bool) -> Result<&'static Encoding, Refusal> {
        if 10 * self.utf8_lines >= self.other_lines {
            return Ok(UTF_8);
        }
        let western = WINDOWS_1252.decode_without_bom_handling(&self.sample).0;
        if !is_from_a_mac && non_ascii_words(&western).all(|word| is_western(word) && !is_garbled(word)) {
            return Ok(WINDOWS_1252);
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.sample, true);
        let guess = detector.guess(None, Utf8Detection::Deny);
        // The detector knows only the code pages of the web, and names one even if none fits, so its guess is checked.
        let candidates = [guess, WINDOWS_1252].into_iter().chain(is_from_a_mac.then_some(MACINTOSH));
        let mut candidates = candidates.filter(|encoding| self.garbled_word(encoding).is_none());
        candidates.next().ok_or_else(|| Refusal::UnclearEncoding {
            guess: guess.name().to_lowercase(),
            example: self.garbled_word(guess).unwrap_or_default(),
        })
    }

    /// A garbled word, if a quarter or more of the words that are not ASCII come out as nonsense.
    fn garbled_word(&self, encoding: &'static Encoding) -> Option<String> {
        let text = encoding.decode_without_bom_handling(&self.sample).0;
        let garbled: Vec<_> = non_ascii_words(&text)
            .filter(|word| is_garbled(word) || (encoding == WINDOWS_1252 && is_foreign(word)))
            .collect();
        let example = garbled.first()?;
        let is_common = 4 * garbled.len() >= non_ascii_words(&text).count();
        is_common.then(|| excerpt(example.as_bytes()))
    }
}

fn non_ascii_words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_ascii() && !c.is_ascii_alphabetic()).filter(|word| !word.is_ascii())
}

/// Whether a word looks wrongly decoded. In `C™te`, `CÙte` or `Cфte`, something else stands among small Latin letters.
/// `МПя` is in neither lower, upper nor title case.
fn is_garbled(word: &str) -> bool {
    let letters: Vec<_> = word.chars().collect();
    let is_latin =
        |c: char| c.is_alphabetic() && !"ƒªºˆ".contains(c) && (c < '\u{370}' || ('\u{1e00}'..'\u{1f00}').contains(&c));
    let belongs = |c: char| c.is_ascii() || (is_latin(c) && c.is_lowercase()) || "’‘´·–—…\u{a0}\u{ad}".contains(c);
    let is_intruder = |run: &[char]| run[0].is_ascii_alphabetic() && run[2].is_ascii_lowercase() && !belongs(run[1]);
    let has_no_case = !letters.iter().any(char::is_ascii)
        && letters.iter().any(|c| c.is_lowercase())
        && letters.iter().filter(|c| c.is_alphabetic()).skip(1).any(|c| c.is_uppercase());
    has_no_case
        || letters.iter().any(|c| c.is_control() || *c == char::REPLACEMENT_CHARACTER)
        || letters.windows(3).any(is_intruder)
}
