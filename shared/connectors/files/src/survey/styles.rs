//! Settling what `01/02/2024` and `1,234` mean: by the rest of the column, then by the other columns, then by the
//! file's dialect. If none of these does, the file is refused.

use tidemark_plan::{Field, Stream};
use tidemark_types::{Doubt, Hint, Parser, Style, Type};

use super::short_years::ShortYears;
use crate::Refusal;
use crate::csv::Csv;
use crate::plan::{Plan, Syntax};
use crate::text::excerpt;

/// The first values of a column that show each of two styles, and the first that could be either.
pub(super) struct Witnesses {
    styles: [Style; 2],
    shown: [Option<Witness>; 2],
    open: Option<Witness>,
    doubts: Vec<Doubt>,
    short_years: ShortYears,
}

struct Witness {
    line: u64,
    value: String,
}

#[derive(Default)]
pub(super) struct Settled {
    pub style: Option<Style>,
    /// The same, if some value depends on it.
    pub decisive: Option<Style>,
}

impl Witnesses {
    pub fn new(styles: [Style; 2]) -> Self {
        Self { styles, shown: [None, None], open: None, doubts: Vec::new(), short_years: ShortYears::default() }
    }

    /// Keeps a clean file fast: most cells can be seen at a glance to bring no news.
    pub fn may_learn_from(&self, parser: &Parser, cell: &[u8]) -> bool {
        let is_known_point = || {
            let Some(point) = cell.iter().position(|byte| !byte.is_ascii_digit() && *byte != b'-') else {
                return false;
            };
            let (mark, fraction) = (cell[point], &cell[point + 1..]);
            mark == b'.'
                && fraction.iter().all(u8::is_ascii_digit)
                && (fraction.len() != 3 || self.doubts.contains(&Doubt::Point))
        };
        !(parser.is_plain(cell)
            || (self.styles[0] == Style::DecimalPoint && self.shown[0].is_some() && is_known_point()))
    }

    pub fn add(&mut self, hint: Hint, line: u64, value: &str) {
        self.short_years.add(value.trim());
        let first = match hint {
            Hint::Shows(style) => &mut self.shown[usize::from(style == self.styles[1])],
            Hint::Open(doubt) => {
                self.doubts.extend((!self.doubts.contains(&doubt)).then_some(doubt));
                &mut self.open
            }
        };
        first.get_or_insert_with(|| Witness { line, value: excerpt(value.as_bytes()) });
    }

    fn shown(&self) -> impl Iterator<Item = Style> {
        self.styles.into_iter().zip(&self.shown).filter(|(_, witness)| witness.is_some()).map(|(style, _)| style)
    }

    /// What the way of writing the file implies, or else the way of writing the values.
    fn by_dialect(&self, field: &Field, plan: &Plan) -> Option<Style> {
        let only = |allowed: &[Doubt]| self.doubts.iter().all(|doubt| allowed.contains(doubt));
        let (is_semicolon, is_whole) =
            (matches!(plan.syntax, Syntax::Csv(Csv { delimiter: b';', .. })), field.column.ty == Type::Int);
        match () {
            () if field.column.ty.is_temporal() => only(&[Doubt::DottedDate]).then_some(Style::DayFirst),
            () if writes_points(plan) || only(&[Doubt::Money]) => Some(Style::DecimalPoint),
            // Spreadsheets use semicolons where the comma is the decimal mark. But so do many programs that write points.
            () if is_semicolon => {
                only(&[if is_whole { Doubt::Point } else { Doubt::Comma }]).then_some(Style::DecimalComma)
            }
            () => (is_whole && only(&[Doubt::Comma, Doubt::Money])).then_some(Style::DecimalPoint),
        }
    }

    fn refusal(&self, field: &Field, open: &Witness) -> Refusal {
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
            line: open.line,
            value: open.value.clone(),
            why,
            choices,
        }
    }
}

/// Between commas, and in JSON, a number has a decimal point. A cell of a sheet that holds text could have either.
fn writes_points(plan: &Plan) -> bool {
    match plan.syntax {
        Syntax::Csv(csv) => csv.delimiter == b',',
        Syntax::Json(_) | Syntax::Typed => plan.text.part.sheet().is_none(),
    }
}

fn sole(mut styles: impl Iterator<Item = Style>) -> Option<Style> {
    styles.next().filter(|first| styles.all(|other| other == *first))
}

pub(super) fn settle(stream: &Stream, plan: &Plan, columns: &[Option<Witnesses>]) -> Result<Vec<Settled>, Refusal> {
    let settle = |(field, own): (&Field, &Option<Witnesses>)| {
        let Some(own) = own else { return Ok(Settled::default()) };
        if let Some(Witness { line, value }) = own.shown[0].as_ref().or(own.open.as_ref())
            && own.short_years.may_lead()
        {
            return Err(Refusal::YearMayLead { column: field.column.name.clone(), line: *line, value: value.clone() });
        }
        // With no value in doubt any style will do, and the first has the quickest path.
        let Some(open) = &own.open else { return Ok(Settled { style: Some(own.styles[0]), decisive: None }) };
        let style = match own.shown().count() {
            0 => {
                let alike = columns.iter().flatten().filter(|other| other.styles == own.styles);
                sole(alike.flat_map(Witnesses::shown)).or_else(|| own.by_dialect(field, plan))
            }
            1 => sole(own.shown()),
            _ => (field.column.ty.is_numeric() && writes_points(plan)).then_some(Style::DecimalPoint),
        };
        let style = Some(style.ok_or_else(|| own.refusal(field, open))?);
        Ok(Settled { style, decisive: style })
    };
    stream.fields.iter().zip(columns).map(settle).collect()
}
