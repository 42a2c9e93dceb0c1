# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: covid

streams:
  cases:
    http: {path: /covid-data}
    key: country_code_final
    time: event_ts
    # Files without a header have their columns in this order. `from` adds the names that the WHO's files use.
    fields:
      country_name: {type: text, from: [Country]}
      country_code_final: {type: text, required: true, case: upper, pattern: "[A-Z]{2}", from: [Country_code]}
      global_new_confirmed: {type: int, required: true, min: 0, from: [New_cases]}
      global_total_deaths: {type: int, required: true, min: 0, from: [Cumulative_deaths]}
      event_ts: {type: timestamp, required: true, from: [Date_reported]}
    derive:
      lag_seconds: to_unixtime(_ingested_at) - to_unixtime(event_ts)

windows:
  covid_processed:
    from: cases
    tumble: 1h
    watermark: 5m
    idle: 5s # Shorter than the default, so that a file's last hour reaches the lake while you watch.
    by: [country_code_final]
    select:
      hourly_confirmed: sum(global_new_confirmed)
      max_total_deaths: max(global_total_deaths)
      record_count: count(*)
      avg_lag_seconds: avg(lag_seconds)
    partition: {column: ingest_date, by: day}
    postgres: true

models:
  covid_daily:
    description: Cases and deaths by country and day.
    sql: |
      SELECT CAST(window_start AS DATE) AS day, country_code_final AS country_code,
             country_name(country_code_final) AS country_name, sum(hourly_confirmed) AS confirmed,
             max(max_total_deaths) AS total_deaths, sum(record_count) AS reports
      FROM covid_processed
      GROUP BY window_start::DATE, country_code_final
    postgres: true
    expect:
      - {name: iso_3166, sql: country_name IS NOT NULL, column: country_code}
