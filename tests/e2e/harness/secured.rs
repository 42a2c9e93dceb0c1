//! Servers that want passwords and TLS, as an operator's would.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::sync::Arc;

use tidemark_local_servers::KafkaOverrides;

use super::{AUTHORITY, Servers, postgres};

impl Servers {
    /// With a Kafka that takes only TLS, and the user `tidemark` by SCRAM or PLAIN.
    pub fn with_secured_kafka(password: &str, wants_certificate: bool) -> Arc<Self> {
        let identity = AUTHORITY.issue();
        let [certificate, key, authority] =
            [identity.certificate(), identity.key(), AUTHORITY.certificate()].map(|pem| pem.replace('\n', " "));
        let client_certificate = if wants_certificate { "required" } else { "none" };
        let settings = format!(
            "listener.security.protocol.map=BROKER:SASL_SSL,CONTROLLER:PLAINTEXT
            sasl.enabled.mechanisms=SCRAM-SHA-512,SCRAM-SHA-256,PLAIN
            sasl.mechanism.inter.broker.protocol=SCRAM-SHA-512
            listener.name.broker.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule \
            required username=\"tidemark\" password=\"{password}\";
            listener.name.broker.scram-sha-256.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule \
            required;
            listener.name.broker.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule \
            required user_tidemark=\"{password}\";
            listener.name.broker.ssl.client.auth={client_certificate}
            ssl.keystore.type=PEM\nssl.keystore.certificate.chain={certificate}\nssl.keystore.key={key}
            ssl.truststore.type=PEM\nssl.truststore.certificates={authority}\n"
        );
        let user = |bits| ["--add-scram".to_owned(), format!("SCRAM-SHA-{bits}=[name=tidemark,password={password}]")];
        Self::tuned(1, &KafkaOverrides { settings, format_arguments: [256, 512].map(user).concat(), plugins: None })
    }

    /// Creates the database `tidemark`, which wants a password on connections of a kind that `pg_hba.conf` knows. The
    /// URL that is returned needs neither.
    pub fn lock_postgres(&self, password: &str, connections: &str) -> String {
        for sql in ["CREATE DATABASE tidemark", "CREATE ROLE tester LOGIN SUPERUSER", "ALTER SYSTEM SET ssl = on"] {
            postgres(&self.postgres_url, sql).unwrap();
        }
        postgres(&self.postgres_url, &format!("ALTER ROLE tidemark PASSWORD '{password}'")).unwrap();
        let (folder, identity) = (self.folder.path().join("postgres/cluster/data"), AUTHORITY.issue());
        let rules = format!("host all tester 127.0.0.1/32 trust\n{connections} all all 127.0.0.1/32 scram-sha-256\n");
        for (name, text) in
            [("server.crt", identity.certificate()), ("server.key", identity.key()), ("pg_hba.conf", rules)]
        {
            fs::write(folder.join(name), text).unwrap();
            fs::set_permissions(folder.join(name), Permissions::from_mode(0o600)).unwrap();
            chown(folder.join(name), Some(folder.metadata().unwrap().uid()), None).unwrap();
        }
        let server = &mut self.postgres.lock().server;
        server.stop();
        server.start().unwrap();
        format!("postgresql://tester@{}/tidemark", self.postgres_address())
    }

    pub fn postgres_address(&self) -> &str {
        self.postgres_url.split(['@', '/']).nth(3).unwrap()
    }
}
