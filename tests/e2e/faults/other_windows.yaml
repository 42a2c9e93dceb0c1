  # These go at the end of pipeline.yaml.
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
