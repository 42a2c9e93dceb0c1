//! Clients that are too slow, too many or too eager. The limits on what a body holds are tested with the reader.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::harness::{Deployment, PATIENCE, Process, contains, eventually, example};
use crate::ingest::ROW;

const POST: &str = "POST /covid-data HTTP/1.1\r\nHost: localhost\r\n";

fn send(server: &Process, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.http.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(*PATIENCE)).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

/// All that the server says until it hangs up.
fn answer(mut stream: TcpStream) -> String {
    let mut text = String::new();
    let ended = stream.read_to_string(&mut text).map_err(|error| error.kind());
    assert_ne!(ended, Err(std::io::ErrorKind::WouldBlock), "the server has not hung up");
    text
}

#[test]
fn slow_clients_are_cut_off_and_load_nothing() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let ingest = deployment.start("ingest", &["--client-timeout", "2s", "--min-speed", "10KB"]);
    let (silent, in_headers) = (send(&ingest, ""), send(&ingest, POST));
    let in_body = send(&ingest, &format!("{POST}Content-Length: 1000\r\n\r\n{ROW}"));
    let dripping = send(&ingest, &format!("{POST}Content-Length: 1000000\r\n\r\n"));
    let (mut tap, mut deaf) = (dripping.try_clone().unwrap(), send(&ingest, ""));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..2000)
                .try_for_each(|_| tap.write_all(ROW.as_bytes()).map(|()| std::thread::sleep(Duration::from_millis(50))))
        });
        contains(&answer(dripping), "see --min-speed").unwrap();
    });
    assert_eq!([answer(silent), answer(in_headers)], ["", ""]);
    contains(&answer(in_body), "408 Request Timeout").unwrap();

    drop(deaf);
    deaf = send(&ingest, &"GET /metrics HTTP/1.1\r\n\r\n".repeat(2000));
    eventually(|| {
        Some(ingest.metric("tidemark_http_connections")).filter(|open| *open == Some(1.0)).ok_or("it is still open")
    });
    assert!(answer(deaf).matches("200 OK").count() < 2000, "a client that reads no answers loses its connection");
    assert_eq!(deployment.topic("covid.cases", "SELECT count(*) FROM topic"), ["0"]);
}

#[test]
fn too_much_is_refused_before_it_is_read_and_the_rest_is_served() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let ingest = deployment.start("ingest", &["--max-connections", "8", "--max-rate", "2", "--api-key", "sesame"]);
    let announced = send(&ingest, &format!("{POST}X-API-Key: sesame\r\nContent-Length: 5000000000\r\n\r\n"));
    contains(&answer(announced), "raise --max-body").unwrap();
    contains(&answer(send(&ingest, &format!("{POST}Cookie: {}\r\n\r\n", "x".repeat(70_000)))), "431").unwrap();

    // An earlier connection that is still counted would have one of the eight turned away.
    let (held, turned_away) = eventually(|| {
        let held: Vec<_> = (0..8).map(|_| send(&ingest, POST)).collect();
        let answer = ingest.try_get("/healthz").ok().filter(|answer| answer.status != 200);
        answer.map(|answer| (held, answer)).ok_or("served")
    });
    turned_away.assert_problem(503, "--max-connections");
    drop(held);
    eventually(|| contains(&ingest.get("/healthz").text, "ok"));

    let post = |key| ingest.post_with("/elsewhere", &[("X-API-Key", key)], ROW);
    let limited = |key| (0..1000).map(|_| post(key)).find(|answer| answer.status == 429).unwrap();
    limited("guess").assert_problem(429, "--max-rate");
    assert_eq!([post("sesame").status, ingest.get("/readyz").status], [404, 200]);
    assert!(limited("sesame").headers.contains_key("retry-after"));
    eventually(|| contains(&ingest.post_with("/covid-data", &[("X-API-Key", "sesame")], ROW).text, "\"accepted\":1"));
}

/// A gzip file of 4 GiB of one line.
fn packed(line: &str) -> Vec<u8> {
    let mut member = GzEncoder::new(Vec::new(), Compression::best());
    member.write_all(line.repeat((4 << 20) / line.len()).as_bytes()).unwrap();
    member.finish().unwrap().repeat(1024)
}

#[test]
fn a_packed_file_of_blank_lines_is_refused_and_one_that_nobody_waits_for_is_dropped() {
    let deployment = Deployment::new(&example("covid/pipeline.yaml"));
    let ingest = deployment.start("ingest", &[]);
    let mut header = GzEncoder::new(Vec::new(), Compression::fast());
    header.write_all(ROW.as_bytes()).unwrap();
    let one_row = header.finish().unwrap();
    let refused = ingest.post("/covid-data", [one_row.clone(), packed("\n")].concat());
    assert_eq!(refused.status, 422);
    contains(&refused.text, "lines that are blank").unwrap();
    assert!([400, 422].contains(&ingest.post("/covid-data", packed("\n")).status));

    // As many as are read at a time.
    let rows = packed(&format!("{}\n", ROW.trim_end()));
    let cpu_seconds = || ingest.metric("process_cpu_seconds_total").unwrap();
    let senders = [(); 8].map(|()| {
        let mut sender = send(&ingest, &format!("{POST}Content-Length: {}\r\n\r\n", rows.len()));
        sender.write_all(&rows).unwrap();
        sender
    });
    let before = cpu_seconds();
    eventually(|| (cpu_seconds() >= before + 4.0).then_some(()).ok_or("they are not being read yet"));
    drop(senders);
    assert_eq!(ingest.post("/covid-data", one_row).receipt()["accepted"], 1);
    assert_eq!(deployment.topic("covid.cases", "SELECT count(*) FROM topic"), ["1"]);
}
