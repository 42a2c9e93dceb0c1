use super::{answer, session_with_tables};

#[tokio::test]
async fn a_mistake_is_told_in_the_words_of_sql() {
    let cases = [
        ("SELECT sum(s) FROM a", "`sum` cannot take (text); check its arguments, or CAST them"),
        ("SELECT id\nFORM a", "`a` is not expected here (line 2, column 6); did you mean `FROM` for `FORM`?"),
        ("SELECT id FROM a WHERE", "the SQL ends where an expression should follow"),
        ("SELECT prize FROM a", "there is no column `prize` (line 1, column 8); did you mean `price`?"),
        ("SELECT uper(s) FROM a", "there is no function `uper` (line 1, column 8); did you mean `upper`?"),
        ("SELECT s + 1 FROM a", "`text + int` cannot be computed (line 1, column 8); CAST one side"),
        ("SELECT s, count(*) FROM a", "`a.s` is neither in GROUP BY nor inside an aggregate"),
        ("SELECT d BETWEEN true AND 1 FROM a", "BETWEEN cannot compare date and bool"),
        ("SELECT * FROM a ASOF JOIN b ON a.id >= b.n", "`ASOF JOIN` is not supported; write `LEFT JOIN LATERAL"),
        ("SELECT s COLLATE \"C\" FROM a", "`Collate` is not supported in this SQL"),
        ("SELECT k FROM a NATURAL FULL JOIN b", "`*` or a bare name over this outer join"),
        ("SELECT width_bucket(id) FROM a", "there is no function `width_bucket` (line 1, column 8); `SHOW FUNCTIONS`"),
        ("DELETE FROM a", "this is not one SELECT; only queries can be run"),
        ("SELECT id FROM a WHERE d > 'soon'", "`soon` is not a date; write it like 2025-05-13"),
        (
            "SELECT ts AT TIME ZONE 'Europe/Roma' FROM a",
            "`Europe/Roma` is not a time zone; use an IANA name, such as Europe/Rome",
        ),
        ("SELECT s::int FROM a WHERE id = 1", "`abc` cannot be read as int"),
        ("SELECT price / (id - 1) FROM a", "division by zero"),
        (
            "SELECT (SELECT n FROM b WHERE b.k = a.k) FROM a",
            "a subquery that stands for one value has given several rows",
        ),
        ("SELECT id FROM a WHERE rank() OVER (ORDER BY id) = 1", "a window function cannot stand here"),
        ("SELECT to_char(ts, 'WW') FROM a", "the pattern `W` is not supported"),
    ];
    let session = session_with_tables().await;
    for (sql, start) in cases {
        let message = answer(&session, sql).await.expect_err(sql);
        assert!(message.starts_with(start), "{sql}: {message}");
    }
}
