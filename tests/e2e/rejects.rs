//! `tidemark send`, and `tidemark rejects` both under the services and in a folder of `run`.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use crate::harness::{Deployment, Process, Ran, contains, eventually};
use crate::run::Folder;

const STRICT: &str = "
name: shop
streams:
  sales:
    topic: {partitions: 1}
    time: day
    fields: {item: text, day: date, price: {type: float, max: 100}, reason: text}
windows:
  daily: {from: sales, tumble: 1d, idle: 1s, select: {total: sum(price)}}
";
const SALES: &str =
    "item;day;price\nfine;25/12/2024;2,5\n=cmd();01/02/2024;1.234\ntypo;01/02/2024;ten\ntoo;many;cells;here\n";

/// `run` runs a command, and `relax` has the pipeline allow any price.
fn mend_rules_and_then_rows(folder: &Path, run: &(dyn Fn(&[&str]) -> Ran + Sync), relax: &mut dyn FnMut()) {
    let rejects = |action: &str, flags: &[&str]| run(&[&["rejects", action, "shop.sales"], flags].concat());
    let listed = rejects("list", &[]).lines().join("\n");
    contains(&listed, "has 3 open rejects").unwrap();
    contains(&listed, "1  rule        price must be at most 100 (first `1.234` in sales.csv on line 3)").unwrap();
    rejects("replay", &[]).fails_with("line 4: price `ten`");
    contains(&rejects("list", &[]).out, "has 3 open rejects").unwrap();

    relax();
    // Each may find the other at work, and give up.
    std::thread::scope(|scope| {
        [&[][..], &["--code", "rule"]].map(|flags| drop(scope.spawn(move || rejects("replay", flags))))
    });
    contains(&rejects("replay", &["--code", "rule"]).err, "nothing to replay").unwrap();
    rejects("export", &["--output", "open.csv"]).lines();
    let export = fs::read_to_string(folder.join("open.csv")).unwrap();
    assert_eq!(
        export.lines().map(|line| line.split_once(',').unwrap().1).collect::<Vec<_>>()[..2],
        ["_reason,item,day,price,reason,_original", "price is not a number,typo,2024-02-01,ten,,typo;01/02/2024;ten"]
    );
    fs::write(folder.join("open.csv"), export.replace(",ten,", ",10,").replace(",,,,,too", ",'=too,2024-02-01,7,,too"))
        .unwrap();
    contains(&rejects("replay", &["--file", "open.csv"]).lines()[0], "2 rows, 2 accepted").unwrap();
    contains(&rejects("replay", &["--file", "open.csv"]).err, "2 rows of the file, whose rejects are not open")
        .unwrap();
    contains(&rejects("list", &[]).out, "has 0 open rejects").unwrap();

    let rows =
        "SELECT item, day, price, reason, _file_name, split_part(_replay_of, ':', 2) FROM shop.sales ORDER BY price";
    assert_eq!(
        run(&["query", rows, "--format", "csv", "--verbatim"]).lines()[1..],
        [
            "fine,2024-12-25,2.5,,sales.csv,",
            "=too,2024-02-01,7.0,,sales.csv,5",
            "typo,2024-02-01,10.0,,sales.csv,4",
            "=cmd(),2024-02-01,1234.0,,sales.csv,3"
        ]
    );
    eventually(|| contains(&run(&["query", "SELECT max(total) FROM shop.daily"]).out, "1251.0"));
    run(&["audit", "shop"]).lines();
}

#[test]
fn in_a_folder_of_run_each_reject_is_replayed_once() {
    let folder = Folder::new(STRICT);
    folder.write("sales.csv", SALES);
    folder.load(&["sales.csv"]);
    folder.run(&["rejects", "list", "other.sales", "--pipeline", "."]).fails_with("that of `shop`, not of `other`");
    let exported = folder.run(&["rejects", "export", "shop.sales"]).out;
    contains(&exported, ",'=cmd(),2024-02-01,1234,,'=cmd();01/02/2024;1.234").unwrap();
    mend_rules_and_then_rows(&folder.path(""), &|arguments| folder.run(arguments), &mut || {
        folder.write("pipeline.yaml", STRICT.replace(", max: 100", ""))
    });

    // A file that is loaded again brings its rows again, so its old rejects no longer stand.
    folder.write("late.csv", "item,day,cost\nx,someday,1");
    folder.run(&["run", ".", "--input", "late.csv"]).fails_with("1 rejected");
    folder.write(
        "pipeline.yaml",
        STRICT.replace("day: date", "day: {type: date, nulls: [someday], default: 2024-01-01}"),
    );
    folder.load(&["late.csv"]);
    contains(&folder.run(&["rejects", "replay", "shop.sales"]).err, "nothing to replay").unwrap();
}

