//! Telling people. All of it reads what is already committed, so it holds up no data.

mod listener;
pub(crate) mod loads;
mod summary;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use listener::Listener;
use loads::Loads;
use serde_json::{Map, Value};
use tidemark_catalog::notices::Waiting;
use tidemark_config::{Channel, Event};
use tidemark_kafka::{Batched, Subscription};
use tidemark_notify::{Deferred, Delivered, Detail, Digest, Throttle, Undelivered};
use tidemark_schema::{Table, TableKind, columns};
use tidemark_telemetry::metrics::{self, Gauges};
use tidemark_workers::{Failure, Worker, Workers};

use crate::Charge;

const POST_EVERY: Duration = Duration::from_millis(200);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// While something is about to be due.
const LOOK_SOON: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(300);

pub(crate) fn start(charge: &Arc<Charge>, workers: &Workers) -> Vec<Subscription> {
    let (notify, mut subscriptions) = (&charge.notify, Vec::new());
    for channel in notify.channels.clone() {
        charge.spawn(channel.name(), workers, move |charge, worker| deliver(charge, &channel, worker));
    }
    if notify.wants(Event::DailySummary) {
        charge.spawn("summary", workers, summary::keep);
    }
    if [Event::LoadSucceeded, Event::LoadFailed, Event::PersistentRejects].into_iter().any(|event| notify.wants(event))
    {
        let mut loads = Loads::default();
        subscriptions.push(listen(charge, &charge.loads, workers, move |batches| loads.digest(batches)));
    }
    for managed in charge.tables.iter().filter(|it| it.table.kind == TableKind::Alerts && notify.wants(Event::Anomaly))
    {
        let table = Arc::clone(&managed.table);
        subscriptions.push(listen(charge, &managed.table, workers, move |batches| anomalies(&table, batches)));
    }
    subscriptions
}

fn listen(
    charge: &Arc<Charge>,
    table: &Arc<Table>,
    workers: &Workers,
    mut digest: impl FnMut(&[RecordBatch]) -> Result<Vec<Digest>, Failure> + Send + 'static,
) -> Subscription {
    let (subscription, charge) = (Subscription::notify(table), Arc::clone(charge));
    subscription.spawn(workers, move |own, worker| {
        let (cluster, client, table) = (&charge.registrar.cluster, charge.connect(worker)?, &own.table);
        let listener = Listener { worker, cluster, client, outbox: charge.outbox(), table, digest: &mut digest };
        own.consume(cluster, &charge.registrar.member, &mut Batched::new(listener, table, POST_EVERY), worker)
    });
    subscription
}

fn anomalies(alerts: &Table, batches: &[RecordBatch]) -> Result<Vec<Digest>, Failure> {
    let (mut digest, window) = (Digest::new(Event::Anomaly), alerts.name.trim_end_matches("_alerts"));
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

fn deliver(charge: &Charge, channel: &Channel, worker: &Worker) -> Result<(), Failure> {
    let (name, outbox) = (channel.name(), charge.outbox());
    let up = Gauges::new([&metrics::OUTLET_UP], &[&charge.pipeline, name]);
    let (mut throttles, mut failures) = (BTreeMap::<_, Throttle>::new(), BTreeMap::new());
    // Those who did not get the last message, though others did.
    let mut refused = Vec::new();
    let mut deferred = Deferred::default();
    // A server's `Retry-After` holds for every kind of event.
    let mut held_until = Instant::now();
    charge.lead(name, PATIENCE, worker, |client| {
        let waiting = worker.block_on(outbox.waiting(client, name))?;
        for &Waiting { event, age, quiet } in waiting.iter().take_while(|_| !worker.is_stopping()) {
            let throttle = throttles.entry(event).or_default();
            if Instant::now() < held_until || !throttle.is_due(Instant::now(), age, quiet) {
                continue;
            }
            let Some(message) = worker.block_on(outbox.seal(client, name, event))? else { continue };
            match tidemark_notify::send(&channel.route, &message) {
                Ok(Delivered { refusals, deferred: later }) => {
                    refused = Vec::from_iter(refusals.iter().map(|refusal| format!("mail is refused for {refusal}")));
                    throttle.sent(Instant::now());
                    failures.remove(&event);
                    worker.block_on(outbox.remove(client, &message))?;
                    if let Some(route) = later {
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
        failures.retain(|event, _| waiting.iter().any(|it| it.event == *event));
        up.set([Some(if failures.is_empty() { 1.0 } else { 0.0 })]);
        worker.show(&Vec::from_iter(failures.values().take(1).chain(&refused).cloned()));
        Ok(if waiting.iter().any(|it| it.quiet < 2 * LOOK_EVERY) { LOOK_SOON } else { LOOK_EVERY })
    })
}
