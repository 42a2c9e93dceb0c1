//! Takes the age of a digest and decides whether to send it now. The more messages were sent recently, the longer
//! events accumulate first.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidemark_workers::Backoff;

/// How long a sent message counts as recent.
const RECENT_PERIOD: Duration = Duration::from_secs(3600);
/// A digest is sent once no event has come for a *pause*. That is [`BASE_PAUSE`] for the first this many messages of
/// [`RECENT_PERIOD`], and doubles with each further one: 1 s for the fifth, 2 s for the sixth, and 32 s at most.
const PROMPT_MESSAGES: usize = 5;
const BASE_PAUSE: Duration = Duration::from_secs(1);
/// The longest that a digest waits, in pauses, if its events never stop.
const MAX_AGE_IN_PAUSES: u32 = 30;
const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// Paces the messages for one kind of event on one channel.
#[derive(Default)]
pub struct Throttle {
    /// When the recent messages were sent.
    sent: VecDeque<Instant>,
    /// After a failure: when to try again, and the delays that follow.
    retry: Option<(Instant, Backoff)>,
}

impl Throttle {
    /// Whether to send a digest whose first event was `age` ago, and whose last event was `quiet` ago.
    pub fn is_due(&mut self, now: Instant, age: Duration, quiet: Duration) -> bool {
        self.sent.retain(|sent| now - *sent < RECENT_PERIOD);
        if let Some((retry_at, _)) = self.retry {
            return now >= retry_at;
        }
        let doublings = (self.sent.len() + 1).saturating_sub(PROMPT_MESSAGES).min(5);
        let pause = BASE_PAUSE * (1 << doublings);
        quiet >= pause || age >= MAX_AGE_IN_PAUSES * pause
    }

    pub fn sent(&mut self, now: Instant) {
        self.sent.push_back(now);
        self.retry = None;
    }

    pub fn failed(&mut self, now: Instant) {
        let mut backoff = self.retry.map_or(RETRIES, |(_, backoff)| backoff);
        let retry_at = now + backoff.next_delay();
        self.retry = Some((retry_at, backoff));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which messages go out, if an event comes every `gap` ms for `seconds`.
    fn messages(gap: u64, seconds: u64) -> Vec<u64> {
        let (mut throttle, start, mut sent) = (Throttle::default(), Instant::now(), Vec::new());
        let mut waiting = None;
        for now in (0..1000 * (seconds + 60)).step_by(100) {
            if now % gap == 0 && now < 1000 * seconds {
                waiting = Some((waiting.map_or(now, |(first, _)| first), now));
            }
            let (at, since) = (start + Duration::from_millis(now), |then| Duration::from_millis(now - then));
            if waiting.take_if(|(first, last)| throttle.is_due(at, since(*first), since(*last))).is_some() {
                throttle.sent(at);
                sent.push(now / 1000);
            }
        }
        sent
    }

    #[test]
    fn one_event_is_told_at_once_and_a_storm_once() {
        assert_eq!(messages(60_000, 1), [1]);
        assert_eq!(messages(100, 20), [20]);
    }

    #[test]
    fn events_that_never_end_are_told_a_few_times_an_hour() {
        for gap in [100, 2000, 10_000] {
            let sent = messages(gap, 3600);
            assert!(sent[0] <= 30 && (6..=15).contains(&sent.len()), "{sent:?}");
        }
    }
}
