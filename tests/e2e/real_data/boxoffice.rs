use std::collections::BTreeSet;
use std::fs;

use super::path;
use crate::boxoffice::{BoxOffice, STREAMS};

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_published_files_give_the_expected_films() {
    let office = BoxOffice::start();
    let names = ["Boxoffice_Fact.csv", "Director_dim.csv", "Genere_dim.csv", "Language_dim.csv"];
    let files = names.map(|name| fs::read(path("data/boxoffice").join(name)).unwrap());
    let leads: BTreeSet<_> =
        csv::Reader::from_reader(&*files[0]).records().map(|film| film.unwrap()[4].to_owned()).collect();
    STREAMS.iter().zip(names).zip(&files).for_each(|((stream, name), file)| office.drop_in(stream, name, file));
    office.drop_in("actor", "actors.csv", format!("Actor\n{}\n", Vec::from_iter(leads).join("\n")));

    let mut expected = csv::Reader::from_path(path("expected/boxoffice_movie.csv")).unwrap();
    let line = |film: csv::StringRecord| {
        film.iter().map(|cell| cell.strip_suffix(".0").unwrap_or(cell)).collect::<Vec<_>>().join(",")
    };
    let films =
        "SELECT film_id, title, release_date, profit::float8, roi, rating_category FROM boxoffice.movie ORDER BY 1";
    office.deployment.await_postgres(films, &Vec::from_iter(expected.records().map(|film| line(film.unwrap()))));
    office.deployment.await_postgres("SELECT count(missing_dimensions) FROM boxoffice.movie", &["0"]);
    office.inbox.await_text("Boxoffice_Fact.csv into movie, 604 rows accepted");
}
