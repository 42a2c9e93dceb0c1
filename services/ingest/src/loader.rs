//! Taking a received body through to Kafka, one chunk to a transaction.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;

use arrow::error::ArrowError;
use axum::http::StatusCode;
use tidemark_codec::Encoder;
use tidemark_http::Problem;
use tidemark_kafka::{Cluster, Member, Outgoing};
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_reader::{Load, Origin, ReadError, Reader, Receipt, Refusal, Survey};
use tidemark_values::Timestamp;
use tidemark_workers::Workers;
use tokio::sync::Semaphore;
use tracing::debug;
use uuid::Uuid;

use crate::body::Upload;
use crate::guard::Guard;
use crate::lane::{Claim, Lane, Outcome, Slots, Step};
use crate::meter::{self, Tally};
use crate::spool::Content;

const MAX_LOADS: usize = 1024;
/// Each holds a chunk in memory. The rest wait on disk.
const MAX_LARGE_LOADS: usize = 8;

pub struct Loader {
    cluster: Cluster,
    /// By `pipeline.stream`.
    targets: HashMap<String, Arc<Target>>,
    /// For loads that take one transaction and need not be remembered.
    lane: Lane,
    loads: Arc<Semaphore>,
    large_loads: Semaphore,
}

struct Target {
    stream: Arc<Stream>,
    rows: Encoder,
    rejects: Encoder,
    loads: Encoder,
    slots: Arc<Slots>,
    guard: Arc<Guard>,
}

/// A surveyed body, and a reader that stands where the last step ended.
struct Source {
    target: Arc<Target>,
    content: Content,
    survey: Survey,
    reader: Option<Reader<Box<dyn Read + Send>>>,
}

impl Loader {
    pub fn start(
        pipelines: &[Pipeline],
        cluster: &Cluster,
        member: &Member,
        workers: &Workers,
    ) -> Result<Self, ArrowError> {
        let mut targets = HashMap::new();
        for pipeline in pipelines {
            let slots = Arc::new(Slots::start(&pipeline.receipts_topic(), cluster, member, workers));
            let guard = Guard::start(pipeline, cluster, workers);
            for stream in &pipeline.streams {
                meter::prepare(&stream.table);
                let target = Target {
                    stream: Arc::clone(stream),
                    rows: Encoder::new(&stream.table)?,
                    rejects: Encoder::new(&stream.rejects)?,
                    loads: Encoder::new(&pipeline.loads)?,
                    slots: Arc::clone(&slots),
                    guard: Arc::clone(&guard),
                };
                targets.insert(stream.table.to_string(), Arc::new(target));
            }
        }
        let (loads, large_loads) = (Arc::new(Semaphore::new(MAX_LOADS)), Semaphore::new(MAX_LARGE_LOADS));
        Ok(Self { cluster: cluster.clone(), targets, lane: Lane::own(cluster, member, workers), loads, large_loads })
    }

    /// Spares the sender an upload that could not be stored.
    pub fn check_available(&self, stream: &Stream) -> Result<(), Problem> {
        let objection = self.cluster.outage().or(self.target(stream)?.guard.objection());
        objection.map_or(Ok(()), |objection| Err(Problem::unavailable(format!("{objection}. Nothing was loaded"))))
    }

    fn target(&self, stream: &Stream) -> Result<&Arc<Target>, Problem> {
        self.targets.get(&stream.table.to_string()).ok_or_else(|| Problem::internal("the stream has no target"))
    }

