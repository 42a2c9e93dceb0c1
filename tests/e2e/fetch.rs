//! Our own fetching, against what librdkafka has written and the broker has made of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use rand::prelude::*;
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use tidemark_kafka_fetch::{Address, Brokers, Delivery, FetchError, Fetcher, Login, Message, Source, Tls};

use crate::harness::{AUTHORITY, Identity, PATIENCE, Servers, eventually};

/// Each partition's messages, as key, value and header.
type Contents = BTreeMap<i32, Vec<[Option<Vec<u8>>; 3]>>;

#[derive(Clone)]
struct Topic {
    name: String,
    config: ClientConfig,
    admin: Arc<AdminClient<DefaultClientContext>>,
    /// In place of the one that the brokers advertise.
    host: Option<&'static str>,
    added: Vec<[Option<Vec<u8>>; 3]>,
}

impl Source for Topic {
    type Taken = Vec<[Option<Vec<u8>>; 3]>;

    fn leaders(&self) -> Option<BTreeMap<i32, Address>> {
        let cluster = self.admin.inner().fetch_metadata(Some(&self.name), Duration::from_secs(2)).ok()?;
        let address = |id| {
            let broker = cluster.brokers().iter().find(|broker| broker.id() == id)?;
            Some(Address { host: self.host.unwrap_or(broker.host()).to_owned(), port: broker.port() as u16 })
        };
        Some(cluster.topics()[0].partitions().iter().filter_map(|it| Some((it.id(), address(it.leader())?))).collect())
    }

    fn add(&mut self, message: &Message<'_>) {
        self.added.push([message.key, message.value, message.header("second")].map(|part| part.map(Vec::from)));
    }

    fn take(&mut self, _: i32) -> Option<Self::Taken> {
        Some(std::mem::take(&mut self.added))
    }
}

impl Topic {
    #[expect(clippy::disallowed_methods, reason = "this plays somebody else's client")]
    fn new(servers: &Servers, partitions: i32, client: &[(&str, &str)], topic: &[(&str, &str)]) -> Self {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &servers.brokers).set("message.max.bytes", "8000000");
        client.iter().for_each(|(key, value)| _ = config.set(*key, *value));
        let (name, admin) = (format!("fetch-{}", rand::random::<u64>()), config.create::<AdminClient<_>>().unwrap());
        let replicas = TopicReplication::Fixed(servers.brokers.split(',').count() as i32);
        let new = NewTopic::new(&name, partitions, replicas).set("max.message.bytes", "8000000");
        let new = [topic.iter().fold(new, |new, (key, value)| new.set(key, value))];
        eventually(|| {
            block_on(admin.create_topics(&new, &AdminOptions::new()))
                .map(|mut made| made.remove(0))?
                .map_err(|(_, code)| rdkafka::error::KafkaError::AdminOp(code))
        });
        Self { name, config, admin: Arc::new(admin), host: None, added: Vec::new() }
    }

    fn producer(&self, setting: (&str, &str)) -> BaseProducer {
        self.config.clone().set("enable.idempotence", "true").set(setting.0, setting.1).create().unwrap()
    }

    /// Some have no key, no value or no headers.
    fn send(&self, producer: &BaseProducer, partition: i32, values: &[Vec<u8>], sent: &mut Contents) {
        for (index, value) in values.iter().enumerate() {
            let text = index.to_string().into_bytes();
            let parts =
                [(3, &text), (5, value), (2, &text)].map(|(nth, part)| (index % nth != 1).then(|| part.clone()));
            let header = |key, value| Header { key, value };
            let headers = parts[2]
                .as_ref()
                .map(|second| OwnedHeaders::new().insert(header("first", None)).insert(header("second", Some(second))));
            let record = BaseRecord::<Vec<u8>, Vec<u8>>::to(&self.name).partition(partition);
            producer
                .send(BaseRecord { key: parts[0].as_ref(), payload: parts[1].as_ref(), headers, ..record })
                .unwrap();
            sent.entry(partition).or_default().push(parts);
        }
        producer.flush(*PATIENCE).unwrap();
    }

    fn fetch(&self, brokers: Brokers, offsets: &[(i32, i64)]) -> Reading {
        let fetcher = Fetcher::start(Arc::new(brokers), &self.name, offsets, self.clone());
        Reading { fetcher, contents: Contents::new(), positions: BTreeMap::new() }
    }
}

