use std::fs::{self, File};
use std::io::Write;

use crate::harness::{Deployment, contains, eventually, lake_by_log, same};
use crate::run::Folder;

const FILMS: &str = "
name: box
streams:
  film:
    folder: {glob: '*.{csv,json}', settle: 300ms}
    primary_key: [id, cut]
    topic: {partitions: 2}
    postgres: true
    fields: {id: int, cut: {default: cinema}, title: text}
";
const SHOWN: &str = "SELECT id, title, _file_name, _file_date FROM box.film ORDER BY id, cut";

#[test]
fn a_landing_folder_loads_each_stable_file_once_and_the_newest_row_of_each_key_shows() {
    let deployment = Deployment::new(FILMS);
    let mut up = deployment.start("up", &[]);
    let landing = deployment.folder().join("tidemark-data/landing/film");
    let drop_in = |name: &str, text: &str| fs::write(landing.join(name), text).unwrap();
    let list = |folder: &str| {
        let mut names: Vec<_> = fs::read_dir(landing.join(folder))
            .into_iter()
            .flatten()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    };
    eventually(|| landing.metadata());
    let left_alone = [".hidden.csv", "link.csv", "notes.txt", "up.csv.part", "~$open.csv"];
    left_alone.into_iter().filter(|name| *name != "link.csv").for_each(|name| drop_in(name, "9,x,never"));
    std::os::unix::fs::symlink(landing.join("notes.txt"), landing.join("link.csv")).unwrap();
    let mut stalled = File::create(landing.join("half.csv")).unwrap();
    stalled.write_all(b"id,title\n3,Thr").unwrap();

    drop_in("films_20250907.csv", "id,title\n1,One\n2,Too\n2,Two\n,nameless");
    drop_in("wrong.csv", "a,b\nc,d");
    eventually(|| same(&list("failed"), &["wrong.csv", "wrong.csv.reason.txt"]));
    contains(&fs::read_to_string(landing.join("failed/wrong.csv.reason.txt")).unwrap(), "names none of the columns id")
        .unwrap();
    deployment.await_postgres(SHOWN, &["1,One,films_20250907.csv,2025-09-07", "2,Two,films_20250907.csv,2025-09-07"]);

    // A crash between a load and the move, then the same content under a new name, and new content under the old.
    up.kill();
    stalled.write_all(b"ee\n").unwrap();
    drop(stalled);
    up.respawn_armed("KILL:1:folder.before-move");
    up.respawn();
    drop_in("again.csv", "id,title\n1,One\n2,Too\n2,Two\n,nameless");
    drop_in("films_20250907.csv", r#"[{"id": 1, "title": "Uno"}, {"id": 1, "cut": "long", "title": "Uuno"}]"#);
    eventually(|| same(&list("archive"), &["again.csv", "films_20250907 (2).csv", "films_20250907.csv", "half.csv"]));
    assert!(left_alone.iter().all(|name| list("").contains(&(*name).to_owned())));

    let newest = [
        "1,Uno,films_20250907.csv,2025-09-07",
        "1,Uuno,films_20250907.csv,2025-09-07",
        "2,Two,films_20250907.csv,2025-09-07",
        "3,Three,half.csv,",
    ];
    deployment.await_postgres(SHOWN, &newest);
    deployment.await_lake(SHOWN, &newest);
    assert_eq!(lake_by_log(&deployment.table("box.film"), "SELECT count(*) FROM t"), ["6"]);
    assert!(!deployment.await_balance().contains("unchecked"));
    deployment.postgres("UPDATE box.film SET title = 'Too' WHERE id = 2").unwrap();
    deployment.run(&["audit", "."]).fails_with("the lake and Postgres have different values");
    deployment.run(&["rebuild", "box.film"]).lines();
    deployment.await_postgres(SHOWN, &newest);
}

#[test]
fn a_file_that_grows_after_its_load_or_cannot_be_moved_is_reported_and_no_link_is_followed() {
    let deployment = Deployment::new(FILMS);
    let (landing, elsewhere) =
        (deployment.folder().join("tidemark-data/landing/film"), deployment.folder().join("mine"));
    [&landing, &elsewhere].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
    std::os::unix::fs::symlink(&elsewhere, landing.join("failed")).unwrap();
    fs::write(landing.join("a.csv"), "a,b\nc,d").unwrap();
    fs::write(landing.join("b.csv"), "id,title\n1,One\n").unwrap();
    let ingest = deployment.start("ingest", &[]);
    let mut archived = eventually(|| File::options().append(true).open(landing.join("archive/b.csv")));
    eventually(|| contains(&ingest.get("/readyz").text, "failed is a link"));
    assert_eq!(fs::read_dir(elsewhere).unwrap().count(), 0);

    fs::remove_file(landing.join("failed")).unwrap();
    archived.write_all(b"2,Two\n").unwrap();
    let reason = || fs::read_to_string(landing.join("failed/b.csv.reason.txt")).unwrap_or_default();
    eventually(|| contains(&reason(), "still being written"));
}

#[test]
fn under_run_sql_shows_the_newest_row_of_each_key() {
    let folder = Folder::new(FILMS);
    folder.write("a.csv", "id,title\n1,One\n2,Two");
    folder.write("b.csv", "id,title\n1,Uno");
    folder.load(&["a.csv", "b.csv"]);
    let titles = |table: &str| {
        folder.run(&["query", &format!("SELECT title FROM {table} ORDER BY 1"), "--format", "csv"]).lines().join(" ")
    };
    assert_eq!([titles("box.film"), titles("box.\"film$versions\"")], ["title Two Uno", "title One Two Uno"]);
    folder.run(&["audit", "."]).lines();
}
