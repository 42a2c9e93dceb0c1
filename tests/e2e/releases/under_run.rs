//! The data folder of an earlier `tidemark run`.

use super::release::{AFTER, BEFORE, Release, assert_learners_answer_as_before};
use crate::harness::unpack;
use crate::run::Folder;

#[test]
fn a_released_folder_of_run_takes_late_rows_and_equals_batch_sql() {
    for release in Release::all() {
        let folder = Folder::new(&release.read("pipeline.yaml"));
        unpack(&release.path("run.tar.gz"), &["tidemark-data", "answers.json"], &folder.path("."));
        assert_learners_answer_as_before(&folder.path("answers.json"), |arguments| folder.run(arguments));

        let repeated = release.input(BEFORE, "04-orders.csv");
        let mut inputs = release.inputs(AFTER);
        inputs.push(repeated);
        let named: Vec<_> = inputs.iter().map(|input| format!("{}={}", input.stream, input.path.display())).collect();
        let receipts = folder.load(&named.iter().map(String::as_str).collect::<Vec<_>>());
        let duplicates = receipts.iter().filter(|receipt| receipt["duplicate"] == true);
        assert_eq!(duplicates.count(), 1, "only the file that the release had loaded is known: {receipts:#?}");

        release.compare(&folder.path("tidemark-data/lake"), &[]).unwrap();
        folder.run(&["audit", "."]).lines();
    }
}
