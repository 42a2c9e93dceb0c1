//! Leader election among the copies of a service, by way of a consumer group.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};

use crate::clients::{self, DetachOnDrop, QuietContext};
use crate::{Cluster, KafkaError};

const DOING: &str = "asking whose turn it is";

/// Picks one of several copies of a service for some work. All join one consumer group, and the copy that is assigned
/// partition 0 of the topic holds the lease. Without it, the copies would fence each other's transactional producers
/// over and over. Two may hold it for a moment, so it is still the fencing that prevents duplicates.
pub struct Lease<'a> {
    cluster: &'a Cluster,
    group: String,
    member: DetachOnDrop<QuietContext>,
}

impl<'a> Lease<'a> {
    /// Joins the group that is named after `topic`. The topic is only something to be assigned: its messages are
    /// ignored.
    pub fn join(cluster: &'a Cluster, topic: &str) -> Result<Self, KafkaError> {
        let topic = cluster.name(topic);
        let failed = cluster.failed(DOING);
        let mut config = clients::dynamic_member(&cluster.brokers, &topic);
        // The work may take long, and the lease should last as long as the process that does it.
        config.set("max.poll.interval.ms", "86400000");
        config.set("auto.offset.reset", "latest");
        let member: BaseConsumer<_> = config.create_with_context(QuietContext).map_err(&failed)?;
        member.subscribe(&[&topic]).map_err(&failed)?;
        Ok(Self { cluster, group: topic, member: member.into() })
    }

    /// Serves the group's events, which keeps this copy in the group, and returns whether it holds the lease. Call it
    /// often; it does not block.
    pub fn poll_held(&self) -> Result<bool, KafkaError> {
        while let Some(event) = self.member.poll(Duration::ZERO) {
            let error = event.err().map(|error| self.cluster.client_error(DOING, &self.group, &error));
            if let Some(refusal) = error.filter(|error| !error.is_transient()) {
                return Err(refusal);
            }
        }
        let assignment = self.member.assignment().map_err(self.cluster.failed(DOING))?;
        let has_first_partition = assignment.elements().iter().any(|assigned| assigned.partition() == 0);
        Ok(has_first_partition)
    }
}