#[test]
fn under_the_services_each_reject_is_replayed_once() {
    let deployment = Deployment::new(STRICT);
    let mut up = deployment.start("up", &[]);
    fs::write(deployment.folder().join("sales.csv"), SALES).unwrap();
    contains(&deployment.run(&["send", "shop.sales", "sales.csv"]).lines()[0], "4 rows, 1 accepted, 3 rejected")
        .unwrap();
    mend_rules_and_then_rows(deployment.folder(), &|arguments| deployment.run(arguments), &mut || {
        deployment.write_pipeline(&STRICT.replace(", max: 100", ""));
        up.stop();
        let without_kafka =
            Ran::of(deployment.command(&["rejects", "list", "shop.sales"]).env_remove("TIDEMARK_KAFKA"));
        contains(&without_kafka.err, "Without Kafka, rejects of files that were loaded again").unwrap();
        up.respawn().await_ready();
    });
}

#[test]
fn send_loads_each_content_once_and_outlasts_a_crash_that_loses_its_answer() {
    let deployment = Deployment::new(&STRICT.replace("time: day", "time: day\n    raw: true"));
    let key = deployment.run(&["keys", "add", "till", "ingest"]).lines().remove(0);
    let mut ingest = Process::spawn(deployment.command(&["ingest", ".", "--keys", "keys"])).ready();
    for (name, content) in [("a.csv", SALES), ("copy.csv", SALES), ("empty.csv", ""), ("bad.csv", "x,y\n")] {
        fs::write(deployment.folder().join(name), content).unwrap();
    }
    let command = |files: &[&str]| {
        let mut command = deployment.command(&[&["send", "shop.sales"], files].concat());
        command
            .envs([("TIDEMARK_URL", &ingest.http), ("TIDEMARK_API_KEY", &key)])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    };
    deployment.run(&["send", "shop.sales", "a.csv"]).fails_with("set TIDEMARK_API_KEY");
    let all = Ran::of(&mut command(&["empty.csv", "bad.csv", "a.csv", "copy.csv"]));
    [
        "empty.csv: the input is empty",
        "bad.csv -> shop.sales: refused",
        "1 accepted",
        "copy.csv -> shop.sales: already loaded",
    ]
    .into_iter()
    .for_each(|said| all.fails_with(said));
    ingest.post_with("/v1/ingest/shop/sales?as=replay", &[("X-API-Key", &key)], "{}").assert_problem(403, "admin:shop");

    let mut forced = command(&["a.csv", "--force"]);
    ingest.kill();
    // The first commit only confirms that the content was loaded before.
    ingest.respawn_armed("KILL:2:kafka.after-commit");
    ingest.await_ready();
    let sender = forced.spawn().unwrap();
    ingest.respawn();
    let sent = sender.wait_with_output().unwrap();
    assert!(sent.status.success() && String::from_utf8_lossy(&sent.stderr).contains("trying again"), "{sent:?}");
    assert_eq!(deployment.topic("shop.sales", "SELECT count(*) FROM topic"), ["2"]);

    let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    let loads = list(&deployment.table("raw.shop.sales")).into_iter().flat_map(|date| list(&date));
    let mut kept: Vec<_> = loads
        .flat_map(|load| list(&load))
        .map(|file| (file.file_name().unwrap().to_owned(), fs::read_to_string(file).unwrap()))
        .collect();
    kept.sort();
    assert_eq!(
        kept,
        [("a.csv", SALES), ("a.csv", SALES), ("bad.csv", "x,y\n")]
            .map(|(name, content)| (name.into(), content.to_owned()))
    );
}

#[test]
fn a_reject_is_not_replayed_over_a_newer_row_of_its_key() {
    let pipeline = "{name: p, streams: {s: {primary_key: id, fields: {id: int, age: {type: int, max: 90}}}}}";
    let folder = Folder::new(pipeline);
    folder.write("a.csv", "id,age\n1,10\n1,91\n2,92\n3,93\n3,30");
    folder.write("b.csv", "id,age\n2,20");
    folder.load(&["a.csv", "b.csv"]);
    folder.write("pipeline.yaml", pipeline.replace("90", "120"));
    contains(&folder.run(&["rejects", "replay", "p.s"]).err, "2 rows whose key has had a newer row").unwrap();
    let ages = folder.run(&["query", "SELECT age FROM p.s ORDER BY id", "--format", "csv"]).lines();
    assert_eq!(ages, ["age", "91", "20", "30"]);
}
