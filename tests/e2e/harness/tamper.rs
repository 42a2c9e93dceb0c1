//! Doing to a deployment's topics what an operator, or retention, might.

use futures::executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions, NewTopic, TopicReplication};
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
        let (producer, topic): (BaseProducer, _) = (self.client(), format!("{}{topic}", self.prefix));
        producer.send(BaseRecord::to(&topic).partition(partition).key(key).payload(value)).unwrap();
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

    pub fn recreate(&self, topic: &str, partitions: i32) {
        let (admin, name, options) = self.admin(topic);
        block_on(admin.delete_topics(&[&name], &options)).unwrap().remove(0).unwrap();
        self.create(topic, partitions);
    }

    pub fn create(&self, topic: &str, partitions: i32) {
        let (admin, topic, options) = self.admin(topic);
        let new = [NewTopic::new(&topic, partitions, TopicReplication::Fixed(1))];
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
