mod dashboards;
mod models;

use tidemark_schema::SchemaChange;
use tidemark_types::Value;

use super::*;

const SHOP: &str = "\
name: shop
streams:
  orders:
    key: shop_id
    time: placed
    fields:
      shop_id: {type: text, required: true, case: upper, pattern: '[A-Z]{2}'}
      amount: {type: decimal(10,2), min: 0}
      placed: timestamp
      note: text
    derive:
      doubled: amount * 2
windows:
  hourly:
    from: orders
    tumble: 1h
    by: [shop_id]
    select:
      total: sum(amount)
";

fn parse(text: &str) -> Result<Pipeline, PipelineError> {
    Pipeline::parse(text, Path::new("pipeline.yaml"))
}

fn problems(text: &str) -> Vec<Problem> {
    match parse(text) {
        Err(PipelineError::Mistakes { problems, .. }) => problems,
        other => panic!("expected mistakes, got {other:?}"),
    }
}

fn field(rules: &str) -> Arc<Stream> {
    parse(&format!("{{name: p, streams: {{s: {{fields: {{f: {rules}}}}}}}}}")).unwrap().streams.remove(0)
}

#[test]
fn every_table_is_derived_from_the_field_list() {
    let pipeline = parse(SHOP).unwrap();
    let topics: Vec<_> = pipeline.tables().map(|table| table.topic.name.as_str()).collect();
    assert_eq!(topics, ["shop.orders", "shop.orders_rejects", "shop.hourly", "shop.hourly_late"]);
    let columns = pipeline.windows[0].table.stored_columns();
    let columns: Vec<_> = columns.iter().map(|column| format!("{} {}", column.name, column.ty)).collect();
    assert_eq!(
        columns.join(", "),
        "shop_id text, window_start timestamp, window_end timestamp, total decimal(38,2), final bool, revision int, \
         _error text, window_date date"
    );
}

#[test]
fn a_looked_up_column_cannot_have_a_name_that_postgres_keeps() {
    let pipeline = "
name: p
streams:
  zones: {primary_key: zone, fields: {zone: int, xmin: float}}
  trips: {postgres: true, fields: {zone: int}, lookup: [{from: zones, select: [xmin]}]}
";
    let problems = problems(pipeline);
    assert_eq!((problems[0].line, &*problems[0].message), (5, "Postgres keeps the column name `xmin` for itself"));
}

