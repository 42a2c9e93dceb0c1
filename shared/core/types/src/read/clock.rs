//! Times of day and their offsets, and the year-first dates that make up nearly all input.

use chrono::{FixedOffset, NaiveDate, NaiveTime, TimeDelta};
use chrono_tz::Tz;

use super::time_format::{ParsedTime, offset_in};

/// Zone abbreviations, with their offsets in hours. Ambiguous ones, such as CST, IST and BST, are left out.
const ZONES: [(&str, i32); 19] = [
    ("Z", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("UT", 0),
    ("WET", 0),
    ("WEST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("EEST", 3),
    ("EST", -5),
    ("EDT", -4),
    ("CDT", -5),
    ("MST", -7),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
    ("JST", 9),
    ("KST", 9),
];

#[derive(Default)]
pub(super) struct TimeOfDay {
    since_midnight: TimeDelta,
    offset: Option<FixedOffset>,
    /// Applies only where there is no offset.
    zone: Option<Tz>,
}

impl TimeOfDay {
    /// Reads the time at the start of `text`, and returns what follows it.
    pub fn read(text: &str) -> Option<(Self, &str)> {
        let mut rest = Cursor(text);
        let mut hour = rest.digits(1, 2)?;
        let minute = if rest.skip(":") { Some(rest.digits(2, 2)?) } else { None };
        let second = if rest.skip(":") { Some(rest.digits(2, 2)?) } else { None };
        let micro = if second.is_some() { rest.fraction() } else { 0 };
        // A bare number is a time only with `am` or `pm`.
        match rest.half_of_day() {
            Some(start) if (1..=12).contains(&hour) => hour = start + hour % 12,
            None if minute.is_some() => {}
            _ => return None,
        }
        let minute = minute.unwrap_or(0);
        let second = second.unwrap_or(0);
        let since_midnight = match NaiveTime::from_hms_micro_opt(hour, minute, second, micro) {
            None if [hour, minute, second, micro] == [24, 0, 0, 0] => TimeDelta::days(1),
            time => time? - NaiveTime::MIN,
        };
        let offset = if rest.0.is_empty() { None } else { rest.offset()? };
        let zone = if rest.0.is_empty() { None } else { rest.zone() };
        Some((Self { since_midnight, offset, zone }, rest.0))
    }

    /// This time of day on `date`.
    pub fn on(&self, date: NaiveDate) -> Option<ParsedTime> {
        let local = date.and_time(NaiveTime::MIN).checked_add_signed(self.since_midnight)?;
        let offset = match (self.offset, self.zone) {
            (None, Some(zone)) => Some(offset_in(zone, local)?),
            (offset, _) => offset,
        };
        Some(ParsedTime { local, offset })
    }
}

/// Parses a year-first date and time like `2025-05-13 10:00:00`, without allocating.
pub(super) fn iso(text: &str) -> Option<ParsedTime> {
    let mut rest = Cursor(text);
    let year = rest.digits(4, 4)?;
    rest.require("-/")?;
    let month = rest.digits(1, 2)?;
    rest.require("-/")?;
    let day = rest.digits(1, 2)?;
    let date = NaiveDate::from_ymd_opt(year.cast_signed(), month, day)?;
    if rest.0.is_empty() {
        return TimeOfDay::default().on(date);
    }
    rest.require("Tt ")?;
    let (clock, rest) = TimeOfDay::read(rest.0)?;
    if rest.is_empty() { clock.on(date) } else { None }
}

/// The text that remains to be parsed. The cursor only ever steps over ASCII, or over whole characters.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a str);

impl Cursor<'_> {
    /// Steps over the next character if it is in `any_of`, and returns whether it was.
    fn skip(&mut self, any_of: &str) -> bool {
        let found = self.0.as_bytes().first().is_some_and(|byte| any_of.as_bytes().contains(byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    /// Like [`skip`](Self::skip), for a character that must be there.
    fn require(&mut self, any_of: &str) -> Option<()> {
        self.skip(any_of).then_some(())
    }

    /// Steps over white space and `word`, if no letter follows it.
    fn skip_word(&mut self, word: &str) -> bool {
        let Some((head, rest)) = self.0.trim_start().split_at_checked(word.len()) else { return false };
        let found = head.eq_ignore_ascii_case(word) && !rest.starts_with(char::is_alphabetic);
        if found {
            self.0 = rest;
        }
        found
    }

    /// Reads a number of `least` to `most` digits.
    fn digits(&mut self, least: usize, most: usize) -> Option<u32> {
        let count = self.0.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        (count >= least).then(|| digits.bytes().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
    }

    /// Reads a fraction of a second as microseconds, or 0 if there is none. Finer digits are dropped.
    fn fraction(&mut self) -> u32 {
        let mut rest = *self;
        if !rest.skip(".,") {
            return 0;
        }
        let Some(digits) = rest.digits(1, 6) else { return 0 };
        // Six digits make microseconds, and the decimal mark is the seventh character.
        let missing = 7 - (self.0.len() - rest.0.len()) as u32;
        self.0 = rest.0.trim_start_matches(|c: char| c.is_ascii_digit());
        digits * 10_u32.pow(missing)
    }

    /// Reads `am` or `pm`, and returns the hour at which that half of the day starts.
    fn half_of_day(&mut self) -> Option<u32> {
        let halves = [("am", 0), ("pm", 12), ("a.m.", 0), ("p.m.", 12)];
        halves.into_iter().find(|(word, _)| !self.0.is_empty() && self.skip_word(word)).map(|(_, start)| start)
    }

    /// Steps over a name like `America/New_York`, which may be in square brackets.
    fn zone(&mut self) -> Option<Tz> {
        let text = self.0.trim_start();
        let (word, rest) = text.split_at(text.find(' ').unwrap_or(text.len()));
        let name = word.strip_prefix('[').and_then(|inside| inside.strip_suffix(']')).unwrap_or(word);
        // The database also has short names, such as `GB` and `MET`, which could mean something else here.
        if !name.contains('/') {
            return None;
        }
        let zone: Tz = name.parse().ok()?;
        self.0 = rest;
        Some(zone)
    }

    /// Reads an offset or a zone abbreviation. `None` if it is malformed, and `Some(None)` if there is none.
    fn offset(&mut self) -> Option<Option<FixedOffset>> {
        let named = ZONES.into_iter().find(|(name, _)| self.skip_word(name)).map(|(_, hours)| hours * 3600);
        let mut rest = Cursor(self.0.trim_start());
        let sign = if rest.0.starts_with('-') { -1 } else { 1 };
        let mut seconds = named;
        // Only `UTC`, `GMT` and the like can be followed by an offset, as in `GMT+2`.
        if named.is_none_or(|seconds| seconds == 0) && rest.skip("+-") {
            let hours = rest.digits(1, 2)?;
            let has_minutes = rest.skip(":") || rest.0.starts_with(|c: char| c.is_ascii_digit());
            let minutes = if has_minutes { rest.digits(2, 2).filter(|minutes| *minutes < 60)? } else { 0 };
            seconds = Some(sign * (hours * 3600 + minutes * 60).cast_signed());
            *self = rest;
            // An abbreviation after an offset, as in `+0200 CEST`, adds nothing and is skipped.
            ZONES.iter().any(|(name, _)| self.skip_word(name));
        }
        // A zone after an offset is skipped too, as in Java's `+01:00[Europe/Paris]`.
        if seconds.is_some() && self.0.starts_with('[') && self.0.ends_with(']') {
            self.0 = "";
        }
        match seconds {
            Some(seconds) => FixedOffset::east_opt(seconds).map(Some),
            None => Some(None),
        }
    }
}
