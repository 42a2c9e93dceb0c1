# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: boxoffice

streams:
  director:
    folder: {path: landing/director, settle: 500ms}
    primary_key: director_id
    topic: {partitions: 1}
    sync_deletes: true
    postgres: true
    fields:
      director: {default: Unknown, strip: "/\\*#", from: [Director name, Name]}
      director_id: {type: int, required: true}

  genre:
    folder: {path: landing/genre, settle: 500ms}
    primary_key: genre_id
    topic: {partitions: 1}
    sync_deletes: true
    postgres: true
    fields:
      genre: {default: Unknown, strip: "/\\*#", from: [Genre name, Name]}
      genre_id: {type: int, required: true}

  language:
    folder: {path: landing/language, settle: 500ms}
    primary_key: language_id
    topic: {partitions: 1}
    sync_deletes: true
    postgres: true
    fields:
      language: {default: Unknown, strip: "/\\*#", from: [Language name, Name]}
      language_id: {type: int, required: true}

  actor: # Films name their lead, so the name is the key.
    folder: {path: landing/actor, settle: 500ms}
    primary_key: actor
    topic: {partitions: 1}
    sync_deletes: true
    postgres: true
    fields:
      actor: {required: true, strip: "/\\*#", from: [Lead Actor/Actress, Lead actor, Actor name, Name]}
      actor_id: int

  movie:
    folder: {path: landing/movie, settle: 500ms}
    primary_key: film_id
    topic: {partitions: 1}
    sync_deletes: true
    postgres: true
    date_order: dmy
    fields: # Money is in crores of rupees.
      film_id: {type: int, required: true}
      title: {required: true}
      release_date: date
      director_id: int
      lead_actor: {default: Unknown, strip: "/\\*#", from: [Lead Actor/Actress]}
      language_id: int
      industry: {default: Unknown, strip: "/\\*#", nulls: [N/A]}
      genre_id: int
      budget: {type: decimal(12,2), min: 0, from: [Budget in Crores]}
      first_day: {type: decimal(12,2), min: 0, from: [First Day Collection Worldwide in Crores]}
      worldwide: {type: decimal(12,2), min: 0, from: [Worldwide Collection in Crores]}
      overseas: {type: decimal(12,2), min: 0, from: [Overseas Collection in Crores]}
      india_gross: {type: decimal(12,2), min: 0, from: [India Gross Collection in Crores]}
      verdict: {default: Unknown, strip: "/\\*#", nulls: [N/A]}
      imdb_rating: {type: float, min: 0, max: 10}
      runtime: {type: int, min: 0, from: [Runtime (mins)]}
      ott_platform: {default: Unknown, strip: "/\\*#", nulls: [N/A]}
    lookup: # A film whose key is not found is kept. Its load's receipt and mail say which.
      - {from: director, select: [director]}
      - {from: genre, select: [genre]}
      - {from: language, select: [language]}
      - {from: actor, key: lead_actor, select: {actor_found: actor}}
    derive:
      release_year: date_part('year', release_date)::bigint
      profit: worldwide - budget
      roi_unrounded: profit::double / nullif(budget::double, 0) * 100 # In percent.
      # The fraction is rounded apart: `round` scales first, which would take 48.77499999999999858 up.
      roi: round(trunc(roi_unrounded) + round(roi_unrounded - trunc(roi_unrounded), 2), 2)
      rating_category: >-
        CASE WHEN imdb_rating >= 8 THEN 'Excellent' WHEN imdb_rating >= 6.5 THEN 'Good'
        WHEN imdb_rating IS NOT NULL THEN 'Average' ELSE 'Unknown' END
      missing_dimensions: >-
        nullif(concat_ws(', ', CASE WHEN director IS NULL THEN 'director' END, CASE WHEN genre IS NULL THEN 'genre' END,
        CASE WHEN language IS NULL THEN 'language' END, CASE WHEN actor_found IS NULL THEN 'actor' END), '')

