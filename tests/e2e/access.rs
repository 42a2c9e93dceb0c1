//! Keys and their rights, other sites' pages, and HTTPS.

use std::fs;

use reqwest::blocking::Client;

use crate::harness::{AUTHORITY, Deployment, Identity, Process, Ran, contains, eventually, example};
use crate::ingest::ROW;

const SHOP: &str = "name: shop\nstreams: {orders: {topic: {partitions: 1}, fields: {n: int}}}";

#[test]
fn each_key_has_its_own_rights_and_keys_rotate_without_a_restart() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    fs::write(deployment.folder().join("shop.yaml"), SHOP).unwrap();
    let add = |name, right| deployment.run(&["keys", "add", name, right]).lines().remove(0);
    let (till, analyst, ops) = (add("till", "ingest:shop"), add("analyst", "read"), add("ops", "admin:covid"));
    deployment.run(&["keys", "add", "ops", "read"]).fails_with("already has a key `ops`");
    assert_eq!(
        deployment.run(&["keys", "list"]).lines(),
        ["till     ingest:shop", "analyst  read", "ops      admin:covid"]
    );
    let ingest = deployment.start("ingest", &["shop.yaml", "--keys", "keys", "--log", "debug"]);
    let order = |key: &str| ingest.post_with("/v1/ingest/shop/orders", &[("X-API-Key", key)], "1");
    let report = |key: &str| ingest.post_with("/covid-data", &[("Authorization", &format!("Bearer {key}"))], ROW);

    let load = format!("/v1/loads/{}", order(&till).receipt()["load_id"].as_str().unwrap());
    report(&ops).receipt();
    report(&till).assert_problem(403, "the key `till` lacks the right ingest:covid");
    order(&analyst).assert_problem(403, "ingest:shop");
    order(&ops).assert_problem(403, "ingest:shop");
    ingest.post_with("/v1/ingest/covi/cases", &[("X-API-Key", &till)], ROW).assert_problem(403, "ingest:covi");
    let look_up = |key: &str| ingest.get_with(&load, &[("X-API-Key", key)]).status;
    assert_eq!([&till, &analyst, &ops, ""].map(look_up), [200, 200, 403, 401]);

    let next = add("till-2", "ingest:shop");
    eventually(|| Some(order(&next)).filter(|answer| answer.status == 200).ok_or("the new key is not taken"));
    order(&till).receipt();
    let file = deployment.folder().join("keys");
    fs::write(&file, format!("{}pasted {analyst} read\n", fs::read_to_string(&file).unwrap())).unwrap();
    deployment.run(&["keys", "remove", "till"]).lines();
    eventually(|| contains(&order(&till).text, "the API key is wrong"));
    order(&next).receipt();
    contains(&ingest.log(), "keys, line 4: the name must be followed by sha256:").unwrap();
    deployment.run(&["ingest", "shop.yaml", "--keys", "keys"]).fails_with("keys, line 4");

    fs::write(&file, "").unwrap();
    eventually(|| contains(&order(&next).text, "the API key is wrong"));
    ingest.post("/covid-data", ROW).assert_problem(401, "required");
    let shown = ingest.log() + &ingest.get("/metrics").text + &deployment.run(&["status", "--json"]).out;
    assert!([till, analyst, ops, next].iter().all(|key| !shown.contains(key)));
}

#[test]
fn without_keys_it_stays_on_loopback_and_keeps_other_pages_out() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    for (role, address) in [("up", "0.0.0.0:0"), ("ingest", "[::]:0"), ("sink", "0.0.0.0:0")] {
        deployment.run(&[role, ".", "--listen", address]).fails_with("--allow-anonymous");
    }
    assert!(!deployment.folder().join("tidemark-data").exists());

    let ingest = deployment.start("ingest", &["--allow-host", "data.example"]);
    let post = |headers: &[_]| ingest.post_with("/covid-data", headers, ROW);
    post(&[("Origin", "https://evil.example"), ("Content-Type", "text/plain")]).assert_problem(403, "another origin");
    post(&[("Origin", "null")]).assert_problem(403, "another origin");
    post(&[("Origin", "http://rebound.example"), ("Host", "rebound.example")]).assert_problem(403, "--allow-host");
    ingest.get_with("/v1/loads/1", &[("Host", "rebound.example")]).assert_problem(403, "--allow-host");
    ingest.post_with("/v1/query", &[("Origin", "https://evil.example")], "{}").assert_problem(403, "another origin");
    assert!(!post(&[("Origin", &ingest.http)]).headers.contains_key("access-control-allow-origin"));
    post(&[("Origin", "http://data.example"), ("Host", "data.example")]).receipt();
    assert_eq!(deployment.topic("covid.cases", "SELECT count(*) FROM topic"), ["2"]);
}

#[test]
fn https_is_served_and_a_renewed_certificate_needs_no_restart() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let install = |certificate: &Identity, key: &Identity| {
        fs::write(deployment.folder().join("tls.crt"), certificate.certificate()).unwrap();
        fs::write(deployment.folder().join("tls.key"), key.key()).unwrap();
    };
    let command = || {
        let mut command = deployment.command(&["ingest", "."]);
        command.envs([("TIDEMARK_TLS_CERT", "tls.crt"), ("TIDEMARK_TLS_KEY", "tls.key")]);
        command
    };
    let (first, next_authority) = (AUTHORITY.issue(), Identity::authority());
    install(&first, &AUTHORITY);
    Ran::of(&mut command()).fails_with("tls.crt and tls.key are not a PEM certificate and its unencrypted key");
    install(&first, &first);
    let ingest = Process::spawn(command()).ready();
    ingest.post("/covid-data", ROW).receipt();
    let plain = crate::harness::post(&format!("{}/covid-data", ingest.http.replace("https", "http")), &[], ROW);
    plain.unwrap().assert_problem(400, "https://");
    contains(&deployment.run(&["status"]).lines()[0], &ingest.http).unwrap();

    let renewed = next_authority.issue();
    install(&renewed, &first);
    eventually(|| contains(&ingest.log(), "the last good certificate stays in use"));
    ingest.post("/covid-data", ROW).receipt();
    install(&renewed, &renewed);
    let trusted = reqwest::Certificate::from_pem(next_authority.certificate().as_bytes()).unwrap();
    let client = Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();
    eventually(|| client.get(format!("{}/readyz", ingest.http)).send());
    assert!(ingest.try_get("/readyz").is_err());
}
