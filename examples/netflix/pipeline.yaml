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
