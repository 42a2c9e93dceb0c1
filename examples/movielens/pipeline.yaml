# yaml-language-server: $schema=../../schemas/pipeline.schema.json
name: movielens

streams:
  ratings:
    description: One person's rating of one movie.
    # With FETCH_ORIGINALS=true, each stream fetches GroupLens's release of 25 million ratings (250 MB), and takes its file.
    url: &original
      address: https://files.grouplens.org/datasets/movielens/ml-25m.zip
      every: 30d
      enabled: ${FETCH_ORIGINALS:-false}
    load: append # The release never changes.
    member: "*ratings.csv"
    key: user_id
    time: rated_at
    fields:
      user_id: {type: int, required: true}
      movie_id: {type: int, required: true}
      rating: {type: float, required: true, min: 0, max: 5}
      rated_at: {type: timestamp, required: true, from: [timestamp]}
    expect:
      - {references: movie_id, to: movies}

  movies:
    url: *original
    load: append
    member: "*movies.csv"
    primary_key: movie_id
    fields:
      movie_id: {type: int, required: true}
      title: {type: text, required: true, trim: false} # Some end in a space, and other copies of the data have it too.
      genres: {type: list, separator: "|"}

  tags:
    url: *original
    load: append
    member: "{tags.csv,*/tags.csv}"
    key: user_id
    time: tagged_at
    fields:
      user_id: {type: int, required: true}
      movie_id: {type: int, required: true}
      tag: text
      tagged_at: {type: timestamp, required: true, from: [timestamp]}

  links:
    url: *original
    load: append
    member: "*links.csv"
    primary_key: movie_id
    fields:
      movie_id: {type: int, required: true}
      imdb_id: text # It has leading zeros.
      tmdb_id: int

  genome_scores:
    url: *original
    load: append
    member: "*genome?scores.csv"
    key: movie_id
    fields:
      movie_id: {type: int, required: true}
      tag_id: {type: int, required: true}
      relevance: {type: float, required: true, min: 0, max: 1}

  genome_tags:
    url: *original
    load: append
    member: "*genome?tags.csv"
    primary_key: tag_id
    fields:
      tag_id: {type: int, required: true}
      tag: text

