use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use parquet::basic::Compression;
use parquet::file::reader::{FileReader, SerializedFileReader};
use tempfile::TempDir;
use tidemark_config::Pipeline;
use tidemark_schema::Table;
use tidemark_types::{RowsBuilder, Timestamp, Value};

use super::*;

mod scan;
mod shards;
mod upkeep;

fn window(select: &str) -> Arc<Table> {
    let text = format!(
        "{{name: p, streams: {{s: {{fields: {{k: text}}}}}}, windows: {{w: {{from: s, tumble: 1d, by: [k], select: {{n: {select}}}}}}}}}"
    );
    Arc::clone(&Pipeline::parse(&text, Path::new("test")).unwrap().windows[0].table)
}

struct Fixture {
    _folder: TempDir,
    lake: Lake,
    table: Arc<Table>,
}

impl Fixture {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let lake = Lake::open(&folder.path().join("a lake, é 100%")).unwrap();
        Self { _folder: folder, lake, table: window("count(*)") }
    }

    async fn writer(&self) -> Writer {
        self.lake.writer(&self.table).await.unwrap()
    }

    /// Each row is a key, a day, a count and a revision.
    async fn stage(&self, writer: &Writer, offsets: (i64, i64), rows: &[(Option<&str>, i32, i64, i64)]) -> Commit {
        let mut batch = RowsBuilder::new(&self.table.columns);
        for &(key, day, count, revision) in rows {
            let [start, end] = [day, day + 1].map(|day| Value::Timestamp(Timestamp::from_days(day)));
            batch
                .push([key.into(), start, end, Value::Int(count), Value::Bool(true), Value::Int(revision), Value::Null])
                .unwrap();
        }
        let app_transactions = vec![AppTransaction { name: "topic/0".into(), from: Some(offsets.0), to: offsets.1 }];
        Commit { app_transactions, ..writer.stage(&[batch.finish().unwrap()]).await.unwrap() }
    }

    async fn write(&self, writer: &mut Writer, offsets: (i64, i64), rows: &[(Option<&str>, i32, i64, i64)]) {
        let commit = self.stage(writer, offsets, rows).await;
        writer.commit(&commit).await.unwrap();
    }

    async fn contents(&self) -> String {
        let rows = self.lake.query("SELECT window_date, k, n FROM p.w ORDER BY 1, 2").await.unwrap();
        csv(rows.try_collect().await.unwrap())
    }

    fn folder(&self) -> PathBuf {
        self.lake.address(&self.table).into()
    }

    fn files_in(&self, folder: &str) -> Vec<String> {
        names_in(&self.folder().join(folder))
    }
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(folder).into_iter().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn csv(batches: Vec<RecordBatch>) -> String {
    let mut writer = arrow::csv::WriterBuilder::new().with_header(false).build(Vec::new());
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    String::from_utf8(writer.into_inner()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_newest_revision_of_a_key_wins_and_the_folder_holds_nothing_else() {
    let lake = Fixture::new();
    let mut writer = lake.writer().await;
    lake.write(
        &mut writer,
        (0, 1),
        &[(Some("a"), 0, 2, 2), (Some("a"), 0, 1, 1), (None, 0, 1, 1), (Some("a"), 1, 7, 5)],
    )
    .await;
    let running = lake.lake.query("SELECT sum(n) FROM p.w").await.unwrap();
    lake.write(&mut writer, (1, 2), &[(None, 0, 3, 2), (Some("a"), 1, 6, 4)]).await;

    assert_eq!(lake.contents().await, "1970-01-01,a,2\n1970-01-01,,3\n1970-01-02,a,7\n");
    assert_eq!(csv(running.try_collect().await.unwrap()), "10\n", "a query outlives the files it listed");
    let counts = ["window_date=1970-01-01", "_replaced", "_staging"].map(|folder| lake.files_in(folder).len());
    assert_eq!(counts, [1, 2, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_was_replaced_commits_nothing() {
    let lake = Fixture::new();
    let (mut zombie, mut successor) = (lake.writer().await, lake.writer().await);
    let stale = lake.stage(&zombie, (0, 5), &[(Some("zombie"), 3, 1, 1)]).await;
    lake.write(&mut successor, (0, 5), &[(Some("a"), 0, 1, 1)]).await;

    assert!(matches!(zombie.commit(&stale).await, Err(LakeError::Overtaken { .. })));
    assert_eq!(lake.contents().await, "1970-01-01,a,1\n");
    assert_eq!(lake.files_in("_staging"), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removal_that_a_reload_passes_over_makes_a_sweep_due() {
    let lake = Fixture::new();
    let mut writer = lake.writer().await;
    lake.write(&mut writer, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    writer.log_mut().reload().await.unwrap();
    assert!(!writer.log_mut().take_outside_removals());

    lake.write(&mut lake.writer().await, (1, 2), &[(Some("a"), 0, 2, 2)]).await;
    writer.log_mut().reload().await.unwrap();
    assert!(writer.log_mut().take_outside_removals());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_is_not_rewritten_from_a_stale_reading() {
    let lake = Fixture::new();
    let (mut slow, mut quick) = (lake.writer().await, lake.writer().await);
    let stale = Commit { app_transactions: Vec::new(), ..lake.stage(&slow, (0, 0), &[(Some("a"), 0, 1, 1)]).await };
    lake.write(&mut quick, (0, 1), &[(Some("a"), 0, 2, 2)]).await;
    assert!(matches!(slow.commit(&stale).await, Err(LakeError::Overtaken { .. })));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sweep_takes_an_abandoned_file_only_once_no_commit_can_add_it() {
    let lake = Fixture::new();
    let mut writer = lake.writer().await;
    lake.write(&mut writer, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    let folder = lake.folder().join("window_date=1970-01-01");
    for name in ["part-00000002-abandoned.snappy.parquet", "notes.txt"] {
        std::fs::write(folder.join(name), "x").unwrap();
    }
    assert!(writer.sweep().await.unwrap());
    assert_eq!(names_in(&folder).len(), 3);
    assert!(writer.log_mut().inspect().await.unwrap().is_none(), "nor is it a stray yet");

    lake.write(&mut writer, (1, 2), &[]).await;
    assert!(!writer.sweep().await.unwrap());
    assert_eq!((names_in(&folder).len(), lake.files_in("_replaced")), (2, vec!["part-00000002-abandoned".to_owned()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn files_and_app_transactions_survive_a_checkpoint() {
    let lake = Fixture::new();
    let mut writer = lake.writer().await;
    lake.write(&mut writer, (0, 9), &[(Some("a"), 0, 1, 1), (Some("b"), 0, 1, 1)]).await;
    while writer.log().version() < 51 {
        writer.commit(&Commit::default()).await.unwrap();
    }
    for old in lake.files_in("_delta_log").iter().take(50) {
        std::fs::remove_file(lake.folder().join("_delta_log").join(old)).unwrap();
    }
    let mut log = lake.lake.log(&lake.table).await.unwrap().unwrap();
    assert_eq!(log.app_version("topic/0").await.unwrap(), Some(9));
    assert_eq!(log.files_in("1970-01-01").map(|file| file.rows).collect::<Vec<_>>(), [2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn files_are_snappy_with_statistics_dictionaries_and_a_bloom_filter_on_the_key() {
    let lake = Fixture::new();
    lake.write(&mut lake.writer().await, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    let folder = lake.folder().join("window_date=1970-01-01");
    let reader = SerializedFileReader::new(std::fs::File::open(folder.join(&names_in(&folder)[0])).unwrap()).unwrap();
    let key = reader.metadata().row_group(0).column(0);
    assert_eq!(key.compression(), Compression::SNAPPY);
    assert!(
        key.statistics().is_some() && key.dictionary_page_offset().is_some() && key.bloom_filter_offset().is_some()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_table_and_a_lost_log_are_refused() {
    let lake = Fixture::new();
    lake.write(&mut lake.writer().await, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    let changed = lake.lake.writer(&window("count(k)")).await.err().unwrap().to_string();
    assert!(changed.contains("`n: count(*)` became `n: count(k)`"), "{changed}");

    std::fs::remove_dir_all(lake.folder().join("_delta_log")).unwrap();
    assert!(matches!(lake.lake.writer(&lake.table).await, Err(LakeError::LogMissing { .. })));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_can_only_read_the_lake() {
    let lake = Fixture::new();
    lake.writer().await;
    for sql in [
        "COPY (SELECT 1) TO 'out.csv'",
        "DROP TABLE p.w",
        "INSERT INTO p.w SELECT * FROM p.w",
        "SELECT * FROM 'Cargo.toml'",
    ] {
        assert!(lake.lake.query(sql).await.is_err(), "{sql}");
    }
    assert_eq!(lake.lake.tables().await.unwrap()["p"], ["w"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_does_not_write_on_into_a_folder_that_was_deleted() {
    let lake = Fixture::new();
    let mut writer = lake.writer().await;
    std::fs::remove_dir_all(lake.folder()).unwrap();
    assert!(matches!(writer.commit(&Commit::default()).await, Err(LakeError::LogReplaced { .. })));
}
