//! Takes a file name like `movies_20250907.csv` and gives the date in it.

use std::ops::Range;

use tidemark_plan::Stream;
use tidemark_types::{Parser, Type, Value};

/// From 1900 up to 2100, in days since 1970.
const PLAUSIBLE_DAYS: Range<i32> = -25_567..47_482;

/// The date in `name`, in days since 1970. `03-09-2023` counts only if the stream has a `date_order`.
pub(crate) fn of(name: &str, stream: &Stream) -> Option<i32> {
    let parser = Parser { style: stream.date_order, ..Parser::new(Type::Date) };
    let base_name = name.rsplit('/').next()?;
    let numbers: Vec<_> = base_name.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect();
    let date_text_at = |at: usize| match numbers[at..] {
        [packed, ..] if [8, 12, 14].contains(&packed.len()) => Some(packed[..8].to_owned()),
        [first, second, third, ..] if [[4, 2, 2], [2, 2, 4]].contains(&[first, second, third].map(str::len)) => {
            Some(format!("{first}-{second}-{third}"))
        }
        _ => None,
    };
    (0..numbers.len()).filter_map(date_text_at).find_map(|text| match parser.parse(&text, None) {
        Ok(Value::Date(days)) if PLAUSIBLE_DAYS.contains(&days) => Some(days),
        _ => None,
    })
}
