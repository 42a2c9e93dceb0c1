//! `examples/boxoffice`, from landing folders to Postgres and mail.

use std::fs;

use crate::harness::{Deployment, Inbox, Process, contains, eventually, example, free_port};

pub const STREAMS: [&str; 5] = ["movie", "director", "genre", "language", "actor"];

pub struct BoxOffice {
    pub up: Process,
    pub inbox: Inbox,
    pub deployment: Deployment,
}

impl BoxOffice {
    pub fn start() -> Self {
        let (deployment, port) = (Deployment::new(&example("boxoffice/pipeline.yaml")), free_port());
        let (inbox, mut command) = (Inbox::start(deployment.folder(), port, &[]), deployment.command(&["up", "."]));
        command.env("SMTP_SERVER", format!("127.0.0.1:{port}"));
        Self { up: Process::spawn(command).ready(), inbox, deployment }
    }

    pub fn drop_in(&self, stream: &str, name: &str, content: impl AsRef<[u8]>) {
        let landing = self.deployment.folder().join("tidemark-data/landing").join(stream);
        fs::create_dir_all(&landing).and_then(|()| fs::write(landing.join(name), content)).unwrap();
    }
}

#[test]
fn files_land_once_mails_tell_of_them_and_a_removed_folder_takes_its_rows_along() {
    let office = BoxOffice::start();
    let BoxOffice { deployment, inbox, .. } = &office;
    let drop_all =
        || STREAMS.map(|it| office.drop_in(it, &format!("{it}_20260301.csv"), example(&format!("boxoffice/{it}.csv"))));
    drop_all();
    let shown = "SELECT release_date, verdict, industry, ott_platform, genre, roi, rating_category, missing_dimensions, _file_date
                 FROM boxoffice.movie ORDER BY film_id";
    let films = [
        "2021-04-03,Blockbuster,Bollywood,Streamline,Drama, Romance,225,Excellent,,2026-03-01",
        "2022-12-25,Flop,Kollywood,Unknown,Comedy,-21.88,Good,,2026-03-01",
        "2023-02-01,Hit,Unknown,Streamline,Drama, Romance,,Average,director,2026-03-01",
    ];
    deployment.await_postgres(shown, &films);
    let mail = inbox.await_text("into movie, 3 rows accepted");
    contains(&mail, "1 row has a key that is not in `director`: 99 (line 4)").unwrap();

    drop_all();
    eventually(|| deployment.folder().join("tidemark-data/landing/movie/archive/movie_20260301 (2).csv").metadata());
    office.drop_in("movie", "broken.csv", "a,b\nc,d");
    inbox.await_text("Load failed: broken.csv into movie");
    let runs = "SELECT detail, row_count, status, duration_seconds > 0 FROM tidemark.runs WHERE (name, table_name) = ('load', 'movie') ORDER BY 1";
    deployment.await_postgres(runs, &["broken.csv,0,failed,t", "movie_20260301.csv,3,succeeded,t"]);
    assert_eq!(inbox.about("into movie, 3 rows accepted").len(), 1);

    for table in ["boxoffice.director", "boxoffice.movie"] {
        let file = eventually(|| deployment.files(table).pop().ok_or("it has no file yet"));
        deployment.await_lake(&format!("SELECT count(*) > 0 FROM {table}"), &["true"]);
        fs::remove_dir_all(file.parent().unwrap()).unwrap();
    }
    deployment.await_postgres("SELECT count(*) FROM boxoffice.movie", &["0"]);
    let partitions =
        "SELECT status, deleted_at IS NOT NULL FROM tidemark.partitions WHERE table_name IN ('movie', 'director')";
    deployment.await_postgres(partitions, &["deleted,t"; 2]);
    contains(&inbox.await_text("of movie, 3 rows"), "its folder was removed").unwrap();

    // A dropped load does not count, and dropped rows are not looked up.
    office.drop_in("movie", "again.csv", example("boxoffice/movie.csv"));
    deployment.await_postgres("SELECT _file_name, missing_dimensions FROM boxoffice.movie", &["again.csv,director"; 3]);
    deployment.await_balance();
    assert_eq!(office.up.metric("tidemark_upkeep_up{pipeline=\"boxoffice\",table=\"movie\"}"), Some(1.0));
}
