//! Work that has failed, and when it is tried again.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_secs(2);
/// Once the retries are used up. An outage may outlast them.
const LONGEST_PAUSE: Duration = Duration::from_secs(900);

#[derive(Default)]
pub(crate) struct Setback(Option<Failures>);

struct Failures {
    in_a_row: u32,
    error: String,
    /// What the last attempt was about.
    subject: String,
    retry_at: Instant,
}

impl Setback {
    pub fn error(&self) -> Option<&str> {
        self.0.as_ref().map(|failures| failures.error.as_str())
    }

    /// New rows get their attempt at once.
    pub fn allows(&self, subject: &str) -> bool {
        self.0.as_ref().is_none_or(|it| it.subject != subject || it.retry_at <= Instant::now())
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }

    /// Returns whether this failure has used up the last of the retries.
    pub fn count(&mut self, subject: String, error: String, retries: u32) -> bool {
        let before = self.0.as_ref().map_or(0, |failures| failures.in_a_row);
        let pause =
            if before < retries { FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(before)) } else { LONGEST_PAUSE };
        let retry_at = Instant::now() + pause.min(LONGEST_PAUSE);
        self.0 = Some(Failures { in_a_row: before.saturating_add(1), error, subject, retry_at });
        before == retries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_told_once_when_the_retries_are_used_up_even_if_the_rows_keep_changing() {
        let mut setback = Setback::default();
        let told = ["a", "a", "b", "c", "d"].map(|subject| setback.count(subject.into(), "full".into(), 2));
        assert_eq!(told, [false, false, true, false, false]);
        assert_eq!([setback.allows("d"), setback.allows("e")], [false, true]);
        setback.clear();
        assert!(setback.allows("d") && setback.count("d".into(), "full".into(), 0));
    }
}
