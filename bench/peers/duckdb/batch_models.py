"""The models of `examples/movielens`, from the lake's Parquet files to Parquet and JSON."""

import sys
from pathlib import Path

import duckdb

STREAMS = ("ratings", "tags", "genome_scores")
# Their files have every version of a row.
KEYED = {"movies": "movie_id", "genome_tags": "tag_id"}

MODELS = {
    "movie_stats": """
        SELECT movie_id, title, rating_count, average_rating, rating_variance
        FROM (
            SELECT movie_id, count(*) AS rating_count, avg(rating) AS average_rating, var_samp(rating) AS rating_variance
            FROM ratings GROUP BY ALL
        ) LEFT JOIN movies USING (movie_id) ORDER BY movie_id""",
    "genre_stats": """
        SELECT genre, sum(rating_count)::BIGINT AS rating_count,
               sum(average_rating * rating_count) / sum(rating_count) AS average_rating
        FROM movie_stats JOIN (SELECT movie_id, unnest(list_distinct(genres)) AS genre FROM movies) USING (movie_id)
        GROUP BY genre ORDER BY genre""",
    "yearly": """
        SELECT *, avg(average_rating) OVER (ORDER BY year RANGE 2 PRECEDING) AS rolling_average
        FROM (
            SELECT year(utc(rated_at)) AS year, count(*) AS rating_count, avg(rating) AS average_rating
            FROM ratings GROUP BY ALL
        ) ORDER BY year""",
    "user_stats": """
        SELECT user_id, count(*) AS rating_count, avg(rating) AS average_rating, stddev(rating) AS rating_stddev,
               min(rated_at) AS first_rated_at, max(rated_at) AS last_rated_at
        FROM ratings GROUP BY ALL ORDER BY user_id""",
    "top_movies": """
        SELECT row_number() OVER (ORDER BY round(average_rating, 9) DESC, rating_count DESC, movie_id) AS rank,
               movie_id, title, rating_count, average_rating
        FROM movie_stats WHERE rating_count > 50 ORDER BY rank""",
    "divisive_movies": """
        SELECT movie_id, title, rating_count, average_rating, sqrt(rating_variance) AS rating_stddev
        FROM movie_stats WHERE rating_count >= 10 AND round(rating_variance, 9) > 1
        ORDER BY rating_stddev DESC, movie_id""",
    "movie_tags": """
        WITH used AS (
            SELECT movie_id, lower(tag) AS tag, count(*) AS tag_count, count(DISTINCT user_id) AS user_count
            FROM tags WHERE tag IS NOT NULL GROUP BY 1, 2
        ), genome AS (
            SELECT movie_id, lower(tag) AS tag, max(relevance) AS relevance
            FROM genome_scores JOIN genome_tags USING (tag_id) GROUP BY 1, 2
        )
        SELECT movie_id, title, tag, tag_count, user_count, relevance
        FROM used LEFT JOIN genome USING (movie_id, tag) LEFT JOIN movies USING (movie_id)
        ORDER BY movie_id, tag_count DESC, tag""",
    "audience_trends": """
        WITH rated AS (
            SELECT date_trunc('month', utc(rated_at))::DATE AS month, count(*) AS rating_count,
                   avg(rating) AS average_rating
            FROM ratings GROUP BY ALL
        ), tagged AS (
            SELECT date_trunc('month', utc(tagged_at))::DATE AS month, count(*) AS tag_count FROM tags GROUP BY ALL
        )
        SELECT month, coalesce(rating_count, 0) AS rating_count, average_rating, coalesce(tag_count, 0) AS tag_count
        FROM rated FULL JOIN tagged USING (month) ORDER BY month""",
}


def main(lake: str, out: str) -> None:
    Path(out).mkdir(parents=True, exist_ok=True)
    with duckdb.connect(config={"threads": 2}) as database:
        database.execute("SET TimeZone = 'UTC'")
        # A cast would go through ICU for each row.
        database.execute("CREATE MACRO utc(instant) AS make_timestamp(epoch_us(instant))")
        for name in (*STREAMS, *KEYED):
            files = database.read_parquet(f"{lake}/{name}/*=*/*.parquet")
            files.create_view(f"{name}_versions" if name in KEYED else name)
        for name, key in KEYED.items():
            newest = f"row_number() OVER (PARTITION BY {key} ORDER BY _offset DESC) = 1"
            database.execute(f"CREATE TABLE {name} AS FROM {name}_versions QUALIFY {newest}")
        for name, query in MODELS.items():
            # Computed once, for its two files and for the models that read it.
            database.execute(f"CREATE TABLE {name} AS {query}")
            for kind in ("parquet", "json"):
                database.execute(f"COPY {name} TO $file (FORMAT {kind})", {"file": f"{out}/{name}.{kind}"})


if __name__ == "__main__":
    main(*sys.argv[1:])
