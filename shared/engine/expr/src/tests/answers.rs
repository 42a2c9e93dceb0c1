use super::{answer, session_with_tables};

async fn assert_answers(cases: &[(&str, &str)]) {
    let (session, mut wrong) = (session_with_tables().await, Vec::new());
    for (sql, expected) in cases {
        let found = answer(&session, sql).await;
        if found.as_deref() != Ok(*expected) {
            wrong.push(format!("{sql}\n  gives {found:?} and not {expected}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn numbers_are_exact_where_a_digit_matters() {
    assert_answers(&[
        ("SELECT round(price * 1.1, 2), round(price / 2.0, 2) FROM a WHERE id < 3 ORDER BY id", "1.27,0.58; 2.78,1.27"),
        ("SELECT round(sum(g), 3) FROM (SELECT price * 1.1 AS g FROM a)", "4.048"),
        ("SELECT 0.1 + 0.2 = 0.3, round(id * 1.005, 2), id * 1.0 / 4 FROM a WHERE id = 1", "true,1.01,0.25"),
        (
            "WITH r(vat) AS (VALUES (1.1), (1.25)) SELECT min(round(price * vat, 2)), min(id / vat) FROM a, r",
            "1.27,0.8",
        ),
        ("SELECT price + 0.12345678901234567891 FROM a WHERE id = 1", "1.27345678901234567891"),
        ("SELECT 2.5::int, price::int, f::int, 2.675::double::decimal(5, 2) FROM a WHERE id = 2", "3,3,2,2.68"),
        (
            "SELECT x * y, x / y FROM (SELECT 250.5::decimal(38, 18) AS x, 3100.25::decimal(38, 18) AS y)",
            "776612.625000000000000000,0.0807999354890734618175",
        ),
        ("SELECT price < 1e20::double, coalesce(f * 1e-20, price) FROM a WHERE id = 2", "true,2.5e-20"),
        ("SELECT f * -1 IN (0, 1, 2, 3, 4) FROM a WHERE id = 1", "true"),
        ("SELECT (row_number() OVER (ORDER BY id) - 3) / 2 FROM a ORDER BY id", "-1; 0; 0; 0"),
        ("SELECT id FROM a WHERE try_cast(id * 20000 AS smallint) > 1", "1"),
        ("SELECT sum(DISTINCT price) OVER (ORDER BY id ROWS 1 PRECEDING) FROM a ORDER BY id", "1.15; 3.68; 2.53; null"),
    ])
    .await;
}

#[tokio::test]
async fn operators_bind_as_in_postgres() {
    assert_answers(&[
        ("SELECT 'abc'::varchar(2), 1 <> ALL (ARRAY[2, NULL])", "ab,null"),
        ("SELECT DISTINCT k > 1 IS NOT TRUE FROM a ORDER BY 1", "false; true"),
        ("SELECT 2 * 3 ^ 2, -2 ^ 2, 'n' || 1 + 2, mod(7, 4)", "18.0,4.0,n3,3"),
        ("SELECT true IS DISTINCT FROM false OR true, true = 2 BETWEEN 1 AND 3", "true,true"),
        ("SELECT s SIMILAR TO 'a.c', s SIMILAR TO '_(b|x)%' FROM a WHERE id < 3 ORDER BY id", "false,true; true,false"),
    ])
    .await;
}

#[tokio::test]
async fn times_keep_their_zone_and_reach_the_year_9999() {
    assert_answers(&[
        ("SELECT (ts AT TIME ZONE 'America/New_York')::date = d FROM a WHERE id = 1", "true"),
        ("SELECT TIMESTAMP '2024-11-03 01:30' AT TIME ZONE 'America/New_York'", "2024-11-03T06:30:00Z"),
        ("SELECT date_trunc('day', ts, 'America/New_York') FROM a WHERE id = 1", "2024-07-01T04:00:00Z"),
        ("SELECT date_trunc('month', ts), ts > now(), ts > d FROM a WHERE ts = '9999-12-31 23:59:59'", "9999-12-01T00:00:00Z,true,true"),
        ("SELECT date_bin('15 minutes', ts, '2000-01-01') FROM a WHERE id = 2", "9999-12-31T23:45:00Z"),
        ("SELECT d + INTERVAL '36 hours', d + INTERVAL '1 day', d + TIME '10:00' FROM a WHERE id = 1", "2024-07-02T12:00:00,2024-07-02,2024-07-01T10:00:00"),
        ("SELECT ts - d > INTERVAL '1 day', extract(hour FROM ts - d), ts + 1.5 * INTERVAL '1 day' FROM a WHERE id = 1", "true,2,2024-07-03T14:30:00Z"),
        ("SELECT to_char(ts, 'YYYY-MM \"Q\"Q FMDD Mon HH24:MI'), to_char(ts, '%Y') FROM a WHERE id = 1", "2024-07 Q3 2 Jul 02:30,2024"),
        ("SELECT to_timestamp('2024-07-01 10:30', 'YYYY-MM-DD HH:MI'), to_date('2024-07', 'YYYY-MM')", "2024-07-01T10:30:00Z,2024-07-01"),
        ("SELECT coalesce(d, '2024-01-01'), coalesce(s, '2024-01-01'), to_timestamp_millis(id)::bigint FROM a WHERE id = 3", "2024-01-01,2024-01-01,3"),
        ("SELECT count(*) FROM generate_series(TIMESTAMP '2024-01-01', TIMESTAMP '2024-01-03', INTERVAL '1 day')", "3"),
        ("SELECT to_date('13/05/2025', 'DD/MM/YYYY')", "2025-05-13"),
    ])
    .await;
}

#[tokio::test]
async fn subqueries_mind_nulls_limits_and_empty_groups() {
    assert_answers(&[
        ("SELECT count(*) FROM a WHERE 99 NOT IN (SELECT n FROM b)", "0"),
        ("SELECT id FROM a WHERE id NOT IN (SELECT n FROM b WHERE b.k = a.k) ORDER BY id", "2; 4"),
        ("SELECT id IN (SELECT n FROM b WHERE b.k = a.k) FROM a ORDER BY id", "true; false; null; false"),
        ("SELECT id >= ALL (SELECT n FROM b WHERE b.k = a.k) FROM a ORDER BY id", "false; false; null; true"),
        ("SELECT (SELECT count(*) + 1 FROM b WHERE b.k = a.id) FROM a ORDER BY id", "3; 2; 1; 1"),
        ("SELECT (SELECT count(*) FROM b WHERE b.k = a.id HAVING count(*) < 2) FROM a ORDER BY id", "null; 1; 0; 0"),
        ("SELECT (SELECT count(*) FROM b HAVING count(*) < 0)", "null"),
        ("SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k OFFSET 1) ORDER BY id", "1; 2"),
        ("SELECT (SELECT n FROM b WHERE b.n < a.id ORDER BY n DESC LIMIT 1) FROM a ORDER BY id", "null; 1; 1; 3"),
        ("SELECT count(*) FROM a WHERE a.k = (SELECT max(n) FROM b WHERE b.n < a.k - 9)", "0"),
        ("SELECT id, n FROM a LEFT JOIN LATERAL (SELECT n FROM b WHERE b.k = a.k ORDER BY n LIMIT 1) ON true ORDER BY id", "1,1; 2,1; 3,null; 4,null"),
        ("SELECT count((SELECT count(*) FROM b WHERE b.n > r)) FROM (SELECT random() AS r FROM a)", "4"),
    ])
    .await;
}

#[tokio::test]
async fn joins_and_set_operations_keep_the_right_rows() {
    assert_answers(&[
        ("SELECT k FROM a EXCEPT ALL SELECT n FROM b ORDER BY 1", "1; 2"),
        ("SELECT k FROM a INTERSECT ALL SELECT n FROM b ORDER BY 1", "1; null"),
        ("SELECT DISTINCT k FROM a FULL JOIN b USING (k) WHERE k > 1 ORDER BY k", "2; 5"),
        ("SELECT * FROM (SELECT k, id FROM a) x RIGHT JOIN b USING (k) WHERE k = 5", "5,null,3"),
        (
            "SELECT * FROM (SELECT id, k FROM a) o LEFT JOIN (SELECT 7 AS k, 8 AS y) c USING (k) WHERE id = 3",
            "2,3,null",
        ),
        (
            "SELECT k FROM ((SELECT 1 AS k) x FULL JOIN (SELECT 7 AS k) y USING (k)) JOIN (SELECT 7 AS k) z USING (k)",
            "7",
        ),
        (
            "SELECT * FROM (SELECT 1 AS k) x JOIN b USING (k) LEFT JOIN (SELECT 3 AS n, 9 AS z) c USING (n) ORDER BY z",
            "1,3,9; 1,1,null",
        ),
        ("SELECT count(*) FROM a NATURAL FULL JOIN b", "8"),
        ("SELECT count(*) FROM a JOIN b ON a.k IS NOT DISTINCT FROM b.k WHERE a.f = b.n", "0"),
        ("SELECT id + 1 AS next FROM (SELECT id FROM a ORDER BY id DESC OFFSET 3) ORDER BY next", "2"),
        ("SELECT DISTINCT ON (k) k FROM a ORDER BY k, k FETCH FIRST 2 ROWS ONLY", "1; 2"),
    ])
    .await;
}

#[tokio::test]
async fn a_condition_on_no_column_can_remove_a_total() {
    assert_answers(&[
        ("SELECT count(*) FROM a HAVING (SELECT max(n) FROM b) = 5", ""),
        ("SELECT count(*) FROM a HAVING (SELECT max(n) FROM b) = 4", "4"),
        ("SELECT * FROM (SELECT sum(id) AS s FROM a HAVING sum(id) IS NULL OR true) WHERE (SELECT max(n) FROM b) = 5", ""),
        ("SELECT k, count(*) FROM a GROUP BY ROLLUP(k) HAVING (SELECT max(n) FROM b) = 5", ""),
        ("SELECT id FROM a WHERE NULL::bigint <= ANY (SELECT n FROM b)", ""),
        ("SELECT n FROM b, (SELECT count(*) FROM a HAVING (SELECT max(n) FROM b) = 5) AS none", ""),
    ])
    .await;
}

#[tokio::test]
async fn a_condition_on_a_join_key_may_call_any_function() {
    let on_key = |key: &str, condition: &str| {
        format!("SELECT count(*) FROM a LEFT JOIN a AS other ON a.{key} = other.{key} WHERE {condition}")
    };
    assert_answers(&[
        (&on_key("ts", "a.ts AT TIME ZONE 'Asia/Kolkata' = TIMESTAMP '2024-07-02 08:00:00'"), "1"),
        (&on_key("ts", "date_trunc('day', a.ts) = '2024-07-02'"), "1"),
        (&on_key("d", "a.d - DATE '2024-06-30' = 1"), "1"),
        (&on_key("id", "-a.id = -2"), "1"),
        (&on_key("price", "a.price * 2.0 > 3"), "1"),
    ])
    .await;
}

#[tokio::test]
async fn a_large_float_leaves_no_trace_in_a_moving_frame() {
    let after_outlier = |calls: &str| {
        format!(
            "SELECT {calls} FROM (VALUES (1, 1e20::double, 3e20::double), (2, 1, 1), (3, NULL, 7), (4, 3, 5), (5, 9, 5))
             AS t(i, x, y) WINDOW w AS (ORDER BY i ROWS 2 PRECEDING) ORDER BY i OFFSET 3"
        )
    };
    assert_answers(&[
        (&after_outlier("sum(x) OVER w, avg(x) OVER w, avg(i) OVER w"), "4.0,2.0,3.0; 12.0,6.0,4.0"),
        (&after_outlier("variance(x) OVER w, var_pop(x) OVER w, stddev_pop(x) OVER w"), "2.0,1.0,1.0; 18.0,9.0,3.0"),
        (&after_outlier("round(stddev(x) OVER w, 3), sum(x) FILTER (WHERE i <> 4) OVER w"), "1.414,1.0; 4.243,9.0"),
        (
            &after_outlier("covar_samp(y, x) OVER w, covar_pop(y, x) OVER w, corr(y, x) OVER w"),
            "4.0,2.0,1.0; 0.0,0.0,null",
        ),
        (
            &after_outlier("regr_slope(y, x) OVER w, regr_intercept(y, x) OVER w, regr_r2(y, x) OVER w"),
            "2.0,-1.0,1.0; 0.0,5.0,1.0",
        ),
        (&after_outlier("regr_avgx(y, x) OVER w, regr_avgy(y, x) OVER w"), "2.0,3.0; 6.0,5.0"),
        (
            &after_outlier("regr_sxx(y, x) OVER w, regr_syy(y, x) OVER w, regr_sxy(y, x) OVER w"),
            "2.0,8.0,4.0; 18.0,0.0,0.0",
        ),
        (
            "SELECT sum(f) OVER (ORDER BY id ROWS BETWEEN 1 FOLLOWING AND 2 FOLLOWING) FROM a ORDER BY id",
            "2.5; null; null; null",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_subtotal_is_sorted_by_its_nulls() {
    assert_answers(&[
        ("SELECT n FROM (SELECT 2 AS n, id FROM a) GROUP BY CUBE(n) ORDER BY n NULLS FIRST", "null; 2"),
        ("SELECT n FROM (SELECT 2 AS n, id FROM a) GROUP BY CUBE(n) ORDER BY n NULLS LAST", "2; null"),
        (
            "SELECT k, count(*), grouping(k) FROM a WHERE k = 1 GROUP BY ROLLUP(k) ORDER BY k NULLS FIRST",
            "null,2,1; 1,2,0",
        ),
        (
            "SELECT x, y FROM (SELECT id AS x, id AS y FROM a WHERE id < 3) GROUP BY CUBE(x, y) ORDER BY x, y",
            "1,1; 1,null; 2,2; 2,null; null,1; null,2; null,null",
        ),
        ("SELECT k, id FROM a WHERE id < 3 GROUP BY GROUPING SETS ((k), (k, id)) ORDER BY k, id", "1,1; 1,2; 1,null"),
    ])
    .await;
}
