# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: imdb

# With FETCH_ORIGINALS=true, the five tables are fetched from IMDb each day. A primary key keeps the newest row of each
# id. With `load: replace` instead, titles that IMDb removes would go too, and the files would not keep every day's rows.
streams:
  title_basics:
    url: {address: "https://datasets.imdbws.com/title.basics.tsv.gz", every: 1d, enabled: "${FETCH_ORIGINALS:-false}"}
    load: append
    primary_key: title_id
    fields:
      title_id: {type: text, required: true, pattern: 'tt\d+', from: [tconst]}
      title_type: text
      title: {type: text, from: [primaryTitle]}
      original_title: text
      is_adult: bool
      start_year: int
      end_year: int
      runtime_minutes: int
      genres: list

  title_ratings:
    url: {address: "https://datasets.imdbws.com/title.ratings.tsv.gz", every: 1d, enabled: "${FETCH_ORIGINALS:-false}"}
    load: append
    primary_key: title_id
    fields:
      title_id: {type: text, required: true, pattern: 'tt\d+', from: [tconst]}
      rating: {type: float, from: [averageRating]}
      votes: {type: int, min: 0, from: [numVotes]}
    where: rating IS NOT NULL

  title_principals:
    url:
      address: https://datasets.imdbws.com/title.principals.tsv.gz
      every: 1d
      max_size: 2GiB
      enabled: ${FETCH_ORIGINALS:-false}
    load: append
    primary_key: [title_id, ordering]
    fields:
      title_id: {type: text, required: true, pattern: 'tt\d+', from: [tconst]}
      ordering: {type: int, required: true}
      person_id: {type: text, required: true, pattern: 'nm\d+', from: [nconst]}
      category: text
      job: text
      characters: text

  title_episode:
    url: {address: "https://datasets.imdbws.com/title.episode.tsv.gz", every: 1d, enabled: "${FETCH_ORIGINALS:-false}"}
    load: append
    primary_key: title_id
    fields:
      title_id: {type: text, required: true, pattern: 'tt\d+', from: [tconst]}
      series_id: {type: text, from: [parentTconst]}
      season_number: int
      episode_number: int

  name_basics:
    url: {address: "https://datasets.imdbws.com/name.basics.tsv.gz", every: 1d, enabled: "${FETCH_ORIGINALS:-false}"}
    load: append
    primary_key: person_id
    fields:
      person_id: {type: text, required: true, pattern: 'nm\d+', from: [nconst]}
      person_name: {type: text, from: [primaryName]}
      birth_year: int
      death_year: int
      professions: {type: list, from: [primaryProfession]}
      known_for: {type: list, from: [knownForTitles]}

  # Answers of the OMDb API, as CSV or JSON. It has no file to fetch.
  box_office:
    access: [analytics, marketing]
    primary_key: title_id
    fields:
      title_id: {type: text, pattern: 'tt\d+', from: [imdbID]}
      title: text
      year: {type: int, extract: '\d{4}'} # A series has 2011–2019.
      released: {type: date, format: "%d %b %Y"}
      runtime_minutes: {type: int, extract: '^(\d+)(?: min)?$', from: [Runtime]}
      genres: {type: list, nulls: [N/A], from: [Genre]}
      directors: {type: list, nulls: [N/A], from: [Director]}
      actors: {type: list, nulls: [N/A]}
      awards: {type: text, nulls: [N/A]}
      rating: {type: float, from: [imdbRating]}
      votes: {type: int, from: [imdbVotes]}
      revenue: {type: int, min: 0, from: [BoxOffice]}
    decimal: point
    derive:
      oscars: CAST(coalesce(regexp_match(awards, 'Won (\d+) Oscar')[1], '0') AS BIGINT)
      wins: CAST(coalesce(regexp_match(awards, '(\d+) win')[1], '0') AS BIGINT)
      nominations: CAST(coalesce(regexp_match(awards, '(\d+) nomination')[1], '0') AS BIGINT)
    # "Movie not found!" has neither.
    where: title_id IS NOT NULL AND rating IS NOT NULL

