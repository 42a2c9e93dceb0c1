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
