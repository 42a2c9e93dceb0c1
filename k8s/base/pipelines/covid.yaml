name: covid

streams:
  cases:
    description: Reports of new cases, as they arrive.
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
    description: The reports summed by country and hour.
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

dashboards:
  cases:
    title: COVID-19 cases
    description: Confirmed cases by country. Click a line or a bar to see one country.
    filters:
      country: {options: SELECT DISTINCT country_code FROM covid_daily ORDER BY 1}
      since: {type: date}
    with:
      days: |
        SELECT * FROM covid_daily
        WHERE ($country IS NULL OR country_code = $country) AND ($since IS NULL OR day >= $since)
      countries: |
        SELECT country_code AS code, max(country_name) AS country, sum(confirmed) AS confirmed,
               max(total_deaths) AS deaths_to_date, sum(reports) AS reports, max(day) AS latest_day
        FROM days GROUP BY 1
    panels:
      - title: Totals
        type: figures
        sql: |
          SELECT sum(confirmed) AS confirmed, sum(deaths_to_date) AS deaths_to_date, count(*) AS countries,
                 max(latest_day) AS latest_day
          FROM countries
      - title: Cases by day
        note: In the six countries with the most. The latest year, unless you choose a start.
        type: line
        sql: |
          SELECT day, coalesce(country_name, country_code) AS country, country_code, confirmed FROM days
          WHERE country_code IN (SELECT code FROM countries ORDER BY confirmed DESC, code LIMIT 6)
            AND ($since IS NOT NULL OR day > (SELECT max(day) FROM days) - INTERVAL '1 year')
          ORDER BY day, country_code
        series: country
        drill: {country: country_code}
      - title: Cases in the current hour
        type: bar
        live: covid_processed
        where: {country_code_final: $country}
        y: hourly_confirmed
        limit: 10
        drill: {country: country_code_final}
      - title: Countries
        width: full
        sql: SELECT * FROM countries ORDER BY confirmed DESC, code
        drill: {country: code}
