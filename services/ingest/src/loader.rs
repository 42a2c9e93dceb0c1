//! Takes a delivered file, commits it to Kafka with one transaction for each chunk, and returns its receipt.
//!
//! A *load* is one file on its way into a stream. It is first *surveyed*: read whole, to settle its format or refuse
//! it. It is then committed in *steps*, one for each chunk of rows. A *slot* is where the progress of a load is
//! recorded, so that a repeated or interrupted load stores no row twice; see [`Slots`].

use std::collections::HashMap;
use std::sync::Arc;

use axum::http::StatusCode;
use tidemark_config::Pipeline;
use tidemark_delta::{Lake, RawFile};
use tidemark_files::{Cancellation, Chunks, Input, Load, LoadIdentity, Options, Origin, ReadError, Refusal, Survey};
use tidemark_http::Problem;
use tidemark_kafka::{Cluster, KafkaError, Member};
use tidemark_plan::Stream;
use tidemark_schema::{LoadSource, Receipt};
use tidemark_types::Timestamp;
use tidemark_workers::Workers;
use tokio::sync::Semaphore;
use tracing::debug;
use uuid::Uuid;

use crate::classifiers::LatestClassifiers;
use crate::group_commit::{Claim, GroupCommitter, Outcome, Slots, Step};
use crate::guard::TopicGuard;
use crate::meter::{self, RowCounts};
use crate::spool::Content;
use crate::target::Target;
use crate::{Settings, identity};

/// How many loads may be under way. Further senders are told to try again.
const MAX_LOADS: usize = 1024;
/// Each large load holds two chunks in memory. Further large loads wait on disk.
const MAX_LARGE_LOADS: usize = 8;
/// A file up to this size may be parsed on the request's own thread.
const SMALL_FILE_BYTES: u64 = 4 << 10;

pub struct Loader {
    cluster: Cluster,
    /// By `pipeline.stream`.
    targets: HashMap<String, Arc<Target>>,
    /// For loads that take one transaction and need not be remembered.
    committer: GroupCommitter,
    /// The limits and the scratch folder for reading files.
    read_options: Options,
    /// For the raw copies of files.
    lake: Lake,
    load_permits: Arc<Semaphore>,
    large_load_permits: Semaphore,
}

/// A file to load, and how it arrived.
pub struct Delivery {
    pub content: Content,
    pub file_name: Option<String>,
    pub source: LoadSource,
    /// The sender's idempotency key.
    pub key: Option<Vec<u8>>,
    /// Whether a file is loaded even if its content has been before.
    pub force: bool,
    pub arrived: Timestamp,
}

