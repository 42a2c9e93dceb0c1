//! Decides each column's *style*, which is what `01/02/2024` and `1,234` mean in it: by the rest of the column, then by
//! the other columns, then by the file's dialect. If none of these does, the file is refused.

use tidemark_plan::{Field, Stream};
use tidemark_types::{Ambiguity, Parser, Style, StyleHint, Type};

use super::short_years::ShortYears;
use crate::Refusal;
use crate::csv::Csv;
use crate::plan::{ReadPlan, Syntax};
use crate::text::excerpt;

/// The first values of a column that show each of two styles, and the first that could be either.
pub(super) struct StyleEvidence {
    styles: [Style; 2],
    /// For each of `styles`, the first value that can only be read in that style.
    shown: [Option<Example>; 2],
    /// The first value that can be read in both.
    ambiguous: Option<Example>,
    /// The kinds of ambiguous value that the column has.
    ambiguities: Vec<Ambiguity>,
    short_years: ShortYears,
}

struct Example {
    line: u64,
    value: String,
}

#[derive(Default)]
pub(super) struct ResolvedStyle {
    /// The style in which the column is parsed. `None` if the pipeline file sets it, or the type has none.
    pub style: Option<Style>,
    /// The same, but only if the column has an ambiguous value. The receipt's `read_as` reports it.
    pub decisive: Option<Style>,
}

impl StyleEvidence {
    pub fn new(styles: [Style; 2]) -> Self {
        Self {
            styles,
            shown: [None, None],
            ambiguous: None,
            ambiguities: Vec::new(),
            short_years: ShortYears::default(),
        }
    }

    /// Whether a cell may add evidence. Keeps a clean file fast: most cells can be seen at a glance to add none.
    #[inline]
    pub fn may_learn_from(&self, parser: &Parser, cell: &[u8]) -> bool {
        // Once a decimal point has been shown, another `12.5` adds nothing. `1.234` does, if it is the first of its
        // kind.
        let is_known_point = || {
            let Some(point) = cell.iter().position(|byte| !byte.is_ascii_digit() && *byte != b'-') else {
                return false;
            };
            let separator = cell[point];
            let fraction = &cell[point + 1..];
            separator == b'.'
                && fraction.iter().all(u8::is_ascii_digit)
                && (fraction.len() != 3 || self.ambiguities.contains(&Ambiguity::Point))
        };
        !(parser.is_plain(cell)
            || (self.styles[0] == Style::DecimalPoint && self.shown[0].is_some() && is_known_point()))
    }

    pub fn add(&mut self, hint: StyleHint, line: u64, value: &str) {
        self.short_years.add(value.trim());
        let first = match hint {
            StyleHint::Shows(style) => &mut self.shown[usize::from(style == self.styles[1])],
            StyleHint::Open(ambiguity) => {
                if !self.ambiguities.contains(&ambiguity) {
                    self.ambiguities.push(ambiguity);
                }
                &mut self.ambiguous
            }
        };
        first.get_or_insert_with(|| Example { line, value: excerpt(value.as_bytes()) });
    }

    fn shown(&self) -> impl Iterator<Item = Style> {
        self.styles.into_iter().zip(&self.shown).filter(|(_, example)| example.is_some()).map(|(style, _)| style)
    }

    /// The style implied by the file's syntax, or else by the way the values are written.
    fn by_dialect(&self, field: &Field, plan: &ReadPlan) -> Option<Style> {
        let only = |allowed: &[Ambiguity]| self.ambiguities.iter().all(|ambiguity| allowed.contains(ambiguity));
        let is_semicolon = matches!(plan.syntax, Syntax::Csv(Csv { delimiter: b';', .. }));
        let is_whole = field.column.ty == Type::Int;
        if field.column.ty.is_temporal() {
            only(&[Ambiguity::DottedDate]).then_some(Style::DayFirst)
        } else if writes_points(plan) || only(&[Ambiguity::Money]) {
            Some(Style::DecimalPoint)
        } else if is_semicolon {
            // Semicolons suggest a decimal comma, but many programs use them with points too. So the comma is assumed
            // only where it gives the natural reading: `1.234` in an int is a thousand and more, and `1,234` in any
            // other number is a fraction.
            let expected = if is_whole { Ambiguity::Point } else { Ambiguity::Comma };
            only(&[expected]).then_some(Style::DecimalComma)
        } else {
            (is_whole && only(&[Ambiguity::Comma, Ambiguity::Money])).then_some(Style::DecimalPoint)
        }
    }

    fn refusal(&self, field: &Field, ambiguous: &Example) -> Refusal {
        let why = match &self.shown {
            [Some(one), Some(other)] => {
                format!(
                    "the column has both `{}` (line {}) and `{}` (line {})",
                    one.value, one.line, other.value, other.line
                )
            }
            _ => "nothing in the file settles which is meant".to_owned(),
        };
        let choices = self.styles.map(Style::setting).map(|(key, value)| format!("`{key}: {value}`")).join(" or ");
        Refusal::Ambiguous {
            column: field.column.name.clone(),
            line: ambiguous.line,
            value: ambiguous.value.clone(),
            why,
            choices,
        }
    }
}

/// Whether the format implies a decimal point, as comma-separated text, JSON, Parquet and Avro do. A sheet does not: a
/// number that was typed into it as text could have either mark.
fn writes_points(plan: &ReadPlan) -> bool {
    match plan.syntax {
        Syntax::Csv(csv) => csv.delimiter == b',',
        Syntax::Json(_) | Syntax::Typed => plan.text.part.sheet().is_none(),
    }
}

/// The one style that all of `styles` agree on. `None` if there are none, or they differ.
fn unanimous(mut styles: impl Iterator<Item = Style>) -> Option<Style> {
    styles.next().filter(|first| styles.all(|other| other == *first))
}

/// Decides the style of each field, or refuses the file if a value stays ambiguous.
pub(super) fn resolve(
    stream: &Stream,
    plan: &ReadPlan,
    columns: &[Option<StyleEvidence>],
) -> Result<Vec<ResolvedStyle>, Refusal> {
    let resolve_field = |(field, evidence): (&Field, &Option<StyleEvidence>)| {
        let Some(evidence) = evidence else { return Ok(ResolvedStyle::default()) };
        if let Some(Example { line, value }) = evidence.shown[0].as_ref().or(evidence.ambiguous.as_ref())
            && evidence.short_years.may_lead()
        {
            return Err(Refusal::YearMayLead { column: field.column.name.clone(), line: *line, value: value.clone() });
        }
        // With no value in doubt any style will do, and the first has the quickest path.
        let Some(ambiguous) = &evidence.ambiguous else {
            return Ok(ResolvedStyle { style: Some(evidence.styles[0]), decisive: None });
        };
        // The column's own values show neither style, one of them, or both.
        let style = match evidence.shown().count() {
            0 => {
                let alike = columns.iter().flatten().filter(|other| other.styles == evidence.styles);
                unanimous(alike.flat_map(StyleEvidence::shown)).or_else(|| evidence.by_dialect(field, plan))
            }
            1 => unanimous(evidence.shown()),
            _ => (field.column.ty.is_numeric() && writes_points(plan)).then_some(Style::DecimalPoint),
        };
        let style = Some(style.ok_or_else(|| evidence.refusal(field, ambiguous))?);
        Ok(ResolvedStyle { style, decisive: style })
    };
    stream.fields.iter().zip(columns).map(resolve_field).collect()
}
