-- What pipeline.yaml must give, as DuckDB's batch SQL over the input files. compare.py says how it is read.

-- Where each view of `expected` is compared. Avro topics are left to `tidemark audit`.
CREATE TABLE places AS FROM (VALUES
    ('stores', ['lake', 'postgres']),
    ('orders', ['lake', 'postgres']),
    ('orders_rejects', ['lake', 'topic']),
    ('stock', ['lake', 'postgres']),
    ('hourly', ['lake', 'topic', 'postgres']),
    ('local_days', ['lake', 'topic', 'postgres']),
    ('monthly', ['lake', 'postgres']),
    ('hopping', ['lake', 'topic', 'postgres']),
    ('best_sellers', ['lake', 'topic', 'postgres']),
    ('rushes', ['lake', 'topic', 'postgres']),
    ('visits', ['lake', 'topic', 'postgres']),
    ('totals', ['lake', 'topic', 'postgres']),
    ('best_customers', ['lake', 'topic', 'postgres']),
    ('watched', ['lake', 'topic', 'postgres']),
    ('watched_alerts', ['lake', 'topic', 'postgres']),
    ('strict', ['lake', 'topic', 'postgres']),
    ('strict_late', ['lake', 'topic']),
    ('lenient', ['lake', 'topic', 'postgres']),
    ('lenient_late', ['lake', 'topic']),
    ('pruned', ['lake', 'postgres']),
    ('stock_daily', ['lake', 'topic', 'postgres']),
    ('devices', ['lake', 'topic', 'postgres']),
    ('by_region', ['lake', 'postgres'])
) AS places(name, places);

CREATE TABLE primary_keys AS SELECT 'stores' AS name, 'store' AS key;

-- Streams

CREATE VIEW expected.stores AS SELECT store, arg_max(region, file) AS region FROM input.stores GROUP BY store;

CREATE VIEW expected.stock AS
SELECT store, counted::DATE AS counted, product, units::BIGINT AS units
FROM input.stock WHERE file = (SELECT max(file) FROM input.stock);

CREATE VIEW expected.orders_rejects AS
SELECT
    file AS _file_name, line AS _line, 'amount' AS "column", amount AS value,
    if(try_cast(amount AS DOUBLE) IS NULL, 'type', 'rule') AS code
FROM input.orders WHERE coalesce(try_cast(amount AS DOUBLE) < 0, true);

CREATE TABLE accepted AS
SELECT
    orders.file AS _file_name, orders.line AS _line,
    id::BIGINT AS id, store, placed::TIMESTAMPTZ AS placed, customer::BIGINT AS customer, product,
    amount::DECIMAL(10, 2) AS amount, weight::DOUBLE AS weight, gift::BOOLEAN AS gift, due::DATE AS due,
    string_split(tags, '|') AS tags, region, amount::DECIMAL(10, 2) * 2 AS doubled
-- A lookup sees the files that were loaded before its own.
FROM input.orders ASOF LEFT JOIN input.stores USING (store, file)
WHERE try_cast(amount AS DOUBLE) >= 0 AND product <> 'sample';

CREATE VIEW expected.orders AS FROM accepted;

-- Time. Each of the two stores has a partition of its own, and each file ends with the same time in both.

CREATE MACRO is_final(window_end, delay := INTERVAL 0 HOUR) AS
    getvariable('is_run') OR window_end <= (SELECT max(placed) FROM accepted) - delay;

CREATE MACRO tumble(size) AS TABLE
SELECT *, time_bucket(size, placed) AS window_start, window_start + size AS window_end FROM accepted;

CREATE MACRO hop(hours, every) AS TABLE
SELECT
    accepted.*,
    time_bucket(to_hours(every), placed) - to_hours(back) AS window_start,
    window_start + to_hours(hours) AS window_end
FROM accepted, range(0, hours, every) AS steps(back);

CREATE MACRO sessions(key, gap) AS TABLE
WITH keyed AS (SELECT *, COLUMNS(lambda name: name = key) AS owner FROM accepted),
marked AS (
    SELECT *, coalesce(placed >= lag(placed) OVER (PARTITION BY owner ORDER BY placed) + gap, true) AS is_first
    FROM keyed
),
numbered AS (SELECT *, sum(is_first::INT) OVER (PARTITION BY owner ORDER BY placed) AS number FROM marked)
SELECT *, min(placed) OVER whole AS window_start, max(placed) OVER whole + gap AS window_end
FROM numbered WINDOW whole AS (PARTITION BY owner, number);

CREATE VIEW arrivals AS
SELECT *, max(placed) OVER (PARTITION BY store ORDER BY _file_name, _line) AS watermark FROM tumble(INTERVAL 6 HOUR);

-- Windows

CREATE VIEW expected.hourly AS
SELECT
    store, window_start, window_end, is_final(window_end, delay := INTERVAL 30 MINUTE) AS final,
    count(*) AS orders, count(weight) AS weighed, count(*) FILTER (WHERE gift) AS gifts,
    sum(amount) AS revenue, sum(weight) AS total_weight, avg(amount) AS mean_amount,
    min(amount) AS least_amount, max(due) AS last_due, max(placed) AS latest,
    stddev_samp(weight) AS spread, var_pop(weight) AS scatter,
    arg_min(product, placed) AS first_product, arg_max(amount, placed) AS last_amount,
    count(DISTINCT customer) AS customers, orders // nullif(gifts, 0) AS orders_per_gift
