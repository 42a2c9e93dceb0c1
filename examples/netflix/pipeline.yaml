# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: netflix

streams:
  # The original is on Kaggle, behind a login, so there is no `url`.
  titles:
    description: A streaming service's catalogue.
    key: show_id
    fields:
      show_id: {type: text, required: true}
      type: {type: text, required: true}
      title: text
      director: list
      cast: list
      country: list
      date_added: date
      release_year: int
      rating: text
      duration: text
      listed_in: list
      description: text
    derive:
      duration_number: TRY_CAST(split_part(duration, ' ', 1) AS BIGINT)
      likely_type: predict(title_type_blind) # Null until that has been trained.
    expect:
      - {unique: show_id}
      - {set: type, values: [Movie, TV Show]}
      # Some rows of the original have their duration in this column.
      - {name: rating_is_no_duration, sql: "rating NOT LIKE '% min' AND rating NOT LIKE '% Season%'", column: rating}

models:
  type_rating:
    description: Titles by type and age rating, as they are written.
    sql: SELECT type, rating, count(*) AS titles FROM titles GROUP BY type, rating ORDER BY titles DESC, type, rating
    postgres: true

learn:
  title_type:
    description: Film or show. Its duration and its genres each give the answer away, and it says so.
    method: logistic
    from: SELECT type, release_year, duration_number, rating, listed_in FROM titles
    label: type
    numbers: [release_year, duration_number]
    categories: [rating, listed_in]

  title_type_blind:
    description: The same from the year and the age rating alone.
    method: logistic
    from: SELECT type, release_year, rating FROM titles
    label: type
    numbers: release_year
    categories: rating

dashboards:
  titles:
    title: Titles and their classifier
    description: Click a bar to see its titles.
    filters:
      type: {options: SELECT DISTINCT type FROM type_rating ORDER BY 1}
      rating: {options: SELECT DISTINCT rating FROM type_rating ORDER BY 1}
    with:
      chosen: SELECT * FROM titles WHERE ($type IS NULL OR type = $type) AND ($rating IS NULL OR rating = $rating)
    panels:
      - title: Totals
        type: figures
        sql: |
          SELECT count(*) AS titles, count(*) FILTER (WHERE type = 'Movie') AS movies,
                 count(*) FILTER (WHERE type = 'TV Show') AS shows, min(release_year) AS earliest_year
          FROM chosen
      - title: Titles by rating and type
        type: bar
        sql: |
          SELECT rating, type, titles FROM type_rating
          WHERE ($type IS NULL OR type = $type) AND ($rating IS NULL OR rating = $rating)
          ORDER BY sum(titles) OVER (PARTITION BY rating) DESC, rating, type
        series: type
        stack: true
        drill: {rating: rating, type: type}
      - title: The classifiers' scores
        note: On rows that they did not learn from. The baseline always answers the commoner type.
        type: bar
        sql: |
          SELECT model, metric, last_value(value ORDER BY version) AS score FROM learn_metrics
          WHERE metric IN ('auc', 'accuracy', 'baseline_accuracy') GROUP BY 1, 2 ORDER BY 1, 2
        series: metric
      - title: Latest titles
        width: full
        sql: |
          SELECT title, type, rating, release_year, duration, listed_in, date_added FROM chosen
          ORDER BY date_added DESC NULLS LAST, title LIMIT 100
