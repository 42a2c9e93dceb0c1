//! `Total,7` at the end of a file could be the oil company. It is a line of totals if it is the sum of the rows above.

use tidemark_values::Value;

use super::Survey;
use crate::ReadError;
use crate::record::{Kind, Record};

/// For sums of figures that were each rounded.
const TOLERANCE: f64 = 0.005;

impl Survey {
    /// Takes a further pass over the file. One column that adds up is enough: others may be averages.
    pub(super) fn ends_in_sums(&self) -> Result<bool, ReadError> {
        let (mut reader, fields) = (self.reader()?, self.stream.fields.len());
        let (mut sums, mut last) = (vec![0.0; fields], vec![0.0; fields]);
        while let Some(numbers) = reader.next_row(|record| Ok(self.numbers(record)))? {
            sums.iter_mut().zip(std::mem::replace(&mut last, numbers)).for_each(|(sum, number)| *sum += number);
        }
        Ok(sums.iter().zip(last).any(|(sum, last)| last != 0.0 && (sum - last).abs() <= TOLERANCE * last.abs()))
    }

    /// Zero for a field that has none.
    fn numbers(&self, record: &Record<'_>) -> Vec<f64> {
        let fields = self.stream.fields.iter().zip(&self.plan.layout.cells).zip(&self.plan.styles);
        let number = fields.map(|((field, cell), style)| {
            let cell = record.cells.get((*cell)?)?;
            let text = cell.text(record.raw)?;
            let (parser, text) = (&field.parser, text.trim());
            match if cell.kind == Kind::Number { parser.parse_native(text) } else { parser.parse(text, *style) }.ok()? {
                Value::Int(int) => Some(int as f64),
                Value::Float(float) => Some(float),
                Value::Decimal(unscaled) => Some(unscaled as f64),
                _ => None,
            }
        });
        number.map(Option::unwrap_or_default).collect()
    }
}
