//! Training, and the ways to use what is learned.

use serde_json::{Value, json};

use crate::harness::{Deployment, Ran, contains, eventually, example, lake_by_log};
use crate::run::Folder;

const FARM: &str = "
name: farm
streams:
  animals:
    topic: {partitions: 1}
    load: replace
    fields: {kind: text, weight: float, coat: text}
  sightings:
    topic: {partitions: 1}
    postgres: true
    fields: {id: int, weight: float, coat: text}
    derive: {guess: predict(kinds), cow: \"probability(kinds, 'cow')\", sure: cow > 0.5}
learn:
  kinds: {method: logistic, from: animals, label: kind, numbers: weight, categories: coat, retries: 0, access: vets}
";
const KINDS: &str = "/v1/learn/farm/kinds";

fn animals(light: &str, heavy: &str) -> String {
    (0..40).map(|n| format!("{},{n},{}\n", if n < 20 { light } else { heavy }, ["brown", "white"][n % 2])).collect()
}

#[test]
fn a_classifier_is_served_used_in_derive_retrained_and_outlives_a_failed_training() {
    let deployment = Deployment::new(FARM);
    let add = |key: &[&str]| deployment.run(&[&["keys", "add"], key].concat()).lines().remove(0);
    let (vet, clerk) = (add(&["vet", "ingest", "read", "group:vets"]), add(&["clerk", "read"]));
    let (up, key) = (deployment.start("up", &["--keys", "keys"]), [("X-API-Key", vet.as_str())]);
    let predict = |asked: Value| up.post_with(&format!("{KINDS}/predict"), &key, asked.to_string());
    let heavy = || predict(json!({"weight": 39, "coat": "green"}));
    heavy().assert_problem(503, "not been trained");
    up.post_with("/v1/ingest/farm/sightings", &key, "0,39,white").receipt();
    deployment.await_postgres("SELECT id, guess, sure FROM farm.sightings", &["0,,"]);

    up.post_with("/v1/ingest/farm/animals", &key, animals("hen", "cow")).receipt();
    eventually(|| contains(&heavy().text, r#""prediction":"cow""#));
    let scores = up.get_with(KINDS, &key).json();
    assert_eq!((&scores["auc"], &scores["version"], &scores["test_rows"]), (&json!(1.0), &json!(1), &json!(12.0)));
    contains(scores["warnings"][0].as_str().unwrap(), "`weight` alone gives `kind` away").unwrap();
    assert_eq!(predict(json!([{"weight": 1, "coat": null}])).json()[0]["prediction"], "hen");
    predict(json!({"weight": "heavy", "coat": null})).assert_problem(400, "`weight` must be a number");
    up.get_with(&format!("{KINDS}/recommend?user=1"), &key).assert_problem(400, "not a recommender");
    up.get_with(KINDS, &[("X-API-Key", &clerk)]).assert_problem(404, "there are none");
    eventually(|| {
        up.post_with("/v1/ingest/farm/sightings", &key, "1,39,white").receipt();
        crate::harness::same(
            &deployment.postgres("SELECT DISTINCT guess, sure FROM farm.sightings WHERE sure")?,
            &["cow,t"],
        )
    });

    up.post_with("/v1/ingest/farm/animals", &key, animals("cow", "cow")).receipt();
    let failed = "SELECT DISTINCT error FROM tidemark.runs WHERE name = 'train' AND status = 'failed'";
    deployment
        .await_postgres(failed, &["the label `kind` has one class only in the rows, `cow`; it needs two or more"]);
    assert_eq!(heavy().json()["version"], 1);

    up.post_with("/v1/ingest/farm/animals", &key, animals("hen", "ox")).receipt();
    eventually(|| contains(&heavy().text, r#""version":2,"prediction":"ox""#));
    let both = "SELECT model, version FROM TABLE WHERE metric = 'auc' ORDER BY 2";
    deployment.await_postgres(&both.replace("TABLE", "tidemark.metrics"), &["kinds,1", "kinds,2"]);
    deployment.await_lake(&both.replace("TABLE", "farm.learn_metrics"), &["kinds,1", "kinds,2"]);
    deployment.run(&["restore", "farm.kinds", "1"]).lines();
    eventually(|| contains(&heavy().text, r#""version":1,"prediction":"cow""#));
}

#[test]
fn under_run_a_classifier_answers_the_shell_and_later_loads() {
    let folder = Folder::new(FARM);
    folder.write("few.csv", "hen,1,white\ncow,9,white\n");
    folder
        .run(&["run", ".", "--input", "animals=few.csv"])
        .fails_with("too few rows to learn from: 2 rows with a value in `kind`");
    folder.run(&["predict", "farm.kinds", "weight=1"]).fails_with("not been trained");
    folder.write("animals.csv", animals("hen", "cow"));
    folder.load(&["animals=animals.csv"]);
    contains(&folder.run(&["predict", "farm.kinds", "weight=2", "coat="]).lines()[0], r#""prediction":"hen""#).unwrap();
    folder.run(&["predict", "farm.kinds", "weight=2"]).fails_with("`coat` is missing");
    folder.write("seen.csv", "1,38,white\n2,1,\n");
    folder.load(&["sightings=seen.csv"]);
    assert_eq!(folder.read("farm.sightings", "SELECT guess, sure FROM t ORDER BY id"), ["cow,true", "hen,false"]);

    let mistakes = [
        ("numbers: weight, categories: coat", "numbers: [weight], categories: colour", "needs the category `colour`"),
        (
            "animals:\n    topic: {partitions: 1}\n    load: replace\n    fields: {kind: text, weight: float",
            "animals:\n    fields: {kind: text, weight: text",
            "`weight` is text",
        ),
        ("predict(kinds)", "predict(kind)", "did you mean `kinds`?"),
        ("label: kind", "label: coat", "`coat` is the label or a feature already"),
        ("retries: 0", "neighbours: 5", "this is for a recommender"),
    ];
    for (right, wrong, message) in mistakes {
        folder.write("pipeline.yaml", FARM.replace(right, wrong));
        folder.run(&["check", "."]).fails_with(message);
    }
}

#[test]
fn the_scores_of_a_training_that_died_unrecorded_are_gathered_with_the_next() {
    let folder = Folder::new(FARM);
    folder.write("first.csv", animals("hen", "cow"));
    let mut doomed = folder.command(&["run", ".", "--input", "animals=first.csv"]);
    assert_eq!(Ran::of(doomed.env("TIDEMARK_FAILPOINT", "KILL:1:lake.after-commit/kinds")).code, None);
    folder.write("second.csv", animals("hen", "ox"));
    folder.load(&["animals=second.csv"]);
    folder.run(&["restore", "farm.kinds", "1"]).lines();
    folder.run(&["run", "."]).lines();
    let versions = "SELECT version FROM t WHERE metric = 'auc' ORDER BY 1";
    assert_eq!(lake_by_log(&folder.table("farm.learn_metrics"), versions), ["1", "2"]);
}

#[test]
fn the_examples_recommenders_offer_only_unseen_movies_and_strangers_the_popular_ones() {
    let deployment = Deployment::new(&example("movielens/pipeline.yaml"));
    let up = deployment.start("up", &[]);
    for stream in ["movies", "tags", "ratings"] {
        up.post(&format!("/v1/ingest/movielens/{stream}"), example(&format!("movielens/{stream}.csv"))).receipt();
    }
    deployment.await_lake(
        "SELECT count(DISTINCT model) FROM movielens.learn_metrics WHERE metric = 'ratings' AND value = 692",
        &["3"],
    );
    let seen = lake_by_log(&deployment.table("movielens.ratings"), "SELECT movie_id FROM t WHERE user_id = 7");
    for name in ["by_user", "by_item", "best"] {
        let route = format!("/v1/learn/movielens/{name}");
        let list = eventually(|| {
            let list = up.get(&format!("{route}/recommend?user=7&n=100")).json();
            let items = list["items"].as_array().unwrap();
            if items.len() + seen.len() == 40 && items.iter().any(|it| it["tags"] != json!([])) {
                Ok(list)
            } else {
                Err(list)
            }
        });
        assert!(
            list["items"]
                .as_array()
                .unwrap()
                .iter()
                .all(|it| !seen.contains(&it["item"].to_string()) && it["title"].is_string())
        );
        assert!(list["popular"] == false && list["genre_similarity"].as_f64() > Some(0.0), "{list}");
        let scores = up.get(&route).json();
        assert!(scores["ndcg_at_10"].as_f64() > scores["baseline_ndcg_at_10"].as_f64(), "{scores}");
    }
    up.get("/v1/learn/movielens/best/recommend?user=7&n=0").assert_problem(400, "from 1 to 1000");
    up.get("/v1/learn/movielens/best/recommend").assert_problem(400, "user");
    let said = deployment.run(&["recommend", "movielens.best", "--user", "nobody", "-n", "1"]).lines();
    assert!(said[1].contains("it is popular") && said[2].contains("nobody is not known"), "{said:#?}");
}
