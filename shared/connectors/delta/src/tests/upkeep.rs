use std::fs;
use std::ops::Range;

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use tidemark_plan::ManagedTable;

use super::*;

/// A stream's table, and a writer that has committed nothing.
async fn stream() -> (Fixture, ManagedTable, Writer) {
    let text = "{name: p, streams: {s: {topic: {partitions: 1}, fields: {n: int}}}}";
    let managed = Pipeline::parse(text, Path::new("test")).unwrap().managed_tables().next().unwrap();
    let lake = Fixture { table: Arc::clone(&managed.table), ..Fixture::new() };
    let writer = lake.writer().await;
    (lake, managed, writer)
}

/// Three rows share a message, and so an offset. They arrive on the day that `day` gives for it.
async fn append(writer: &mut Writer, offsets: Range<i64>, day: impl Fn(i64) -> i32) {
    let mut rows = RowsBuilder::new(&writer.table.columns);
    for line in 3 * offsets.start..3 * offsets.end {
        let (n, arrived) = (Value::Int(line), Value::Timestamp(Timestamp::from_days(day(line / 3))));
        let lineage = ["load".into(), n.clone(), Value::Null, Value::Null, "http".into(), arrived, Value::Null];
        rows.push([n].into_iter().chain(lineage).chain([0, line / 3].map(Value::Int))).unwrap();
    }
    let app_transactions = vec![AppTransaction { name: "kafka/t/0".into(), from: None, to: offsets.end }];
    let commit = Commit { app_transactions, ..writer.stage(&[rows.finish().unwrap()]).await.unwrap() };
    writer.commit(&commit).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn compaction_keeps_the_order_of_rows_across_midnight_and_a_query_under_way() {
    let (lake, _, mut writer) = stream().await;
    for commit in 0..9 {
        append(&mut writer, 1000 * commit..1000 * (commit + 1), |offset| i32::from(offset >= 4000 && offset != 4500))
            .await;
    }
    let (running, mut rival) =
        (lake.lake.query("SELECT count(DISTINCT n) FROM p.s").await.unwrap(), lake.writer().await);
    for partition in ["1970-01-01", "1970-01-02"] {
        while writer.compact(partition, Activity::Ended).await.unwrap().is_some() {}
    }
    assert!(matches!(rival.compact("1970-01-01", Activity::Ended).await, Err(LakeError::Overtaken { .. })));
    assert_eq!(csv(running.try_collect().await.unwrap()), "27000\n");
    assert!(writer.log().size().files == 4 && writer.log_mut().inspect().await.unwrap().is_none());

    let mut all = Vec::<i64>::new();
    for files in writer.log().files_in_topic_order() {
        for rows in writer.reader().rows_in_topic_order(&files, &std::env::temp_dir()).await.unwrap() {
            all.extend(rows.unwrap().column(0).as_primitive::<Int64Type>().values());
            assert_eq!(all.len() % 3, 0, "a message is split");
        }
    }
    assert!(all.into_iter().eq(0..27_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_come_after_a_folder_was_removed_are_not_dropped_with_it() {
    let ((lake, managed, mut writer), mut detector) = (stream().await, DeletionDetector::default());
    append(&mut writer, 0..5, |_| 0).await;
    detector.look(writer.log_mut()).await.unwrap();
    fs::remove_dir_all(lake.folder().join("ingest_date=1970-01-01")).unwrap();
    append(&mut writer, 5..7, |_| 0).await;
    assert!(detector.look(writer.log_mut()).await.unwrap().is_none(), "one look decides nothing");

    let removals = detector.look(writer.log_mut()).await.unwrap().unwrap().removals;
    writer.drop_partitions(&managed, Some("t"), &removals).await.unwrap();
    assert_eq!((writer.log().size().rows, &writer.log().drops().partitions["1970-01-01"].offsets[..]), (6, &[5][..]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_file_a_damaged_log_and_a_failed_listing_are_no_removal() {
    let ((lake, _, mut writer), mut detector) = (stream().await, DeletionDetector::default());
    for commit in 0..2 {
        append(&mut writer, commit..commit + 1, |_| 0).await;
    }
    let folder = lake.folder().join("ingest_date=1970-01-01");
    let mut second_look = async || {
        let _ = detector.look(writer.log_mut()).await;
        detector.look(writer.log_mut()).await
    };
    second_look().await.unwrap();
    fs::remove_file(folder.join(&names_in(&folder)[0])).unwrap();
    let vanished = second_look().await.unwrap().unwrap();
    assert!(vanished.removals.is_empty() && vanished.withheld_reason.unwrap().contains("some of its files"));

    fs::remove_dir_all(&folder).unwrap();
    std::os::unix::fs::symlink(&folder, &folder).unwrap();
    assert!(second_look().await.is_err());

    fs::remove_file(&folder).unwrap();
    fs::write(lake.folder().join("_delta_log/00000000000000000001.json"), "{nonsense").unwrap();
    assert!(second_look().await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_staged_before_a_drop_are_not_committed_after_it() {
    let (lake, (_, managed, _)) = (Fixture::new(), stream().await);
    let (mut feeder, mut dropper) = (lake.writer().await, lake.writer().await);
    lake.write(&mut feeder, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    let stale = lake.stage(&feeder, (1, 2), &[(Some("b"), 0, 1, 1)]).await;
    dropper
        .drop_partitions(&managed, None, &[Removal { partition: "1970-01-01".into(), vanished: None }])
        .await
        .unwrap();
    assert!(matches!(feeder.commit(&stale).await, Err(LakeError::Overtaken { .. })));
    lake.write(&mut feeder, (1, 2), &[(Some("b"), 0, 1, 1), (Some("b"), 1, 1, 1)]).await;
    assert_eq!(lake.contents().await, "1970-01-02,b,1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn replaced_files_stay_for_the_history_and_then_go() {
    let with_history = |seconds| {
        let mut table = Table::clone(&window("count(*)"));
        table.retention.history = Some(tidemark_types::Span::seconds(seconds));
        Arc::new(table)
    };
    let mut lake = Fixture { table: with_history(3600), ..Fixture::new() };
    let mut writer = lake.writer().await;
    for version in 1..=2 {
        lake.write(&mut writer, (version - 1, version), &[(Some("a"), 0, version, version)]).await;
    }
    // A checkpoint must not forget the files, nor the bounds that are ours alone.
    while writer.log().version() < 50 {
        writer.commit(&Commit::default()).await.unwrap();
    }
    let mut writer = lake.writer().await;
    writer.sweep_alone().await.unwrap();
    assert_eq!(lake.files_in("window_date=1970-01-01").len(), 2);
    assert_eq!(ColumnStats::of(&lake.table.columns, writer.log().files())["final"].max, Some(true.into()));

    lake.table = with_history(1);
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    lake.writer().await.sweep_alone().await.unwrap();
    assert_eq!(lake.files_in("window_date=1970-01-01").len(), 1);
    assert!(lake.lake.query(r#"FROM p."w@1""#).await.err().unwrap().to_string().contains("goes back only 1s"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rewrite_does_not_bring_back_a_folder_that_was_removed_meanwhile() {
    let mut table = Table::clone(&window("count(*)"));
    table.retention.sync_deletes = true;
    let lake = Fixture { table: Arc::new(table), ..Fixture::new() };
    let mut writer = lake.writer().await;
    lake.write(&mut writer, (0, 1), &[(Some("a"), 0, 1, 1)]).await;
    let rewrite = lake.stage(&writer, (1, 2), &[(Some("b"), 0, 1, 1)]).await;
    fs::remove_dir_all(lake.folder().join("window_date=1970-01-01")).unwrap();
    assert!(matches!(writer.commit(&rewrite).await, Err(LakeError::Overtaken { .. })));
    assert_eq!(lake.files_in("window_date=1970-01-01"), [""; 0]);
}
