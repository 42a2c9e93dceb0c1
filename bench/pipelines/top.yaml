# yaml-language-server: $schema=../../schemas/pipeline.schema.json
# Nexmark's query 5 in shape: the auctions with the most bids of late.
name: bench

streams:
  bids:
    key: auction
    time: event_ts
    fields:
      auction: {type: int, required: true}
      bidder: {type: int, required: true}
      price: {type: int, required: true}
      event_ts: {type: timestamp, required: true}
    lake: false

windows:
  results:
    from: bids
    hop: {size: 10s, every: 2s}
    watermark: 4s
    idle: 1h # As for the peers, only the watermark closes a window.
    by: [auction]
    select:
      bids: count(*)
    top: {n: 10, by: bids}
    lake: false
