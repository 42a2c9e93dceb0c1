//! Detects a column of dates that may start with a two-digit year.
//!
//! `24-01-15` reads as a day in 2015, and may be one in 2024.

/// The first and the last numbers of a column's dates, as sets of bits.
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

    /// Whether the first number stays put as a year does, while the last moves as a day does. Series by the first or
    /// the last day of a month look like that too, so a first number of 0, 1, 30 or 31 rules out a year.
    pub fn may_lead(&self) -> bool {
        let years = self.firsts.count_ones();
        let days = self.lasts.count_ones();
        let has_month_boundary = self.firsts & (0b11 | 0b11 << 30) != 0;
        !self.is_ruled_out && days >= 3 && days >= 2 * years && !has_month_boundary
    }
}
