//! Taking a file through to Kafka, one chunk to a transaction.

use std::collections::HashMap;
use std::sync::Arc;

use axum::http::StatusCode;
use tidemark_config::Pipeline;
use tidemark_delta::{Lake, Raw};
use tidemark_files::{Cancellation, Chunks, Identity, Input, Load, Options, Origin, ReadError, Refusal, Survey};
use tidemark_http::Problem;
use tidemark_kafka::{Cluster, KafkaError, Member};
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, Receipt};
use tidemark_types::Timestamp;
use tidemark_workers::Workers;
use tokio::sync::Semaphore;
use tracing::debug;
use uuid::Uuid;

use crate::guard::Guard;
use crate::lane::{Claim, Lane, Outcome, Slots, Step};
use crate::meter::{self, Tally};
use crate::spool::Content;
use crate::target::Target;
use crate::{Settings, identity};

const MAX_LOADS: usize = 1024;
/// Each holds two chunks in memory. The rest wait on disk.
const MAX_LARGE_LOADS: usize = 8;
const BRIEF_BYTES: u64 = 4 << 10;

pub struct Loader {
    cluster: Cluster,
    /// By `pipeline.stream`.
    targets: HashMap<String, Arc<Target>>,
    /// For loads that take one transaction and need not be remembered.
    lane: Lane,
    reading: Options,
    lake: Lake,
    loads: Arc<Semaphore>,
    large_loads: Semaphore,
}

/// A file, and how it came.
pub struct Delivery {
    pub content: Content,
    pub file_name: Option<String>,
    pub source: LoadSource,
    pub key: Option<Vec<u8>>,
    /// Whether a file is loaded even if its content has been before.
    pub force: bool,
    pub arrived: Timestamp,
}

/// A surveyed file, and its chunks from where the last step ended.
struct Steps {
    target: Arc<Target>,
    survey: Survey,
    is_brief: bool,
    chunks: Option<Chunks>,
}

impl Loader {
    pub fn start(
        pipelines: &[Pipeline],
        settings: &Settings,
        cluster: &Cluster,
        member: &Member,
        workers: &Workers,
    ) -> Result<Self, KafkaError> {
        let mut targets = HashMap::new();
        for pipeline in pipelines {
            let slots = Arc::new(Slots::start(&pipeline.receipts_topic(), cluster, member, workers));
            let guard = Guard::start(pipeline, cluster, workers);
            for stream in &pipeline.streams {
                let classifiers =
                    crate::classifiers::LatestClassifiers::start(pipeline, stream, &settings.lake, workers);
                targets.insert(
                    stream.table.to_string(),
                    Arc::new(Target::new(pipeline, stream, &slots, &guard, classifiers, cluster)?),
                );
            }
        }
        Ok(Self {
            cluster: cluster.clone(),
            targets,
            lane: Lane::own(cluster, member, workers),
            reading: settings.reading.clone(),
            lake: settings.lake.clone(),
            loads: Arc::new(Semaphore::new(MAX_LOADS)),
            large_loads: Semaphore::new(MAX_LARGE_LOADS),
        })
    }

    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target>> {
        self.targets.values()
    }

    pub fn target(&self, stream: &Stream) -> Result<&Arc<Target>, Problem> {
        self.targets.get(&stream.table.to_string()).ok_or_else(|| Problem::internal("the stream has no target"))
    }

    /// Spares the sender an upload that could not be stored.
    pub fn check_available(&self, target: &Target) -> Result<(), Problem> {
        let objection = self.cluster.outage().or(target.guard.objection());
        objection.map_or(Ok(()), |objection| Err(Problem::unavailable(format!("{objection}. Nothing was loaded"))))
    }