/// A surveyed file, and its chunks from where the last step ended.
struct StepReader {
    target: Arc<Target>,
    survey: Survey,
    /// Whether the file is parsed on the request's own thread.
    is_small: bool,
    /// The reader of the coming chunks. `None` before the first step, and after a slot's record has made the load
    /// continue from another row.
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
            let guard = TopicGuard::start(pipeline, cluster, workers);
            for stream in &pipeline.streams {
                let classifiers = LatestClassifiers::start(pipeline, stream, &settings.lake, workers);
                let target = Target::new(pipeline, stream, &slots, &guard, classifiers, cluster)?;
                targets.insert(stream.table.to_string(), Arc::new(target));
            }
        }
        Ok(Self {
            cluster: cluster.clone(),
            targets,
            committer: GroupCommitter::for_instance(cluster, member, workers),
            read_options: settings.read_options.clone(),
            lake: settings.lake.clone(),
            load_permits: Arc::new(Semaphore::new(MAX_LOADS)),
            large_load_permits: Semaphore::new(MAX_LARGE_LOADS),
        })
    }

    pub fn targets(&self) -> impl Iterator<Item = &Arc<Target>> {
        self.targets.values()
    }

    pub fn target(&self, stream: &Stream) -> Result<&Arc<Target>, Problem> {
        self.targets.get(&stream.table.to_string()).ok_or_else(|| Problem::internal("the stream has no target"))
    }

    /// Fails if no load could be stored now, which spares the sender an upload.
    pub fn check_available(&self, target: &Target) -> Result<(), Problem> {
        match self.cluster.outage().or(target.guard.refusal_reason()) {
            Some(reason) => Err(Problem::unavailable(format!("{reason}. Nothing was loaded"))),
            None => Ok(()),
        }
    }

    pub async fn load(self: &Arc<Self>, target: &Arc<Target>, delivery: Delivery) -> Result<Receipt, Problem> {
        let busy = |_| {
            Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_LOADS} loads are under way; try again shortly"))
        };
        let permit = Arc::clone(&self.load_permits).try_acquire_owned().map_err(busy)?;
        let loader = Arc::clone(self);
        let target = Arc::clone(target);
        let cancellation = Cancellation::default();
        let _cancel_on_hang_up = cancellation.on_drop();
        // A task of its own, so that a sender who hangs up can end the survey, but cannot leave the load half done.
        let load = tokio::spawn(async move {
            let _large_load_permit = if delivery.content.input.may_be_large() {
                loader.large_load_permits.acquire().await.ok()
            } else {
                None
            };
            let receipt = loader.survey_and_commit(target, delivery, cancellation).await;
            drop(permit);
            receipt
        });
        let receipt = load.await.map_err(Problem::internal)??;
        debug!(receipt.load_id, receipt.received, "load ended");
        Ok(receipt)
    }

    async fn survey_and_commit(
        &self,
        target: Arc<Target>,
        delivery: Delivery,
        cancellation: Cancellation,
    ) -> Result<Receipt, Problem> {
        let Delivery { content: Content { input, digest }, file_name, source, key, force, arrived } = delivery;
        let origin = Origin { source, file_name, digest, bytes: input.size(), arrived };
        let mut load = Load::new(Uuid::now_v7(), &target.stream, origin);
        let identity = identity::identify(&mut load, &target.stream.table, key, force);
        let options = Options { cancellation: cancellation.clone(), ..self.read_options.clone() };
        let is_small = input.size() <= SMALL_FILE_BYTES && !input.may_be_large() && target.stream.lookups.is_empty();
        let surveying = compute(is_small, {
            let target = Arc::clone(&target);
            let input = input.clone();
            let load = load.clone();
            move || target.read_options(&options).map(|options| Survey::of(&target.stream, &input, &load, &options))
        });
        let surveyed =
            surveying.await?.map_err(|error| Problem::unavailable(format!("{error}. Nothing was loaded")))?;
        let survey = match surveyed {
            Ok(survey) => survey,
            Err(ReadError::Refused(refusal)) => return self.refuse(&target, load, &refusal, input).await,
            Err(other) => return Err(Problem::unavailable(other)),
        };
        // From here on the load runs to its end, even if the sender hangs up.
        cancellation.commit();
        let raw = self.keep_raw(&target, &load, input).await?;
        let steps = StepReader { target, survey, is_small, chunks: None };
        let receipt = self.commit(steps, &load, &identity).await?;
        // The file has turned out to repeat or continue an earlier load, which has a raw copy of its own.
        let is_earlier_load = receipt.load_id != load.receipt.load_id;
        if is_earlier_load && let Some(raw) = raw {
            raw.discard().await;
        }
        Ok(receipt)
    }

    /// Under `load: replace`, returns the digest of the file whose rows the stream has. Any copy of the service may
    /// have loaded that file.
    pub async fn latest_snapshot(&self, target: &Target) -> Result<Option<String>, Problem> {
        let origin = Origin {
            source: LoadSource::Url,
            file_name: None,
            digest: String::new(),
            bytes: 0,
            arrived: Timestamp::now(),
        };
        let load = Load::new(Uuid::now_v7(), &target.stream, origin);
        let identity = identity::record_name(&LoadIdentity::Snapshot { force: false }, &load);
        let committer = target.slots.committer_for(&identity);
        // A slot can be read only by submitting a step. This one claims to follow a load that was just made up, so it
        // is always refused, and the refusal carries what the slot does hold.
        let claim = Claim { identity, attempt: None, follows: Some(load.clone()), id: Uuid::new_v4() };
        let step = Step { load: load.clone(), claim: Some(claim), outgoing: Vec::new() };
        Ok(match committer.submit(step).await.map_err(|error| error.into_problem(&load))? {
            Outcome::Superseded(found) => found.filter(|load| load.is_done()).map(|load| load.origin.digest),
            Outcome::Committed => None,
        })
    }

    /// Records a refused load, and returns its receipt. A sender over HTTP gets an error in place of the receipt in two
    /// cases: 413 for a body that is too large, and 400 for an empty one, which is not recorded.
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
        // The sender needs the reason whether or not the refusal reaches the catalog.
        let _ = self.committer.submit(Step { load: load.clone(), claim: None, outgoing }).await;
        match refusal {
            Refusal::TooLarge { .. } | Refusal::PieceTooLarge { .. } if is_request => {
                Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, refusal))
            }
            _ => Ok(load.receipt),
        }
    }

    /// Stores the raw file in the lake. This comes before the first commit, so that no load is without its file.
    async fn keep_raw(&self, target: &Target, load: &Load, input: Input) -> Result<Option<RawFile>, Problem> {
        if !target.stream.keeps_raw {
            return Ok(None);
        }
        let lake = self.lake.clone();
        let stream = Arc::clone(&target.stream.table);
        let Load { origin, receipt, .. } = load.clone();
        let runtime = tokio::runtime::Handle::current();
        let kept = blocking(move || {
            let raw = lake.raw(&stream, origin.arrived, &receipt.load_id, origin.file_name.as_deref())?;
            runtime.block_on(raw.keep(input)).map(|()| Some(raw))
        });
        let kept = kept.await?;
        kept.map_err(|cause| {
            Problem::unavailable(format!("the file cannot be kept in the lake: {cause}. Nothing was loaded"))
        })
    }

    /// Commits a load step by step. A slot records each step under the load's identity. The load is assumed to be new;
    /// if the slot has a record of it, the load continues from that record.
    async fn commit(&self, mut steps: StepReader, fresh: &Load, identity: &LoadIdentity) -> Result<Receipt, Problem> {
        let target = Arc::clone(&steps.target);
        // A post without a key needs a record only if it can be left half done, which takes more than one transaction.
        let needs_slot = *identity != LoadIdentity::Unfinished || !steps.survey.is_one_chunk;
        let record_name = needs_slot.then(|| identity::record_name(identity, fresh));
        let committer = match &record_name {
            Some(name) => target.slots.committer_for(name),
            None => &self.committer,
        };
        let mut load = fresh.clone();
        // What the slot is believed to hold for this identity, and so what the next step must follow.
        let mut recorded = None;
        while !load.is_done() {
            // `steps` and `load` may move to another thread, so the closure hands them back.
            let reading = compute(steps.is_small, move || steps.next(&load).map(|next| (steps, load, next)));
            let (returned_steps, before, (mut step, row_counts)) = reading.await?.map_err(Problem::internal)?;
            steps = returned_steps;
            let attempt = identity::attempt_record_name(identity, fresh);
            let follows = recorded.take();
            let id = Uuid::new_v4();
            step.claim = record_name.clone().map(|identity| Claim { identity, attempt, follows, id });
            let after = step.load.clone();
            match committer.submit(step).await.map_err(|error| error.into_problem(&before))? {
                Outcome::Committed => {
                    row_counts.record(&target.stream.table);
                    meter::count_load(&target.stream.table, after.receipt.status);
                    load = after.clone();
                    recorded = Some(after);
                }
                Outcome::Superseded(found) => {
                    recorded = found.map(|found| *found);
                    let is_dropped = self.is_dropped(&target, recorded.as_ref()).await?;
                    load = identity::resume_from(identity, recorded.as_ref(), is_dropped, &before, fresh)?;
                    // The load may now be at another row, so what has been read ahead is of no use.
                    steps.chunks = None;
                }
            }
        }
        Ok(load.receipt)
    }

    /// Whether the rows of an earlier load were dropped with their partition.
    async fn is_dropped(&self, target: &Target, load: Option<&Load>) -> Result<bool, Problem> {
        let Some(arrived) = load.filter(|load| load.is_done()).map(|load| load.origin.arrived) else {
            return Ok(false);
        };
        let cluster = self.cluster.clone();
        let stream = Arc::clone(&target.stream.table);
        let drops = blocking(move || cluster.drops(&stream).map(|drops| drops.undoes_load(&stream, arrived)));
        drops.await?.map_err(Problem::unavailable)
    }
}