models:
  people_kpi:
    description: Each person in each kind of role, over their rated titles.
    sql: |
      SELECT person_id, person_name, category, titles, average_rating
      FROM (
        SELECT person_id, category, count(*) AS titles, avg(rating) AS average_rating
        FROM (SELECT DISTINCT person_id, category, title_id FROM title_principals) JOIN title_ratings USING (title_id)
        GROUP BY person_id, category
      ) LEFT JOIN name_basics USING (person_id)
      ORDER BY person_id, category
    postgres: true

  episode_kpi:
    columns:
      total_episodes: The season's number times the episode's.
      trend: Whether it is rated above the mean of all rated titles.
      score: Rating times votes.
    sql: |
      SELECT title_id, season_number * episode_number AS total_episodes,
             rating > (SELECT avg(rating) FROM title_ratings) AS trend, round(rating * votes, 6) AS score
      FROM title_episode LEFT JOIN title_ratings USING (title_id)
      ORDER BY title_id
    postgres: true

  actor_career:
    description: Each actor and actress, over their rated titles.
    sql: |
      SELECT person_id, person_name, titles, first_year, last_year, last_year - first_year + 1 AS career_years,
             average_rating, votes, best_title
      FROM (
        SELECT person_id, count(*) AS titles, min(start_year) AS first_year, max(start_year) AS last_year,
               avg(rating) AS average_rating, sum(votes) AS votes,
               first_value(title ORDER BY rating DESC, votes DESC, p.title_id) AS best_title
        FROM (SELECT DISTINCT person_id, title_id FROM title_principals WHERE category IN ('actor', 'actress')) p
        JOIN title_ratings r ON r.title_id = p.title_id
        LEFT JOIN title_basics b ON b.title_id = p.title_id
        GROUP BY person_id
      ) LEFT JOIN name_basics USING (person_id)
      ORDER BY person_id
    postgres: true

  movie_performance:
    description: Every rated movie, with its audience and its takings.
    owner: analytics
    access: [analytics, marketing]
    columns:
      revenue: Box office in US dollars, by OMDb; null where that is not known.
      score: Rating times votes.
    sql: |
      SELECT b.title_id AS id, b.title, b.start_year AS year, b.genres, r.rating, r.votes, o.revenue,
             round(r.rating * r.votes, 6) AS score
      FROM title_basics b
      JOIN title_ratings r ON r.title_id = b.title_id
      LEFT JOIN box_office o ON o.title_id = b.title_id
      WHERE b.title_type = 'movie'
      ORDER BY id
    expect:
      - {unique: id, on_fail: block}
      - {range: rating, min: 0, max: 10, on_fail: block}
      - {complete: revenue, min: 95%, where: year > 1990}
      - {freshness: 1d}
    postgres: true

dashboards:
  titles:
    title: IMDb titles
    description: Click a year or a genre to narrow the page down.
    filters:
      type: {options: SELECT DISTINCT title_type FROM title_basics ORDER BY 1}
      genre: {options: SELECT DISTINCT unnest(genres) AS genre FROM title_basics ORDER BY 1}
      year: {type: int}
    with:
      titles: |
        SELECT b.title_id, title, start_year, genres, rating, votes
        FROM title_basics b LEFT JOIN title_ratings r ON r.title_id = b.title_id
        WHERE ($type IS NULL OR title_type = $type) AND ($genre IS NULL OR array_has(genres, $genre))
          AND ($year IS NULL OR start_year = $year)
      people: |
        SELECT coalesce(max(person_name), p.person_id) AS name, role, count(*) AS titles, avg(rating) AS average_rating
        FROM (
          SELECT DISTINCT person_id, title_id, replace(category, 'actress', 'actor') AS role FROM title_principals
          WHERE category IN ('actor', 'actress', 'director')
        ) p
        JOIN titles t ON t.title_id = p.title_id
        LEFT JOIN name_basics n ON n.person_id = p.person_id
        WHERE rating IS NOT NULL
        GROUP BY p.person_id, role
    panels:
      - title: Summary
        type: figures
        sql: |
          SELECT count(*) AS titles, count(rating) AS rated, avg(rating) AS average_rating, sum(votes) AS votes,
                 min(start_year) AS first_year, max(start_year) AS last_year
          FROM titles
      - title: Titles by year
        type: bar
        width: third
        sql: SELECT start_year AS year, count(*) AS titles FROM titles GROUP BY 1 ORDER BY 1
        drill: {year: year}
      - title: Titles by genre
        type: bar
        width: third
        sql: |
          SELECT genre, count(*) AS titles FROM (SELECT unnest(genres) AS genre FROM titles)
          GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 12
        drill: {genre: genre}
      - title: Titles by score
        note: Rounded to half a point.
        type: bar
        width: third
        sql: SELECT round(rating * 2) / 2 AS score, count(*) AS titles FROM titles WHERE rating IS NOT NULL GROUP BY 1 ORDER BY 1
      - title: Top ten actors
        note: By their rated titles.
        sql: SELECT name, titles, average_rating FROM people WHERE role = 'actor' ORDER BY 2 DESC, 3 DESC, 1 LIMIT 10
      - title: Top ten directors
        note: By their rated titles.
        sql: SELECT name, titles, average_rating FROM people WHERE role = 'director' ORDER BY 2 DESC, 3 DESC, 1 LIMIT 10
      - title: Movie performance
        note: Only for the groups analytics and marketing.
        width: full
        sql: |
          SELECT title, year, genres, rating, votes, revenue, score FROM movie_performance
          WHERE ($genre IS NULL OR array_has(genres, $genre)) AND ($year IS NULL OR year = $year)
          ORDER BY score DESC NULLS LAST, id LIMIT 100
