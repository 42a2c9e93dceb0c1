# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: taxi

streams:
  zones:
    primary_key: LocationID
    fields:
      LocationID: {type: int, required: true}
      zone: text
      borough: text

  trips:
    key: PULocationID
    time: tpep_pickup_datetime
    timezone: America/New_York # The files have local times.
    fields:
      tpep_pickup_datetime: {type: timestamp, required: true, from: [lpep_pickup_datetime]}
      PULocationID: int
      DOLocationID: int
      trip_distance: float
      payment_type: int
      total_amount: decimal(10,2)
    lookup: {from: zones, key: PULocationID, select: [borough]}

windows:
  taxi_daily:
    from: trips
    tumble: 1d
    timezone: America/New_York
    watermark: 1h
    idle: 5s
    by: [borough]
    select:
      trips: count(*)
      revenue: sum(total_amount)
      destinations: count(DISTINCT DOLocationID)
      distance_stddev: stddev(trip_distance)
    postgres: true

  taxi_hop:
    from: trips
    hop: {size: 1h, every: 15m}
    watermark: 5m
    idle: 5s
    by: [payment_type]
    select:
      trips: count(*)
    postgres: true
