//! A window with more keys than its memory has room for.

use crate::audit::assert_revisions_grow;
use crate::harness::Deployment;

const KEYS: usize = 3000;
const PIPELINE: &str = "
name: shop
streams:
  sales: {key: store, time: at, topic: {partitions: 1, encoding: ENCODING}, fields: {store: text, at: timestamp}}
windows:
  hourly: {from: sales, tumble: 1h, idle: 1s, by: store, select: {sales: count(*)}, topic: {partitions: 2}}
";

#[test]
fn it_is_counted_and_closed_in_several_commits_and_a_kill_between_them_loses_nothing() {
    let rows: String = (0..KEYS).map(|store| format!("s{store},2024-01-01 10:00\n")).collect();
    for encoding in ["avro", "arrow"] {
        let deployment = Deployment::new(&PIPELINE.replace("ENCODING", encoding));
        let ingest = deployment.start("ingest", &[]);
        let mut processor = deployment.start("processor", &["--window-memory", "1MiB", "--state-memory", "1MiB"]);
        processor.stop();
        for body in [rows.clone(), format!("{rows}later,2024-01-01 12:00")] {
            ingest.post("/v1/ingest/shop/sales", body).receipt();
        }
        // Taking in both loads and closing the hour are each more than one commit.
        for _ in 0..2 {
            processor.respawn_armed("KILL:1:kafka.after-commit");
            processor.await_exit();
        }
        processor.respawn().await_ready();
        deployment.await_lake("SELECT sales, count(*) FROM shop.hourly GROUP BY 1 ORDER BY 1", &["1,1", "2,3000"]);
        assert_revisions_grow(&deployment, "shop.hourly");
    }
}
