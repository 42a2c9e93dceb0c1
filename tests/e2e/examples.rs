//! The examples do what their READMEs say, and `generate` feeds any stream.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::{Deployment, example, lake_by_log};
use crate::run::Folder;

#[test]
fn taxi_trips_are_summed_by_the_borough_they_look_up_and_by_local_day() {
    let folder = Folder::new(&example("taxi/pipeline.yaml"));
    ["trips.csv", "zones.csv"].iter().for_each(|file| folder.write(file, example(&format!("taxi/{file}"))));
    folder.load(&["trips=trips.csv", "zones=zones.csv"]);
    let days = "SELECT borough, window_date, date_diff('hour', window_start, window_end), trips, revenue, destinations, \
                round(distance_stddev, 3) FROM t ORDER BY 2, 1";
    let expected = [
        "Manhattan,2019-03-09,24,2,27.10,2,1.414",
        ",2019-03-09,24,1,5.30,1,",
        "Brooklyn,2019-03-10,23,2,44.00,2,1.414",
        "Manhattan,2019-03-10,23,2,85.00,1,0.707",
        "Queens,2019-03-11,24,1,52.10,1,",
    ];
    assert_eq!(folder.read("taxi.taxi_daily", days), expected);
    folder.run(&["audit", "."]).lines();
}

#[test]
fn audit_agrees_with_what_is_decided_by_the_last_digits_of_floats() {
    let folder = Folder::new(
        "{name: p, streams: {s: {fields: {g: int, f: float}}}, windows: {w: {from: s, running: true, by: g, top: {n: 20, by: total},
          select: {total: sum(f), mean: 'round(avg(f), 2)', whole: floor(total)}}}}",
    );
    let row = |n: i32| format!("{},{:.2}\n", n % 50, f64::from(n * n % 23 - 11) * 0.05);
    folder.write("rows.csv", (0..400).map(row).collect::<String>());
    folder.load(&["rows.csv"]);
    folder.run(&["audit", "."]).lines();
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn generated_reviews_and_clicks_are_ranked_for_the_consumer_in_the_readme() {
    let deployment = Deployment::new(&example("live-movies/pipeline.yaml"));
    for file in ["reviews.jsonl", "clicks.jsonl"] {
        std::fs::write(deployment.folder().join(file), example(&format!("live-movies/{file}"))).unwrap();
    }
    let up = deployment.start("up", &[]);
    for stream in ["live-movies.reviews", "live-movies.clicks"] {
        let said = deployment.run(&["generate", stream, "--rate", "1000", "--rows", "300"]).lines().remove(0);
        assert!(said.contains("300 rows sent") && said.ends_with(", 0 rejected"), "{said}");
    }
    let praise = r#"{"movie": "Newcomer", "review": "Wonderful, brilliant, the best!"}"#;
    up.post("/v1/ingest/live-movies/reviews", format!("{praise}\n").repeat(301)).receipt();
    deployment.await_balance();

    let batch = "SELECT movie, count(*) FROM t GROUP BY 1 ORDER BY avg(rating) DESC, 2 DESC, 1 LIMIT 10";
    let batch = lake_by_log(&deployment.table("live-movies.reviews"), batch);
    deployment.await_postgres(r#"SELECT movie, reviews FROM "live-movies".top_rated ORDER BY rank"#, &batch);
    assert_eq!(
        lake_by_log(&deployment.table("live-movies.top_rated"), "SELECT movie, reviews FROM t ORDER BY rank"),
        batch
    );

    let readme = example("live-movies/README.md");
    let script = readme.split("```python").nth(1).unwrap().split("```").next().unwrap();
    let topic = format!("{}live-movies.top_rated", deployment.prefix);
    let arguments = ["120", "python3", "-c", script, &deployment.servers.brokers, &topic];
    let mut consumer = Command::new("timeout").args(arguments).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(consumer.stdout.take().unwrap()).lines().map(Result::unwrap);
    let has_shown_it = lines.any(|line| line.starts_with("1. Newcomer, 2. "));
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(consumer.id().cast_signed()), nix::sys::signal::SIGTERM).unwrap();
    consumer.wait().unwrap();
    assert!(has_shown_it);
}

#[test]
fn rows_are_invented_within_any_streams_rules() {
    let pipeline = r#"
name: p
streams:
  s:
    time: at
    fields:
      at: {type: timestamp, format: epoch_seconds}
      code: {pattern: "[A-Z]{2}-\\d+", required: true}
      size: {one_of: [S, M]}
      price: {type: decimal(4,2), min: 5}
      cold: {type: int, max: -10}
      minutes: {type: int, extract: '(\d+) min'}
      born: {type: date, max: 1990-01-01}
      tags: list
      paid: bool
    checks: [paid OR price < 20]
"#;
    let folder = Folder::new(pipeline);
    let generate = || folder.run(&["generate", "p.s", "--pipeline", ".", "--print", "--rate", "1e6", "--rows", "200"]);
    folder.write("rows.jsonl", generate().lines().join("\n"));
    let receipt = folder.load(&["rows.jsonl"]).remove(0);
    assert_eq!((receipt["accepted"].as_u64(), receipt["rejected"].as_u64()), (Some(200), Some(0)));

    folder.write("pipeline.yaml", pipeline.replace("paid OR price < 20", "price < 0"));
    generate().fails_with("fails the check `price < 0`); name a file of good rows with --like");
}
