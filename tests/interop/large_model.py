"""Spark computes a model over the lake's tables, with the very code that the docs show."""

import csv
import io
import sys
from pathlib import Path

from rig import ROOT, Rig, expect

EXAMPLE = ROOT / "examples" / "movielens"


def spark(rig: Rig) -> None:
    # A second version of a movie, which is the only one that may count.
    (rig.folder / "renamed.csv").write_text("movieId,title,genres\n1,Renamed (1985),Drama\n")
    inputs = [f"ratings={EXAMPLE / 'ratings.csv'}", f"movies={EXAMPLE / 'movies.csv'}", "renamed.csv"]
    rig.tidemark("run", str(EXAMPLE), "--input", *inputs)
    (rig.folder / "tables.sql").write_text(rig.tidemark("ddl", str(EXAMPLE), "--dialect", "spark"))
    script = Path(ROOT, "docs/models.md").read_text().split("```python")[1].split("```")[0]
    (rig.folder / "movie_stats.py").write_text(script)
    options = "--master local[1] --conf spark.ui.enabled=false --conf spark.driver.bindAddress=127.0.0.1 pyspark-shell"
    rig.environment["PYSPARK_SUBMIT_ARGS"] = options
    rig.run(sys.executable, "movie_stats.py")

    (rig.folder / "pipeline.yaml").write_text(
        "{name: back, streams: {stats: {fields: {movie_id: int, title: text, rating_count: int, average_rating: float}}}}"
    )
    rig.tidemark("run", ".", "--input", *map(str, rig.folder.glob("movie_stats/*.parquet")))

    def rows(table: str) -> list[list[str]]:
        sql = f"SELECT movie_id, title, rating_count, round(average_rating, 9) AS mean FROM {table} ORDER BY 1"
        return list(csv.reader(io.StringIO(rig.tidemark("query", sql, "--format", "csv"))))

    ours = rows("movielens.movie_stats")
    assert len(ours) == 41 and ours[1][1] == "Renamed (1985)", ours
    expect("Spark's model, loaded back, equals ours", lambda: rows("back.stats"), ours)