#[test]
fn each_mistake_has_its_line_and_a_hint() {
    let cases = [
        ("tumble: 1h", "tumbel: 1h", 16, "unknown key `tumbel`", "did you mean `tumble`?"),
        ("min: 0", "mn: 0", 8, "unknown key `mn`", "did you mean `min`?"),
        ("min: 0", "min: low", 8, "`low` is not a number", "decimal(10,2)"),
        ("note: text", "note: string", 10, "`string` is not a type", "did you mean `text`?"),
        ("note: text", "note: {min: 1}", 10, "`min` is for numbers", "type"),
        ("note: text", "note: {default: '${TIDEMARK_UNSET}'}", 10, "TIDEMARK_UNSET is not set", "default"),
        ("note: text", "ingest_date: text", 10, "collides with the partition column", "another name"),
        ("note: text", "Amount: text", 10, "collides with the column on line 8", "another name"),
        ("note: text", "_line: text", 10, "cannot name a column", "starting with a letter"),
        ("case: upper", "case: uper", 7, "`uper` is not a choice", "did you mean `upper`?"),
        ("'[A-Z]{2}'", "'[A-Z'", 7, "not a regular expression", "quotes"),
        ("amount * 2", "amuont * 2", 12, "no column `amuont`", "did you mean `amount`?"),
        ("amount * 2", "amount *", 12, "ends where an expression should follow", "SQL"),
        ("amount * 2", "now()", 12, "replay", "_ingested_at"),
        ("amount * 2", "amount = NULL", 12, "`= NULL`", "IS NULL"),
        ("amount * 2", "note = \"x\"", 12, "no column `x`", "single quotes"),
        ("note: text", "placed: text", 10, "stands twice", "rename"),
        ("note: text", "note: {from: remark}", 10, "a list is expected", "square brackets"),
        ("select:\n      total: sum(amount)", "select: {t: sum(coalesce(amount, 0))}", 18, "no value", "has a comma"),
        ("time: placed", "time: note", 5, "must be a timestamp", "epoch_seconds"),
        ("from: orders", "from: order", 15, "no stream `order`", "did you mean `orders`?"),
        ("tumble: 1h", "tumble: 60", 16, "not a length of time", "5m"),
        ("tumble: 1h", "session: 1month", 16, "not a length of time", "5m"),
        ("tumble: 1h", "idle: 1h", 14, "exactly one kind of window", "tumble"),
        ("tumble: 1h", "hop: {size: 1h, every: 2h}", 16, "would be in none", "at most `size`"),
        ("tumble: 1h", "hop: {size: 1mo, every: 1d}", 16, "no fixed length", "months"),
        ("tumble: 1h", "running: true\n    watermark: 5m", 14, "`watermark` has no meaning", "remove"),
        ("by: [shop_id]", "by: [x, y]\n    idel: 1s", 18, "unknown key `idel`", "did you mean `idle`?"),
        ("by: [shop_id]", "by: [shop]", 17, "no column `shop`", "shop_id"),
        ("by: [shop_id]", "top: {n: 3, by: total}", 17, "nothing to rank", "add `by`"),
        ("by: [shop_id]", "by: note\n    top: {n: 3, by: totl asc}", 18, "no column `totl`", "total"),
        ("by: [shop_id]", "anomaly: {column: total, history: 1}", 17, "not allowed", "2 to 1000"),
        ("    derive:", "    lookup: {from: orders, select: note}\n    derive:", 11, "circle", "remove"),
        ("sum(amount)", "sum(note)", 19, "`sum` cannot take", "numeric"),
        ("sum(amount)", "amount", 19, "neither in `by`", "sum(amount)"),
        ("sum(amount)", "sum(DISTINCT amount)", 19, "not a call", "without DISTINCT"),
        ("sum(amount)", "median(amount)", 19, "cannot compute `median`", "approx_median"),
        ("sum(amount)", "max(sum(amount))", 19, "cannot stand here", "inside each other"),
        ("sum(amount)", "first(amount ORDER BY note)", 19, "not a call", "event time"),
        ("total:", "revision:", 19, "collides with a column that Tidemark adds", "another name"),
        ("  hourly:", "  orders_rejects:", 14, "collides with the rejects table of `orders`", "rename"),
        ("by: [shop_id]", "topic: {encoding: arrow}", 14, "a message for each key", "json or avro"),
        ("name: shop", "name: tidemark", 1, "reserved", "another"),
    ];
    for (from, to, line, message, hint) in cases {
        let found = problems(&SHOP.replace(from, to));
        let [problem] = found.as_slice() else { panic!("{to}: {found:?}") };
        assert!(
            problem.line == line && problem.message.contains(message) && problem.hint.contains(hint),
            "{to}: {problem:?}"
        );
    }
}

#[test]
fn several_mistakes_are_reported_together() {
    let text = SHOP.replace("min: 0", "min: x").replace("1h", "soon").replace("sum(amount)", "sum(price)");
    assert_eq!(problems(&text).iter().map(|problem| problem.line).collect::<Vec<_>>(), [8, 16, 19]);
}

#[test]
fn only_changes_that_stored_rows_survive_are_allowed() {
    let changes = |from: &str, to: &str| {
        let [old, new] = [SHOP.to_owned(), SHOP.replace(from, to)].map(|text| parse(&text).unwrap());
        let change =
            |table: fn(&Pipeline) -> &Table| table(&old).stored_schema().change_to(&table(&new).stored_schema());
        (change(|pipeline| &pipeline.streams[0].table), change(|pipeline| &pipeline.windows[0].table))
    };
    assert_eq!(
        changes("note: text", "extra: int\n      note: text"),
        (Ok(SchemaChange::Columns), Ok(SchemaChange::None))
    );
    assert_eq!(changes("decimal(10,2)", "decimal(14,4)"), (Ok(SchemaChange::Columns), Ok(SchemaChange::Inputs)));
    for (from, to, named) in [
        ("note: text", "remark: text", "`note` is gone"),
        ("note: text", "note: {required: true}", "may have no value"),
        ("note: text", "note: text\n      extra: {required: true}", "`extra` is new and required"),
        ("decimal(10,2)", "decimal(10,3)", "does not hold every value"),
        ("required: true, case", "case", "a key cannot change"),
    ] {
        assert!(changes(from, to).0.unwrap_err().contains(named), "{to}");
    }
    assert_eq!(
        changes("sum(amount)", "max(amount)").1.unwrap_err(),
        "`total: sum(amount)` became `total: max(amount)`"
    );
}

