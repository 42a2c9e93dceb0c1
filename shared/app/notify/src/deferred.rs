//! Takes messages that some recipients refused temporarily, as by greylisting, and retries them for those recipients.
//! The messages wait in memory, so that they hold up no later message.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidemark_config::Route;

use crate::{Message, Throttle, send};

/// Retries must end, because mail to a domain that no longer exists is refused "temporarily" every time.
const GIVE_UP_AFTER: Duration = Duration::from_secs(4 * 3600);
const MAX_MESSAGES: usize = 100;

/// The messages to retry, newest first.
#[derive(Default)]
pub struct Deferred(VecDeque<DeferredMessage>);

struct DeferredMessage {
    /// To those recipients only who have not got the message yet.
    route: Route,
    message: Message,
    deferred_at: Instant,
    throttle: Throttle,
}

impl Deferred {
    pub fn add(&mut self, route: Route, message: Message) {
        let deferred_at = Instant::now();
        let mut throttle = Throttle::default();
        throttle.failed(deferred_at);
        self.0.truncate(MAX_MESSAGES - 1);
        self.0.push_front(DeferredMessage { route, message, deferred_at, throttle });
    }

    /// Tries one message that is due, if there is any. Blocks.
    pub fn retry_one(&mut self) {
        self.0.retain(|entry| entry.deferred_at.elapsed() < GIVE_UP_AFTER);
        // These throttles have always failed before, so only their retry time counts, and the two durations do not.
        let is_due =
            |entry: &mut DeferredMessage| entry.throttle.is_due(Instant::now(), Duration::ZERO, Duration::ZERO);
        let Some(index) = self.0.iter_mut().position(is_due) else { return };
        let entry = &mut self.0[index];
        // The next attempt is scheduled first, whatever the outcome: a message that gets through is removed anyway.
        entry.throttle.failed(Instant::now());
        match send(&entry.route, &entry.message).map(|delivered| delivered.deferred) {
            Ok(None) => drop(self.0.remove(index)),
            Ok(Some(remaining_recipients)) => entry.route = remaining_recipients,
            Err(_) => {}
        }
    }
}
