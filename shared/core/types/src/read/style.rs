//! The conventions that make a date or a number ambiguous, and the evidence that one value gives about them.

/// A writing convention, which decides what `01/02/2024` or `1,234` means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    DayFirst,
    MonthFirst,
    DecimalPoint,
    DecimalComma,
}

/// What one value says of the style of its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StyleHint {
    /// The value has one reading, which is in this style.
    Shows(Style),
    /// The value has two readings.
    Open(Ambiguity),
}

/// The kind of ambiguity in a value that has two readings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    /// `01/02/2024`
    Date,
    /// `01.02.2024`
    DottedDate,
    /// `1.234`
    Point,
    /// `1,234`
    Comma,
    /// `$1,234`, in a currency that is written with a decimal point.
    Money,
}

impl Style {
    /// The key and value of the pipeline file that declare this style.
    pub fn setting(self) -> (&'static str, &'static str) {
        match self {
            Self::DayFirst => ("date_order", "dmy"),
            Self::MonthFirst => ("date_order", "mdy"),
            Self::DecimalPoint => ("decimal", "point"),
            Self::DecimalComma => ("decimal", "comma"),
        }
    }
}
