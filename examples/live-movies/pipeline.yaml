# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: live-movies

streams:
  reviews:
    key: movie
    fields:
      movie: {type: text, required: true, from: [title]}
      review: {type: text, required: true, from: [text]}
    derive:
      # Sentiment runs from -1 to 1.
      rating: CAST(round(3 + 2 * sentiment(review)) AS BIGINT)

  clicks:
    key: movie
    time: event_time
    fields:
      movie: {type: text, required: true, from: [title]}
      clicked_at: timestamp
    derive:
      event_time: coalesce(clicked_at, _ingested_at)

windows:
  top_rated:
    from: reviews
    running: true
    by: [movie]
    select:
      average_rating: avg(rating)
      reviews: count(*)
    top: {n: 10, by: [average_rating, reviews]}
    postgres: true

  top_clicked:
    from: clicks
    tumble: 1h
    watermark: 1m
    by: [movie]
    select:
      clicks: count(*)
    top: {n: 10, by: clicks}
    postgres: true

dashboards:
  top_tens:
    title: Live top tens
    description: Click a movie to see its reviews.
    filters:
      movie:
        options: SELECT DISTINCT movie FROM reviews ORDER BY 1
    panels:
      - {title: Best rated, type: bar, live: top_rated, x: movie, y: average_rating, drill: {movie: movie}}
      - {title: Most clicked this hour, type: bar, live: top_clicked, x: movie, y: clicks, drill: {movie: movie}}
      - title: Latest reviews
        note: The last 50 that have reached the lake.
        width: full
        sql: |
          SELECT _ingested_at AS arrived, movie, rating, review FROM reviews
          WHERE $movie IS NULL OR movie = $movie
          ORDER BY _ingested_at DESC, _line DESC LIMIT 50
