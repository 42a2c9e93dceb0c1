//! A Kafka as a platform team might run it: nothing is allowed without an ACL, and topics must keep to a policy.

use std::process::Command;
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};
use tidemark_local_servers::{KafkaOverrides, LocalKafka};

use super::{Deployment, Ran, Servers, repository};

const RESOURCES: [&str; 3] = ["topic", "group", "transactional-id"];
/// Every client here is anonymous, and so is the broker itself. Without an ACL on the cluster it can still start.
const SETTINGS: &str = "
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
allow.everyone.if.no.acl.found=true
create.topic.policy.class.name=ManagedLimits
unclean.leader.election.enable=true
log.cleaner.backoff.ms=200
";

static MANAGED: LazyLock<Arc<Servers>> = LazyLock::new(|| {
    let plugins = tempfile::tempdir().unwrap().keep();
    let mut javac = Command::new("javac");
    javac.arg("-cp").arg(LocalKafka::class_path().unwrap()).args(["-proc:none", "-d"]).arg(&plugins);
    Ran::of(javac.arg(repository().join("tests/e2e/harness/ManagedLimits.java"))).lines();
    let servers = Servers::tuned(
        1,
        &KafkaOverrides { settings: SETTINGS.to_owned(), plugins: Some(plugins), ..KafkaOverrides::default() },
    );
    // With these, every name has an ACL, and so is closed to whoever has none.
    grant(&servers, "User:somebody-else", &everything("literal", "*"));
    servers
});

fn everything(pattern: &str, name: &str) -> Value {
    json!(
        RESOURCES
            .map(|resource| json!({"resource": resource, "pattern": pattern, "name": name, "operations": ["All"]}))
    )
}

fn grant(servers: &Servers, principal: &str, acls: &Value) {
    let mut script = Command::new("python3");
    script.arg(repository().join("tests/readers/acls.py")).args([&servers.brokers, principal, &acls.to_string()]);
    Ran::of(&mut script).lines();
}

impl Deployment {
    /// On that Kafka, with no right yet.
    pub fn managed(pipeline: &str) -> Self {
        Self::on(Arc::clone(&MANAGED), pipeline)
    }

    /// `acls` is as `tidemark topics --json` has them.
    pub fn grant(&self, acls: &Value) {
        grant(&self.servers, "User:ANONYMOUS", acls);
    }

    /// The three prefixed ACLs that are the short way to set a deployment up.
    pub fn grant_its_prefix(&self) {
        self.grant(&everything("prefixed", &self.prefix));
    }
}
