use serde_json::json;

use super::*;

fn with_panel(panel: &str) -> String {
    format!(
        "{SHOP}dashboards:
  sales:
    filters: {{shop: {{}}, least: {{type: int, default: 1}}}}
    with:
      chosen: SELECT * FROM orders WHERE $shop IS NULL OR shop_id = $shop -- A remark.
      large: SELECT * FROM chosen WHERE amount >= $least
    panels:
      - {{title: A panel, {panel}}}"
    )
}

fn compiled(panel: &str) -> serde_json::Value {
    json!(parse(&with_panel(panel)).unwrap().dashboards[0].panels[0])
}

#[test]
fn a_query_depends_on_the_tables_and_filters_of_the_named_queries_that_it_reads() {
    let needs =
        |sql: &str| ["tables", "filters"].map(|key| compiled(&format!("sql: \"{sql}\""))["feed"][key].to_string());
    assert_eq!(needs("SELECT * FROM hourly"), [r#"["hourly"]"#, "[]"]);
    assert_eq!(needs("SELECT * FROM chosen"), [r#"["orders"]"#, r#"["shop"]"#]);
    assert_eq!(needs("WITH own AS (SELECT * FROM large) SELECT * FROM own"), [r#"["orders"]"#, r#"["least","shop"]"#]);
    assert_eq!(needs("WITH large AS (SELECT 1 AS n) SELECT * FROM large"), ["[]", "[]"]);
    let sql = compiled("sql: \"SELECT 'it''s' AS s FROM chosen ORDER BY placed\"")["feed"]["sql"].to_string();
    assert!(sql.ends_with("SELECT 'it''s' AS s FROM chosen ORDER BY placed\""), "{sql}");
}

#[test]
fn a_chart_finds_its_columns_and_a_live_one_its_order() {
    let panel = compiled("type: bar, sql: \"SELECT shop_id, note, 1 AS a, 2.5 AS b FROM orders\"");
    assert_eq!(panel["plot"], json!({"x": "shop_id", "y": ["a", "b"], "series": null, "stack": false}));
    let panel = compiled("type: bar, live: hourly, y: total, where: {shop_id: $shop}");
    assert_eq!([&panel["plot"]["x"], &panel["feed"]["sort"]], [&json!("shop_id"), &json!(["total", true])]);
    assert_eq!([&panel["feed"]["only_current"], &panel["feed"]["filters"]], [&json!(true), &json!(["shop"])]);
    let panel = compiled("type: line, live: hourly, windows: all");
    assert_eq!(panel["plot"], json!({"x": "window_start", "y": ["total"], "series": "shop_id", "stack": false}));
    assert_eq!(panel["feed"]["sort"], json!(["window_start", true]));
    assert_eq!(compiled("type: figures, live: hourly, where: {shop_id: IT}")["columns"], json!(["shop_id", "total"]));
}

#[test]
fn each_mistake_in_a_dashboard_is_named() {
    let cases = [
        ("type: bar", "needs one of `sql`, `live` and `recommend`"),
        ("type: pie, live: hourly", "`pie` is not a choice"),
        ("sql: SELECT amont FROM chosen", "did you mean `amount`?"),
        ("sql: SELECT * FROM order", "did you mean `orders`?"),
        ("sql: SELECT * FROM orders WHERE note = $shp", "did you mean `shop`?"),
        ("sql: DELETE FROM orders", "not one SELECT"),
        ("sql: SELECT * FROM orders, limit: 3", "takes no `limit`"),
        ("sql: SELECT * FROM orders, x: note", "takes no `x`"),
        ("type: line, sql: SELECT note FROM orders", "no numbers to draw"),
        ("type: line, sql: SELECT * FROM orders, y: note", "`note` is not a number"),
        ("type: bar, live: hourly, series: shop_id, y: [total, revision]", "draws one column"),
        ("type: bar, live: hourly, windows: all, x: shop_id", "differ only in `window_start`"),
        ("type: figures, live: hourly, where: {shop_id: $shop}", "has one for each `shop_id`"),
        ("live: hourly, sort: total descending", "is not an order"),
        ("live: hourly, where: {total: many}", "not of its column's type"),
        ("live: hourly, where: {total: $shop}", "give the filter `type: float`"),
        ("live: hourly, drill: {least: window_start}", "does not suit `window_start`"),
        ("sql: SELECT * FROM orders WHERE note = '$shop'", "remove the quotes"),
        ("live: orders", "no window `orders`"),
        ("live: hourly, sort: totl desc", "did you mean `total`?"),
        ("live: hourly, limit: 0", "not a number of rows"),
        ("live: hourly, where: {shop_id: $store}", "no filter `store`"),
        ("live: hourly, drill: {store: shop_id}", "no filter `store`"),
        ("live: hourly, drill: {shop: store}", "no column `store`"),
        ("live: hourly, drill: {shop: shop_id}, to: sale", "did you mean `sales`?"),
        ("recommend: {learner: best, user: 1, n: 5}", "no recommender `best`"),
        ("recommend: {learner: $shop, user: 1}", "has no `values`"),
    ];
    let sound = with_panel("live: hourly");
    let others = [
        (sound.replace("default: 1", "default: one"), "not of the filter's type"),
        (sound.replace("default: 1", "default: 1, values: [2, 3]"), "not among the `values`"),
        (sound.replace("large:", "hourly:"), "is the name of a table"),
        (sound.replace("  sales:", "  Sales/1:"), "cannot name a dashboard"),
    ];
    for (text, expected) in cases.map(|(panel, expected)| (with_panel(panel), expected)).into_iter().chain(others) {
        let error = parse(&text).map(drop).unwrap_err().to_string();
        assert!(error.contains(expected), "{expected}: {error}");
    }
}
