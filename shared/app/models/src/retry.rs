//! Work that has failed, and when it is tried again.

use std::time::{Duration, Instant};

use tidemark_workers::Backoff;

/// Once the retries are used up. An outage may outlast them.
const LONGEST_PAUSE: Duration = Duration::from_secs(900);
const RETRIES: Backoff = Backoff::new(Duration::from_secs(2), LONGEST_PAUSE);

#[derive(Default)]
pub(crate) struct Retry(Option<Failures>);

struct Failures {
    backoff: Backoff,
    error: String,
    /// What the last attempt was about.
    subject: String,
    retry_at: Instant,
}

impl Retry {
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
        let mut backoff = self.0.as_ref().map_or(RETRIES, |failures| failures.backoff);
        let earlier_failures = backoff.failures();
        let delay = backoff.next_delay();
        let delay = if earlier_failures < retries { delay } else { LONGEST_PAUSE };
        self.0 = Some(Failures { backoff, error, subject, retry_at: Instant::now() + delay });
        earlier_failures == retries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_told_once_when_the_retries_are_used_up_even_if_the_rows_keep_changing() {
        let mut retry = Retry::default();
        let told = ["a", "a", "b", "c", "d"].map(|subject| retry.count(subject.into(), "full".into(), 2));
        assert_eq!(told, [false, false, true, false, false]);
        assert_eq!([retry.allows("d"), retry.allows("e")], [false, true]);
        retry.clear();
        assert!(retry.allows("d") && retry.count("d".into(), "full".into(), 0));
    }
}
