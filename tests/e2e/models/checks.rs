use crate::harness::eventually;
use crate::run::Folder;

const EVERY_KIND: &str = r#"
name: p
streams:
  stores: {fields: {id: int, Region: text}}
  sales:
    fields: {id: int, store: int, Order: text, amount: float, at: timestamp}
    expect:
      - {not_null: id}
      - {not_null: [store, order]}
      - {unique: id}
      - {unique: [id, store]}
      - {range: amount, min: 0, max: 100}
      - {range: at, min: 2024-01-02}
      - {range: amount, max: 100, tolerate: 10%}
      - {set: Order, values: [ab, "it's"]}
      - {set: store, values: [1, 2], where: id < 5}
      - {pattern: Order, matches: "[a-z]+"}
      - {references: store, to: stores.id}
      - {complete: Order, min: 95%}
      - {complete: Order, min: 95.1%}
      - {row_count: {min: 20, max: 20}}
      - {row_count: {max: 1}, where: store = 9}
      - {freshness: 1h}
      - {freshness: 1h, column: at}
      - {outliers: amount}
      - {outliers: amount, where: amount < 100}
      - {sql: amount > id -- a comment}
      - {name: regions, sql: 'SELECT id FROM stores WHERE "Region" IS NULL;'}
"#;

#[test]
fn each_kind_of_check_finds_its_rows() {
    let folder = Folder::new(EVERY_KIND);
    let ordinary: String = (5..21).map(|id| format!("{id},1,ab,30.1,2024-01-02\n")).collect();
    let odd = "1,1,it's,30.1,2024-01-01\n1,2,,30.1,2024-01-02\n3,9,ab1,5000,2024-01-02\n4,9,ab,30.1,\n";
    folder.write("sales.csv", format!("id,store,Order,amount,at\n{odd}{ordinary}"));
    folder.write("stores.csv", "id,Region\n1,north\n2,\n2,south\n");
    folder.load(&["sales=sales.csv", "stores=stores.csv"]);
    let shown = "SELECT name, passed, CASE WHEN kind <> 'freshness' THEN observed END FROM t ORDER BY check_id";
    let expected = [
        "not_null(id),true,0.0",
        "not_null(store, Order),false,1.0",
        "unique(id),false,1.0",
        "unique(id, store),true,0.0",
        "range(amount),false,1.0",
        "range(at),false,1.0",
        "range(amount) 2,true,1.0",
        "set(Order),false,1.0",
        "set(store),false,2.0",
        "pattern(Order),false,2.0",
        "references(store),false,2.0",
        "complete(Order),true,0.95",
        "complete(Order) 2,false,0.95",
        "row_count,true,20.0",
        "row_count 2,false,2.0",
        "freshness,true,",
        "freshness(at),false,",
        "outliers(amount),false,1.0",
        "outliers(amount) 2,true,0.0",
        "sql,true,0.0",
        "regions,false,1.0",
    ];
    assert_eq!(folder.read("tidemark.checks", shown), expected);
}

#[test]
fn a_stream_that_goes_stale_or_fails_a_blocking_check_holds_its_models() {
    let pipeline = "{name: p, streams: {s: {fields: {n: int}, expect: [{freshness: AGE, on_fail: block}]}}, models: {m: SELECT sum(n) AS n FROM s}}";
    let folder = Folder::new(&pipeline.replace("AGE", "1h"));
    folder.feed("n\n1\n").lines();
    folder.write("pipeline.yaml", pipeline.replace("AGE", "3s"));
    let ran = eventually(|| Some(folder.run(&["run", "."])).filter(|ran| ran.code == Some(1)).ok_or("still fresh"));
    ran.fails_with("more than 3s ago");
    ran.fails_with("p.m: waits for s");
}

#[test]
fn each_way_in_which_loads_drift_is_recorded_once() {
    let folder = Folder::new("{name: p, streams: {s: {fields: {a: int, b: int}}}}");
    for rows in ["a,b\n1,2\n", "a,c\n1,2\n", "c,a\n3,4\n", "a,b,d\n1,2,3\n"] {
        folder.feed(rows).lines();
    }
    let expected = [
        "schema_drift,rows.csv: no field takes `c`, and no column has `b`",
        "schema_drift,rows.csv: no field takes `d`",
    ];
    assert_eq!(
        folder.read("tidemark.checks", "SELECT name, detail FROM t WHERE NOT passed ORDER BY checked_at"),
        expected
    );
}
