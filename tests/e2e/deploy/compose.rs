use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::{Container, SERVICES, items, main_job, make_secrets, monitoring, read, text, tool};
use crate::harness::{Ran, Servers, contains, eventually, repository};

/// As Compose's own loader has it.
fn project() -> Value {
    serde_json::from_str(&tool("docker-compose", &["config", "--format", "json"])).unwrap()
}

/// Volumes and secrets go in `folder`.
fn container(project: &Value, name: &str, folder: &Path) -> Container {
    let service = &project["services"][name];
    let variables = service["environment"].as_object().into_iter().flatten();
    let mut container = Container {
        arguments: items(&service["entrypoint"])
            .chain(items(&service["command"]))
            .map(|word| text(word).into())
            .collect(),
        variables: variables.map(|(name, value)| (name.clone(), text(value).to_owned())).collect(),
        ..Container::default()
    };
    for volume in items(&service["volumes"]) {
        container.mount(text(&volume["target"]), &folder.join(text(&volume["source"])));
    }
    for name in items(&service["secrets"]).map(|secret| text(&secret["source"])) {
        let file = Path::new(text(&project["secrets"][name]["file"])).strip_prefix(repository()).unwrap();
        container.mount(&format!("/run/secrets/{name}"), &folder.join(file));
    }
    container
}

#[test]
fn images_are_pinned_ports_are_on_loopback_and_every_file_is_there() {
    let (project, folder) = (project(), tempfile::tempdir().unwrap());
    make_secrets(folder.path());
    for (name, service) in project["services"].as_object().unwrap() {
        assert!(text(&service["image"]).rsplit(':').next().unwrap().contains('.'), "{name}");
        assert!(items(&service["ports"]).all(|port| port["host_ip"] == "127.0.0.1"), "{name}");
        assert!(service["healthcheck"].is_object() || name == "feed", "{name}");
        let container = container(&project, name, folder.path());
        let is_volume = |source: &&String| Path::new(source).parent() == Some(folder.path());
        assert!(
            container.swaps.values().filter(|source| !is_volume(source)).all(|source| Path::new(source).exists()),
            "{name}"
        );
        container
            .variables
            .values()
            .for_each(|value| drop(value.starts_with("/run").then(|| container.swapped(value))));
    }
    for name in SERVICES {
        assert_eq!(project["services"][name]["image"], concat!("tidemark:", env!("CARGO_PKG_VERSION")));
    }
    let processor = &project["services"]["processor"];
    assert!(processor["ports"].is_null() && processor["container_name"].is_null(), "either would stop it from scaling");
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn the_services_run_the_main_job_with_three_processors_and_every_panel_has_data() {
    let (project, folder, servers) = (project(), tempfile::tempdir().unwrap(), Servers::own(1));
    let (folder, secrets) = (folder.path(), make_secrets(folder.path()));
    let database = servers.lock_postgres(&read(secrets.join("postgres-password")), "host");
    let script = container(&project, "postgres", folder);
    let set_up = folder.join("reader.sql");
    std::fs::write(&set_up, script.swapped(&read(script.swapped("/docker-entrypoint-initdb.d/reader.sql")))).unwrap();
    tool("psql", &[&database, "--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", set_up.to_str().unwrap()]);

    let addresses = [("kafka:19092", servers.brokers.as_str()), ("postgres:5432", servers.postgres_address())];
    let containers = ["ingest", "processor", "processor", "processor", "sink", "registrar", "analytics", "console"]
        .map(|name| {
            let mut container = container(&project, name, folder);
            container.swaps.extend(addresses.map(|(from, to)| (from.to_owned(), to.to_owned())));
            container
        });
    let processes = super::start_all(&containers, folder);
    let health_check: Vec<_> = items(&project["services"]["sink"]["healthcheck"]["test"]).skip(2).map(text).collect();
    let check = |address: &str| Ran::of(containers[4].exec(folder, &health_check).env("TIDEMARK_LISTEN", address));
    eventually(|| {
        Some(check(&processes[4].http.replace("http://127.0.0.1", "0.0.0.0")))
            .filter(|ran| ran.code == Some(0))
            .ok_or(())
    });
    let prometheus = monitoring::Prometheus::scraping(&processes, folder);

    main_job(&processes, &secrets, &database, &folder.join("tidemark/lake"));
    let mut feed = container(&project, "feed", folder);
    feed.swaps
        .extend([("http://ingest:8080".to_owned(), processes[0].http.clone()), ("17280".to_owned(), "1".to_owned())]);
    let mut command = Command::new(&feed.arguments[0]);
    command.args(feed.arguments[1..].iter().map(|word| feed.swapped(word)));
    let fed = Ran::of(command.envs(feed.variables.iter().map(|(name, value)| (name, feed.swapped(value)))));
    assert_eq!((fed.code, fed.err.as_str()), (Some(0), ""));

    prometheus.await_figures_of_the_sample_and_one_round_of_feed();
    monitoring::await_data_in_every_panel(
        &prometheus,
        &monitoring::grafana_login(&secrets, servers.postgres_address()),
    );
    prometheus.assert_knows_every_metric_in(&read("monitoring/prometheus/rules.yml"));
    for query in super::kubernetes::scaling_queries() {
        prometheus.await_data(&query);
    }
    processes.iter().for_each(monitoring::lint_metrics);
    let exec = |arguments| Ran::of(&mut containers[0].exec(folder, arguments)).lines().join("\n");
    assert_eq!(exec(&["status"]).matches("processor (process").count(), 3);
    contains(&exec(&["audit", "covid"]), "No differences.").unwrap();
}
