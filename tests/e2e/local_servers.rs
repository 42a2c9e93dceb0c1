//! The Kafka and Postgres that `up` and `infra` start for themselves.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::{Process, Ran, contains, eventually, example, postgres, same, tidemark};

fn status(folder: &Path) -> Value {
    eventually(|| match Ran::of(&mut tidemark(folder, &["status", "--json"])) {
        ran if ran.code == Some(0) => Ok(serde_json::from_str(&ran.out).unwrap()),
        ran => Err(ran),
    })
}

fn servers_are_gone(status: &Value) -> Result<(), String> {
    let postgres = status["postgres"].as_str().unwrap().split(['@', '/']).nth(3).unwrap();
    let listening =
        [status["kafka"].as_str().unwrap(), postgres].into_iter().find(|address| TcpStream::connect(address).is_ok());
    listening.map_or(Ok(()), |address| Err(format!("{address} is still listening")))
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn up_keeps_its_data_through_a_kill_and_leaves_no_server_behind() {
    // Closed to others, as root's home is, and with a name that needs escaping.
    let folder =
        tempfile::Builder::new().prefix("tide märk ").permissions(PermissionsExt::from_mode(0o700)).tempdir().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("pipeline.yaml"), example("covid/pipeline.yaml")).unwrap();
    let mut up = Process::spawn(tidemark(folder, &["up", "."])).ready();
    let before = status(folder);
    assert_eq!(before["http"], up.http);
    up.post("/covid-data", "Italy,IT,1,1,2025-05-13 10:00:00").receipt();
    Ran::of(&mut tidemark(folder, &["up", ".", "--listen", "127.0.0.1:0"])).fails_with("in use by another Tidemark");

    up.kill();
    up.respawn().await_ready();
    up.post("/covid-data", "Italy,IT,2,1,2025-05-13 10:00:00").receipt();
    let after = status(folder);
    let url = after["postgres"].as_str().unwrap();
    eventually(|| {
        same(&postgres(url, "SELECT hourly_confirmed, current_setting('fsync') FROM covid.covid_processed")?, &["3,on"])
    });
    let rows = Ran::of(&mut tidemark(folder, &["tail", "covid.cases", "--no-follow"])).lines();
    let cases: Vec<_> =
        rows.iter().map(|row| serde_json::from_str::<Value>(row).unwrap()["global_new_confirmed"].clone()).collect();
    assert_eq!(cases, [1, 2]);
    Ran::of(&mut tidemark(folder, &["tail", "covid.case"])).fails_with("did you mean `covid.cases`?");
    eventually(|| {
        if status(folder)["consumers"].as_array().unwrap().iter().all(|each| each["lag"] == 0) {
            Ok(())
        } else {
            Err("lag")
        }
    });

    up.signal(Signal::SIGINT);
    assert!(up.await_exit().success());
    servers_are_gone(&after).unwrap();
    Ran::of(&mut tidemark(folder, &["status"])).fails_with("Nothing is running");

    std::fs::write(folder.join("pipeline.yaml"), example("covid/pipeline.yaml").replace("tumble: 1h", "tumble: 1d"))
        .unwrap();
    let said = Ran::of(&mut tidemark(folder, &["rebuild", "covid.covid_processed"])).lines().remove(0);
    contains(&said, "rows read: 2, windows sent: 1").unwrap();
}

#[test]
fn services_find_the_servers_of_infra_which_end_with_it() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("pipeline.yaml"), example("covid/pipeline.yaml")).unwrap();
    Ran::of(&mut tidemark(folder, &["sink", ".", "--listen", "127.0.0.1:0"])).fails_with("tidemark infra");

    let mut infra = Process::spawn(tidemark(folder, &["infra"]));
    let addresses = status(folder);
    Process::spawn(tidemark(folder, &["sink", "."])).ready().stop();
    assert_eq!(
        postgres(addresses["postgres"].as_str().unwrap(), "SELECT count(*) FROM covid.covid_processed").unwrap(),
        ["0"]
    );
    infra.kill();
    eventually(|| servers_are_gone(&addresses));
}

#[test]
fn a_missing_java_is_named_with_the_way_round_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("pipeline.yaml"), example("covid/pipeline.yaml")).unwrap();
    let mut up = tidemark(folder.path(), &["up", ".", "--listen", "127.0.0.1:0", "--postgres", "postgresql://unused"]);
    let ran = Ran::of(up.env("PATH", folder.path()).env_remove("JAVA_HOME"));
    ran.fails_with("needs Java 17");
    contains(&ran.err, "`tidemark run` needs no Java").unwrap();
}
