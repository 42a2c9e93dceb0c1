"""The three recommenders of `examples/movielens`, with their evaluation, beside one training of Spark's ALS."""

import json
import shutil
import time
import urllib.request
from pathlib import Path
from statistics import median, quantiles

from harness import figures, movielens, peers
from harness.context import Bench
from harness.process import Process
from harness.support import Failure, Figures

NAMES = ("by_user", "by_item", "best")
REQUESTS = 200


def measure(bench: Bench, engine: str) -> Figures:
    ratings = bench.rows(movielens.RATINGS)
    with bench.scratch() as scratch:
        data = movielens.data_folder(bench, scratch, ratings)

        def run(*sections: str) -> list[str]:
            return [str(bench.tidemark.binary), "run", str(movielens.pipeline(scratch, *sections)), "--data", str(data)]

        if engine == "spark":
            lake = data / "lake" / "movielens"
            command = peers.lake_command(
                engine, "als", cache=bench.cache, lake=lake, out=scratch / "als", scratch=scratch / "peer"
            )
        else:
            # First the models, of which the recommenders read one.
            with Process(run("models"), scratch / "models.log") as process:
                process.run_to_end(bench.patience)
            command = run("models", "learn")
        with Process(command, scratch / f"{engine}.log") as process:
            usage = process.run_to_end(bench.patience)
        users = ratings // movielens.RATINGS_PER_USER
        return figures.of_run(ratings, usage) | ({} if engine == "spark" else {"served": _serve(bench, scratch, users)})


def _serve(bench: Bench, scratch: Path, users: int) -> Figures:
    """The console does not take a folder of `run`, so it gets the lake in one of its own."""
    data, served = scratch / "console", {}
    data.mkdir()
    shutil.move(scratch / "data" / "lake", data / "lake")
    with bench.tidemark.service("console", scratch / "pipeline.yaml", data, []) as console:
        url = bench.tidemark.await_ready(data, [console])["processes"][0]["http"]
        for name in NAMES:
            scores, load_seconds = _get(f"{url}/v1/learn/movielens/{name}")
            asked = (1 + number * users // REQUESTS for number in range(REQUESTS))
            answers = [_get(f"{url}/v1/learn/movielens/{name}/recommend?user={user}") for user in asked]
            if any(answer["popular"] or len(answer["items"]) != 10 for answer, _ in answers):
                raise Failure(f"{name} has no ten movies for a user that it has learned from")
            times = [1000 * seconds for _, seconds in answers]
            served[name] = {
                "median_ms": median(times),
                "p95_ms": quantiles(times, n=20)[-1],
                "load_seconds": load_seconds,
            }
            served[name] |= {score: scores[score] for score in ("ndcg_at_10", "baseline_ndcg_at_10")}
        return {"models": served, "peak_mib": console.usage().peak}


def _get(url: str) -> tuple[Figures, float]:
    started = time.perf_counter()
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
        return json.load(answer), time.perf_counter() - started
