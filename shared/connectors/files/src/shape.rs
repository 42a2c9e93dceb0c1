//! What a cell looks like, where no field says what it should be.

use std::sync::LazyLock;

use tidemark_types::{Parser, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// An empty cell, or a word that stands for no value.
    Empty,
    Number,
    Time,
    Word,
}

const NULL_WORDS: &str =
    r"na n/a n/d n.a. - -- ? \n null nil none nan blank empty missing unknown pending error err tbd";
const UNITS: &str = "mm cm m km ft in mi g mg kg t lb lbs l ml s ms sec secs seconds min mins minutes h hr hrs hours d days \
    years v mv volts a ma amps w kw mw wh kwh mwh hz khz pa hpa kpa mbar bar psi ppm ppb db lux rpm mph kph kn kt knots \
    c f k deg degc degf degrees celsius percent pct pcs units count m2 m3 utc gmt ts rn eur usd gbp chf jpy";

impl Shape {
    pub fn of(cell: &str) -> Self {
        static PARSERS: LazyLock<[(Parser, Shape); 2]> =
            LazyLock::new(|| [(Parser::new(Type::Float), Shape::Number), (Parser::new(Type::Timestamp), Shape::Time)]);
        if !cell.contains(char::is_numeric) {
            return if cell.is_empty() || is_among(unbracketed(cell), NULL_WORDS) { Self::Empty } else { Self::Word };
        }
        let reads = |parser: &Parser| {
            parser.candidate_styles().into_iter().flatten().any(|style| parser.parse(cell, Some(style)).is_ok())
        };
        PARSERS.iter().find(|(parser, _)| reads(parser)).map_or(Self::Word, |(_, shape)| *shape)
    }

    pub fn is_value(self) -> bool {
        matches!(self, Self::Number | Self::Time)
    }
}

/// Whether most of a row's words are units. A single unit among other words is more often a size or a code.
pub(crate) fn are_units(cells: &[String]) -> bool {
    let filled = cells.iter().filter(|cell| !["", "-"].contains(&cell.as_str()));
    2 * filled.clone().filter(|cell| is_unit(cell)).count() > filled.count()
}

/// Whether a cell is a unit, like `m/s`, `°C`, `[kg]` or `YYYY-MM-DD`.
fn is_unit(cell: &str) -> bool {
    let unit = unbracketed(cell).to_lowercase();
    let is_symbol = unit.chars().count() <= 12
        && unit.contains(['/', '°', '%', '²', '³', 'µ', '$', '€', '£'])
        && (!unit.starts_with(|c: char| c.is_ascii_digit() || c == '#') || unit.starts_with("1/"));
    let is_pattern = ["yy", "jjjj", "hh:mm"].iter().any(|part| unit.contains(part));
    let is_known = is_among(&unit.replace([' ', '_'], ""), UNITS);
    let is_bracketed = unbracketed(cell) != cell;
    Shape::of(cell) == Shape::Word && (is_symbol || is_pattern || is_known || is_bracketed)
}

pub(crate) fn is_year(cell: &str) -> bool {
    cell.parse::<u16>().is_ok_and(|year| (1800..2200).contains(&year))
}

fn unbracketed(cell: &str) -> &str {
    cell.strip_prefix(['(', '[']).and_then(|rest| rest.strip_suffix([')', ']'])).unwrap_or(cell)
}

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|known| known.eq_ignore_ascii_case(word))
}
