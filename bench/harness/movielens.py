"""Made-up files in the shape of MovieLens's release of 20 million ratings, loaded into a lake."""

import shutil
from pathlib import Path

from harness import sql
from harness.context import Bench
from harness.process import Process
from harness.support import ROOT, say

EXAMPLE = ROOT / "examples" / "movielens" / "pipeline.yaml"
RATINGS = 20_000_000
RATINGS_PER_USER, RATINGS_PER_TAG = 144, 43
MOVIES, TAGS, GENOME_MOVIES, TASTES = 27_000, 1_128, 1_000, 20


def _queries(ratings: int) -> dict[str, str]:
    """Few users and few movies have most of the ratings, and each user leans to the movies of one taste."""
    users = max(ratings // RATINGS_PER_USER, 2)

    def unit(salt: str) -> str:
        return f"(hash(range, '{salt}') % 1000003) / 1000003"

    drawn = f"""
        SELECT range, 1 + floor(pow({unit("user")}, 2) * {users})::INT AS userId,
               floor(pow({unit("movie")}, 3) * {MOVIES // TASTES})::INT * {TASTES} + 1
               + CASE WHEN {unit("loyal")} < 0.6 THEN userId ELSE (hash(range) % {TASTES})::INT END % {TASTES} AS movieId,
               820000000 + floor({unit("time")} * 610000000)::BIGINT AS timestamp"""
    stars = f"least(10, 3 + (hash(movieId) % 3)::INT + floor({unit('stars')} * (5 + movieId % 4))) / 2"
    return {
        "ratings": f"SELECT userId, movieId, {stars} AS rating, timestamp FROM ({drawn} FROM range({ratings})) ORDER BY 1",
        "tags": f"""
            SELECT userId, movieId, 'Tag ' || hash(range, 'tag') % {5 * TAGS} AS tag, timestamp
            FROM ({drawn} FROM range({ratings // RATINGS_PER_TAG + 1}))""",
        "movies": f"""
            SELECT range AS movieId, 'Movie ' || range || ' (' || (1930 + range % 90) || ')' AS title,
                   'Genre ' || range % {TASTES} || '|Genre ' || hash(range) % {TASTES} AS genres
            FROM range(1, {MOVIES + 1})""",
        "genome_tags": f"SELECT range AS tagId, 'tag ' || range AS tag FROM range({TAGS})",
        "genome_scores": f"""
            SELECT 1 + range // {TAGS} AS movieId, range % {TAGS} AS tagId, round({unit("relevance")}, 4) AS relevance
            FROM range({GENOME_MOVIES * TAGS})""",
    }


def pipeline(folder: Path, *sections: str) -> Path:
    """The example's streams, with only these of its further sections."""
    blocks, name = {"name": ""}, "name"
    for line in EXAMPLE.read_text().splitlines(keepends=True):
        name = line.partition(":")[0] if line[0].isalpha() else name
        blocks[name] = blocks.get(name, "") + line
    (folder / "pipeline.yaml").write_text("".join(blocks[name] for name in ("name", "streams", *sections)))
    return folder / "pipeline.yaml"


def data_folder(bench: Bench, scratch: Path, ratings: int) -> Path:
    """A copy of one that has the streams, and nothing computed from them."""
    folder = bench.folder(f"movielens-{ratings}")
    if not (folder / "loaded").exists():
        say(f"Making and loading {ratings:,} ratings")
        shutil.rmtree(folder / "data", ignore_errors=True)
        queries = _queries(ratings)
        with sql.database() as database:
            for stream, query in queries.items():
                database.execute(f"COPY ({query}) TO {sql.quoted(folder / f'{stream}.csv')}")
        inputs = [f"{stream}={folder / stream}.csv" for stream in queries]
        command: list[str | Path] = [bench.tidemark.binary, "run", pipeline(folder), "--data", folder / "data"]
        with Process([*command, "--input", *inputs], folder / "load.log") as process:
            process.run_to_end(bench.patience)
        # The timed run is to check the streams too.
        for verdict in folder.glob("data/lake/*/*/_checks.json"):
            verdict.unlink()
        (folder / "loaded").touch()
    return Path(shutil.copytree(folder / "data", scratch / "data"))
