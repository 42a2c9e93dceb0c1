"""Runs the chosen sections and engines in turn, and reports."""

import os
import signal
import sys
import traceback
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import chart, options, peers, process, report, results
from harness.context import Bench
from harness.results import Results
from harness.sections import SECTIONS
from harness.support import Failure, say
from harness.tidemark import Tidemark


def main() -> int:
    chosen = options.parse()
    figures = results.read(chosen.save) if chosen.report else results.begin(chosen.save, chosen.scale)
    failed = [] if chosen.report else measure(chosen, figures)
    sys.stdout.write(figures.to_json() if chosen.json else report.markdown(figures))
    if chosen.chart:
        chosen.chart.write_text(chart.svg(figures))
    if failed:
        raise Failure(", ".join(failed))
    return 0


def measure(chosen: Namespace, figures: Results) -> list[str]:
    """Goes on after a failure, so that one does not cost the rest of a long run. Returns those that failed."""
    failed, commit = [], results.commit()
    with ExitStack() as cleanup:
        bench = prepare(chosen, figures, cleanup)
        for section, engine in chosen.runs:
            say(f"{section}: {engine}")
            try:
                figures.put(section, engine, SECTIONS[section].measure(bench, engine), commit)
            except Exception as error:  # noqa: BLE001
                say(f"FAILED: {error if isinstance(error, Failure) else traceback.format_exc()}")
                failed.append(f"{section} with {engine}")
                # An earlier figure would pass for this one.
                figures.forget(section, engine)
            if chosen.save:
                figures.save(chosen.save)
    return failed


def prepare(chosen: Namespace, figures: Results, cleanup: ExitStack) -> Bench:
    process.adopt_orphans()
    # Tidemark is measured with its defaults, on the benchmark's own servers.
    for name in [name for name in os.environ if name.startswith("TIDEMARK_")]:
        del os.environ[name]
    temporary = Path(cleanup.enter_context(TemporaryDirectory(prefix="tidemark-bench-")))
    tidemark = Tidemark(chosen.binary).copy_to(temporary)
    figures.versions["tidemark"] = tidemark.output("--version").split()[-1]
    if any(not engine.startswith("tidemark") for _, engine in chosen.runs):
        say("Preparing the peers")
        peers.prepare(chosen.cache)
        figures.versions |= peers.versions(chosen.cache)
    work = chosen.work or temporary
    work.mkdir(parents=True, exist_ok=True)
    return Bench(tidemark, chosen.cache, work, chosen.scale, chosen.repeats, cleanup, figures.versions)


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
