//! The examples' models, against tables that DuckDB computed in batch.

use super::path;
use crate::harness::{Deployment, eventually, example, python};
use crate::run::Folder;

/// An example, its files by stream, and those of its models that have an expected file.
struct Case {
    name: &'static str,
    files: &'static [(&'static str, &'static str)],
    models: &'static [&'static str],
}

const CASES: [Case; 3] = [
    Case {
        name: "movielens",
        files: &[
            ("ratings", "ratings.csv"),
            ("movies", "movies.csv"),
            ("tags", "tags.csv"),
            ("links", "links.csv"),
            ("genome_scores", "genome-scores.csv"),
            ("genome_tags", "genome-tags.csv"),
        ],
        models: &["movie_stats", "genre_stats", "yearly"],
    },
    Case {
        name: "imdb",
        files: &[
            ("title_basics", "title.basics.tsv"),
            ("title_ratings", "title.ratings.tsv"),
            ("title_principals", "title.principals.tsv"),
            ("title_episode", "title.episode.tsv"),
            ("name_basics", "name.basics.tsv"),
            ("box_office", "omdb.csv"),
            ("box_office", "box_office_data.json"),
        ],
        models: &["people_kpi", "episode_kpi"],
    },
    Case { name: "netflix", files: &[("titles", "netflix_titles.csv")], models: &["type_rating"] },
];

/// Row by row in sorted order, with the same columns, and floats to the six digits that are given.
fn compare(case: &Case, model: &str, table: &std::path::Path) -> Result<(), String> {
    let script = "import sys, csv, deltalake
header, *expected = csv.reader(open(sys.argv[1], encoding='utf-8'))
table = deltalake.DeltaTable(sys.argv[2]).to_pyarrow_table()
assert table.column_names == header, table.column_names
is_float = [str(column.type) == 'double' for column in table.columns]
text = lambda cell: '' if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)
key = lambda row: [cell for cell, skip in zip(row, is_float) if not skip]
found = sorted(([text(cell) for cell in row.values()] for row in table.to_pylist()), key=key)
assert len(found) == len(expected), len(found)
for ours, theirs in zip(found, sorted(expected, key=key)):
    assert all(a == b or near and abs(float(a) - float(b)) < 5.01e-7 for a, b, near in zip(ours, theirs, is_float)), (ours, theirs)
print('equal', flush=True)";
    let expected = path(&format!("expected/{}_{model}.csv", case.name));
    let ran =
        crate::harness::Ran::of(std::process::Command::new("python3").args(["-c", script]).arg(expected).arg(table));
    if ran.out == "equal\n" { Ok(()) } else { Err(format!("{model}: {}", ran.err)) }
}

fn file(case: &Case, name: &str) -> String {
    path(&format!("data/{}/{name}", case.name)).display().to_string()
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_models_match_under_run() {
    for case in &CASES {
        let folder = Folder::new(&example(&format!("{}/pipeline.yaml", case.name)));
        let inputs = Vec::from_iter(case.files.iter().map(|(stream, name)| format!("{stream}={}", file(case, name))));
        for receipt in folder.load(&Vec::from_iter(inputs.iter().map(String::as_str))) {
            assert_eq!(receipt["rejected"], 0, "{receipt}");
        }
        for model in case.models {
            compare(case, model, &folder.table(&format!("{}.{model}", case.name))).unwrap();
        }
    }
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_models_match_under_up_in_the_lake_and_in_postgres() {
    for case in &CASES {
        let deployment = Deployment::new(&example(&format!("{}/pipeline.yaml", case.name)));
        let _up = deployment.start("up", &[]);
        for (stream, name) in case.files {
            deployment.run(&["send", &format!("{}.{stream}", case.name), &file(case, name)]).lines();
        }
        for model in case.models {
            let name = format!("{}.{model}", case.name);
            eventually(|| compare(case, model, &deployment.table(&name)));
            let expected = path(&format!("expected/{}_{model}.csv", case.name));
            let rows = python(&[&format!("SELECT count(*) FROM '{}'", expected.display())]).lines();
            deployment.await_postgres(&format!("SELECT count(*) FROM {name}"), &rows);
        }
    }
}
