//! The examples with models do what their READMEs say.

use std::process::Command;

use tempfile::TempDir;

use crate::harness::{Ran, contains, example, lake_by_log, python, repository};

/// Runs one of the README's blocks of commands, with the data folder in `scratch`.
fn follow(name: &str, block: usize, scratch: &TempDir) -> Ran {
    let readme = example(&format!("{name}/README.md"));
    let commands = readme.split("```sh").nth(block + 1).unwrap().split("```").next().unwrap();
    let commands = commands.replace("/tmp/", &format!("{}/", scratch.path().display()));
    let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_tidemark")).parent().unwrap();
    let mut shell = Command::new("bash");
    shell.args(["-c", &commands]).current_dir(repository()).env_clear();
    Ran::of(shell.env("PATH", format!("{}:/usr/bin:/bin", binaries.display())))
}

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn the_movielens_models_equal_duckdbs_over_the_sample() {
    let scratch = tempfile::tempdir().unwrap();
    contains(&follow("movielens", 0, &scratch).lines().join("\n"), "ratings.csv: 692 rows").unwrap();
    let samples = repository().join("examples/movielens");
    let views =
        ["ratings", "movies", "tags"].map(|it| format!("CREATE VIEW {it} AS FROM '{}/{it}.csv';", samples.display()));
    let rated = "ratings JOIN movies USING (movieId)";
    let month = "date_trunc('month', to_timestamp(timestamp))::DATE";
    let cases = [
        (
            "movie_stats",
            "movie_id, title, round(rating_variance, 7)",
            format!("movieId, title, round(var_samp(rating), 7) FROM {rated} GROUP BY ALL"),
        ),
        (
            "genre_stats",
            "genre, round(average_rating, 7)",
            format!("g, round(avg(rating), 7) FROM {rated}, unnest(split(genres, '|')) u(g) GROUP BY ALL"),
        ),
        ("yearly", "year, rating_count", "year(to_timestamp(timestamp)), count(*) FROM ratings GROUP BY ALL".into()),
        ("user_stats", "user_id, rating_count", "userId, count(*) FROM ratings GROUP BY ALL".into()),
        (
            "top_movies",
            "rank, movie_id",
            "rank() OVER (ORDER BY avg(rating) DESC), movieId FROM ratings GROUP BY 2 HAVING count(*) > 50".into(),
        ),
        (
            "divisive_movies",
            "movie_id",
            "movieId FROM ratings GROUP BY 1 HAVING count(*) >= 10 AND stddev(rating) > 1".into(),
        ),
        ("movie_tags", "movie_id, tag, tag_count", "movieId, lower(tag), count(*) FROM tags GROUP BY ALL".into()),
        ("audience_trends", "month, rating_count", format!("{month}, count(*) FROM ratings GROUP BY ALL")),
    ];
    for (model, columns, batch) in cases {
        let expected = python(&[&format!("SELECT {batch} ORDER BY ALL"), "--first", &views.concat()]).lines();
        assert!(!expected.is_empty(), "{model}");
        for format in ["parquet", "json"] {
            let file = scratch.path().join(format!("movielens/exports/{model}.{format}"));
            assert_eq!(
                python(&[&format!("SELECT {columns} FROM '{}' ORDER BY ALL", file.display())]).lines(),
                expected,
                "{model}"
            );
        }
    }
}

#[test]
fn the_imdb_product_warns_of_revenue_and_is_blocked_by_a_rating() {
    let scratch = tempfile::tempdir().unwrap();
    let said = follow("imdb", 0, &scratch).lines().join("\n");
    contains(&said, "warning: complete(revenue): 66.6% of 3 rows have `revenue`, and 95% should").unwrap();
    let read = |table: &str, sql: &str| lake_by_log(&scratch.path().join("imdb/lake/imdb").join(table), sql);
    let product = "FROM t WHERE id = 'tt9000001'";
    assert_eq!(
        read("movie_performance", product),
        ["tt9000001,The Salt Ledger,2004,[Drama, Mystery],7.9,1200,48250000,9480.0"]
    );
    let office = "SELECT released, runtime_minutes, oscars, wins, nominations, votes FROM t ORDER BY title_id";
    assert_eq!(read("box_office", office), ["2004-03-12,112,1,4,11,1200", ",94,0,0,2,340", "2019-11-01,,0,0,0,20"]);
    let careers = "SELECT titles, first_year, career_years, votes, best_title FROM t ORDER BY person_id";
    assert_eq!(read("actor_career", careers), ["2,2004,8,1540,The Salt Ledger", "2,1987,25,435,Nine Winters Later"]);

    let said = follow("imdb", 1, &scratch).lines().join("\n");
    contains(&said, "blocking: range(rating): 1 of 4 rows have a `rating` below 0 or above 10, such as `81.0`")
        .unwrap();
    assert_eq!(read("movie_performance", "SELECT rating FROM t WHERE id = 'tt9000001'"), ["8.1"]);
}

#[test]
fn the_netflix_titles_are_counted_and_a_stray_duration_is_noticed() {
    let scratch = tempfile::tempdir().unwrap();
    contains(&follow("netflix", 0, &scratch).lines().join("\n"), "such as `74 min`").unwrap();
    assert_eq!(
        lake_by_log(&scratch.path().join("netflix/lake/netflix/type_rating"), "SELECT sum(titles) FROM t"),
        ["200"]
    );
}

#[test]
fn covid_days_have_country_names_and_an_unknown_code_is_a_warning() {
    let folder = crate::run::Folder::with_sample();
    let said = folder.feed("Nowhere,QQ,1,0,2025-05-13 10:00:00\n").lines().join("\n");
    contains(&said, "warning: iso_3166: 1 of").and(contains(&said, "such as `QQ`")).unwrap();
    let italy = "SELECT day, country_name, confirmed, reports FROM t WHERE country_code = 'IT'";
    assert_eq!(lake_by_log(&folder.table("covid.covid_daily"), italy), ["2025-05-13,Italy,6250,3"]);
}
