use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use super::{Container, SERVICES, items, main_job, make_secrets, read, text, tool};
use crate::harness::{AUTHORITY, Identity, Process, Ran, Servers, contains, eventually, example, postgres};

/// An overlay as kustomize builds it, with a folder for its volumes.
struct Overlay {
    objects: Vec<Value>,
    folder: TempDir,
    secrets: PathBuf,
}

impl Overlay {
    fn build(name: &str) -> Self {
        let (built, folder) =
            (tool("kubectl", &["kustomize", &format!("k8s/overlays/{name}")]), tempfile::tempdir().unwrap());
        fs::write(folder.path().join("built.yaml"), &built).unwrap();
        Self { objects: serde_saphyr::from_multiple(&built).unwrap(), secrets: make_secrets(folder.path()), folder }
    }

    fn object(&self, kind: &str, name: &str) -> &Value {
        let found = self.objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    fn data(&self, config_map: &Value) -> impl Iterator<Item = (String, String)> {
        let data = self.object("ConfigMap", text(&config_map["name"]))["data"].as_object().unwrap();
        data.iter().map(|(name, value)| (name.clone(), text(value).to_owned()))
    }

    /// Pods share a claim, a secret or a ConfigMap, and each has its own of any other volume.
    fn volume(&self, service: &str, volume: Option<&Value>) -> PathBuf {
        let Some(volume) = volume else { return self.folder.path().join(service) };
        if volume["secret"]["secretName"] == "tidemark" {
            return self.secrets.clone();
        }
        let names = [
            &volume["secret"]["secretName"],
            &volume["persistentVolumeClaim"]["claimName"],
            &volume["configMap"]["name"],
        ];
        let folder = self.folder.path().join(names.into_iter().find_map(Value::as_str).unwrap());
        for (name, content) in volume.get("configMap").into_iter().flat_map(|map| self.data(map)) {
            write(&folder, &name, &content);
        }
        folder
    }

    fn container(&self, service: &str, addresses: [(&str, &str); 2]) -> Container {
        let pod = &self.object("StatefulSet", &format!("tidemark-{service}"))["spec"]["template"]["spec"];
        let spec = &pod["containers"][0];
        let own = items(&spec["env"]).map(|each| (text(&each["name"]).to_owned(), text(&each["value"]).to_owned()));
        let mut container = Container {
            arguments: items(&spec["args"]).map(|word| text(word).to_owned()).collect(),
            variables: items(&spec["envFrom"]).flat_map(|from| self.data(&from["configMapRef"])).chain(own).collect(),
            swaps: addresses.map(|(from, to)| (from.to_owned(), to.to_owned())).into(),
        };
        for mount in items(&spec["volumeMounts"]) {
            let volume = items(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]);
            container.mount(text(&mount["mountPath"]), &self.volume(service, volume));
        }
        container
    }

    /// Starts a copy of each service, probes it as the kubelet would, and runs the main job.
    fn run(&self, containers: &[Container; 6], database: &str) -> [Process; 6] {
        let processes = super::start_all(containers, self.folder.path());
        for (service, process) in SERVICES.iter().zip(&processes) {
            let spec = &self.object("StatefulSet", &format!("tidemark-{service}"))["spec"]["template"]["spec"]["containers"]
                [0];
            for probe in ["startupProbe", "livenessProbe", "readinessProbe"].map(|probe| &spec[probe]["httpGet"]) {
                assert_eq!(probe["scheme"] == "HTTPS", process.http.starts_with("https"));
                eventually(|| process.get(text(&probe["path"])).status.eq(&200).then_some(()).ok_or(probe));
            }
        }
        main_job(&processes, &self.secrets, database, &self.folder.path().join("tidemark-lake"));
        processes
    }
}

fn write(folder: &Path, name: &str, content: &str) {
    fs::create_dir_all(folder).and_then(|()| fs::write(folder.join(name), content)).unwrap();
}

/// What KEDA asks Prometheus, without the label that only a cluster adds.
pub fn scaling_queries() -> Vec<String> {
    let objects = Overlay::build("production").objects;
    let queries = objects
        .iter()
        .flat_map(|object| items(&object["spec"]["triggers"]))
        .map(|each| text(&each["metadata"]["query"]));
    let queries: Vec<_> = queries.map(|query| query.replace("namespace=\"tidemark\", ", "")).collect();
    assert_eq!(queries.len(), 2);
    queries
}

