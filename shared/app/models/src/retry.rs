//! Takes the failures of a piece of work and decides when it is tried again.

use std::time::{Duration, Instant};

use tidemark_workers::Backoff;

/// The delay once the retries are used up. Attempts go on, because an outage may outlast the retries.
const MAX_DELAY: Duration = Duration::from_secs(900);
const RETRIES: Backoff = Backoff::new(Duration::from_secs(2), MAX_DELAY);

/// The retry state of one piece of work. It holds `None` unless the latest attempt has failed.
#[derive(Default)]
pub(crate) struct Retry(Option<Failures>);

struct Failures {
    backoff: Backoff,
    error: String,
    /// Identifies the rows that the last attempt worked on.
    key: String,
    retry_at: Instant,
}

impl Retry {
    pub fn error(&self) -> Option<&str> {
        self.0.as_ref().map(|failures| failures.error.as_str())
    }

    /// Whether an attempt may be made now. New rows, which have another key, get their attempt at once.
    pub fn allows(&self, key: &str) -> bool {
        self.0.as_ref().is_none_or(|failures| failures.key != key || failures.retry_at <= Instant::now())
    }

    pub fn clear(&mut self) {
        self.0 = None;
    }

    /// Records a failure and schedules the next attempt. Returns true only for the failure that uses up `retries`.
    pub fn record_failure(&mut self, key: String, error: String, retries: u32) -> bool {
        let mut backoff = self.0.as_ref().map_or(RETRIES, |failures| failures.backoff);
        let earlier_failures = backoff.failures();
        let delay = backoff.next_delay();
        let delay = if earlier_failures < retries { delay } else { MAX_DELAY };
        self.0 = Some(Failures { backoff, error, key, retry_at: Instant::now() + delay });
        earlier_failures == retries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_told_once_when_the_retries_are_used_up_even_if_the_rows_keep_changing() {
        let mut retry = Retry::default();
        let told = ["a", "a", "b", "c", "d"].map(|key| retry.record_failure(key.into(), "full".into(), 2));
        assert_eq!(told, [false, false, true, false, false]);
        assert_eq!([retry.allows("d"), retry.allows("e")], [false, true]);
        retry.clear();
        assert!(retry.allows("d") && retry.record_failure("d".into(), "full".into(), 0));
    }
}
