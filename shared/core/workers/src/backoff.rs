//! How long to wait before trying again.

use std::time::Duration;

/// Exponential back-off: each failure in a row doubles the delay, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    failures: u32,
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, failures: 0 }
    }

    /// Counts a failure, and returns how long to wait before the next attempt.
    pub fn next_delay(&mut self) -> Duration {
        let delay = self.first.saturating_mul(2_u32.saturating_pow(self.failures));
        self.failures = self.failures.saturating_add(1);
        delay.min(self.longest)
    }

    /// How many attempts in a row have failed.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Counts a success, after which the delay starts over.
    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_its_limit_and_starts_over_after_a_success() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        let delays = Vec::from_iter((0..100).map(|_| backoff.next_delay().as_secs()));
        assert_eq!(delays[..5], [1, 2, 4, 5, 5]);
        assert_eq!(delays[99], 5);
        backoff.reset();
        assert_eq!(backoff.next_delay().as_secs(), 1);
    }
}
