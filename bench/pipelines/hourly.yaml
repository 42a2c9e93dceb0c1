# yaml-language-server: $schema=../../schemas/pipeline.schema.json
# The stream and window of examples/covid, from topic to topic.
name: bench

streams:
  cases:
    key: country_code_final
    time: event_ts
    fields:
      country_name: text
      country_code_final: {type: text, required: true, case: upper, pattern: "[A-Z]{2}"}
      global_new_confirmed: {type: int, required: true, min: 0}
      global_total_deaths: {type: int, required: true, min: 0}
      event_ts: {type: timestamp, required: true}
    derive:
      lag_seconds: to_unixtime(_ingested_at) - to_unixtime(event_ts)
    lake: false

windows:
  results:
    from: cases
    tumble: 1h
    watermark: 5m
    idle: 1h # As for the peers, only the watermark closes a window.
    by: [country_code_final]
    select:
      hourly_confirmed: sum(global_new_confirmed)
      max_total_deaths: max(global_total_deaths)
      record_count: count(*)
      avg_lag_seconds: avg(lag_seconds)
    lake: false
