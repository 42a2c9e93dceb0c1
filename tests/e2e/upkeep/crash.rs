use crate::harness::{Deployment, Process, eventually, lake_by_folder, lake_by_log, same};

/// As many as a busy partition must have before they are joined.
const FILES: usize = 8;

#[test]
#[ignore = "long; scripts/test-long runs it"]
fn a_registrar_that_dies_in_a_compaction_leaves_no_row_twice_in_the_folder() {
    let deployment = Deployment::new("{name: shop, streams: {sales: {topic: {partitions: 1}, fields: {n: int}}}}");
    let ingest = deployment.start("ingest", &[]);
    for (round, point) in [(1, "lake.before-commit"), (2, "lake.after-commit")] {
        let mut processor = deployment.start("processor", &["--lake-commit", "100ms"]);
        for file in 1..=FILES {
            ingest.post("/v1/ingest/shop/sales", "n\n1\n").receipt();
            let expected = round - 1 + file;
            eventually(|| {
                Some(deployment.files("shop.sales").len()).filter(|found| *found >= expected).ok_or(expected)
            });
        }
        let rows = round * FILES;
        deployment.await_lake("SELECT count(*) FROM shop.sales", &[rows.to_string()]);
        // It sweeps too, now and then.
        processor.stop();

        let mut doomed = deployment.command(&["registrar", "pipeline.yaml"]);
        doomed.env("TIDEMARK_FAILPOINT", format!("KILL:1:{point}/sales"));
        Process::spawn(doomed).await_exit();
        let in_folder = || lake_by_folder(&deployment.table("shop.sales"), "SELECT count(*) FROM t");
        // Only a reader of the log is promised each row once while the compaction is unfinished.
        assert_eq!(
            lake_by_log(&deployment.table("shop.sales"), "SELECT count(*) FROM t"),
            [rows.to_string()],
            "{point}"
        );
        assert_eq!(in_folder(), [(2 * rows).to_string()], "{point}");

        let mut registrar = deployment.start("registrar", &[]);
        eventually(|| same(&in_folder(), &[rows.to_string()]));
        registrar.stop();
    }
}
