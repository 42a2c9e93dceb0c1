//! Local days, hopping windows and sessions, against figures that DuckDB computed in batch.

use std::path::Path;

use super::path;
use crate::harness::{Deployment, Process, example, lake_by_log};
use crate::run::Folder;

const MOVIELENS: &str = "
name: movielens
streams:
  ratings:
    key: user_id
    time: rated_at
    fields:
      user_id: {type: int, from: [userId]}
      rated_at: {type: timestamp, format: epoch_seconds, from: [timestamp]}
windows:
  movielens_sessions:
    {from: ratings, session: 30m, idle: 1s, by: user_id, select: {ratings: count(*)}, partition: {by: year}, postgres: true}
";

/// Each table, its columns as the expected file has them, and its number of rows.
const TABLES: [(&str, &str, usize); 3] = [
    (
        "taxi.taxi_daily",
        "borough, window_start, window_end, trips, revenue::DOUBLE, destinations, round(distance_stddev, 6)",
        142,
    ),
    ("taxi.taxi_hop", "payment_type, window_start, trips", 5485),
    ("movielens.movielens_sessions", "user_id, window_start, window_end, ratings", 7145),
];

fn assert_expected(lake: &Path) {
    for (table, columns, rows) in TABLES {
        let (pipeline, name) = table.split_once('.').unwrap();
        let (found, file) = (format!("SELECT {columns} FROM t"), path(&format!("expected/{name}.csv")));
        let sql =
            format!("SELECT count(*), (SELECT count(*) FROM t) FROM ({found} INTERSECT FROM '{}')", file.display());
        assert_eq!(lake_by_log(&lake.join(pipeline).join(name), &sql), [format!("{rows},{rows}")], "{table}");
    }
}

fn data(file: &str) -> String {
    path(&format!("data/{file}")).display().to_string()
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn taxi_trips_and_rating_sessions_by_run() {
    let folder = Folder::new(&example("taxi/pipeline.yaml"));
    folder.load(&[&format!("trips={}", data("taxi/trips.csv")), &format!("zones={}", data("taxi/zones.csv"))]);
    folder.write("pipeline.yaml", MOVIELENS);
    folder.load(&[&data("movielens/ratings.csv")]);
    assert_expected(&folder.path("tidemark-data/lake"));
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn taxi_trips_and_rating_sessions_on_three_processors() {
    let deployment = Deployment::new(&example("taxi/pipeline.yaml"));
    std::fs::write(deployment.folder().join("movielens.yaml"), MOVIELENS).unwrap();
    let spawn = |role| Process::spawn(deployment.command(&[role, "pipeline.yaml", "movielens.yaml"]));
    let services = ["up", "processor", "processor"].map(spawn).map(Process::ready);
    for (stream, file) in [
        ("taxi.zones", "taxi/zones.csv"),
        ("taxi.trips", "taxi/trips.csv"),
        ("movielens.ratings", "movielens/ratings.csv"),
    ] {
        deployment.run(&["send", stream, &data(file)]).lines();
    }
    for (table, _, rows) in TABLES {
        deployment.await_postgres(&format!("SELECT count(*), bool_and(final) FROM {table}"), &[format!("{rows},t")]);
    }
    ["pipeline.yaml", "movielens.yaml"].iter().for_each(|pipeline| drop(deployment.run(&["audit", pipeline]).lines()));
    assert!(services.iter().all(|processor| processor.metric("tidemark_window_input_rows_total") > Some(0.0)));
    assert_expected(&deployment.folder().join("tidemark-data/lake"));
}
