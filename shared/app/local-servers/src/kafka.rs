//! Takes a folder, and runs an Apache Kafka cluster in it, in KRaft mode. Every node is both broker and controller.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::io_error;
use crate::folder::ServerFolder;
use crate::server::{guarded, lock_log, run};
use crate::{LocalServerError, Server, jars};

const JAVA_OPTIONS: [&str; 6] = [
    "-Xms128m",
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
];

pub struct LocalKafka {
    pub brokers: Vec<Server>,
    address: String,
    _folder: ServerFolder,
}

/// Additions to the default configuration. The listener for clients is called `BROKER`.
#[derive(Default)]
pub struct KafkaOverrides {
    /// Lines of `server.properties`, which override the defaults.
    pub settings: String,
    /// Arguments of `kafka-storage format`.
    pub format_arguments: Vec<String>,
    /// A folder of classes that the settings name.
    pub plugins: Option<PathBuf>,
}

struct Ports {
    broker: u16,
    controller: u16,
}

impl LocalKafka {
    /// Starts the cluster in `folder`, creating it the first time. Without `brokers`, it has as many as before, or one.
    pub fn start(folder: &Path, brokers: Option<usize>) -> Result<Self, LocalServerError> {
        Self::start_with(folder, brokers, &KafkaOverrides::default())
    }

    pub fn start_with(
        folder: &Path,
        brokers: Option<usize>,
        overrides: &KafkaOverrides,
    ) -> Result<Self, LocalServerError> {
        let java = jars::java()?;
        let mut class_path = Self::class_path()?.into_os_string();
        if let Some(plugins) = &overrides.plugins {
            class_path.extend([":".as_ref(), plugins.as_os_str()]);
        }
        let folder = ServerFolder::claim(folder)?;
        // Each node has two ports, so the remembered ports tell how many nodes the cluster was made with.
        let count = match (folder.remembered_ports().len() / 2, brokers) {
            (0, wanted) => wanted.unwrap_or(1),
            (found, Some(wanted)) if wanted != found => return Err(LocalServerError::Brokers { found, wanted }),
            (found, _) => found,
        };
        let file = |node: usize, extension: &str| folder.path.join(format!("node-{node}{extension}"));
        // Waits until the nodes of an earlier run have exited, so that their ports are free again.
        for node in 0..count {
            drop(lock_log(&file(node, ".log"))?);
        }
        let ports = folder.allocate_ports(2 * count)?;
        let ports: Vec<_> = ports.chunks(2).map(|pair| Ports { broker: pair[0], controller: pair[1] }).collect();
        let cluster_id = cluster_id(&folder.path.join("cluster-id"))?;

        let mut brokers = Vec::new();
        for (node, &Ports { broker: port, .. }) in ports.iter().enumerate() {
            let data = file(node, "");
            let settings_file = file(node, ".properties");
            let properties = settings(node, &ports, &data) + &overrides.settings;
            fs::write(&settings_file, properties).map_err(io_error(&settings_file))?;
            if !data.join("meta.properties").exists() {
                let mut format = Command::new(&java);
                format.args(JAVA_OPTIONS).args(["-XX:TieredStopAtLevel=1", "-cp"]).arg(&class_path);
                format.args(["kafka.tools.StorageTool", "format", "--cluster-id", &cluster_id, "--config"]);
                run("formatting Kafka's storage", format.arg(&settings_file).args(&overrides.format_arguments))?;
            }
            let mut command = guarded("TERM");
            command.arg(&java).args(JAVA_OPTIONS).arg("-cp").arg(&class_path).arg("kafka.Kafka").arg(&settings_file);
            let is_ready = move || TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok();
            brokers.push(Server::new("Kafka", command, file(node, ".log"), None, is_ready));
        }
        // All are spawned first, because no node is ready until a majority is running.
        brokers.iter_mut().try_for_each(Server::spawn)?;
        brokers.iter_mut().try_for_each(Server::await_ready)?;
        let address = ports.iter().map(|ports| format!("127.0.0.1:{}", ports.broker)).collect::<Vec<_>>().join(",");
        Ok(Self { brokers, address, _folder: folder })
    }

    /// Kafka's own jars, as Java's `-cp` takes them.
    pub fn class_path() -> Result<PathBuf, LocalServerError> {
        Ok(jars::kafka_jars()?.join("*"))
    }

    /// For `bootstrap.servers`.
    pub fn address(&self) -> &str {
        &self.address
    }
}

impl Drop for LocalKafka {
    fn drop(&mut self) {
        self.brokers.iter_mut().for_each(Server::request_stop);
    }
}

/// Reads the cluster's id, or creates and stores one. Kafka wants 16 bytes in Base64, which is 22 characters. Hex
/// digits are valid Base64, and the final `A` leaves the four bits beyond the 16 bytes zero.
fn cluster_id(file: &Path) -> Result<String, LocalServerError> {
    if let Ok(id) = fs::read_to_string(file) {
        return Ok(id);
    }
    let id = format!("{:.21}A", uuid::Uuid::new_v4().simple().to_string());
    fs::write(file, &id).map_err(io_error(file))?;
    Ok(id)
}

/// The `server.properties` of one node.
fn settings(node: usize, ports: &[Ports], data: &Path) -> String {
    let Ports { broker, controller } = ports[node];
    let voters = ports.iter().enumerate().map(|(node, ports)| format!("{node}@127.0.0.1:{}", ports.controller));
    let voters = voters.collect::<Vec<_>>().join(",");
    let (replicas, in_sync) = if ports.len() >= 3 { (3, 2) } else { (1, 1) };
    // A properties file is Latin-1 with escapes.
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(plain) if plain.is_ascii_graphic() && plain != b'\\' => char::from(plain).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    let data: String = data.to_string_lossy().encode_utf16().map(escape).collect();
    format!(
        "# Written again at every start.
process.roles=broker,controller
node.id={node}
controller.quorum.voters={voters}
controller.listener.names=CONTROLLER
inter.broker.listener.name=BROKER
listeners=BROKER://127.0.0.1:{broker},CONTROLLER://127.0.0.1:{controller}
advertised.listeners=BROKER://127.0.0.1:{broker}
listener.security.protocol.map=BROKER:PLAINTEXT,CONTROLLER:PLAINTEXT
log.dirs={data}
# All the replicas share one machine, so only the disk can make a write durable.
log.flush.interval.messages=1
auto.create.topics.enable=false
offsets.topic.num.partitions=2
offsets.topic.replication.factor={replicas}
transaction.state.log.num.partitions=2
transaction.state.log.replication.factor={replicas}
transaction.state.log.min.isr={in_sync}
share.coordinator.state.topic.replication.factor={replicas}
share.coordinator.state.topic.min.isr={in_sync}
group.initial.rebalance.delay.ms=0
transaction.abort.timed.out.transaction.cleanup.interval.ms=2000
broker.heartbeat.interval.ms=1000
broker.session.timeout.ms=6000
log.cleaner.dedupe.buffer.size=33554432
# The last nodes to stop would wait in vain for a quorum to take their partitions.
controlled.shutdown.enable=false
"
    )
}
