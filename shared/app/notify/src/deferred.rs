//! Messages that some recipients have got, and others were refused only for now, as by greylisting. They wait in memory,
//! so that they hold up no later message.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidemark_config::Route;

use crate::{Message, Throttle, send};

/// A domain that no longer exists is refused "for now" for ever.
const GIVE_UP_AFTER: Duration = Duration::from_secs(4 * 3600);
const MAX_MESSAGES: usize = 100;

#[derive(Default)]
pub struct Deferred(VecDeque<Entry>);

struct Entry {
    route: Route,
    message: Message,
    since: Instant,
    throttle: Throttle,
}

impl Deferred {
    pub fn add(&mut self, route: Route, message: Message) {
        let since = Instant::now();
        let mut throttle = Throttle::default();
        throttle.failed(since);
        self.0.truncate(MAX_MESSAGES - 1);
        self.0.push_front(Entry { route, message, since, throttle });
    }

    /// Tries one message that is due, if there is any. Blocks.
    pub fn retry_one(&mut self) {
        self.0.retain(|entry| entry.since.elapsed() < GIVE_UP_AFTER);
        let is_due = |entry: &mut Entry| entry.throttle.is_due(Instant::now(), Duration::ZERO, Duration::ZERO);
        let Some(index) = self.0.iter_mut().position(is_due) else { return };
        let entry = &mut self.0[index];
        entry.throttle.failed(Instant::now());
        match send(&entry.route, &entry.message).map(|delivered| delivered.deferred) {
            Ok(None) => drop(self.0.remove(index)),
            Ok(Some(fewer)) => entry.route = fewer,
            Err(_) => {}
        }
    }
}
