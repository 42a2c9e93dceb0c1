//! Takes a stream as written, and gives the dialect of its files, its row checks and its limit on rejected rows.

use globset::{GlobBuilder, GlobMatcher};
use tidemark_expr::Expression;
use tidemark_plan::{Check, Dialect, Tolerance};
use tidemark_types::{Column, nearest};

use super::Compiler;
use crate::spec::{OnInvalid, StreamSpec, Text};

/// How far the `*` of a glob reaches.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wildcard {
    WithinFolder,
    AcrossFolders,
}

impl Compiler {
    pub(super) fn dialect(&mut self, stream: &StreamSpec) -> Dialect {
        let spec = &stream.csv;
        let delimiter = spec.delimiter.as_ref().and_then(|text| {
            let byte = match text.as_bytes() {
                b"tab" | br"\t" => Some(b'\t'),
                &[byte] if !b"\"\r\n".contains(&byte) => Some(byte),
                _ => None,
            };
            self.require(byte, text, format!("`{text}` cannot be a delimiter"), "give one ASCII character, or `tab`")
        });
        let encoding = spec.encoding.as_ref().and_then(|text| {
            let encoding = encoding_rs::Encoding::for_label_no_replacement(text.as_bytes());
            let known = ["utf-8", "utf-16le", "utf-16be", "latin1", "windows-1252", "macintosh", "shift_jis", "gbk"];
            self.require(encoding, text, format!("`{text}` is not an encoding"), nearest(text, known))
        });
        let header_rows = spec.header_rows.as_ref().and_then(|text| {
            let has_header = spec.header != Some(false);
            let rows = text.parse().ok().filter(|rows| has_header && (1..=10).contains(rows));
            let hint = "give a number from 1 to 10, and do not set `header: false`";
            self.require(rows, text, format!("a header cannot have `{text}` rows"), hint)
        });
        let non_empty = |text: &Option<Text>| text.as_ref().filter(|text| !text.is_empty()).map(Text::to_string);
        Dialect {
            delimiter,
            header: spec.header,
            header_rows,
            encoding,
            quotes: spec.quotes,
            comment: non_empty(&spec.comment),
            sheet: non_empty(&stream.sheet),
            member: stream.member.as_ref().and_then(|glob| self.glob(glob, Wildcard::AcrossFolders)),
            records: non_empty(&stream.records),
        }
    }

    /// Compiles a glob. Case is ignored, because `*.csv` is meant to take `REPORT.CSV` too.
    pub(super) fn glob(&mut self, text: &Text, wildcard: Wildcard) -> Option<GlobMatcher> {
        let stops_at_slash = wildcard == Wildcard::WithinFolder;
        let glob = GlobBuilder::new(text).case_insensitive(true).literal_separator(stops_at_slash).build();
        let glob = self.require(glob.ok(), text, format!("`{text}` is not a glob"), "write it like \"*.csv\"")?;
        Some(glob.compile_matcher())
    }

    pub(super) fn checks(&mut self, spec: &StreamSpec, columns: &[Column]) -> Vec<Check> {
        let check = |(name, text): &(Option<Text>, Text)| {
            let condition = self.plan(text, columns, Expression::condition)?;
            Some(Check { label: name.as_ref().unwrap_or(text).to_string(), condition })
        };
        spec.checks.0.iter().filter_map(check).collect()
    }

    /// How many rejects a load may have before it is refused whole, or `None` for any number. `max_invalid` wins over
    /// `on_invalid: refuse`, which alone allows none.
    pub(super) fn tolerance(&mut self, spec: &StreamSpec) -> Option<Tolerance> {
        let Some(text) = &spec.max_invalid else {
            return (spec.on_invalid == OnInvalid::Refuse).then_some(Tolerance::Rows(0));
        };
        self.rows_or_share(text)
    }

    /// Parses a limit: `5` is a number of rows, and both `5%` and `0.05` are a share of the rows.
    pub(super) fn rows_or_share(&mut self, text: &Text) -> Option<Tolerance> {
        let percent = match text.strip_suffix('%') {
            Some(percent) => percent.trim().parse().ok(),
            // Appending `e2` multiplies by 100 exactly, whereas the float 0.07 * 100.0 is not 7.
            None => format!("{text}e2").parse().ok().filter(|percent| *percent < 100.0),
        };
        let share = percent.filter(|percent| (0.0..=100.0).contains(percent)).map(Tolerance::Percent);
        let tolerance = text.parse().ok().map(Tolerance::Rows).or(share);
        self.require(tolerance, text, format!("`{text}` is not a limit"), "give a number of rows, or a share like 1%")
    }
}
