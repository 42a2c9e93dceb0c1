"""Runs the chosen sections, in each of which the engines take turns, and reports."""

import os
import signal
import sys
import traceback
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import options, peers, process, report, results
from harness.context import Bench
from harness.results import Results
from harness.sections import BASELINE, SECTIONS
from harness.support import Failure, Figures, is_tidemark, say
from harness.tidemark import Tidemark


def main() -> int:
    chosen = options.parse()
    figures = results.read(chosen.save) if chosen.report else results.begin(chosen.save, chosen.scale)
    failed = [] if chosen.report else measure(chosen, figures)
    sys.stdout.write(figures.to_json() if chosen.json else report.markdown(figures))
    if failed:
        raise Failure(", ".join(failed))
    return 0


def measure(chosen: Namespace, figures: Results) -> list[str]:
    """Goes on after a failure, so that one does not cost the rest of a long run. Returns those that failed."""
    failed = []
    commit = chosen.commit or results.commit()
    with ExitStack() as cleanup:
        bench = prepare(chosen, figures, cleanup)
        for section, engines in chosen.engines_by_section.items():
            rounds = interleave(bench, section, engines, chosen.repeats or SECTIONS[section].repeats)
            failed += [f"{section} with {engine}" for engine in engines if engine not in rounds]
            figures.put(section, rounds, commit)
            if chosen.save:
                figures.save(chosen.save)
    return failed


def interleave(bench: Bench, section: str, engines: list[str], repeats: int) -> dict[str, list[Figures]]:
    """Each round runs every engine, so that a machine whose speed drifts favours none. One that fails is left out."""
    rounds: dict[str, list[Figures]] = {engine: [] for engine in engines}
    for number in range(1, repeats + 1):
        for engine in list(rounds):
            say(f"{section}, round {number} of {repeats}: {engine}")
            try:
                rounds[engine].append(run_once(bench, section, engine))
            except Exception as error:  # noqa: BLE001
                say(f"FAILED: {error if isinstance(error, Failure) else traceback.format_exc()}")
                del rounds[engine]
    return rounds


def run_once(bench: Bench, section: str, engine: str) -> Figures:
    if engine != BASELINE:
        return SECTIONS[section].measure(bench, engine)
    with bench.using_baseline():
        return SECTIONS[section].measure(bench, "tidemark")


def prepare(chosen: Namespace, figures: Results, cleanup: ExitStack) -> Bench:
    process.adopt_orphans()
    # Tidemark is measured with its defaults, on the benchmark's own servers.
    for name in [name for name in os.environ if name.startswith("TIDEMARK_")]:
        del os.environ[name]
    temporary = Path(cleanup.enter_context(TemporaryDirectory(prefix="tidemark-bench-")))
    tidemark = Tidemark(chosen.binary).copy_to(temporary / "measured")
    baseline = Tidemark(chosen.baseline).copy_to(temporary / "baseline") if chosen.baseline else None
    figures.versions["tidemark"] = tidemark.output("--version").split()[-1]
    if not all(is_tidemark(engine) for engines in chosen.engines_by_section.values() for engine in engines):
        say("Preparing the peers")
        peers.prepare(chosen.cache)
        figures.versions |= peers.versions(chosen.cache)
    work = chosen.work or temporary
    work.mkdir(parents=True, exist_ok=True)
    return Bench(tidemark, baseline, chosen.cache, work, chosen.scale, cleanup, figures.versions)


def interrupt(number: int, _: object) -> None:
    """Unwinds, which stops all that was started. A further signal must not cut that short."""
    for each in STOP_SIGNALS:
        signal.signal(each, signal.SIG_IGN)
    say("Stopping")
    sys.exit(128 + number)


STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

if __name__ == "__main__":
    for each in STOP_SIGNALS:
        signal.signal(each, interrupt)
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"Failed: {failure}")