struct Reading {
    fetcher: Fetcher<Vec<[Option<Vec<u8>>; 3]>>,
    contents: Contents,
    /// Next offset and end.
    positions: BTreeMap<i32, (i64, i64)>,
}

impl Reading {
    /// Reads until it has as many messages as `expected`, and is at the end of every partition.
    fn check(&mut self, expected: &Contents) -> Result<(), FetchError> {
        let (count, started) = (|contents: &Contents| contents.values().flatten().count(), Instant::now());
        while count(&self.contents) < count(expected) || self.positions.values().any(|(next, end)| next < end) {
            assert!(started.elapsed() < *PATIENCE, "stalled at {:?}", self.positions);
            for Delivery { partition, taken, next, end } in self.fetcher.receive(Duration::from_millis(100))? {
                taken
                    .into_iter()
                    .flatten()
                    .for_each(|message| self.contents.entry(partition).or_default().push(message));
                self.positions.insert(partition, (next, end.offset));
            }
        }
        assert!(self.contents == *expected, "{} messages for {}", count(&self.contents), count(expected));
        Ok(())
    }
}

fn texts(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|index| format!("row {index} ").repeat(index % 9).into_bytes()).collect()
}

#[test]
fn every_compression_is_read_and_a_large_message_waits_for_nobody() {
    let servers = Servers::shared();
    // The broker writes Snappy as Java does.
    for stored_as in ["producer", "snappy", "lz4"] {
        let (topic, mut sent) = (Topic::new(&servers, 5, &[], &[("compression.type", stored_as)]), Contents::new());
        for (partition, codec) in (0..).zip(["none", "gzip", "snappy", "lz4", "zstd"]) {
            let (producer, mut noise) = (topic.producer(("compression.type", codec)), vec![0; 3_000_000]);
            rand::rng().fill_bytes(&mut noise);
            topic.send(&producer, partition, &texts(5000), &mut sent);
            topic.send(&producer, partition, &[noise], &mut sent);
        }
        // From the middle of a batch.
        sent.values_mut().for_each(|messages| drop(messages.drain(..7)));
        topic.fetch(Brokers::default(), &[0, 1, 2, 3, 4].map(|partition| (partition, 7))).check(&sent).unwrap();
    }
}