FROM tumble(INTERVAL 1 HOUR) GROUP BY store, window_start, window_end;

CREATE VIEW expected.local_days AS
WITH dated AS (SELECT *, date_trunc('day', timezone('Europe/Rome', placed)) AS midnight FROM accepted)
SELECT
    product,
    timezone('Europe/Rome', midnight) AS window_start,
    timezone('Europe/Rome', midnight + INTERVAL 1 DAY) AS window_end,
    is_final(window_end) AS final,
    sum(amount) AS revenue, count(DISTINCT customer) AS customers, count(DISTINCT customer) AS about_customers,
    median(amount::DOUBLE) AS about_median, quantile_cont(weight, 0.9) AS about_heavy,
    arg_min(id, (placed, id)) AS first_id
FROM dated GROUP BY product, midnight;

CREATE VIEW expected.monthly AS
SELECT region, window_start, window_end, is_final(window_end) AS final, count(*) AS orders, sum(doubled) AS doubled
FROM tumble(INTERVAL 1 MONTH) GROUP BY region, window_start, window_end;

CREATE VIEW expected.hopping AS
SELECT
    store, window_start, window_end, is_final(window_end) AS final,
    sum(amount) AS revenue, max(amount) AS most, count(DISTINCT product) AS products
FROM hop(6, 2) GROUP BY store, window_start, window_end;

CREATE VIEW expected.best_sellers AS
SELECT
    product, window_start, window_end, is_final(window_end) AS final, sum(amount) AS revenue,
    row_number() OVER (PARTITION BY window_start ORDER BY revenue DESC, product) AS rank
FROM hop(12, 6) GROUP BY product, window_start, window_end QUALIFY rank <= 2;

CREATE VIEW expected.rushes AS
SELECT store, window_start, window_end, is_final(window_end) AS final, count(*) AS orders, sum(amount) AS revenue
FROM sessions('store', INTERVAL 90 MINUTE) GROUP BY store, window_start, window_end;

CREATE VIEW expected.visits AS
SELECT
    customer, window_start, window_end, is_final(window_end) AS final,
    count(*) AS orders, count(DISTINCT product) AS products
FROM sessions('customer', INTERVAL 4 HOUR) GROUP BY customer, window_start, window_end;

CREATE VIEW expected.totals AS
SELECT store, sum(amount) AS revenue, count(DISTINCT customer) AS customers FROM accepted GROUP BY store;

CREATE VIEW expected.best_customers AS
SELECT customer, sum(amount) AS revenue, row_number() OVER (ORDER BY revenue DESC, customer) AS rank
FROM accepted GROUP BY customer QUALIFY rank <= 3;

CREATE VIEW expected.watched AS
SELECT store, window_start, window_end, is_final(window_end) AS final, sum(amount) AS revenue
FROM tumble(INTERVAL 3 HOUR) GROUP BY store, window_start, window_end;

CREATE VIEW expected.watched_alerts AS
SELECT
    store, window_start, window_end, revenue::DOUBLE AS observed,
    avg(revenue) OVER history AS expected, stddev_samp(revenue) OVER history AS deviation
FROM expected.watched WHERE final
WINDOW history AS (PARTITION BY store ORDER BY window_start ROWS BETWEEN 6 PRECEDING AND 1 PRECEDING)
QUALIFY count(*) OVER history >= 3 AND abs(observed - expected) > 3 * deviation;

CREATE VIEW expected.strict_late AS SELECT id, store, placed, amount FROM arrivals WHERE watermark >= window_end;

CREATE VIEW expected.strict AS
SELECT store, window_start, window_end, is_final(window_end) AS final, sum(amount) AS revenue
FROM arrivals ANTI JOIN expected.strict_late USING (id) GROUP BY store, window_start, window_end;

CREATE VIEW expected.lenient_late AS
SELECT id, store, placed, amount FROM arrivals WHERE watermark > window_end + INTERVAL 1 DAY;

CREATE VIEW expected.lenient AS
SELECT window_start, window_end, is_final(window_end) AS final, sum(amount) AS revenue
FROM arrivals ANTI JOIN expected.lenient_late USING (id) GROUP BY window_start, window_end;

CREATE VIEW expected.pruned AS
SELECT store, window_start, window_end, is_final(window_end) AS final, count(*) AS orders
FROM tumble(INTERVAL 1 DAY) WHERE window_start <> '2025-03-29' GROUP BY store, window_start, window_end;

CREATE VIEW expected.stock_daily AS
SELECT product, counted::TIMESTAMPTZ AS window_start, true AS final, sum(units) AS units, min(units) AS least
FROM expected.stock GROUP BY product, counted;

CREATE VIEW expected.devices AS
SELECT
    date_trunc('hour', seen::TIMESTAMPTZ) AS window_start, true AS final,
    count(DISTINCT device) AS devices, count(DISTINCT device) AS about_devices
FROM input.pings GROUP BY window_start;

-- Models

CREATE VIEW expected.by_region AS
SELECT stores.region, count(*) AS orders, sum(amount) AS revenue
FROM accepted JOIN expected.stores USING (store) GROUP BY stores.region;
