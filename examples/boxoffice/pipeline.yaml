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
