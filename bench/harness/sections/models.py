"""The models of `examples/movielens` with their exports, over streams that are already in the lake."""

from pathlib import Path

from harness import check, figures, movielens, peers, sql
from harness.context import Bench
from harness.process import Process
from harness.support import Failure, Figures

STATS = """
    SELECT movie_id, title, count(*) AS rating_count, avg(rating) AS average_rating, var_samp(rating) AS rating_variance
    FROM ratings LEFT JOIN movies USING (movie_id) GROUP BY ALL"""
# By DuckDB, straight from the streams. The columns that are not floats tell the rows apart.
EXPECTED = {
    "movie_stats": STATS,
    "genre_stats": """
        SELECT genre, count(*) AS rating_count, avg(rating) AS average_rating
        FROM ratings JOIN (SELECT movie_id, unnest(list_distinct(genres)) AS genre FROM movies) USING (movie_id)
        GROUP BY ALL""",
    "yearly": """
        SELECT year(rated_at) AS year, count(*) AS rating_count, avg(rating) AS average_rating,
               avg(avg(rating)) OVER (ORDER BY year(rated_at) ROWS 2 PRECEDING) AS rolling_average
        FROM ratings GROUP BY 1""",
    "user_stats": """
        SELECT user_id, count(*) AS rating_count, stddev(rating) AS rating_stddev, max(rated_at) AS last_rated_at
        FROM ratings GROUP BY ALL""",
    "top_movies": f"SELECT movie_id, title, average_rating FROM ({STATS}) WHERE rating_count > 50",
    "divisive_movies": f"""
        SELECT movie_id, sqrt(rating_variance) AS rating_stddev FROM ({STATS})
        WHERE rating_count >= 10 AND round(rating_variance, 9) > 1""",
    "movie_tags": """
        SELECT movie_id, tag, count(*) AS tag_count, count(DISTINCT user_id) AS user_count, max(relevance) AS relevance
        FROM (SELECT movie_id, user_id, lower(tag) AS tag FROM tags)
        LEFT JOIN (FROM genome_scores JOIN genome_tags USING (tag_id)) USING (movie_id, tag) GROUP BY ALL""",
    "audience_trends": """
        SELECT date_trunc('month', time)::DATE AS month, count(rating) AS rating_count, avg(rating) AS average_rating,
               count(*) - count(rating) AS tag_count
        FROM (SELECT rated_at AS time, rating FROM ratings UNION ALL SELECT tagged_at, NULL FROM tags) GROUP BY ALL""",
}


def measure(bench: Bench, engine: str, ratings: int) -> Figures:
    with bench.scratch() as scratch:
        data = movielens.data_folder(bench, scratch, ratings)
        lake, out = data / "lake" / "movielens", data / "exports"
        command: list[str] = [str(bench.tidemark.binary), "run", str(movielens.pipeline(scratch, "models"))]
        command += ["--data", str(data)]
        if engine != "tidemark":
            command = peers.lake_command(
                engine, "models", cache=bench.cache, lake=lake, out=out, scratch=scratch / "peer"
            )
        with Process(command, scratch / f"{engine}.log") as process:
            usage = process.run_to_end(bench.patience)
        results = sum(_require_equal(model, lake, out / f"{model}.parquet") for model in EXPECTED)
    return figures.of_run(ratings, usage) | {"results": results}


def _require_equal(model: str, lake: Path, written: Path) -> int:
    with sql.database() as database:
        for stream in ("ratings", "movies", "tags", "genome_scores", "genome_tags"):
            database.execute(f"CREATE VIEW {stream} AS {sql.lake_table(lake / stream)}")
        database.execute(f"CREATE TABLE expected AS {EXPECTED[model]}")
        database.execute(
            f"CREATE TABLE actual AS FROM {sql.quoted(written / '*.parquet' if written.is_dir() else written)}"
        )
        alike = " AND ".join(
            f"coalesce(abs(a.{name} - e.{name}) <= {check.TOLERANCE}, a.{name} IS NOT DISTINCT FROM e.{name})"
            if kind == "DOUBLE"
            else f"a.{name}::{kind} = e.{name}"
            for name, kind, *_ in database.execute("DESCRIBE expected").fetchall()
        )
        sources = ("expected", "actual", f"expected e JOIN actual a ON {alike}")
        wanted, found, equal = (int(sql.value(database, f"SELECT count(*) FROM {source}")) for source in sources)
    if not wanted == found == equal > 0:
        raise Failure(f"{model}: {found:,} rows for {wanted:,} expected, of which {equal:,} are equal")
    return wanted
