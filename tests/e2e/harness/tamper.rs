//! Doing to a deployment's topics what an operator, or retention, might.

use futures::executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::config::FromClientConfig;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::{Deployment, PATIENCE, eventually};

impl Deployment {
    #[expect(clippy::disallowed_methods, reason = "this plays somebody else's client")]
    fn client<C: FromClientConfig>(&self) -> C {
        ClientConfig::new().set("bootstrap.servers", &self.servers.brokers).create().unwrap()
    }

    fn admin(&self, topic: &str) -> (AdminClient<DefaultClientContext>, String, AdminOptions) {
        (self.client(), format!("{}{topic}", self.prefix), AdminOptions::new().operation_timeout(Some(*PATIENCE)))
    }

    pub fn produce(&self, topic: &str, partition: i32, key: &str, value: &[u8]) {
        self.send(topic, partition, key, Some(value));
    }

    pub fn produce_tombstone(&self, topic: &str, partition: i32, key: &str) {
        self.send(topic, partition, key, None);
    }

    fn send(&self, topic: &str, partition: i32, key: &str, payload: Option<&[u8]>) {
        let (producer, topic): (BaseProducer, _) = (self.client(), format!("{}{topic}", self.prefix));
        producer.send(BaseRecord { payload, ..BaseRecord::to(&topic).partition(partition).key(key) }).unwrap();
        producer.flush(*PATIENCE).unwrap();
    }

    /// Deletes all that a topic holds, as retention would.
    pub fn expire(&self, topic: &str) {
        let (admin, topic, options) = self.admin(topic);
        let mut ends = TopicPartitionList::new();
        let metadata = admin.inner().fetch_metadata(Some(&topic), *super::PATIENCE).unwrap();
        let partitions = 0..metadata.topics()[0].partitions().len() as i32;
        partitions.for_each(|partition| ends.add_partition_offset(&topic, partition, Offset::End).unwrap());
        block_on(admin.delete_records(&ends, &options))
            .unwrap()
            .elements()
            .iter()
            .for_each(|each| each.error().unwrap());
    }

    /// It keeps its cleanup policy.
    pub fn recreate(&self, topic: &str, partitions: i32) {
        let policy = self.setting(topic, "cleanup.policy");
        let (admin, name, options) = self.admin(topic);
        block_on(admin.delete_topics(&[&name], &options)).unwrap().remove(0).unwrap();
        self.create_with(topic, partitions, &[("cleanup.policy", &policy)]);
    }

    pub fn setting(&self, topic: &str, key: &str) -> String {
        let (admin, topic, options) = self.admin(topic);
        let found = block_on(admin.describe_configs(&[ResourceSpecifier::Topic(&topic)], &options));
        found.unwrap().remove(0).unwrap().get(key).unwrap().value.clone().unwrap()
    }

    /// For each partition of each of the deployment's topics.
    pub fn replica_counts(&self) -> Vec<usize> {
        let metadata = self.admin("").0.inner().fetch_metadata(None, *PATIENCE).unwrap();
        let own = metadata.topics().iter().filter(|topic| topic.name().starts_with(&self.prefix));
        own.flat_map(|topic| topic.partitions()).map(|partition| partition.replicas().len()).collect()
    }

    pub fn live_brokers(&self) -> Option<usize> {
        let metadata = self.admin("").0.inner().fetch_metadata(None, std::time::Duration::from_secs(2));
        Some(metadata.ok()?.brokers().len())
    }

    pub fn create(&self, topic: &str, partitions: i32) {
        self.create_with(topic, partitions, &[]);
    }

    pub fn create_with(&self, topic: &str, partitions: i32, settings: &[(&str, &str)]) {
        let (admin, topic, options) = self.admin(topic);
        let new =
            [NewTopic { config: settings.to_vec(), ..NewTopic::new(&topic, partitions, TopicReplication::Fixed(1)) }];
        eventually(|| block_on(admin.create_topics(&new, &options)).unwrap().remove(0));
    }

    pub fn repartition(&self, topic: &str, partitions: usize) {
        let (admin, topic, options) = self.admin(topic);
        block_on(admin.create_partitions(&[NewPartitions::new(&topic, partitions)], &options))
            .unwrap()
            .remove(0)
            .unwrap();
    }
}
