//! librdkafka's calls for many messages at once, which the `rdkafka` crate does not wrap. Per message they cost a
//! fraction of `poll` and `send`.

#![allow(unsafe_code)]

mod inbox;
mod outbox;

pub(crate) use inbox::{Inbox, Incoming};
pub(crate) use outbox::Outbox;
