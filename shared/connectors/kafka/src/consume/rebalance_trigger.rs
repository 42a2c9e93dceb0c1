//! Making a group rebalance once more, after a static member has come back.
//!
//! A cooperative rebalance moves a partition in two rounds: the first takes it from its owner, and that owner's
//! rejoining starts the second, which gives it away. If the owner restarts in between, the broker hands it its reduced
//! assignment and starts nothing, and the partition is nobody's for good. The member cannot tell that from an ordinary
//! restart, and librdkafka cannot be asked to rebalance. So a passing member joins the group for another topic and
//! leaves again, which gives out whatever has no owner and moves nothing else.

use std::time::{Duration, Instant};

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaResult;

use crate::clients::{self, Detachable, Quiet};
use crate::{Cluster, registry};

/// So that a rebalance does not slow the restart itself, or the next one of a rolling restart.
const DELAY: Duration = Duration::from_secs(15);

pub(super) struct RebalanceTrigger {
    due: Instant,
    config: ClientConfig,
    topic: String,
    passing_member: Option<Detachable<Quiet>>,
}

impl RebalanceTrigger {
    pub fn new(cluster: &Cluster, group: &str) -> Self {
        let config = clients::passing_member(&cluster.brokers, &cluster.name(group));
        Self { due: Instant::now() + DELAY, config, topic: cluster.name(registry::TOPIC), passing_member: None }
    }

    /// Call it often; it does not block. Returns whether the group has rebalanced, after which it is to be dropped.
    pub fn advance(&mut self) -> KafkaResult<bool> {
        if self.passing_member.is_none() && Instant::now() >= self.due {
            let consumer: BaseConsumer<_> = self.config.create_with_context(Quiet)?;
            consumer.subscribe(&[&self.topic])?;
            self.passing_member = Some(consumer.into());
        }
        let Some(member) = &self.passing_member else { return Ok(false) };
        member.poll(Duration::ZERO);
        Ok(member.assignment()?.count() > 0)
    }
}
