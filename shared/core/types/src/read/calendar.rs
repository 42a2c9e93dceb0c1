//! Dates as people write them: in any order, with names, and with the time before, after or in the middle.

use chrono::NaiveDate;

use super::clock::TimeOfDay;
use super::time_format::ParsedTime;
use super::{Ambiguity, Parser, Style, StyleHint};

/// Month names in English, German, French, Spanish, Italian, Portuguese and Dutch.
/// Any prefix of three letters or more matches.
const MONTHS: [&str; 12] = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag \
    freitag samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves viernes \
    sábado domingo";
/// Words that may stand in a date and mean nothing, like the `th` of `13th`.
const FILLERS: [&str; 18] =
    ["t", "st", "nd", "rd", "th", "er", "of", "de", "at", "um", "à", "uhr", "年", "月", "日", "년", "월", "일"];
const MAX_BYTES: usize = 120;

/// A parsed date and time whose day and month may still be ambiguous.
pub(super) struct FreeformDate<'a> {
    year: i32,
    has_two_digit_year: bool,
    /// `first` and `second` are the month and the day, in the order that `order` says.
    first: u32,
    second: u32,
    order: Order,
    clock: TimeOfDay,
    /// The time of day as it was written.
    time: &'a str,
}

#[derive(Clone, Copy)]
enum Order {
    /// The text has settled which is which, by naming the month or by starting with the year.
    MonthThenDay,
    /// The two numbers are as they were written, and the column's style decides.
    Unknown(Ambiguity),
}

#[derive(Clone, Copy)]
struct Number {
    value: u32,
    /// How many digits were written, which tells a year from a day.
    digits: usize,
}

impl<'a> FreeformDate<'a> {
    /// `first_year` is the earliest year that two digits stand for.
    pub fn read(text: &'a str, first_year: Option<i32>) -> Option<Self> {
        // JavaScript ends with the zone's name in brackets, after its offset.
        let named = text.split_once(" (").filter(|(before, name)| before.contains("GMT") && name.ends_with(')'));
        let text = named.map_or(text, |(before, _)| before);
        if text.len() > MAX_BYTES {
            return None;
        }
        let (before, clock, time, after) = split_around_time(text);
        let mut numbers = Vec::new();
        let mut month = None;
        for token in tokens(before).chain(tokens(after)) {
            match token.parse() {
                Ok(value) => numbers.push(Number { value, digits: token.len() }),
                Err(_) => month = month_after_word(month, &token.to_lowercase())?,
            }
        }
        let (year, first, second, order) = match (numbers.as_slice(), month) {
            (&[year, day], Some(month)) if year.digits == 4 => (year, month, day.day_or_month()?, Order::MonthThenDay),
            (&[day, year], Some(month)) => (year, month, day.day_or_month()?, Order::MonthThenDay),
            (&[year, month, day], None) if year.digits == 4 => {
                (year, month.day_or_month()?, day.day_or_month()?, Order::MonthThenDay)
            }
            // Dates with 年 or 년 put the year first, so they must not be read with the year last.
            (&[first, second, year], None) if before.is_ascii() => {
                let ambiguity = if before.contains('.') { Ambiguity::DottedDate } else { Ambiguity::Date };
                (year, first.day_or_month()?, second.day_or_month()?, Order::Unknown(ambiguity))
            }
            _ => return None,
        };
        let has_two_digit_year = year.digits == 2;
        let year = year.year(first_year.unwrap_or(Parser::USUAL_FIRST_YEAR))?;
        Some(Self { year, has_two_digit_year, first, second, order, clock, time })
    }

    /// The year, if its century was not written.
    pub fn guessed_year(&self) -> Option<i32> {
        self.has_two_digit_year.then_some(self.year)
    }

    /// What the date says of its column's style. `None` if it reads the same in both styles, or in neither.
    pub fn hint(&self) -> Option<StyleHint> {
        let Order::Unknown(ambiguity) = self.order else { return None };
        match (self.date(Style::DayFirst), self.date(Style::MonthFirst)) {
            (Some(_), None) => Some(StyleHint::Shows(Style::DayFirst)),
            (None, Some(_)) => Some(StyleHint::Shows(Style::MonthFirst)),
            (day_first, month_first) => (day_first != month_first).then_some(StyleHint::Open(ambiguity)),
        }
    }

    pub fn resolve(&self, style: Style) -> Option<ParsedTime> {
        self.clock.on(self.date(style)?)
    }

    /// The date as read in `style`, written unambiguously with the year first.
    pub fn spell_out(&self, style: Style) -> Option<String> {
        Some(format!("{} {}", self.date(style)?, self.time).trim_end().to_owned())
    }

    fn date(&self, style: Style) -> Option<NaiveDate> {
        match (self.order, style) {
            (Order::Unknown(_), Style::DayFirst) => NaiveDate::from_ymd_opt(self.year, self.second, self.first),
            _ => NaiveDate::from_ymd_opt(self.year, self.first, self.second),
        }
    }
}

impl Number {
    fn day_or_month(self) -> Option<u32> {
        (self.digits <= 2).then_some(self.value)
    }

    fn year(self, first_year: i32) -> Option<i32> {
        match self.digits {
            2 => Some(full_year(self.value.cast_signed(), first_year)),
            4 => Some(self.value.cast_signed()),
            _ => None,
        }
    }
}

/// The first year from `first_year` on that ends in these two digits.
pub(super) fn full_year(two_digits: i32, first_year: i32) -> i32 {
    first_year + (two_digits - first_year).rem_euclid(100)
}

/// Returns the text before the time of day, the parsed time, the time's text, and the text after it.
fn split_around_time(text: &str) -> (&str, TimeOfDay, &str, &str) {
    let starts_number = |at: &usize| !text[..*at].ends_with(|c: char| c.is_ascii_digit());
    let mut starts = text.match_indices(|c: char| c.is_ascii_digit()).map(|(at, _)| at).filter(starts_number);
    match starts.find_map(|at| Some((at, TimeOfDay::read(&text[at..])?))) {
        // Apache's logs have a colon between the date and the time.
        Some((at, (clock, after))) => {
            let before = &text[..at];
            let time = &text[at..text.len() - after.len()];
            (before.strip_suffix(':').unwrap_or(before), clock, time, after)
        }
        None => (text, TimeOfDay::default(), "", ""),
    }
}

/// Splits `text` into runs of digits and runs of other characters, without the separators.
fn tokens(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || ",./-".contains(c)).flat_map(|mut rest| {
        std::iter::from_fn(move || {
            let is_number = rest.chars().next()?.is_ascii_digit();
            let end = rest.find(|c: char| c.is_ascii_digit() != is_number).unwrap_or(rest.len());
            let (token, after) = rest.split_at(end);
            rest = after;
            Some(token)
        })
    })
}

/// Takes the `month` that has been named so far, if any, and the next word of the date. Returns the word's month if it
/// names one, and `month` unchanged for a weekday or a filler. The outer `None` means that the text is no date: the
/// word is unknown, could be two months, or is a second month.
fn month_after_word(month: Option<u32>, word: &str) -> Option<Option<u32>> {
    let is_among = |names: &str| word.chars().count() >= 3 && names.split(' ').any(|name| name.starts_with(word));
    let mut months = (1..).zip(MONTHS).filter(|(_, names)| is_among(names)).map(|(number, _)| number);
    match (months.next(), months.next()) {
        (Some(found), None) => month.is_none().then_some(Some(found)),
        (None, _) if FILLERS.contains(&word) || is_among(WEEKDAYS) => Some(month),
        _ => None,
    }
}
