use arrow::util::pretty::pretty_format_batches;
use datafusion::prelude::SessionContext;

use super::session as guarded;

const TABLE: &str = "WITH t(k, n) AS (VALUES ('a', 1), ('a', 2), ('b', 2), ('b', NULL), ('c', NULL), ('d', -7))";
const MAX: i64 = i64::MAX;

/// The columns and the rows.
async fn answer(session: &SessionContext, sql: &str) -> Result<String, String> {
    let running = async { session.sql(sql).await?.collect().await };
    let rows = running.await.map_err(|error| crate::describe(&error))?;
    Ok(format!("{:?}\n{}", rows[0].schema(), pretty_format_batches(&rows).unwrap()))
}

#[tokio::test]
async fn what_fits_has_the_same_names_types_and_values_as_without_the_guard() {
    let queries = [
        "SELECT n + 1, n - 2 * n, n * 1.5, n + NULL, 2 * 3, CAST(n AS INT) * CAST(n AS SMALLINT) FROM t ORDER BY k, n",
        "SELECT sum(n), sum(n + 1), sum(DISTINCT n), sum(n) FILTER (WHERE n - 1 > 0), sum(n * 0.5), count(*) - 1 FROM t",
        "SELECT k, sum(n), sum(DISTINCT n) FROM t GROUP BY k HAVING sum(n) * 2 IS DISTINCT FROM 4 ORDER BY sum(n) + 1, k",
        "SELECT k, sum(DISTINCT n * 2), sum(CAST(n AS INT)) FROM t GROUP BY k ORDER BY k",
        "SELECT n + 1, grouping(n + 1), sum(n) FROM t GROUP BY ROLLUP (n + 1) ORDER BY 2, 1",
        "SELECT sum(n) OVER (ORDER BY k, n ROWS 1 PRECEDING), sum(n) OVER (PARTITION BY n + 1), sum(n) OVER (ORDER BY k DESC),
                sum(DISTINCT n) OVER (ORDER BY k, n ROWS 2 PRECEDING) FROM t ORDER BY k, n",
        "SELECT count(*) FILTER (WHERE n + 1 > 2) OVER (ORDER BY n * 2), [n + 1][2 - 1], struct(n - 1) FROM t ORDER BY k, n",
        "SELECT array_agg(k ORDER BY n * -1, k), sum(n + 1 ORDER BY n - 1), first_value(k ORDER BY 0 - n, k) FROM t",
        "SELECT unnest([i + 1]) FROM (WITH RECURSIVE r AS (SELECT 1 AS i UNION ALL SELECT i + 1 FROM r WHERE i * 2 < 9) SELECT i FROM r) ORDER BY 1",
        "SELECT a.k, b.k FROM t a LEFT JOIN t b ON a.n + 1 = b.n ORDER BY 1, 2",
        "SELECT k, (SELECT sum(u.n) + 1 FROM t u WHERE u.k = t.k HAVING sum(u.n) > 0) AS s FROM t ORDER BY k",
        "SELECT k FROM t WHERE EXISTS (SELECT 1 FROM t u WHERE u.n = t.n + 1) OR n - 1 IN (SELECT n * 1 FROM t) ORDER BY k",
        "SELECT x * 2 FROM (SELECT n AS x FROM t UNION ALL SELECT 0.25) ORDER BY 1 LIMIT 1 + 2",
        "SELECT DISTINCT ON (n + 1) n + 1, k FROM t ORDER BY n + 1, k",
        "SELECT DATE '2026-03-01' + n, DATE '2026-03-01' - DATE '2026-01-01' FROM t ORDER BY k, n",
        "SELECT sum(n) FROM t WHERE n > 100",
        "SELECT sum(s) FROM (SELECT sum(value) AS s FROM generate_series(1, 300000) GROUP BY value * 2)",
    ];
    for query in queries.map(|query| format!("{TABLE} {query}")) {
        let expected = answer(&SessionContext::new(), &query).await.unwrap();
        assert_eq!(answer(&guarded(), &query).await, Ok(expected), "{query}");
    }
}

#[tokio::test]
async fn what_does_not_fit_is_an_error() {
    let cases = [
        (format!("SELECT n + {MAX} FROM t"), "`+` does not fit in 64 bits"),
        (format!("SELECT {MAX} + 1"), "`+` does not fit in 64 bits"),
        (format!("SELECT k FROM t WHERE n IN (SELECT n - {MAX} FROM t)"), "`-` does not fit in 64 bits"),
        (format!("SELECT max(n * {MAX}) FROM t"), "`*` does not fit in 64 bits"),
        ("SELECT CAST(n AS INT) * CAST(2000000000 AS INT) FROM t".into(), "cast both sides to BIGINT"),
        (format!("SELECT -(n - 1 - {MAX} - 1) FROM t WHERE n = 1"), "`-` does not fit in 64 bits"),
        (format!("SELECT sum(CAST({MAX} AS BIGINT UNSIGNED)) FROM t"), "a `sum` does not fit"),
        (
            format!("SELECT sum(DISTINCT {MAX} - abs(n)) OVER (ORDER BY k ROWS 2 PRECEDING) FROM t"),
            "a `sum` does not fit",
        ),
        ("SELECT sum(CAST('9e19' AS DOUBLE)::DECIMAL(38, 18)) FROM t".into(), "a `sum` does not fit in decimal(38,18)"),
        (format!("SELECT sum({MAX}) FROM t"), "a `sum` does not fit"),
        (format!("SELECT sum({MAX}) FROM t GROUP BY k"), "a `sum` does not fit"),
        (format!("SELECT sum(DISTINCT {MAX} - abs(n)) FROM t"), "a `sum` does not fit"),
        (format!("SELECT sum({MAX}) OVER (ORDER BY k ROWS 1 PRECEDING) FROM t"), "a `sum` does not fit"),
    ];
    for (query, message) in cases {
        let error = answer(&guarded(), &format!("{TABLE} {query}")).await.expect_err(&query);
        assert!(error.contains(message), "{query}: {error}");
    }
}

#[tokio::test]
async fn only_the_end_of_a_sum_must_fit_and_only_a_branch_that_is_taken() {
    let queries = [
        format!("SELECT sum(n) AS x FROM (VALUES ({MAX}), ({MAX}), (-{MAX})) t(n)"),
        format!("SELECT max(CASE WHEN n < 2 THEN n * {MAX} END) AS x FROM (VALUES (1), (2)) t(n)"),
    ];
    for query in queries {
        assert!(answer(&guarded(), &query).await.unwrap().contains(&format!("| {MAX} |")), "{query}");
    }
}
