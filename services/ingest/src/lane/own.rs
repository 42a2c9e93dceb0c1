//! The lane that belongs to one copy of the service, for loads without an identity.

use tidemark_kafka::{Cluster, KafkaError, Member, TransactionalProducer};
use tidemark_workers::Workers;

use super::{Committer, Lane, Outcome, Step};

struct Own {
    cluster: Cluster,
    id: String,
    held: Option<TransactionalProducer>,
}

impl Lane {
    pub fn own(cluster: &Cluster, member: &Member, workers: &Workers) -> Self {
        let own = Own { cluster: cluster.clone(), id: format!("tidemark.ingest-{}", member.id), held: None };
        Self::spawn("ingest".to_owned(), own, true, workers)
    }
}

impl Own {
    fn take(&mut self) -> Result<TransactionalProducer, KafkaError> {
        self.held.take().map_or_else(|| TransactionalProducer::fence(&self.cluster, &self.id), Ok)
    }
}

impl Committer for Own {
    const SETTLES_DOUBT: bool = false;

    fn connect(&mut self) -> Result<(), KafkaError> {
        self.take().map(|producer| self.held = Some(producer))
    }

    fn commit(&mut self, steps: &[Step]) -> Result<Vec<Outcome>, KafkaError> {
        let mut producer = self.take()?;
        producer.commit(steps.iter().flat_map(|step| &step.outgoing))?;
        self.held = Some(producer);
        Ok(steps.iter().map(|_| Outcome::Committed).collect())
    }
}