    pub async fn load(self: &Arc<Self>, target: &Arc<Target>, delivery: Delivery) -> Result<Receipt, Problem> {
        let busy = |_| {
            Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_LOADS} loads are under way; try again shortly"))
        };
        let permit = Arc::clone(&self.loads).try_acquire_owned().map_err(busy)?;
        let (loader, target) = (Arc::clone(self), Arc::clone(target));
        let cancellation = Cancellation::default();
        let _until_hang_up = cancellation.on_drop();
        // A task of its own, so that a sender who hangs up can end the survey, but cannot leave the load half done.
        let load = tokio::spawn(async move {
            let _large =
                if delivery.content.input.may_be_large() { loader.large_loads.acquire().await.ok() } else { None };
            let receipt = loader.judge_and_commit(target, delivery, cancellation).await;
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
        delivery: Delivery,
        cancellation: Cancellation,
    ) -> Result<Receipt, Problem> {
        let Delivery { content: Content { input, digest }, file_name, source, key, force, arrived } = delivery;
        let mut load = Load::new(
            Uuid::now_v7(),
            &target.stream,
            Origin { source, file_name, digest, bytes: input.size(), arrived },
        );
        let identity = identity::identify(&mut load, &target.stream.table, key, force);
        let (own, file, trial) = (Arc::clone(&target), input.clone(), load.clone());
        let options = Options { cancellation: cancellation.clone(), ..self.reading.clone() };
        let is_brief = input.size() <= BRIEF_BYTES && !input.may_be_large() && target.stream.lookups.is_empty();
        let survey = compute(is_brief, move || {
            own.reading(&options).map(|options| Survey::of(&own.stream, &file, &trial, &options))
        });
        let survey =
            match survey.await?.map_err(|error| Problem::unavailable(format!("{error}. Nothing was loaded")))? {
                Ok(survey) => survey,
                Err(ReadError::Refused(refusal)) => return self.refuse(&target, load, &refusal, input).await,
                Err(other) => return Err(Problem::unavailable(other)),
            };
        cancellation.commit();
        let raw = self.keep_raw(&target, &load, input).await?;
        let receipt = self.commit(Steps { target, survey, is_brief, chunks: None }, &load, &identity).await?;
        if let Some(raw) = raw.filter(|_| receipt.load_id != load.receipt.load_id) {
            raw.discard().await;
        }
        Ok(receipt)
    }

    /// Under `load: replace`, the digest of the file whose rows the stream has. Any copy of the service may have loaded it.
    pub async fn latest_snapshot(&self, target: &Target) -> Result<Option<String>, Problem> {
        let origin = Origin {
            source: LoadSource::Url,
            file_name: None,
            digest: String::new(),
            bytes: 0,
            arrived: Timestamp::now(),
        };
        let load = Load::new(Uuid::now_v7(), &target.stream, origin);
        let identity = identity::name(&Identity::Snapshot { force: false }, &load);
        let lane = target.slots.lane(&identity);
        // No slot holds this new load, so a step that follows it is refused, with what the slot does hold.
        let claim = Claim { identity, attempt: None, follows: Some(load.clone()), id: Uuid::new_v4() };
        let step = Step { load: load.clone(), claim: Some(claim), outgoing: Vec::new() };
        Ok(match lane.submit(step).await.map_err(|error| error.into_problem(&load))? {
            Outcome::Superseded(found) => found.filter(|load| load.is_done()).map(|load| load.origin.digest),
            Outcome::Committed => None,
        })
    }

    /// A sender over HTTP is told of an empty body, or one that is too large, by a status of its own.
    async fn refuse(
        &self,
        target: &Target,
        mut load: Load,
        refusal: &Refusal,
        input: Input,
    ) -> Result<Receipt, Problem> {
        let is_request = !matches!(load.origin.source, LoadSource::Folder | LoadSource::Url);
        if is_request && *refusal == Refusal::Empty {
            return Err(Problem::bad_request(refusal));
        }
        load.refuse(refusal);
        meter::count_load(&target.stream.table, load.receipt.status);
        self.keep_raw(target, &load, input).await?;
        let outgoing = target.messages(&load, None).map_err(Problem::internal)?;
        // The sender needs the reason whether or not the catalog gets to hear of it.
        let _ = self.lane.submit(Step { load: load.clone(), claim: None, outgoing }).await;
        match refusal {
            Refusal::TooLarge { .. } | Refusal::PieceTooLarge { .. } if is_request => {
                Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, refusal))
            }
            _ => Ok(load.receipt),
        }
    }

    /// Before the first commit, so that no load is without its file.
    async fn keep_raw(&self, target: &Target, load: &Load, input: Input) -> Result<Option<Raw>, Problem> {
        if !target.stream.keeps_raw {
            return Ok(None);
        }
        let (lake, stream, load) = (self.lake.clone(), Arc::clone(&target.stream.table), load.clone());
        let (runtime, Load { origin, receipt, .. }) = (tokio::runtime::Handle::current(), load);
        let kept = blocking(move || {
            let raw = lake.raw(&stream, origin.arrived, &receipt.load_id, origin.file_name.as_deref())?;
            runtime.block_on(raw.keep(input)).map(|()| Some(raw))
        });
        let kept = kept.await?;
        kept.map_err(|cause| {
            Problem::unavailable(format!("the file cannot be kept in the lake: {cause}. Nothing was loaded"))
        })
    }

    /// A slot records each step of a load under its identity. We assume that it is new; if the slot knows better, we
    /// go on from what it knows.
    async fn commit(&self, mut steps: Steps, fresh: &Load, identity: &Identity) -> Result<Receipt, Problem> {
        let target = Arc::clone(&steps.target);
        let name =
            (*identity != Identity::Unfinished || !steps.survey.is_one_chunk).then(|| identity::name(identity, fresh));
        let lane = name.as_ref().map_or(&self.lane, |name| target.slots.lane(name));
        let (mut load, mut recorded) = (fresh.clone(), None);
        while !load.is_done() {
            let (mut step, tally, before);
            (steps, before, (step, tally)) =
                compute(steps.is_brief, move || steps.next(&load).map(|step| (steps, load, step)))
                    .await?
                    .map_err(Problem::internal)?;
            let (attempt, follows, id) = (identity::name_of_attempt(identity, fresh), recorded.take(), Uuid::new_v4());
            step.claim = name.clone().map(|identity| Claim { identity, attempt, follows, id });
            let after = step.load.clone();
            match lane.submit(step).await.map_err(|error| error.into_problem(&before))? {
                Outcome::Committed => {
                    tally.count(&target.stream.table);
                    meter::count_load(&target.stream.table, after.receipt.status);
                    (load, recorded) = (after.clone(), Some(after));
                }
                Outcome::Superseded(found) => {
                    recorded = found.map(|found| *found);
                    let is_dropped = self.is_dropped(&target, recorded.as_ref()).await?;
                    load = identity::go_on_from(identity, recorded.as_ref(), is_dropped, &before, fresh)?;
                    steps.chunks = None;
                }
            }
        }
        Ok(load.receipt)
    }

    /// Whether the rows of an earlier load have gone with their partition.
    async fn is_dropped(&self, target: &Target, load: Option<&Load>) -> Result<bool, Problem> {
        let Some(arrived) = load.filter(|load| load.is_done()).map(|load| load.origin.arrived) else {
            return Ok(false);
        };
        let (cluster, stream) = (self.cluster.clone(), Arc::clone(&target.stream.table));
        let drops = blocking(move || cluster.drops(&stream).map(|drops| drops.undoes_load(&stream, arrived)));
        drops.await?.map_err(Problem::unavailable)
    }
}

impl Steps {
    fn next(&mut self, before: &Load) -> Result<(Step, Tally), ReadError> {
        let reader =
            || self.survey.reader().and_then(|mut reader| reader.skip(before.receipt.received).map(|()| reader));
        let chunk = match &mut self.chunks {
            Some(chunks) => chunks.next_chunk()?,
            None if self.survey.is_one_chunk => reader()?.next_chunk(before)?,
            // The next chunk is read while this one is committed.
            none => none.insert(reader()?.read_ahead(before, 0)).next_chunk()?,
        };
        let mut load = before.clone();
        load.absorb(&chunk, &self.survey);
        let replaces = before.receipt.received == 0 && self.target.stream.table.replacing.contains(&load.origin.source);
        let outgoing = replaces
            .then(|| self.target.replacement())
            .into_iter()
            .chain(self.target.messages(&load, Some(&chunk))?)
            .collect();
        Ok((Step { load, claim: None, outgoing }, Tally::of(&chunk)))
    }
}

/// Handing work to another thread costs more than a few rows do.
async fn compute<T: Send + 'static>(is_brief: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    if is_brief { Ok(work()) } else { blocking(work).await }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
}
