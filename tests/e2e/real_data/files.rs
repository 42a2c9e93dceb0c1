//! Files as they were published, through `init --from` and `run`.

use super::path;
use crate::harness::{lake_by_log, python};
use crate::run::Folder;

/// Loads a file by a pipeline of its own, and gives what some SQL says of its stream's table, `t`.
fn init_and_run(file: &str, sql: &str) -> String {
    let (folder, file) = (Folder::new(""), path(&format!("data/{file}")));
    folder.run(&["init", "p", "--from", file.to_str().unwrap()]).lines();
    let receipt = folder.run(&["run", "p", "--json", "--input", file.to_str().unwrap()]).lines().remove(0);
    assert!(receipt.contains("\"rejected\":0"), "{file:?}: {receipt}");
    let tables = std::fs::read_dir(folder.table("p")).unwrap().map(|entry| entry.unwrap().path());
    let stream = tables.min_by_key(|table| table.as_os_str().len()).unwrap();
    lake_by_log(&stream, sql).join("\n")
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn each_awkward_file_gives_the_right_rows_and_types() {
    for (file, sql, expected) in [
        (
            "covid/jhu-daily/03-09-2023.csv",
            "count(*), sum(confirmed), typeof(min(last_update))",
            "4016,676570149,TIMESTAMP WITH TIME ZONE",
        ),
        (
            "covid/ecdc-day-first.csv",
            "count(*), bool_and(date_rep = make_date(year, month, day)), count(geo_id)",
            "8304,true,8304",
        ),
        (
            "covid/ecdc-semicolon.csv",
            "count(*), bool_and(date_rep = make_date(year, month, day)), count_if(countries_and_territories = 'Curaçao')",
            "25099,true,91",
        ),
        ("boxoffice/Boxoffice_Fact.csv", "count(*), min(release_date) FILTER (film_id = 1)", "604,2014-12-19"),
        (
            "netflix/netflix_titles_resaved.csv",
            "count(*), count(date_added), max(date_added) FILTER (show_id = 81145628)",
            "6234,6223,2019-09-09",
        ),
        (
            "imdb/omdb.csv",
            "count(*), count(box_office), max(box_office) FILTER (column_1 = 0), max(runtime) FILTER (column_1 = 0)",
            "838,663,664987816,149",
        ),
        ("imdb/box_office_data.json", "max(gross) FILTER (rank = 1), max(theaters) FILTER (rank = 1)", "50805368,4200"),
        ("messy/bikes.csv", "count(*), max(date), count(brebeuf_donnees_non_disponibles)", "310,2012-11-05,0"),
        ("messy/GLB.Ts+dSST.csv", "count(*), max(jan) FILTER (year = 1880), count(feb)", "143,-0.17,142"),
        (
            "messy/FY09_EDU_Recipients_by_State.csv",
            "count(*), min(code), max(total) FILTER (code = '01')",
            "52,01,12426",
        ),
        ("movielens/links.csv", "max(imdb_id) FILTER (movie_id = 1)", "0114709"),
        ("movielens/tags.csv", "max(timestamp) FILTER (_line = 2)", "2015-10-24 19:29:54+00"),
    ] {
        assert_eq!(init_and_run(file, &format!("SELECT {sql} FROM t")), expected, "{file}");
    }
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn bare_quotes_and_csv_spectrum_read_as_others_read_them() {
    let differences = |ours: &str, theirs: &str| {
        format!("SELECT count(*) FROM (({ours} EXCEPT ALL {theirs}) UNION ALL ({theirs} EXCEPT ALL {ours}))")
    };
    for (file, ours, theirs) in [("name.basics", "primary_name", "primaryName"), ("title.principals", "job", "job")] {
        let file = format!("imdb/bare-quotes/{file}.tsv");
        let theirs = format!(
            r"SELECT {theirs} FROM read_csv('{}', quote = '', nullstr = '\N')",
            path("data").join(&file).display()
        );
        assert_eq!(init_and_run(&file, &differences(&format!("SELECT {ours} FROM t"), &theirs)), "0", "{file}");
    }
    let cases: Vec<_> =
        std::fs::read_dir(path("data/csv-spectrum/json")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(cases.len(), 11);
    for expected in cases {
        let theirs = python(&[&format!("FROM read_json('{}')", expected.display())]).lines().join("\n");
        let file = format!("csv-spectrum/csvs/{}.csv", expected.file_stem().unwrap().display());
        let ours = init_and_run(
            &file,
            "SELECT COLUMNS(lambda name: name[1] <> '_' AND name <> 'ingest_date') FROM t ORDER BY _line",
        );
        assert_eq!(ours, theirs, "{file}");
    }
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn one_pipeline_reads_all_six_daily_reports() {
    let fields = "{country_region: {required: true}, last_update: timestamp, confirmed: int, lat: {type: float, from: [Latitude]}}";
    let folder = Folder::new(&format!("{{name: jhu, streams: {{daily: {{time: last_update, fields: {fields}}}}}}}"));
    let files: Vec<_> =
        std::fs::read_dir(path("data/covid/jhu-daily")).unwrap().map(|entry| entry.unwrap().path()).collect();
    folder.load(&files.iter().map(|file| file.to_str().unwrap()).collect::<Vec<_>>());
    assert_eq!(
        folder.read("jhu.daily", "SELECT count(*), max(last_update)::DATE FROM t GROUP BY _file_name ORDER BY 2"),
        ["38,2020-01-22", "119,2020-02-29", "230,2020-03-13", "3417,2020-03-22", "3637,2020-06-02", "4016,2023-03-10"]
    );
}
