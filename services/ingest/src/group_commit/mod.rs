//! Group commit: takes the steps of concurrent loads and answers each with its outcome. A [`GroupCommitter`] is a
//! worker with one transactional id. It commits all waiting steps in one transaction, so small requests share the cost
//! of a commit.
//!
//! A *step* is one chunk of a load. There are two kinds of committer: one for each copy of the service, and one for
//! each [slot](Slots), which also records the step so that the load happens once.

mod instance;
mod slot;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use slot::{Claim, Slots};
use tidemark_files::Load;
use tidemark_http::Problem;
use tidemark_kafka::{KafkaError, Outgoing};
use tidemark_workers::{Backoff, Worker, Workers};
use tokio::sync::oneshot;
use tracing::debug;

const MAX_MESSAGES_PER_COMMIT: usize = 200_000;
const IDLE_WAKE_INTERVAL: Duration = Duration::from_millis(500);
/// How long a commit is retried. A committer that lost its id to another copy of the service fails at once, and so gets
/// several retries. With unreachable brokers, one attempt uses this time up.
const RETRY_TIMEOUT: Duration = Duration::from_secs(6);
const RETRIES: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_millis(1600));

/// Part or all of a load: its messages, and the load as it stands once they are committed.
pub struct Step {
    pub load: Load,
    /// The condition under which a slot commits the step. `None` for a step that is not recorded.
    pub claim: Option<Claim>,
    pub outgoing: Vec<Outgoing>,
}

pub enum Outcome {
    Committed,
    /// Nothing was committed, because the claim does not match the slot. Carries what the slot holds instead.
    Superseded(Option<Box<Load>>),
}

pub enum CommitError {
    Kafka(Arc<KafkaError>),
    Stopping,
}

/// Writes a group of steps to Kafka in one transaction.
trait TransactionWriter: Send + 'static {
    /// Whether a commit that is *in doubt* can be tried again without the risk of doubling it. A commit is in doubt if
    /// it failed in a way that leaves open whether Kafka carried it out, as by a timeout.
    const CAN_RETRY_IN_DOUBT: bool;

    /// Takes the transactional id unless it is held, which also ends any transaction left open under it.
    fn connect(&mut self) -> Result<(), KafkaError>;

    /// Returns one outcome for each step. After an error the id is no longer held.
    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError>;
}

type Reply = oneshot::Sender<Result<Outcome, CommitError>>;

struct QueuedStep {
    step: Step,
    reply: Reply,
}

/// The handle of a worker that commits steps in groups. Its queue is bounded by the number of loads under way, each
/// of which waits for its one step.
pub struct GroupCommitter(mpsc::Sender<QueuedStep>);

impl GroupCommitter {
    /// Starts the worker. With `must_connect`, it takes the transactional id at once instead of at the first step.
    fn spawn(name: String, mut writer: impl TransactionWriter, mut must_connect: bool, workers: &Workers) -> Self {
        let (sender, queue) = mpsc::channel::<QueuedStep>();
        workers.spawn(name, move |worker| {
            while !worker.is_stopping() {
                // After a crash or a failed commit, a transaction may be open under the id. It would hold up every
                // reader of its partitions, so the id is taken again without waiting for the next step.
                let connected = if must_connect { writer.connect() } else { Ok(()) };
                match connected {
                    Ok(()) => {
                        must_connect = false;
                        worker.ready();
                    }
                    Err(error) => fail_all(queue.try_iter().map(|queued| queued.reply), error, worker),
                }
                match queue.recv_timeout(IDLE_WAKE_INTERVAL) {
                    Ok(first) => must_connect = !commit_group(&mut writer, first, &queue, worker),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            Ok(())
        });
        Self(sender)
    }

    pub async fn submit(&self, step: Step) -> Result<Outcome, CommitError> {
        let (reply, outcome) = oneshot::channel();
        self.0.send(QueuedStep { step, reply }).map_err(|_| CommitError::Stopping)?;
        outcome.await.map_err(|_| CommitError::Stopping)?
    }
}

/// Commits `first` and the steps waiting behind it. Returns whether the commit succeeded.
fn commit_group(
    writer: &mut impl TransactionWriter,
    first: QueuedStep,
    queue: &Receiver<QueuedStep>,
    worker: &Worker,
) -> bool {
    let mut steps = Vec::new();
    let mut replies = Vec::new();
    let mut messages = 0;
    for QueuedStep { step, reply } in [first].into_iter().chain(queue.try_iter()) {
        messages += step.outgoing.iter().map(|outgoing| outgoing.messages.len()).sum::<usize>();
        steps.push(step);
        replies.push(reply);
        if messages >= MAX_MESSAGES_PER_COMMIT {
            break;
        }
    }
    match commit_with_retries(writer, &steps) {
        Ok(outcomes) => {
            for (reply, outcome) in replies.into_iter().zip(outcomes) {
                let _ = reply.send(Ok(outcome));
            }
            true
        }
        Err(error) => {
            fail_all(replies.into_iter(), error, worker);
            false
        }
    }
}

fn commit_with_retries<W: TransactionWriter>(writer: &mut W, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
    let started = Instant::now();
    let mut first_in_doubt = None;
    let mut backoff = RETRIES;
    loop {
        let error = match writer.commit(steps) {
            Ok(outcomes) => return Ok(outcomes),
            Err(error) => error,
        };
        let in_doubt = matches!(error, KafkaError::InDoubt(_));
        let could_double = in_doubt && !W::CAN_RETRY_IN_DOUBT;
        if !error.is_transient() || could_double || started.elapsed() > RETRY_TIMEOUT {
            // An earlier attempt may have committed, whatever became of this one.
            return Err(first_in_doubt.unwrap_or(error));
        }
        debug!("trying a commit again: {error}");
        if in_doubt && first_in_doubt.is_none() {
            first_in_doubt = Some(error);
        }
        // Random, so that two copies that want the same slot do not keep taking it from each other.
        std::thread::sleep(backoff.next_delay().mul_f64(rand::random()));
    }
}

fn fail_all(replies: impl Iterator<Item = Reply>, error: KafkaError, worker: &Worker) {
    worker.waiting(&error.to_string());
    let error = Arc::new(error);
    for reply in replies {
        let _ = reply.send(Err(CommitError::Kafka(Arc::clone(&error))));
    }
}

impl CommitError {
    /// The answer for the sender. `load` is the load as far as it is known to be committed.
    pub fn into_problem(self, load: &Load) -> Problem {
        let (cause, in_doubt) = match &self {
            Self::Kafka(error) => (error.to_string(), matches!(**error, KafkaError::InDoubt(_))),
            Self::Stopping => ("Tidemark is stopping".to_owned(), false),
        };
        Problem::unavailable(match load.receipt.received {
            _ if in_doubt => format!("{cause}. Only a request with an Idempotency-Key is safe to repeat"),
            0 => format!("{cause}. Nothing was loaded"),
            rows => format!("{cause}. The first {rows} rows are loaded; repeat the request to load the rest"),
        })
    }
}