notify:
  on: [load_succeeded, load_failed, persistent_rejects, partition_deleted, upkeep_failed, daily_summary]
  email:
    server: ${SMTP_SERVER:-127.0.0.1:2525}
    user: ${SMTP_USER:-}
    password: ${SMTP_PASSWORD:-}
    from: ${MAIL_FROM:-tidemark@example.org}
    to: ${MAIL_TO:-data@example.org}
  slack: ${SLACK_WEBHOOK:-}

dashboards:
  overview:
    title: Box office
    description: Money is in crores of rupees. Click a bar to narrow the page down.
    filters: &filters
      year: {type: int, options: SELECT DISTINCT release_year FROM movie ORDER BY 1 DESC}
      genre: {options: SELECT DISTINCT genre FROM movie ORDER BY 1}
      language: {options: SELECT DISTINCT language FROM movie ORDER BY 1}
      least_roi: {type: float, label: Least ROI in %}
      director: {options: SELECT DISTINCT director FROM movie ORDER BY 1}
      actor: {options: SELECT DISTINCT lead_actor FROM movie ORDER BY 1}
    with: &chosen
      films: |
        SELECT * FROM movie
        WHERE ($year IS NULL OR release_year = $year) AND ($genre IS NULL OR genre = $genre)
          AND ($language IS NULL OR language = $language) AND ($least_roi IS NULL OR roi >= $least_roi)
          AND ($director IS NULL OR director = $director) AND ($actor IS NULL OR lead_actor = $actor)
    panels:
      - title: Totals
        type: figures
        sql: |
          SELECT count(*) AS films, round(sum(budget)) AS budget, round(sum(worldwide)) AS takings,
                 round(sum(profit)) AS profit, median(roi) AS "Median ROI in %", avg(imdb_rating) AS "IMDb rating"
          FROM films
      - title: Budget and takings by year
        type: bar
        sql: SELECT release_year AS year, sum(budget) AS budget, sum(worldwide) AS takings FROM films GROUP BY 1 ORDER BY 1
        drill: {year: year}
      - title: Takings by genre
        note: The twelve largest.
        type: bar
        sql: SELECT genre, sum(worldwide) AS takings FROM films GROUP BY 1 ORDER BY 2 DESC NULLS LAST, 1 LIMIT 12
        drill: {genre: genre}
      - title: Takings by language
        type: bar
        sql: SELECT language, sum(worldwide) AS takings FROM films GROUP BY 1 ORDER BY 2 DESC NULLS LAST, 1
        drill: {language: language}
      - title: Best return on investment
        note: Profit in percent of the budget.
        type: bar
        sql: SELECT title, roi AS "ROI" FROM films WHERE roi IS NOT NULL ORDER BY roi DESC, title LIMIT 12
      - title: Films
        width: full
        sql: |
          SELECT title, release_year AS year, director, lead_actor, genre, language, budget, worldwide AS takings,
                 roi AS "ROI in %", verdict
          FROM films ORDER BY worldwide DESC NULLS LAST, title

  people:
    title: Directors and actors
    description: Money is in crores of rupees. Click a name to see their films.
    filters: *filters
    with: *chosen
    panels:
      - title: Directors by takings
        type: bar
        sql: SELECT director, sum(worldwide) AS takings FROM films GROUP BY 1 ORDER BY 2 DESC NULLS LAST, 1 LIMIT 10
        drill: {director: director}
        to: overview
      - title: Lead actors by takings
        type: bar
        sql: SELECT lead_actor, sum(worldwide) AS takings FROM films GROUP BY 1 ORDER BY 2 DESC NULLS LAST, 1 LIMIT 10
        drill: {actor: lead_actor}
        to: overview
      - title: Directors
        sql: |
          SELECT director, count(*) AS films, sum(profit) AS profit, median(roi) AS "Median ROI", avg(imdb_rating) AS rating
          FROM films GROUP BY 1 ORDER BY 2 DESC, 3 DESC NULLS LAST, 1
        drill: {director: director}
        to: overview
      - title: Lead actors
        sql: |
          SELECT lead_actor, count(*) AS films, sum(profit) AS profit, median(roi) AS "Median ROI", avg(imdb_rating) AS rating
          FROM films GROUP BY 1 ORDER BY 2 DESC, 3 DESC NULLS LAST, 1
        drill: {actor: lead_actor}
        to: overview
