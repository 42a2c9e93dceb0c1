"""The models of `examples/movielens`, from the lake's Parquet files to Parquet and JSON."""

import sys

from pyspark.sql import SparkSession

STREAMS = ("ratings", "tags", "genome_scores")
# Their files have every version of a row.
KEYED = {"movies": "movie_id", "genome_tags": "tag_id"}

MODELS = {
    "movie_stats": """
        SELECT /*+ BROADCAST(movies) */ movie_id, title, rating_count, average_rating, rating_variance
        FROM (
            SELECT movie_id, count(*) AS rating_count, avg(rating) AS average_rating, var_samp(rating) AS rating_variance
            FROM ratings GROUP BY movie_id
        ) LEFT JOIN movies USING (movie_id) ORDER BY movie_id""",
    "genre_stats": """
        SELECT genre, sum(rating_count) AS rating_count,
               sum(average_rating * rating_count) / sum(rating_count) AS average_rating
        FROM movie_stats JOIN (SELECT movie_id, explode(array_distinct(genres)) AS genre FROM movies) USING (movie_id)
        GROUP BY genre ORDER BY genre""",
    "yearly": """
        SELECT *, avg(average_rating) OVER (ORDER BY year RANGE 2 PRECEDING) AS rolling_average
        FROM (SELECT year(rated_at) AS year, count(*) AS rating_count, avg(rating) AS average_rating FROM ratings GROUP BY 1)
        ORDER BY year""",
    "user_stats": """
        SELECT user_id, count(*) AS rating_count, avg(rating) AS average_rating, stddev(rating) AS rating_stddev,
               min(rated_at) AS first_rated_at, max(rated_at) AS last_rated_at
        FROM ratings GROUP BY user_id ORDER BY user_id""",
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
            SELECT trunc(date(rated_at), 'month') AS month, count(*) AS rating_count, avg(rating) AS average_rating
            FROM ratings GROUP BY 1
        ), tagged AS (SELECT trunc(date(tagged_at), 'month') AS month, count(*) AS tag_count FROM tags GROUP BY 1)
        SELECT month, coalesce(rating_count, 0) AS rating_count, average_rating, coalesce(tag_count, 0) AS tag_count
        FROM rated FULL JOIN tagged USING (month) ORDER BY month""",
}


def main(lake: str, out: str) -> None:
    spark = SparkSession.builder.getOrCreate()
    for name in (*STREAMS, *KEYED):
        spark.read.parquet(f"{lake}/{name}").createOrReplaceTempView(f"{name}_versions" if name in KEYED else name)
    for name, key in KEYED.items():
        ranked = f"SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY _offset DESC) AS n FROM {name}_versions"
        spark.sql(ranked).where("n = 1").cache().createOrReplaceTempView(name)
    for name, query in MODELS.items():
        # Computed once, for its two files and for the models that read it.
        model = spark.sql(query).cache()
        model.createOrReplaceTempView(name)
        model.write.parquet(f"{out}/{name}.parquet")
        model.write.json(f"{out}/{name}.json")


if __name__ == "__main__":
    main(*sys.argv[1:])
