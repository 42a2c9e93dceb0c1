use serde_json::{Value as Json, json};

use super::*;

impl Fixture {
    async fn answer(&self, sql: &str) -> Result<String, SqlError> {
        Ok(csv(self.lake.query(sql).await?.try_collect().await?))
    }

    fn log_entry(&self, version: u64) -> PathBuf {
        self.folder().join(format!("_delta_log/{version:020}.json"))
    }

    /// The first action of a kind in the commit of a version.
    fn action(&self, version: u64, kind: &str) -> Json {
        let entry = std::fs::read_to_string(self.log_entry(version)).unwrap();
        entry.lines().find_map(|line| serde_json::from_str::<Json>(line).unwrap().get(kind).cloned()).unwrap()
    }

    /// A stand-in for another engine's commit.
    fn commit_by_hand(&self, version: u64, actions: &[Json]) {
        let lines = String::from_iter(actions.iter().map(|action| format!("{action}\n")));
        std::fs::write(self.log_entry(version), lines).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_opens_no_file_that_its_partition_or_its_bounds_rule_out() {
    let lake = Fixture::new();
    let rows = [(Some("a"), 0, 1, 1), (Some("b"), 0, 2, 1), (Some("x"), 1, 8, 1), (None, 1, 9, 1)];
    lake.write(&mut lake.writer().await, (0, 1), &rows).await;
    std::fs::remove_dir_all(lake.folder().join("window_date=1970-01-01")).unwrap();

    let sum_where = async |condition: &str| lake.answer(&format!("SELECT sum(n) FROM p.w WHERE {condition}")).await;
    for (condition, sum) in [
        ("window_date = '1970-01-02'", "17\n"),
        ("extract(day FROM window_date) = 2", "17\n"),
        ("window_start >= '1970-01-01 12:00'", "17\n"),
        ("n > 2", "17\n"),
        ("k = 'x'", "8\n"),
        ("k IS NULL", "9\n"),
    ] {
        assert_eq!(sum_where(condition).await.ok().as_deref(), Some(sum), "{condition}");
    }
    for condition in ["n >= 2", "k >= 'b'", "window_start <= '1970-01-01'"] {
        assert!(is_unavailable(&sum_where(condition).await.unwrap_err()), "{condition}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_leaves_out_the_rows_of_a_deletion_vector() {
    let lake = Fixture::new();
    let rows = ["a", "b", "c", "d"].map(|key| (Some(key), 0, 1, 1));
    lake.write(&mut lake.writer().await, (0, 1), &rows).await;
    let mut file = lake.action(1, "add");
    let remove = json!({"remove": {"path": file["path"], "dataChange": true}});
    let rows_0_and_2 = "^Bg9^0rr910000000000iXQKl0rr91000315c8Xg00062";
    file["deletionVector"] =
        json!({"storageType": "i", "pathOrInlineDv": rows_0_and_2, "sizeInBytes": 36, "cardinality": 2});
    let features = ["deletionVectors"];
    let protocol =
        json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features});
    lake.commit_by_hand(2, &[json!({"protocol": protocol}), remove, json!({"add": file})]);

    assert_eq!(lake.contents().await, "1970-01-01,b,1\n1970-01-01,d,1\n");
    assert_eq!(lake.answer("SELECT count(*) FROM p.w").await.unwrap(), "2\n");
    assert_eq!(lake.answer("SELECT k FROM p.w WHERE k >= 'c'").await.unwrap(), "d\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_follows_columns_that_another_engine_has_renamed_or_added() {
    let lake = Fixture::new();
    lake.write(&mut lake.writer().await, (0, 1), &[(Some("a"), 0, 1, 1), (Some("b"), 0, 2, 1)]).await;
    let mut metadata = lake.action(0, "metaData");
    let mut schema: Json = serde_json::from_str(metadata["schemaString"].as_str().unwrap()).unwrap();
    let fields = schema["fields"].as_array_mut().unwrap();
    fields.push(json!({"name": "added", "type": "long", "nullable": true}));
    for (id, field) in (1..).zip(fields.iter_mut()) {
        field["metadata"] = json!({"delta.columnMapping.id": id, "delta.columnMapping.physicalName": field["name"]});
    }
    fields[0]["name"] = json!("Key");
    metadata["configuration"]["delta.columnMapping.maxColumnId"] = json!(fields.len().to_string());
    metadata["configuration"]["delta.columnMapping.mode"] = json!("name");
    metadata["schemaString"] = json!(schema.to_string());
    let protocol = json!({"minReaderVersion": 2, "minWriterVersion": 5});
    lake.commit_by_hand(2, &[json!({"protocol": protocol}), json!({"metaData": metadata})]);

    let row = lake.answer(r#"SELECT * FROM p.w WHERE "Key" = 'b'"#).await.unwrap();
    assert!(row.starts_with("b,") && row.ends_with(",1970-01-01,\n"), "{row}");
}
