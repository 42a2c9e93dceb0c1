use tidemark_types::Timestamp;

use super::*;

fn with_models(models: &str) -> String {
    format!("{SHOP}models:\n{models}")
}

#[test]
fn models_come_after_what_they_read_and_get_their_columns_from_their_sql() {
    let pipeline = parse(&with_models(
        "  last: SELECT * FROM shop.middle, generate_series(1, 2)
  middle: {sql: WITH last AS (SELECT * FROM first) SELECT * FROM last, expect: [{references: shop_id, to: other.id}]}
  first: SELECT shop_id, sum(total) AS total, count(*) AS n, max(window_date) AS day FROM hourly GROUP BY 1;
  other: SELECT shop_id AS id, now() AS seen FROM orders",
    ))
    .unwrap();
    let models = pipeline.products.iter().filter_map(|it| Some((it, it.model.as_ref()?)));
    let order = Vec::from_iter(models.map(|(it, model)| (&*it.table.name, it.inputs.join(" "), model.is_volatile)));
    let expected =
        [("first", "hourly", false), ("other", "orders", true), ("middle", "first", false), ("last", "middle", false)];
    assert_eq!(order, expected.map(|(name, inputs, is_volatile)| (name, inputs.to_owned(), is_volatile)));
    let columns = Vec::from_iter(pipeline.product("first").unwrap().table.columns.iter().map(ToString::to_string));
    assert_eq!(columns, ["shop_id text", "total decimal(38,2)", "n int", "day date"]);
}

#[test]
fn each_mistake_in_a_model_or_a_check_is_named() {
    let check = |entry: &str| format!("m: {{sql: SELECT * FROM orders, expect: [{entry}]}}");
    let cases = [
        ("a: SELECT * FROM b\n  b: SELECT * FROM c\n  c: SELECT * FROM b".into(), "in a cycle: b → c → b"),
        ("a: SELECT * FROM a".into(), "in a cycle: a → a"),
        (check("{references: shop_id, to: n}") + "\n  n: SELECT * FROM m", "in a cycle: m → n → m"),
        ("m: SELECT * FROM order".into(), "did you mean `orders`?"),
        ("m: SELECT amont FROM orders".into(), "did you mean `amount`?"),
        ("m: SELECT * FROM other.orders".into(), "not of this pipeline"),
        ("m: SELECT count(*) FROM orders".into(), "name it with AS"),
        ("m: SELECT a.note, b.note FROM orders a, orders b".into(), "two columns called `note`"),
        ("m: SELECT placed - placed AS took FROM orders".into(), "no column can hold"),
        ("m: DELETE FROM orders".into(), "not one SELECT"),
        ("m: SELECT 1 AS n; SELECT 2 AS n".into(), "not one SELECT"),
        ("m: SELECT * INTO copy FROM orders".into(), "not one SELECT"),
        ("m: stats.sql".into(), "{file: stats.sql}"),
        ("m: {file: absent.sql}".into(), "cannot read absent.sql"),
        ("hourly: SELECT 1 AS n".into(), "collides with the window"),
        ("m: {sql: SELECT 1 AS n, schedule: daily}".into(), "not a cron expression"),
        ("m: {sql: SELECT 1 AS n, schedule: 0 0 31 2 *}".into(), "never comes"),
        ("m: {sql: SELECT 1 AS n, export: out/m.xls}".into(), "format cannot be told"),
        ("m: {sql: SELECT 1 AS n, export: 'https://example.org/m.csv'}".into(), "not the URL of a file in a lake"),
        ("m: {sql: SELECT 1 AS n, columns: {m: a note}}".into(), "no column `m`"),
        ("m: {sql: SELECT 1 AS n, access: []}".into(), "names no group"),
        (check("{not_null: note, unique: note}"), "must be of one kind"),
        (check("{not_null: note, min: 3}"), "takes no `min`"),
        (check("{range: amount}"), "no bounds"),
        (check("{range: amount, min: '1 OR true'}"), "is not a number"),
        (check("{range: placed, min: yesterday}"), "yesterday"),
        (check("{pattern: note, matches: '('}"), "not a regular expression"),
        (check("{complete: note, min: 95}"), "needs a share"),
        (check("{references: note, to: hourly}"), "no column `note`"),
        (check("{freshness: 1d, column: note}"), "has no age"),
        (check("{outliers: note}"), "column of numbers"),
        (check("{sql: amont > 0}"), "did you mean `amount`?"),
    ];
    for (models, expected) in cases {
        let found = problems(&with_models(&format!("  {models}")));
        let [Problem { line, message, hint }] = &found[..] else { panic!("{models}: {found:?}") };
        assert!(format!("{message} {hint}").contains(expected) && *line > 20, "{models}: {found:?}");
    }
}

#[test]
fn a_table_is_for_those_who_may_read_all_that_it_is_made_from_unless_it_says_otherwise() {
    let pipeline = parse(
        "name: p
streams:
  staff: {access: hr, primary_key: id, fields: {id: int, name: text}}
  visits: {fields: {id: int}, lookup: {from: staff, select: [name]}}
  sales: {access: [eu, us], fields: {n: int}}
windows:
  totals: {from: sales, tumble: 1d, access: everyone, select: {n: sum(n)}}
models:
  both: SELECT name, n FROM visits, sales
  open: SELECT n FROM totals",
    )
    .unwrap();
    let audience = |table| format!("{:?}", pipeline.product(table).unwrap().audience).replace('"', "");
    let tables = ["staff_rejects", "visits", "both", "totals", "totals_late", "open"];
    assert_eq!(tables.map(audience), ["[[hr]]", "[[hr]]", "[[eu, us], [hr]]", "[]", "[[eu, us]]", "[]"]);
}

#[test]
fn a_schedule_follows_its_zone() {
    let pipeline =
        parse(&with_models("  m: {sql: SELECT 1 AS n, schedule: 0 6 * * *, timezone: Europe/Rome}")).unwrap();
    let schedule = pipeline.product("m").unwrap().model.as_ref().unwrap().schedule.as_ref().unwrap();
    let just_after_six = Timestamp::from_micros(1_743_224_400_500_000);
    assert_eq!(just_after_six.to_string(), "2025-03-29T05:00:00.500Z");
    assert_eq!(schedule.next_after(just_after_six).unwrap().to_string(), "2025-03-30T04:00:00Z");
}
