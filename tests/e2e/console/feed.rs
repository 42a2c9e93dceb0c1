//! `GET /v1/live`, as a program reads it.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Lines};

use reqwest::blocking::{Client, Response};
use serde_json::Value;

use crate::harness::{Deployment, PATIENCE, Process, eventually};

const PIPELINE: &str = "
name: shop
streams:
  sales: {key: item, load: replace, fields: {item: text, amount: int, note: text}}
  visits: {key: page, fields: {page: text, note: text}}
windows:
  totals: {from: sales, running: true, by: [item], select: {amount: sum(amount)}}
  pages: {from: visits, running: true, by: [page], select: {visits: count(*), note: max(note)}}
";
const VIEWERS: usize = 200;
/// With a note of a kilobyte each, far more than a connection buffers.
const PAGES: usize = 12_000;

/// Keeps the rows as the protocol says.
struct Viewer {
    lines: Lines<BufReader<Response>>,
    last_id: String,
    rows: BTreeMap<String, i64>,
    events: Vec<String>,
}

impl Viewer {
    fn open(client: &Client, console: &Process, window: &str, last_id: Option<&str>) -> Self {
        let request = client.get(format!("{}/v1/live/shop/{window}", console.http));
        let response = last_id.into_iter().fold(request, |it, id| it.header("Last-Event-ID", id)).send().unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        Self {
            lines: BufReader::new(response).lines(),
            last_id: String::new(),
            rows: BTreeMap::new(),
            events: Vec::new(),
        }
    }

    fn read_event(&mut self) {
        let mut name = "row".to_owned();
        loop {
            let line = self.lines.next().expect("the feed has ended").unwrap();
            match line.split_once(": ") {
                Some(("event", given)) => given.clone_into(&mut name),
                Some(("id", id)) => id.clone_into(&mut self.last_id),
                Some(("data", data)) => {
                    let data: Value = serde_json::from_str(data).unwrap();
                    let mut values = data.as_object().unwrap().values();
                    let mut key = || values.next().unwrap().as_str().unwrap().to_owned();
                    match &*name {
                        "row" => drop(self.rows.insert(key(), values.next().unwrap().as_i64().unwrap())),
                        "delete" => drop(self.rows.remove(&key())),
                        "reset" => self.rows.clear(),
                        _ => {}
                    }
                    return self.events.push(name);
                }
                _ => {}
            }
        }
    }

    fn read_until(&mut self, is_done: impl Fn(&Self) -> bool) -> &mut Self {
        let started = std::time::Instant::now();
        while !is_done(self) {
            assert!(started.elapsed() < *PATIENCE, "{} rows after {} events", self.rows.len(), self.events.len());
            self.read_event();
        }
        self
    }

    fn ready(mut self) -> Self {
        self.read_until(|it| it.events.last().is_some_and(|last| last == "ready"));
        self
    }

    fn has(&self, rows: &[(&str, i64)]) -> bool {
        self.rows.iter().map(|(key, value)| (key.as_str(), *value)).eq(rows.iter().copied())
    }
}

#[test]
fn viewers_get_the_state_and_then_changes_resume_and_share_one_consumer() {
    let deployment = Deployment::new(PIPELINE);
    let (up, mut console) = (deployment.start("up", &[]), deployment.start("console", &["--client-timeout", "20m"]));
    let client = Client::builder().no_proxy().timeout(*PATIENCE).build().unwrap();
    let sell = |rows: &str| up.post("/v1/ingest/shop/sales", format!("item,amount\n{rows}")).receipt();
    console.get("/v1/live/shop/total").assert_problem(404, "did you mean `totals`?");

    sell("tea,1\njam,2\n");
    Viewer::open(&client, &up, "totals", None).read_until(|it| it.has(&[("jam", 2), ("tea", 1)]));
    sell("tea,3\njam,6\noil,7\n");
    let state = [("jam", 6), ("oil", 7), ("tea", 3)];
    Viewer::open(&client, &up, "totals", None).read_until(|it| it.has(&state));
    let mut first = Viewer::open(&client, &console, "totals", None).ready();
    assert!(first.has(&state) && first.events == ["row", "row", "row", "ready"], "{:?}", first.events);

    let threads = || console.metric("process_threads").unwrap();
    let (before, mut crowd) =
        (threads(), Vec::from_iter((1..VIEWERS).map(|_| Viewer::open(&client, &console, "totals", None))));
    let last_id = first.last_id.clone();
    sell("tea,5\noil,4\n");
    for viewer in crowd.iter_mut().chain([&mut first]) {
        viewer.read_until(|it| it.has(&[("oil", 4), ("tea", 5)]));
    }
    assert_eq!(console.metric("tidemark_live_viewers"), Some(VIEWERS as f64));
    assert_eq!(console.metric("tidemark_live_consumers"), Some(1.0));
    assert!(threads() < before + 10.0, "each Kafka client has threads of its own");

    let resumed = Viewer::open(&client, &console, "totals", Some(&last_id)).ready();
    assert!(
        resumed.events.contains(&"delete".into()) && !resumed.events.contains(&"reset".into()),
        "{:?}",
        resumed.events
    );
    assert_eq!(resumed.rows["tea"], 5);

    a_viewer_that_does_not_read_holds_up_nobody(&client, &up, &console);
    console.stop();
    assert!(!console.log().contains("did not end in time"), "open feeds must not keep it from stopping");
    console.respawn().await_ready();
    let again = Viewer::open(&client, &console, "totals", Some(&first.last_id)).ready();
    assert!(
        again.has(&[("oil", 4), ("tea", 5)]) && again.events == ["reset", "row", "row", "ready"],
        "{:?}",
        again.events
    );
    drop(again);
    eventually(|| {
        console.metric("tidemark_live_viewers").filter(|open| *open == 0.0).ok_or("a viewer is still counted")
    });
}

fn a_viewer_that_does_not_read_holds_up_nobody(client: &Client, up: &Process, console: &Process) {
    let [mut slow, mut quick] = [(); 2].map(|()| Viewer::open(client, console, "pages", None).ready());
    let visits = String::from_iter((0..PAGES).map(|page| format!("p{page},{}\n", "x".repeat(1000))));
    let has_all =
        |round| move |it: &Viewer| it.events.len() >= PAGES && it.rows.values().sum::<i64>() == round * PAGES as i64;
    up.post("/v1/ingest/shop/visits", format!("page,note\n{visits}")).receipt();
    quick.read_until(has_all(1));
    up.post("/v1/ingest/shop/visits", format!("page,note\n{}", visits.replace('x', ""))).receipt();
    quick.read_until(has_all(2));
    slow.read_until(has_all(2));
    assert_eq!(slow.rows, quick.rows);
}
