//! The group committer that belongs to one copy of the service, for loads that no slot records: refused loads, and
//! posts that have no `Idempotency-Key` and fit in one transaction.

use tidemark_kafka::{Cluster, KafkaError, Member, TransactionalProducer};
use tidemark_workers::Workers;

use super::{GroupCommitter, Outcome, Step, TransactionWriter};

struct InstanceWriter {
    cluster: Cluster,
    transactional_id: String,
    /// `None` before the id has been taken, and after an error.
    producer: Option<TransactionalProducer>,
}

impl GroupCommitter {
    pub fn for_instance(cluster: &Cluster, member: &Member, workers: &Workers) -> Self {
        let transactional_id = format!("tidemark.ingest-{}", member.id);
        let writer = InstanceWriter { cluster: cluster.clone(), transactional_id, producer: None };
        // The last run of this copy may have left a transaction open.
        let must_connect = true;
        Self::spawn("ingest".to_owned(), writer, must_connect, workers)
    }
}

impl InstanceWriter {
    /// Takes the producer out of `self`, or creates one, which fences the last holder of the id.
    fn take_producer(&mut self) -> Result<TransactionalProducer, KafkaError> {
        match self.producer.take() {
            Some(producer) => Ok(producer),
            None => TransactionalProducer::fence(&self.cluster, &self.transactional_id),
        }
    }
}

impl TransactionWriter for InstanceWriter {
    // Nothing records these steps, so nothing could tell whether the first attempt has committed.
    const CAN_RETRY_IN_DOUBT: bool = false;

    fn connect(&mut self) -> Result<(), KafkaError> {
        self.producer = Some(self.take_producer()?);
        Ok(())
    }

    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
        let mut producer = self.take_producer()?;
        producer.commit(steps.iter().flat_map(|step| &step.outgoing))?;
        self.producer = Some(producer);
        Ok(steps.iter().map(|_| Outcome::Committed).collect())
    }
}
