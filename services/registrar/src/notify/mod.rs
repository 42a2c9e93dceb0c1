//! Notifications: listeners post events to an outbox in Postgres, and a worker for each channel delivers them. All of
//! them read only what is already committed, so they hold up no data.
//!
//! A *digest* sums up the events of one kind, so that many events make one message. A *channel* is one way to send,
//! such as mail or a webhook.

mod listener;
pub(crate) mod loads;
mod summary;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use listener::Listener;
use loads::LoadNotifier;
use serde_json::{Map, Value};
use tidemark_catalog::notices::PendingDigest;
use tidemark_config::{Channel, Event};
use tidemark_kafka::{SinkHandler, Subscription};
use tidemark_notify::{Deferred, Delivered, Detail, Digest, Throttle, Undelivered};
use tidemark_schema::{Table, TableKind, columns};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Failure, Worker, Workers};

use crate::PipelineContext;

const POST_INTERVAL: Duration = Duration::from_millis(200);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The interval while a notification is about to be due.
const SHORT_POLL_INTERVAL: Duration = Duration::from_millis(200);
const LEADER_TIMEOUT: Duration = Duration::from_secs(300);

pub(crate) fn start(context: &Arc<PipelineContext>, workers: &Workers) -> Vec<Subscription> {
    let notify = &context.notify;
    let mut subscriptions = Vec::new();
    for channel in notify.channels.clone() {
        context.spawn(channel.name(), workers, move |context, worker| deliver(context, &channel, worker));
    }
    if notify.wants(Event::DailySummary) {
        context.spawn("summary", workers, summary::run);
    }
    let load_events = [Event::LoadSucceeded, Event::LoadFailed, Event::PersistentRejects];
    if load_events.into_iter().any(|event| notify.wants(event)) {
        let mut loads = LoadNotifier::default();
        subscriptions.push(listen(context, &context.loads, workers, move |batches| loads.digest(batches)));
    }
    if notify.wants(Event::Anomaly) {
        for managed in context.tables.iter().filter(|managed| managed.table.kind == TableKind::Alerts) {
            let table = Arc::clone(&managed.table);
            subscriptions.push(listen(context, &managed.table, workers, move |batches| anomalies(&table, batches)));
        }
    }
    subscriptions
}

/// Starts a worker that reads the topic of `table`, and posts the digests that `digest` makes of its rows.
fn listen(
    context: &Arc<PipelineContext>,
    table: &Arc<Table>,
    workers: &Workers,
    mut digest: impl FnMut(&[RecordBatch]) -> Result<Vec<Digest>, Failure> + Send + 'static,
) -> Subscription {
    let subscription = Subscription::notify(table);
    let context = Arc::clone(context);
    subscription.spawn(workers, move |subscription, worker| {
        let cluster = &context.registrar.cluster;
        let client = context.connect(worker)?;
        let table = &subscription.table;
        let listener = Listener { worker, cluster, client, outbox: context.outbox(), table, digest: &mut digest };
        let mut handler = SinkHandler::new(listener, table, POST_INTERVAL);
        subscription.consume(cluster, &context.registrar.member, &mut handler, worker)
    });
    subscription
}

fn anomalies(alerts: &Table, batches: &[RecordBatch]) -> Result<Vec<Digest>, Failure> {
    let mut digest = Digest::new(Event::Anomaly);
    let window = alerts.name.trim_end_matches("_alerts");
    for rows in batches {
        for row in tidemark_formats::json::encode(rows)? {
            let mut facts: Map<String, Value> = serde_json::from_slice(&row)?;
            facts.shift_remove(columns::REVISION);
            digest.add(|| {
                let headline =
                    format!("Anomaly in {window}: {} where {} was expected", facts["observed"], facts["expected"]);
                let lines = Vec::from_iter(facts.iter().map(|(name, value)| format!("{name}: {value}")));
                Detail::new(&headline, lines, serde_json::json!({"window": window, "alert": facts}))
            });
        }
    }
    Ok(vec![digest])
}

/// Sends a channel's waiting digests, each when its throttle allows, for as long as this copy is the leader.
fn deliver(context: &PipelineContext, channel: &Channel, worker: &Worker) -> Result<(), Failure> {
    let name = channel.name();
    let outbox = context.outbox();
    let up = Gauges::new([&metrics::OUTLET_UP], &[&context.pipeline, name]);
    let mut throttles = BTreeMap::<_, Throttle>::new();
    // By kind of event, why its last message could not be sent.
    let mut failures = BTreeMap::new();
    // Warnings about the recipients who did not get the last message, though others did.
    let mut refused = Vec::new();
    // Mail that some recipients' servers have asked to be sent again later.
    let mut deferred = Deferred::default();
    // A server's `Retry-After` holds for every kind of event.
    let mut held_until = Instant::now();
    context.run_as_leader(name, LEADER_TIMEOUT, worker, |client| {
        let waiting = worker.block_on(outbox.waiting(client, name))?;
        for &PendingDigest { event, age, quiet } in &waiting {
            if worker.is_stopping() {
                break;
            }
            let throttle = throttles.entry(event).or_default();
            if Instant::now() < held_until || !throttle.is_due(Instant::now(), age, quiet) {
                continue;
            }
            let Some(message) = worker.block_on(outbox.seal(client, name, event))? else { continue };
            match tidemark_notify::send(&channel.route, &message) {
                Ok(Delivered { refusals, deferred: deferred_route }) => {
                    refused = Vec::from_iter(refusals.iter().map(|refusal| format!("mail is refused for {refusal}")));
                    throttle.sent(Instant::now());
                    failures.remove(&event);
                    worker.block_on(outbox.remove(client, &message))?;
                    if let Some(route) = deferred_route {
                        deferred.add(route, message);
                    }
                }
                Err(Undelivered { cause, retry_after }) => {
                    held_until = Instant::now() + retry_after.unwrap_or_default();
                    throttle.failed(Instant::now());
                    failures.insert(event, format!("cannot notify by {name}, and will keep trying: {cause}"));
                }
            }
        }
        deferred.retry_one();
        failures.retain(|event, _| waiting.iter().any(|notice| notice.event == *event));
        up.set([Some(if failures.is_empty() { 1.0 } else { 0.0 })]);
        worker.show(&Vec::from_iter(failures.values().take(1).chain(&refused).cloned()));
        let is_due_soon = waiting.iter().any(|notice| notice.quiet < 2 * POLL_INTERVAL);
        Ok(if is_due_soon { SHORT_POLL_INTERVAL } else { POLL_INTERVAL })
    })
}
