//! Detects a column of dates that may start with a two-digit year.
//!
//! `24-01-15` reads as a day in 2015, and may be one in 2024.

/// Which first and last numbers a column's dates have had. `24-01-15` sets bit 24 of `firsts` and bit 15 of `lasts`.
#[derive(Default)]
pub(super) struct ShortYears {
    firsts: u128,
    lasts: u128,
    is_ruled_out: bool,
}

impl ShortYears {
    pub fn add(&mut self, date: &str) {
        let number = |at: usize| date.get(at..at + 2)?.parse::<u8>().ok();
        let has_shape = matches!(
            date.as_bytes(),
            [_, _, b'-' | b'/' | b'.', _, _, _, _, _] | [_, _, b'-' | b'/' | b'.', _, _, _, _, _, b' ' | b'T', ..]
        );
        match [0, 3, 6].map(number) {
            [Some(first), Some(1..=12), Some(last @ 1..=31)] if has_shape => {
                self.firsts |= 1 << first;
                self.lasts |= 1 << last;
            }
            _ => self.is_ruled_out = true,
        }
    }

    /// Whether the year may come first: the first number hardly varies while the last does, as in `24-01-15`,
    /// `24-01-16`, `24-01-17`. Year ends like `31-12-21`, `31-12-22`, `31-12-23` look the same, and so do the first
    /// days of months. So a first number of 0, 1, 30 or 31 rules out a year.
    pub fn may_lead(&self) -> bool {
        let years = self.firsts.count_ones();
        let days = self.lasts.count_ones();
        let has_month_boundary = self.firsts & (0b11 | 0b11 << 30) != 0;
        !self.is_ruled_out && days >= 3 && days >= 2 * years && !has_month_boundary
    }
}