    pub async fn load(
        self: &Arc<Self>,
        stream: &Stream,
        upload: Upload,
        key: Option<Vec<u8>>,
    ) -> Result<Receipt, Problem> {
        let busy = |_| {
            Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_LOADS} loads are under way; try again shortly"))
        };
        let permit = Arc::clone(&self.loads).try_acquire_owned().map_err(busy)?;
        let (loader, target) = (Arc::clone(self), Arc::clone(self.target(stream)?));
        // A task of its own, so that a sender who hangs up does not leave the load half done.
        let load = tokio::spawn(async move {
            let _large = if upload.content.is_on_disk() { loader.large_loads.acquire().await.ok() } else { None };
            let receipt = loader.judge_and_commit(target, upload, key).await;
            drop(permit);
            receipt
        });
        load.await
            .map_err(Problem::internal)?
            .inspect(|receipt| debug!(receipt.load_id, receipt.received, "load ended"))
    }

    async fn judge_and_commit(
        &self,
        target: Arc<Target>,
        upload: Upload,
        key: Option<Vec<u8>>,
    ) -> Result<Receipt, Problem> {
        let Upload { content, file_name } = upload;
        let Content { digest, bytes, .. } = content.clone();
        let origin = Origin { source: "http".to_owned(), file_name, digest, bytes, arrived: Timestamp::now() };
        let mut load = Load::new(Uuid::now_v7(), &target.stream, origin);
        let (stream, input) = (Arc::clone(&target.stream), content.open());
        match blocking(move || Reader::open(stream, input)?.survey()).await? {
            Ok(survey) => self.commit(Source { target, content, survey, reader: None }, load, key).await,
            Err(ReadError::Refused(Refusal::Empty)) => Err(Problem::bad_request(Refusal::Empty)),
            Err(ReadError::Refused(refusal)) => {
                load.refuse(&refusal);
                meter::count_load(&target.stream.table, load.receipt.status);
                let step = target.step(load.clone(), Vec::new()).map_err(Problem::internal)?;
                // The sender needs the reason whether or not the catalog gets to hear of it.
                let _ = self.lane.submit(step).await;
                Ok(load.receipt)
            }
            Err(other) => Err(Problem::internal(other)),
        }
    }

    /// A load with a key, or with several chunks, has an identity, under which a slot records each of its steps. We
    /// assume that it is new; if the slot knows better, we go on from what it knows.
    async fn commit(&self, mut source: Source, fresh: Load, key: Option<Vec<u8>>) -> Result<Receipt, Problem> {
        let target = Arc::clone(&source.target);
        let identity = match &key {
            Some(key) => Some([fresh.stream.as_bytes(), b"/key/", key].concat()),
            None if source.survey.is_one_chunk => None,
            None => Some(format!("{}/content/{}", fresh.stream, fresh.origin.digest).into_bytes()),
        };
        let lane = identity.as_ref().map_or(&self.lane, |identity| target.slots.lane(identity));
        let (mut load, mut recorded) = (fresh.clone(), None);
        while !load.is_done() {
            let (mut step, tally, before);
            (source, before, (step, tally)) =
                blocking(move || source.next_step(&load).map(|step| (source, load, step)))
                    .await?
                    .map_err(Problem::internal)?;
            step.claim =
                identity.clone().map(|identity| Claim { identity, follows: recorded.take(), id: Uuid::new_v4() });
            let after = step.load.clone();
            match lane.submit(step).await.map_err(|error| error.into_problem(&before))? {
                Outcome::Committed => {
                    tally.count(&target.stream.table);
                    meter::count_load(&target.stream.table, after.receipt.status);
                    (load, recorded) = (after.clone(), Some(after));
                }
                Outcome::Superseded(found) => {
                    recorded = found.map(|found| *found);
                    load = go_on_from(recorded.as_ref(), &before, &fresh, key.is_some())?;
                    source.reader = None;
                }
            }
        }
        Ok(load.receipt)
    }
}

/// The load to carry on with, given what the slot holds under our identity.
fn go_on_from(found: Option<&Load>, ours: &Load, fresh: &Load, has_key: bool) -> Result<Load, Problem> {
    match found {
        Some(found) if found.origin.digest != fresh.origin.digest => {
            let detail = format!(
                "this Idempotency-Key was used for load {}, with another body; use a new key",
                found.receipt.load_id
            );
            Err(Problem::new(StatusCode::CONFLICT, detail))
        }
        Some(found) if !found.is_done() => Ok(found.clone()),
        Some(found) if has_key || found.receipt.load_id == ours.receipt.load_id => {
            Ok(Load { receipt: Receipt { duplicate: true, ..found.receipt.clone() }, ..found.clone() })
        }
        // Without a key, the same content sent after its load has ended is a new load.
        _ => Ok(fresh.clone()),
    }
}

impl Source {
    fn next_step(&mut self, load: &Load) -> Result<(Step, Tally), ReadError> {
        let reader = match &mut self.reader {
            Some(reader) => reader,
            none => {
                let reader = none.insert(Reader::open(Arc::clone(&self.target.stream), self.content.open())?);
                reader.skip(load.receipt.received)?;
                reader
            }
        };
        let chunk = reader.next_chunk(load)?;
        let mut load = load.clone();
        load.absorb(&chunk, &self.survey);
        let Target { rows, rejects, .. } = &*self.target;
        let outgoing = vec![Outgoing::encode(rows, &chunk.rows)?, Outgoing::encode(rejects, &chunk.rejects)?];
        Ok((self.target.step(load, outgoing)?, Tally::of(&chunk)))
    }
}

impl Target {
    fn step(&self, load: Load, mut outgoing: Vec<Outgoing>) -> Result<Step, ArrowError> {
        outgoing.push(Outgoing::encode(&self.loads, &load.catalog_row()?)?);
        Ok(Step { load, claim: None, outgoing })
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
}
