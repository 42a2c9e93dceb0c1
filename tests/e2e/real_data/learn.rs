//! The examples' learners, against scikit-learn and against scores that were computed elsewhere.

use std::process::Command;

use super::path;
use crate::harness::{Ran, example, lake_by_log, repository};
use crate::run::Folder;

fn scores(folder: &Folder, pipeline: &str, model: &str, [one, other]: [&str; 2]) -> [f64; 2] {
    let sql = format!(
        "SELECT value FROM t WHERE model = '{model}' AND metric IN ('{one}', '{other}') ORDER BY metric = '{other}'"
    );
    let found = lake_by_log(&folder.table(&format!("{pipeline}.learn_metrics")), &sql);
    [0, 1].map(|index| found[index].parse().unwrap())
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_classifiers_score_as_scikit_learns() {
    const FULL: [&str; 2] = ["release_year,duration_number", "rating,listed_in"];
    const BLIND: [&str; 2] = ["release_year", "rating"];
    let marked = "models:\n  marked: SELECT *, md5(show_id) < '4d' AS held_out FROM titles\n";
    let mut pipeline = example("netflix/pipeline.yaml").replace("models:\n", marked);
    for (name, [numbers, categories]) in [("same_full", FULL), ("same_blind", BLIND)] {
        let features = format!("numbers: [{numbers}], categories: [{categories}]");
        let learner = format!("{name}: {{method: logistic, from: marked, label: type, test: held_out, {features}}}");
        pipeline = pipeline.replace("\nlearn:\n", &format!("\nlearn:\n  {learner}\n"));
    }
    let folder = Folder::new(&pipeline);
    folder.load(&[path("data/netflix/netflix_titles.csv").to_str().unwrap()]);
    let ours = |model| scores(&folder, "netflix", model, ["auc", "accuracy"]);

    for (model, ranges) in
        [("title_type", [(0.9999, 1.0), (0.996, 0.998)]), ("title_type_blind", [(0.718, 0.734), (0.689, 0.713)])]
    {
        let found = ours(model);
        assert!(
            found.iter().zip(ranges).all(|(it, (low, high))| (low - 0.015..=high + 0.015).contains(it)),
            "{model}: {found:?}"
        );
    }
    for (model, features) in [("same_full", FULL), ("same_blind", BLIND)] {
        let mut python = Command::new("python3");
        python.arg(repository().join("tests/readers/classify.py")).arg(folder.table("netflix.marked")).args(features);
        let (theirs, found) = (Ran::of(&mut python).lines(), ours(model));
        println!("{model}: {found:?}, scikit-learn {theirs:?}");
        assert!((0..2).all(|index| (theirs[index].parse::<f64>().unwrap() - found[index]).abs() <= 0.002));
    }
}

#[test]
#[ignore = "needs TIDEMARK_REAL_DATA"]
fn the_recommenders_reach_their_references() {
    let folder = Folder::new(&example("movielens/pipeline.yaml"));
    folder.load(&[&format!("ratings={}", path("data/movielens/ratings.csv").display())]);
    let ours = |model| scores(&folder, "movielens", model, ["precision_at_10", "ndcg_at_10"]);
    for (model, least) in [("by_user", [0.067, 0.085]), ("by_item", [0.059, 0.076]), ("best", [0.072, 0.100])] {
        let found = ours(model);
        assert!(found[0] >= least[0] && found[1] >= least[1], "{model}: {found:?}");
    }
    // These show that the protocol is the references' own. The order of equally rated movies moves NDCG by 0.0006.
    let baseline = scores(&folder, "movielens", "best", ["baseline_precision_at_10", "baseline_ndcg_at_10"]);
    assert!((baseline[0] - 0.058).abs() < 0.001 && (baseline[1] - 0.075).abs() < 0.001, "{baseline:?}");
    assert_eq!(scores(&folder, "movielens", "best", ["test_users", "ratings"]), [592.0, 100_836.0]);
}
