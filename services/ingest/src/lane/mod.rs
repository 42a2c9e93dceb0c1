//! A lane is a worker with one transactional id. It commits whatever steps are waiting in one transaction, so small
//! requests share the cost of a commit.

mod own;
mod slot;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

pub use slot::{Claim, Slots};
use tidemark_files::Load;
use tidemark_http::Problem;
use tidemark_kafka::{KafkaError, Outgoing};
use tidemark_workers::{Worker, Workers};
use tokio::sync::oneshot;
use tracing::debug;

const MAX_MESSAGES_PER_COMMIT: usize = 200_000;
const IDLE_WAKE: Duration = Duration::from_millis(500);
/// A lane that lost its id to another copy fails at once, and is worth retrying; one whose brokers are away is not.
const RETRY_FOR: Duration = Duration::from_secs(6);

/// Part or all of a load: its messages, and the load as it stands once they are committed.
pub struct Step {
    pub load: Load,
    pub claim: Option<Claim>,
    pub outgoing: Vec<Outgoing>,
}

pub enum Outcome {
    Committed,
    /// Nothing was committed, because this is what the slot holds under the claimed identity.
    Superseded(Option<Box<Load>>),
}

pub enum LaneError {
    Kafka(Arc<KafkaError>),
    Stopping,
}

/// A way of committing steps.
trait Committer: Send + 'static {
    /// Whether a commit that is in doubt can be tried again without the risk of doubling it.
    const SETTLES_DOUBT: bool;

    /// Takes the transactional id unless it is held, which also ends any transaction left open under it.
    fn connect(&mut self) -> Result<(), KafkaError>;

    /// One outcome for each step. After an error the id is no longer held.
    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError>;
}

type Reply = oneshot::Sender<Result<Outcome, LaneError>>;

/// The queue is bounded by the number of loads under way, each of which waits for its one step.
pub struct Lane(mpsc::Sender<(Step, Reply)>);

impl Lane {
    /// With `unsettled`, the id is taken at once instead of at the first step.
    fn spawn(name: String, mut committer: impl Committer, mut unsettled: bool, workers: &Workers) -> Self {
        let (sender, queue) = mpsc::channel();
        workers.spawn(name, move |worker| {
            while !worker.is_stopping() {
                // A transaction left open would hold up every reader of its partitions.
                match if unsettled { committer.connect() } else { Ok(()) } {
                    Ok(()) => {
                        unsettled = false;
                        worker.ready();
                    }
                    Err(error) => fail_all(queue.try_iter().map(|(_, reply)| reply), error, worker),
                }
                match queue.recv_timeout(IDLE_WAKE) {
                    Ok(first) => unsettled = !serve(&mut committer, first, &queue, worker),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            Ok(())
        });
        Self(sender)
    }

    pub async fn submit(&self, step: Step) -> Result<Outcome, LaneError> {
        let (reply, outcome) = oneshot::channel();
        self.0.send((step, reply)).map_err(|_| LaneError::Stopping)?;
        outcome.await.map_err(|_| LaneError::Stopping)?
    }
}

/// Commits `first` and what is waiting behind it. Returns whether that went well.
fn serve(
    committer: &mut impl Committer,
    first: (Step, Reply),
    queue: &Receiver<(Step, Reply)>,
    worker: &Worker,
) -> bool {
    let (mut steps, mut replies, mut messages) = (Vec::new(), Vec::new(), 0);
    for (step, reply) in [first].into_iter().chain(queue.try_iter()) {
        messages += step.outgoing.iter().map(|outgoing| outgoing.messages.len()).sum::<usize>();
        steps.push(step);
        replies.push(reply);
        if messages >= MAX_MESSAGES_PER_COMMIT {
            break;
        }
    }
    match commit_with_retries(committer, &steps) {
        Ok(outcomes) => {
            replies.into_iter().zip(outcomes).for_each(|(reply, outcome)| drop(reply.send(Ok(outcome))));
            true
        }
        Err(error) => {
            fail_all(replies.into_iter(), error, worker);
            false
        }
    }
}

fn commit_with_retries<C: Committer>(committer: &mut C, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
    let started = Instant::now();
    let (mut doubt, mut longest_pause) = (None, 100);
    loop {
        let error = match committer.commit(steps) {
            Ok(outcomes) => return Ok(outcomes),
            Err(error) => error,
        };
        let in_doubt = matches!(error, KafkaError::InDoubt(_));
        if !error.is_transient() || (in_doubt && !C::SETTLES_DOUBT) || started.elapsed() > RETRY_FOR {
            // An earlier attempt may have committed, whatever became of this one.
            return Err(doubt.unwrap_or(error));
        }
        debug!("trying a commit again: {error}");
        doubt = doubt.or(in_doubt.then_some(error));
        // Random, so that two copies that want the same slot do not keep taking it from each other.
        std::thread::sleep(Duration::from_millis(uuid::Uuid::new_v4().as_u64_pair().1 % longest_pause));
        longest_pause = (2 * longest_pause).min(1600);
    }
}

fn fail_all(replies: impl Iterator<Item = Reply>, error: KafkaError, worker: &Worker) {
    worker.waiting(&error.to_string());
    let error = Arc::new(error);
    replies.for_each(|reply| drop(reply.send(Err(LaneError::Kafka(Arc::clone(&error))))));
}

impl LaneError {
    /// `load` is as far as it is known to be committed.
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