#[test]
fn both_overlays_fit_the_schemas_of_kubernetes() {
    for overlay in ["local", "production"].map(Overlay::build) {
        let report =
            tool("kubernetes-validate", &["--strict", overlay.folder.path().join("built.yaml").to_str().unwrap()]);
        let is_custom = |object: &&Value| {
            ["keda.sh/", "monitoring.coreos.com/"].iter().any(|group| text(&object["apiVersion"]).starts_with(group))
        };
        assert_eq!(
            report.matches("passed for resource").count(),
            overlay.objects.iter().filter(|object| !is_custom(object)).count()
        );
        let image =
            &overlay.object("StatefulSet", "tidemark-sink")["spec"]["template"]["spec"]["containers"][0]["image"];
        assert!(text(image).ends_with(concat!("tidemark:", env!("CARGO_PKG_VERSION"))));
    }
    assert!(example("covid/pipeline.yaml").ends_with(&read("k8s/base/pipelines/covid.yaml")));
}

#[test]
fn the_local_overlay_runs_the_main_job() {
    // No other test uses these servers without a topic prefix.
    let (overlay, servers) = (Overlay::build("local"), Servers::shared());
    postgres(&servers.postgres_url, "CREATE DATABASE tidemark").unwrap();
    let addresses = [("kafka:9092", servers.brokers.as_str()), ("postgres:5432", servers.postgres_address())];
    let database = format!("postgresql://tidemark@{}/tidemark", servers.postgres_address());
    overlay.run(&SERVICES.map(|service| overlay.container(service, addresses)), &database);
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn the_production_overlay_runs_it_over_tls_and_scram_and_shows_no_secret() {
    let (overlay, kafka_password, identity) = (Overlay::build("production"), "swordfish-of-kafka", AUTHORITY.issue());
    let (folder, secrets, servers) =
        (overlay.folder.path(), &overlay.secrets, Servers::with_secured_kafka(kafka_password, false));
    let postgres_password = read(secrets.join("postgres-password"));
    let database = servers.lock_postgres(&postgres_password, "hostssl");
    write(secrets, "kafka-password", &format!("{kafka_password}\n"));
    for name in ["kafka-ca.pem", "postgres-ca.pem", "ingest-ca.pem"] {
        write(secrets, name, &AUTHORITY.certificate());
    }
    write(&folder.join("tidemark-tls"), "tls.crt", &identity.certificate());
    write(&folder.join("tidemark-tls"), "tls.key", &identity.key());
    let addresses = [
        ("kafka.example.invalid:9093", servers.brokers.as_str()),
        ("postgres.example.invalid:5432", servers.postgres_address()),
    ];
    let containers = SERVICES.map(|service| overlay.container(service, addresses));
    let processes = overlay.run(&containers, &database);

    // With no variable at all: the data folder says how to connect.
    let data = folder.join("processor");
    let bare = |arguments: &[&str]| {
        Ran::of(crate::harness::tidemark(folder, arguments).arg("--data").arg(&data)).lines().join("\n")
    };
    let mut shown =
        bare(&["status", "--json"]) + &bare(&["audit", "covid"]) + &read(data.join("instances/processor-0/card.json"));
    assert!(!shown.contains("\"lag\": null") && shown.contains("sslmode=verify-full"), "{shown}");

    write(secrets, "other-ca.pem", &Identity::authority().certificate());
    write(secrets, "guess", "swordfish-guessed");
    let mistakes = [
        ("kafka-password", "guess", "Authentication failed"),
        ("kafka-ca", "other-ca", "certificate verify failed"),
        ("postgres-password", "guess", "password authentication failed"),
        ("postgres-ca", "other-ca", "certificate verify failed"),
        (
            "postgres.example.invalid:5432",
            &servers.postgres_address().replace("127.0.0.1", "localhost"),
            "hostname mismatch",
        ),
        ("kafka.example.invalid:9093", &servers.brokers.replace("127.0.0.1", "localhost"), "certificate verify failed"),
        ("verify-full", "disable", "no encryption"),
    ];
    let mistaken = mistakes.each_ref().map(|(from, to, _)| {
        let mut container = containers[3].clone();
        container.variables.values_mut().for_each(|value| *value = value.replace(from, to));
        container.variables.insert("TIDEMARK_LOG".to_owned(), "debug".to_owned());
        container.start(folder)
    });
    for (process, (_, _, reason)) in mistaken.iter().zip(mistakes) {
        eventually(|| contains(&process.try_get("/readyz").map_err(|error| error.to_string())?.text, reason));
    }
    shown.extend(processes.iter().chain(&mistaken).flat_map(|process| [process.log(), process.get("/readyz").text]));
    for secret in ["swordfish", &postgres_password, &read(secrets.join("admin-key")), "PRIVATE KEY"] {
        assert!(!shown.contains(secret), "{secret}");
    }
}
