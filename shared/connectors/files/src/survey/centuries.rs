//! Refuses a column whose two-digit years would be read as too far in the future.
//!
//! `12/03/55` reads as a day in 2055. For a date of birth that is wrong, and for anything else it is doubtful.

use tidemark_plan::Field;
use tidemark_types::{Parser, TimeFormat};

use crate::text::excerpt;
use crate::{Refusal, ascii_words};

/// How far ahead a year may lie in a column whose name says nothing of when its dates are.
const PLAUSIBLE_YEARS_AHEAD: i32 = 20;
const BIRTH_WORDS: [&str; 10] =
    ["birth", "born", "dob", "bday", "geburt", "gebor", "geboort", "naissance", "nacimiento", "nasc"];
const FUTURE_WORDS: [&str; 8] = ["matur", "expir", "due", "end", "until", "valid", "redemption", "retire"];

/// Of a column's dates that have a year of two digits, the one that is read as the latest.
#[derive(Clone)]
pub(super) struct LatestGuessedYear {
    year: i32,
    line: u64,
    value: String,
}

impl LatestGuessedYear {
    /// Whether a cell may have a two-digit year. This quick test spares most dates from being parsed in the survey.
    #[inline]
    pub fn may_learn_from(field: &Field, cell: &[u8]) -> bool {
        let has_four_digits = || cell.windows(4).take(12).any(|four| four.iter().all(u8::is_ascii_digit));
        field.column.ty.is_temporal()
            && (matches!(field.parser.format, TimeFormat::Pattern { .. }) || !has_four_digits())
    }

    pub fn update(latest: &mut Option<Self>, field: &Field, line: u64, cell: &str) {
        let year = field.cleaned(cell).and_then(|text| field.parser.guessed_year(&text));
        if let Some(year) = year.filter(|year| latest.as_ref().is_none_or(|latest| *year > latest.year)) {
            *latest = Some(Self { year, line, value: excerpt(cell.as_bytes()) });
        }
    }

    pub fn check(&self, field: &Field, this_year: i32) -> Result<(), Refusal> {
        // With a `max`, each row whose date is too late is rejected, so the whole file need not be refused.
        if field.max.is_some() {
            return Ok(());
        }
        let is_future = name_words(field).any(|word| FUTURE_WORDS.iter().any(|stem| word.starts_with(stem)));
        if is_future {
            return Ok(());
        }
        let is_birth =
            name_words(field).any(|word| BIRTH_WORDS.iter().any(|stem| word.starts_with(stem) || word.ends_with(stem)));
        let last_plausible = this_year + if is_birth { 0 } else { PLAUSIBLE_YEARS_AHEAD };
        if self.year <= last_plausible {
            return Ok(());
        }
        let Self { year, line, value } = self.clone();
        let first_year = if is_birth { this_year - 99 } else { Parser::USUAL_FIRST_YEAR };
        Err(Refusal::UnclearCentury { column: field.column.name.clone(), line, value, year, suggested: first_year })
    }
}

/// The words in a field's name and in its aliases.
fn name_words(field: &Field) -> impl Iterator<Item = String> {
    field.aliases.iter().chain([&field.column.name]).flat_map(|name| ascii_words(name))
}
