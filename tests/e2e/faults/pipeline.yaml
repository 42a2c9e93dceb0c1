name: shop
streams:
  sales:
    key: store
    time: at
    topic: {partitions: 2}
    postgres: true
    fields:
      store: {type: text, required: true}
      at: {type: timestamp, required: true, format: epoch_seconds}
      amount: {type: int, required: true, min: 0}
    lookup: {from: stores, select: region}
  stores:
    primary_key: store
    topic: {partitions: 1}
    fields: {store: text, region: int}
windows:
  hourly:
    from: sales
    tumble: 1h
    watermark: 5m
    idle: 2s
    by: [store]
    select: {sales: count(*), total: sum(amount), largest: max(amount)}
    topic: {partitions: 2}
    postgres: true
  prompt:
    from: sales
    tumble: 1d
    idle: 2s
    late: divert
    by: [store]
    select: {sales: count(*), total: sum(amount)}
    topic: {partitions: 2}
  visits:
    from: sales
    session: 2m
    idle: 2s
    by: {region: region, band: amount / 500}
    select: {sales: count(*), stores: count(DISTINCT store), spread: stddev(amount), middle: approx_median(amount), opening: first(amount)}
    anomaly: {column: sales, history: 5, min_history: 3}
    partition: {by: month}
    topic: {partitions: 2}
    postgres: true
  leaders:
    from: sales
    hop: {size: 2d, every: 1d}
    timezone: Europe/Rome
    idle: 2s
    by: [store]
    select: {mean: sum(amount) / count(*)}
    top: {n: 3, by: mean}
    topic: {partitions: 2, encoding: avro}
  totals:
    from: sales
    running: true
    by: [store]
    select: {total: sum(amount), amounts: approx_distinct(amount)}
    topic: {partitions: 2}