#[test]
fn a_local_date_cannot_quietly_become_a_midnight_in_utc() {
    let zoned = SHOP.replace("tumble: 1h", "tumble: 1d\n    timezone: America/New_York");
    let [old, new] = [zoned.replace("placed: timestamp", "placed: date"), zoned].map(|text| parse(&text).unwrap());
    assert_eq!(
        old.windows[0].table.stored_schema().change_to(&new.windows[0].table.stored_schema()).unwrap_err(),
        "`placed is a local date` is gone"
    );
}

#[test]
fn a_plain_cell_reads_as_it_does_at_a_closer_look() {
    let rules = [
        "text",
        "{case: upper, pattern: '[A-Z]+'}",
        "{nulls: [x], one_of: [x, AB]}",
        "{strip: A}",
        "{type: int, max: 9}",
    ];
    let cells = ["AB", "ab", "x", " AB", "AB\u{200b}", "AéB", "\\N", "-", "-1", "+1", "9", "10", "NA", ""];
    let mut plain = 0;
    for stream in rules.map(field) {
        for (cell, value) in cells.into_iter().filter_map(|cell| Some((cell, stream.fields[0].read_plain(cell, None)?)))
        {
            assert_eq!(stream.fields[0].read(cell, None), Ok(value), "{cell}");
            plain += 1;
        }
    }
    assert!(plain > 10, "{plain}");
}

#[test]
fn field_rules_clean_and_check_a_cell() {
    let accepted = [
        ("text", " NA ", "NA".into()),
        ("text", "007", "007".into()),
        ("text", r"\N", Value::Null),
        ("int", "n/a", Value::Null),
        ("{nulls: ['?'], default: Unknown}", "?", "Unknown".into()),
        ("{strip: /, case: lower}", "/Hit", "hit".into()),
        (r"{type: int, extract: '(\d+) min'}", "149 min", Value::Int(149)),
        ("{type: list, separator: '|'}", "a| b", Value::List(vec![Some("a".into()), Some("b".into())])),
        ("{type: int, one_of: [1, 2]}", "2.0", Value::Int(2)),
    ];
    for (rules, cell, expected) in accepted {
        assert_eq!(field(rules).fields[0].read(cell, None), Ok(expected), "{rules}");
    }
    let rejected = [
        ("{required: true}", " ", "is required"),
        ("{type: int, min: 0}", "-7", "must be at least 0"),
        ("{type: date, max: 2020-01-01}", "2020-01-02", "must be at most 2020-01-01"),
        ("{pattern: 'a|b'}", "ab", "must match a|b"),
        ("{one_of: [a, b]}", "c", "must be one of a, b"),
        ("{type: int, default: 0}", "seven", "is not a whole number"),
    ];
    for (rules, cell, reason) in rejected {
        assert_eq!(field(rules).fields[0].read(cell, None).unwrap_err().reason, reason, "{rules}");
    }
}

#[test]
fn a_truth_value_or_a_choice_may_come_from_the_environment() {
    let parse = |settings: &str| {
        Pipeline::parse(&format!("name: p\nstreams:\n  s: {{fields: {{n: int}}, {settings}}}"), "p.yaml".as_ref())
    };
    let pipeline =
        parse(r#"postgres: "${UNSET:-true}", on_invalid: "${UNSET:-refuse}", csv: {header: "${UNSET:-no}"}"#);
    let stream = &pipeline.unwrap().streams[0];
    assert!(stream.table.sinks.postgres && stream.tolerance.is_some() && stream.dialect.header == Some(false));
    let error = parse(r#"postgres: "${UNSET:-ture}""#).unwrap_err().to_string();
    assert!(error.contains("`ture` is not a choice here") && error.contains("did you mean `true`?"), "{error}");
}
