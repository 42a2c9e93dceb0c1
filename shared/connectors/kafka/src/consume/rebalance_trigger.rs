//! Making a group rebalance once more, after a static member has come back.
//!
//! A cooperative rebalance moves a partition in two rounds: the first takes it from its owner, and that owner's
//! rejoining starts the second, which gives it away. If the owner restarts in between, the broker hands it its reduced
//! assignment and starts nothing, and the partition permanently has no owner. The member cannot tell that from an
//! ordinary restart, and librdkafka cannot be asked to rebalance. So a temporary member joins the group for another
//! topic and leaves again, which gives out whatever has no owner and moves nothing else.

use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaResult;

use crate::clients::{self, DetachOnDrop, QuietContext};
use crate::{Cluster, registry};

/// So that a rebalance does not slow the restart itself, or the next one of a rolling restart.
const DELAY: Duration = Duration::from_secs(15);

pub(super) struct RebalanceTrigger {
    due: Instant,
    config: ClientConfig,
    topic: String,
    temporary_member: Option<DetachOnDrop<QuietContext>>,
}

impl RebalanceTrigger {
    pub fn new(cluster: &Cluster, group: &str) -> Self {
        let config = clients::dynamic_member(&cluster.brokers, &cluster.name(group));
        Self { due: Instant::now() + DELAY, config, topic: cluster.name(registry::TOPIC), temporary_member: None }
    }

    /// Returns whether the group has rebalanced, after which the trigger is to be dropped. Call it often; it does not
    /// block.
    pub fn advance(&mut self) -> KafkaResult<bool> {
        if self.temporary_member.is_none() && Instant::now() >= self.due {
            let consumer: BaseConsumer<_> = self.config.create_with_context(QuietContext)?;
            consumer.subscribe(&[&self.topic])?;
            self.temporary_member = Some(consumer.into());
        }
        let Some(member) = &self.temporary_member else { return Ok(false) };
        member.poll(Duration::ZERO);
        Ok(member.assignment()?.count() > 0)
    }
}