impl StepReader {
    /// Reads the chunk that follows `before`, and returns the step that commits it.
    fn next(&mut self, before: &Load) -> Result<(Step, RowCounts), ReadError> {
        let reader = || {
            let mut reader = self.survey.reader()?;
            reader.skip(before.receipt.received)?;
            Ok::<_, ReadError>(reader)
        };
        let chunk = match &mut self.chunks {
            Some(chunks) => chunks.next_chunk()?,
            None if self.survey.is_one_chunk => reader()?.next_chunk(before)?,
            // The next chunk is read while this one is committed.
            none => none.insert(reader()?.read_ahead(before, 0)).next_chunk()?,
        };
        let mut load = before.clone();
        load.add_chunk(&chunk, &self.survey);
        let is_first_step = before.receipt.received == 0;
        let mut outgoing = Vec::new();
        if is_first_step && self.target.stream.table.replacing.contains(&load.origin.source) {
            outgoing.push(self.target.replacement());
        }
        outgoing.extend(self.target.messages(&load, Some(&chunk))?);
        Ok((Step { load, claim: None, outgoing }, RowCounts::of(&chunk)))
    }
}

/// Runs `work` on a blocking thread, or in place for a small file: a handover costs more than a few rows do.
async fn compute<T: Send + 'static>(is_small: bool, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    if is_small { Ok(work()) } else { blocking(work).await }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
}