#[test]
fn only_committed_transactions_are_read_however_they_overlap() {
    let (topic, mut committed) = (Topic::new(&Servers::shared(), 1, &[], &[]), Contents::new());
    let transactional = |id: &str| {
        let producer = topic.producer(("transactional.id", &format!("{}-{id}", topic.name)));
        producer.init_transactions(*PATIENCE).and_then(|()| producer.begin_transaction()).unwrap();
        producer
    };
    let end = |producer: &BaseProducer, commits: bool| {
        let ended =
            if commits { producer.commit_transaction(*PATIENCE) } else { producer.abort_transaction(*PATIENCE) };
        ended.and_then(|()| producer.begin_transaction()).unwrap();
    };
    let (one, other, plain) = (transactional("one"), transactional("other"), topic.producer(("acks", "all")));
    // Each is longer than one fetch.
    for (one_commits, other_commits) in [(false, true), (true, false), (false, false), (true, true)] {
        for (producer, commits) in [(&one, one_commits), (&other, other_commits), (&plain, true), (&one, one_commits)] {
            let mut lost = Contents::new();
            topic.send(producer, 0, &texts(9000), if commits { &mut committed } else { &mut lost });
        }
        end(&one, one_commits);
        end(&other, other_commits);
    }
    // What follows an open transaction waits for it.
    let before = committed.clone();
    topic.send(&one, 0, &texts(3), &mut Contents::new());
    topic.send(&plain, 0, &texts(4), &mut committed);
    let mut reading = topic.fetch(Brokers::default(), &[(0, 0)]);
    reading.check(&before).unwrap();
    end(&one, false);
    reading.check(&committed).unwrap();

    let beyond = topic.fetch(Brokers::default(), &[(0, 1 << 40)]).check(&committed);
    assert_eq!(beyond, Err(FetchError::OutOfRange { partition: 0, offset: 1 << 40 }));
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn partitions_follow_their_leaders_and_one_without_is_reported() {
    let servers = Servers::own(3);
    let (topic, mut sent) = (Topic::new(&servers, 6, &[], &[("min.insync.replicas", "2")]), Contents::new());
    let (producer, offsets) = (topic.producer(("acks", "all")), Vec::from_iter((0..6).zip([0; 6])));
    let mut reading = topic.fetch(Brokers::default(), &offsets);
    let mut go_on = |leaders: usize| {
        (0..6).for_each(|partition| topic.send(&producer, partition, &texts(100), &mut sent));
        reading.check(&sent).unwrap();
        let count = || topic.leaders().map(|all| BTreeSet::from_iter(all.into_values()).len());
        eventually(|| if count() == Some(leaders) { Ok(()) } else { Err(count()) });
    };
    go_on(3);
    servers.kafka.lock().brokers[1].kill();
    go_on(2);

    servers.kafka.lock().brokers.iter_mut().for_each(|broker| broker.kill());
    eventually(|| reading.fetcher.receive(Duration::ZERO).map(|_| reading.fetcher.trouble()).unwrap().ok_or("no word"));
}

#[test]
fn every_login_works_and_a_broker_that_is_not_the_one_meant_is_refused() {
    let (servers, folder) = (Servers::with_secured_kafka("s3cret", true), tempfile::tempdir().unwrap());
    let identity = AUTHORITY.issue();
    let pems = [AUTHORITY.certificate(), Identity::authority().certificate(), identity.certificate(), identity.key()];
    let [authority, stranger, certificate, key] = std::array::from_fn(|index| {
        let file = folder.path().join(index.to_string());
        std::fs::write(&file, &pems[index]).map(|()| file).unwrap()
    });
    let client = [
        [("security.protocol", "sasl_ssl"), ("sasl.mechanism", "SCRAM-SHA-512"), ("sasl.username", "tidemark")],
        [("ssl.ca.pem", &pems[0]), ("ssl.certificate.pem", &pems[2]), ("ssl.key.pem", &pems[3])],
    ];
    let (topic, mut sent) = (
        Topic::new(&servers, 1, &[client.as_flattened(), &[("sasl.password", "s3cret")]].concat(), &[]),
        Contents::new(),
    );
    topic.send(&topic.producer(("acks", "all")), 0, &texts(1000), &mut sent);

    let read = |topic: &Topic, authority: &std::path::Path, mechanism: &str, password: &str| {
        let tls = Tls { authority: Some(authority.to_owned()), identity: Some((certificate.clone(), key.clone())) };
        let login = Login { mechanism: mechanism.into(), user: "tidemark".into(), password: password.into() };
        topic.fetch(Brokers { tls: Some(tls), login: Some(login), ..Brokers::default() }, &[(0, 0)]).check(&sent)
    };
    for mechanism in ["SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN"] {
        assert_eq!(read(&topic, &authority, mechanism, "s3cret"), Ok(()), "{mechanism}");
        assert!(matches!(read(&topic, &authority, mechanism, "password"), Err(FetchError::Login(_))), "{mechanism}");
    }
    for (host, authority) in [(None, &stranger), (Some("localhost"), &authority)] {
        let refused = read(&Topic { host, ..topic.clone() }, authority, "PLAIN", "s3cret");
        assert!(matches!(refused, Err(FetchError::Tls(_))), "{refused:?}");
    }
}