models:
  movie_stats:
    description: The ratings of each movie that has any.
    columns: {rating_variance: The sample variance; null for a single rating.}
    sql: |
      SELECT movie_id, title, rating_count, average_rating, rating_variance
      FROM (
        SELECT movie_id, count(*) AS rating_count, avg(rating) AS average_rating, var_samp(rating) AS rating_variance
        FROM ratings GROUP BY movie_id
      ) LEFT JOIN movies USING (movie_id)
      ORDER BY movie_id
    expect:
      - {unique: movie_id, on_fail: block}
      - {not_null: title}
    postgres: true
    export: [exports/movie_stats.parquet, exports/movie_stats.json]

  genre_stats:
    description: A rating counts once in each genre of its movie.
    sql: |
      SELECT genre, sum(rating_count) AS rating_count,
             sum(average_rating * rating_count) / sum(rating_count) AS average_rating
      FROM movie_stats JOIN (SELECT movie_id, unnest(array_distinct(genres)) AS genre FROM movies) USING (movie_id)
      GROUP BY genre
      ORDER BY genre
    postgres: true
    export: [exports/genre_stats.parquet, exports/genre_stats.json]

  yearly:
    description: Ratings by the year in which they were given.
    columns: {rolling_average: The mean of this year's average and those of the two years before.}
    sql: |
      SELECT *, avg(average_rating) OVER (ORDER BY year RANGE 2 PRECEDING) AS rolling_average
      FROM (
        SELECT date_part('year', rated_at) AS year, count(*) AS rating_count, avg(rating) AS average_rating
        FROM ratings GROUP BY 1
      )
      ORDER BY year
    postgres: true
    export: [exports/yearly.parquet, exports/yearly.json]

  user_stats:
    sql: |
      SELECT user_id, count(*) AS rating_count, avg(rating) AS average_rating, stddev(rating) AS rating_stddev,
             min(rated_at) AS first_rated_at, max(rated_at) AS last_rated_at
      FROM ratings GROUP BY user_id
      ORDER BY user_id
    postgres: true
    export: [exports/user_stats.parquet, exports/user_stats.json]

  top_movies:
    description: Movies with over 50 ratings, the best first.
    sql: |
      SELECT row_number() OVER (ORDER BY round(average_rating, 9) DESC, rating_count DESC, movie_id) AS rank,
             movie_id, title, rating_count, average_rating
      FROM movie_stats WHERE rating_count > 50
      ORDER BY rank
    postgres: true
    export: [exports/top_movies.parquet, exports/top_movies.json]

  divisive_movies:
    description: Movies with ten ratings or more that lie over a star apart, the most divisive first.
    sql: |
      SELECT movie_id, title, rating_count, average_rating, sqrt(rating_variance) AS rating_stddev
      FROM movie_stats WHERE rating_count >= 10 AND round(rating_variance, 9) > 1
      ORDER BY rating_stddev DESC, movie_id
    postgres: true
    export: [exports/divisive_movies.parquet, exports/divisive_movies.json]

  movie_tags:
    description: What people call each movie, in lower case, with the tag genome's relevance where it has one.
    sql: |
      WITH used AS (
        SELECT movie_id, lower(tag) AS tag, count(*) AS tag_count, count(DISTINCT user_id) AS user_count
        FROM tags WHERE tag IS NOT NULL GROUP BY 1, 2
      ), scored AS (
        SELECT used.movie_id, used.tag, max(relevance) AS relevance
        FROM used
        JOIN genome_tags ON used.tag = lower(genome_tags.tag)
        JOIN genome_scores ON used.movie_id = genome_scores.movie_id AND genome_tags.tag_id = genome_scores.tag_id
        GROUP BY 1, 2
      )
      SELECT used.movie_id, title, used.tag, tag_count, user_count, relevance
      FROM used
      LEFT JOIN scored ON used.movie_id = scored.movie_id AND used.tag = scored.tag
      LEFT JOIN movies ON used.movie_id = movies.movie_id
      ORDER BY used.movie_id, tag_count DESC, used.tag
    postgres: true
    export: [exports/movie_tags.parquet, exports/movie_tags.json]

  audience_trends:
    description: Ratings and tags by month.
    sql: |
      WITH rated AS (
        SELECT date_trunc('month', CAST(rated_at AS DATE)) AS month, count(*) AS rating_count, sum(rating) AS stars
        FROM ratings GROUP BY 1
      ), tagged AS (
        SELECT date_trunc('month', CAST(tagged_at AS DATE)) AS month, count(*) AS tag_count FROM tags GROUP BY 1
      )
      SELECT CAST(coalesce(rated.month, tagged.month) AS DATE) AS month, coalesce(rating_count, 0) AS rating_count,
             stars / rating_count AS average_rating, coalesce(tag_count, 0) AS tag_count
      FROM rated FULL JOIN tagged ON rated.month = tagged.month
      ORDER BY 1
    postgres: true
    export: [exports/audience_trends.parquet, exports/audience_trends.json]

learn:
  by_user: &recommender
    method: user_cf
    from: SELECT user_id, movie_id, rating, rated_at FROM ratings
    user: user_id
    item: movie_id
    rating: rating
    time: rated_at
    items: |
      SELECT movie_id, title, array_remove(genres, '(no genres listed)') AS genres, tags
      FROM movies LEFT JOIN (
        SELECT movie_id, array_slice(array_agg(tag ORDER BY tag_count DESC, tag), 1, 5) AS tags
        FROM movie_tags GROUP BY movie_id
      ) USING (movie_id)
  by_item: {<<: *recommender, method: item_cf}
  best: {<<: *recommender, method: sequence}

dashboards:
  ratings:
    title: Ratings
    description: Click a genre to see its movies, or a user to see what they would be offered.
    filters:
      genre: {options: SELECT genre FROM genre_stats ORDER BY 1}
    with:
      chosen: SELECT movie_id FROM movies WHERE $genre IS NULL OR array_has(genres, $genre)
    panels:
      - title: Totals
        type: figures
        sql: |
          SELECT sum(rating_count) AS ratings, count(*) AS rated_movies,
                 sum(average_rating * rating_count) / sum(rating_count) AS average_rating
          FROM movie_stats JOIN chosen USING (movie_id)
      - title: Ratings by genre
        type: bar
        sql: SELECT genre, rating_count AS ratings FROM genre_stats ORDER BY 2 DESC, 1 LIMIT 14
        drill: {genre: genre}
      - title: Average rating by year
        note: Of all genres. The rolling average is over three years.
        type: line
        sql: SELECT year, average_rating, rolling_average FROM yearly ORDER BY year
      - title: Top movies
        note: With over 50 ratings.
        sql: |
          SELECT title, rating_count AS ratings, average_rating AS average
          FROM top_movies JOIN chosen USING (movie_id) ORDER BY rank LIMIT 100
      - title: Divisive movies
        note: Whose ratings lie furthest apart.
        sql: |
          SELECT title, rating_count AS ratings, average_rating AS average, rating_stddev AS deviation
          FROM divisive_movies JOIN chosen USING (movie_id) ORDER BY 4 DESC, 1 LIMIT 100
      - title: Most active users
        note: In all genres.
        width: full
        sql: |
          SELECT user_id, rating_count AS ratings, average_rating, first_rated_at, last_rated_at
          FROM user_stats ORDER BY 2 DESC, 1 LIMIT 10
        drill: {user: user_id}
        to: recommendations

  recommendations:
    description: What each recommender would offer a user, and why.
    filters:
      method: {values: [best, by_user, by_item], default: best}
      user: {type: int, default: 1}
      n: {type: int, label: How many, values: [5, 10, 20, 50], default: 10}
    panels:
      - title: Recommended
        width: full
        recommend: {learner: $method, user: $user, n: $n}
        columns: [title, genres, why, score]
      - title: The user's latest ratings
        sql: |
          SELECT title, rating, CAST(rated_at AS DATE) AS day FROM ratings JOIN movies USING (movie_id)
          WHERE user_id = $user ORDER BY rated_at DESC, title LIMIT 20
      - title: How well each method does
        note: On the later ratings, which it did not learn from.
        type: bar
        sql: |
          SELECT model, metric, last_value(value ORDER BY version) AS score FROM learn_metrics
          WHERE metric IN ('precision_at_10', 'ndcg_at_10') GROUP BY 1, 2 ORDER BY 1, 2
        series: metric
        drill: {method: model}
