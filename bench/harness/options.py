"""The command line."""

import argparse
from collections.abc import Collection
from pathlib import Path

from harness.sections import SECTIONS

QUICK_SCALE = 0.02
REPEATS = 3
ENGINES = list(dict.fromkeys(engine for section in SECTIONS.values() for engine in section.engines))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures Tidemark beside its peers. Figures go to standard output, and progress to standard error.",
        epilog="It exits with 1 if a measurement failed or gave wrong results. A missed target is only reported.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"run only these, of: {', '.join(SECTIONS)}")
    add("--engines", metavar="A,B", default=",".join(ENGINES), help=f"run only these, of: {', '.join(ENGINES)}")
    add("--quick", action="store_true", help=f"take a few minutes: scale {QUICK_SCALE}, and every job once")
    add("--scale", type=float, metavar="F", help="multiply row counts and durations, to try the benchmark out")
    add("--repeats", type=int, metavar="N", help=f"the runs of `hourly`, of which the median counts ({REPEATS})")
    add("--json", action="store_true", help="print JSON instead of Markdown")
    add("--save", type=_path, metavar="FILE", help="merge each new figure into this JSON file, and report all of it")
    add("--report", action="store_true", help="measure nothing, and only report the file of --save")
    add("--chart", type=_path, metavar="FILE.svg", help="draw rows per CPU second by job and engine")
    add("--work", type=_path, metavar="DIR", help="keep generated files and loaded topics here for the next time")
    add("--binary", type=_path, metavar="PATH", help="measure this binary instead of building one")
    add("--cache", type=_path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()

    def known(kind: str, names: list[str], choices: Collection[str]) -> list[str]:
        for name in set(names).difference(choices):
            parser.error(f"there is no {kind} `{name}`; choose from {', '.join(choices)}")
        return names

    sections = known("section", options.sections, SECTIONS) or SECTIONS
    engines = known("engine", options.engines.split(","), ENGINES)
    options.runs = [(name, engine) for name in sections for engine in SECTIONS[name].engines if engine in engines]
    if options.scale is None:
        options.scale = QUICK_SCALE if options.quick else 1.0
    if options.repeats is None:
        options.repeats = 1 if options.quick else REPEATS

    if not (options.scale > 0 and options.repeats > 0):
        parser.error("--scale and --repeats must be above zero")
    if not options.runs:
        parser.error("none of these sections runs any of these engines")
    for file in filter(None, (options.save, options.chart)):
        if not file.parent.is_dir():
            parser.error(f"there is no folder {file.parent}")
    if options.report and not (options.save and options.save.exists()):
        parser.error("--report needs --save with a file of figures")
    if not options.report and not options.binary.is_file():
        parser.error(f"there is no binary {options.binary}")
    return options


def _path(text: str) -> Path:
    return Path(text).resolve()
