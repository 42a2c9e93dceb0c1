//! Rows that copy columns from another stream.

use serde_json::json;

use crate::harness::Deployment;

const PIPELINE: &str = "
name: shop
streams:
  sales:
    fields: {store: text, amount: int}
    lookup: {from: stores, key: upper(store), select: {store_rate: rate}, on_missing: reject}
    derive: {tax: amount * store_rate}
  stores: {primary_key: code, load: replace, fields: {code: text, rate: int}}
";

#[test]
fn a_load_sees_every_row_that_any_copy_has_acknowledged() {
    let deployment = Deployment::new(PIPELINE);
    let [one, other] = [(); 2].map(|()| deployment.start("ingest", &[]));
    let sell = || other.post("/v1/ingest/shop/sales", "store,amount\na,10\nb,10").receipt();
    one.post("/v1/ingest/shop/stores", "code,rate\nA,1\nB,9\nB,2").receipt();
    assert_eq!(sell()["accepted"], 2);
    one.post("/v1/ingest/shop/stores", "code,rate\nA,3").receipt();
    assert_eq!(sell()["errors"], json!([{"line": 3, "column": "store", "value": "B", "reason": "is not in `stores`"}]));

    let rows = deployment.run(&["tail", "shop.sales", "--no-follow"]).lines();
    let taxes = rows.iter().map(|row| serde_json::from_str::<serde_json::Value>(row).unwrap()["tax"].as_i64().unwrap());
    assert_eq!(taxes.collect::<Vec<_>>(), [10, 20, 30]);
}
