# Everything that has stored state of its own. Frozen: a later Tidemark must take this file as it is.
#
# `idle: 36500d` leaves it to the watermark to close a window, so those that were open stay open in any year.
name: shop
streams:
  stores:
    primary_key: store
    topic: {partitions: 2}
    postgres: true
    fields: {store: text, region: text}
  orders:
    key: store
    time: placed
    topic: {partitions: 2}
    postgres: true
    fields:
      id: {type: int, required: true}
      store: {type: text, required: true}
      placed: timestamp
      customer: int
      product: text
      amount: {type: "decimal(10,2)", min: 0}
      weight: float
      gift: bool
      due: date
      tags: {type: list, separator: "|"}
    lookup: {from: stores, select: [region]}
    derive: {doubled: amount * 2}
    where: product <> 'sample'
    expect: [{unique: id}]
  stock:
    key: store
    time: counted
    load: replace
    topic: {partitions: 2, encoding: json}
    postgres: true
    fields: {store: text, counted: date, product: text, units: int}
  pings:
    time: seen
    lake: false
    topic: {partitions: 1, encoding: arrow}
    fields: {seen: timestamp, device: int}
  parcels:
    folder: landing/parcels
    topic: {partitions: 1}
    fields: {carrier: text, weight: float, wrap: text}
  ratings:
    topic: {partitions: 1}
    fields: {customer: int, item: int}

windows:
  hourly:
    from: orders
    tumble: 1h
    watermark: 30m
    idle: 36500d
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select:
      orders: count(*)
      weighed: count(weight)
      gifts: count(*) FILTER (WHERE gift)
      revenue: sum(amount)
      total_weight: sum(weight)
      mean_amount: avg(amount)
      least_amount: min(amount)
      last_due: max(due)
      latest: max(placed)
      spread: stddev(weight)
      scatter: var_pop(weight)
      first_product: first(product)
      last_amount: last(amount)
      customers: count(DISTINCT customer)
      orders_per_gift: orders / gifts
  local_days:
    from: orders
    tumble: 1d
    timezone: Europe/Rome
    idle: 36500d
    by: [product]
    postgres: true
    topic: {partitions: 1}
    select:
      revenue: sum(amount)
      customers: count(DISTINCT customer)
      about_customers: approx_distinct(customer)
      about_median: approx_median(amount)
      about_heavy: approx_percentile(weight, 0.9)
      first_id: first(id)
  monthly:
    from: orders
    tumble: 1mo
    idle: 36500d
    by: [region]
    partition: {by: month}
    postgres: true
    topic: {partitions: 1, encoding: avro}
    select: {orders: count(*), doubled: sum(doubled)}
  hopping:
    from: orders
    hop: {size: 6h, every: 2h}
    idle: 36500d
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount), most: max(amount), products: count(DISTINCT product)}
  best_sellers:
    from: orders
    hop: {size: 12h, every: 6h}
    idle: 36500d
    by: [product]
    top: {n: 2, by: revenue}
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount)}
  rushes:
    from: orders
    session: 90m
    idle: 36500d
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select: {orders: count(*), revenue: sum(amount)}
  visits:
    from: orders
    session: 4h
    idle: 36500d
    by: [customer]
    postgres: true
    topic: {partitions: 1}
    select: {orders: count(*), products: count(DISTINCT product)}
  totals:
    from: orders
    running: true
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount), customers: count(DISTINCT customer)}
  best_customers:
    from: orders
    running: true
    by: [customer]
    top: {n: 3, by: revenue}
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount)}
  watched:
    from: orders
    tumble: 3h
    idle: 36500d
    by: [store]
    anomaly: {column: revenue, history: 6, min_history: 3, deviations: 3}
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount)}
  strict:
    from: orders
    tumble: 6h
    late: divert
    idle: 36500d
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount)}
  lenient:
    from: orders
    tumble: 6h
    amend_for: 1d
    idle: 36500d
    postgres: true
    topic: {partitions: 1}
    select: {revenue: sum(amount)}
  # Its first partition has been dropped.
  pruned:
    from: orders
    tumble: 1d
    idle: 36500d
    by: [store]
    postgres: true
    topic: {partitions: 1}
    select: {orders: count(*)}
  # These two have been closed by the clock, ahead of their watermarks.
  stock_daily:
    from: stock
    tumble: 1d
    idle: 1s
    by: [product]
    postgres: true
    topic: {partitions: 1}
    select: {units: sum(units), least: min(units)}
  # It has more values than a sketch counts exactly.
  devices:
    from: pings
    tumble: 1h
    idle: 1s
    postgres: true
    topic: {partitions: 1}
    select: {devices: count(DISTINCT device), about_devices: approx_distinct(device)}

models:
  by_region:
    sql: |
      SELECT stores.region, count(*) AS orders, sum(amount) AS revenue
      FROM orders JOIN stores ON orders.store = stores.store GROUP BY stores.region
    postgres: true
    history: 7d
    expect: [{unique: region, on_fail: block}]

learn:
  carriers: {method: logistic, from: parcels, label: carrier, numbers: [weight], categories: [wrap]}
  picks: {method: item_cf, from: ratings, user: customer, item: item}
