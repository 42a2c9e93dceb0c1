"""The command line."""

import argparse
from collections.abc import Collection
from pathlib import Path

from harness.sections import BASELINE, SECTIONS

QUICK_SCALE = 0.02
ENGINES = list(dict.fromkeys(engine for section in SECTIONS.values() for engine in section.engines))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measures Tidemark beside its peers. Figures go to standard output, and progress to standard error.",
        epilog="It exits with 1 if a measurement failed or gave wrong results. A missed target is only reported. "
        "`scripts/bench publish` writes the tables of the docs from bench/figures.json.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"run only these, of: {', '.join(SECTIONS)}")
    add("--engines", metavar="A,B", default=",".join(ENGINES), help=f"run only these, of: {', '.join(ENGINES)}")
    add("--quick", action="store_true", help=f"take a few minutes: scale {QUICK_SCALE}, and every job once")
    add("--scale", type=float, metavar="F", help="multiply row counts and durations, to try the benchmark out")
    add("--repeats", type=int, metavar="N", help="the rounds of each section (3, or 1 of those without a rate)")
    add("--json", action="store_true", help="print JSON instead of Markdown")
    add("--save", type=_path, metavar="FILE", help="put each section into this JSON file, and report all of it")
    add("--report", action="store_true", help="measure nothing, and only report the file of --save")
    add("--work", type=_path, metavar="DIR", help="keep generated files and loaded topics here for the next time")
    add("--binary", type=_path, metavar="PATH", help="measure this binary instead of building one")
    add("--commit", metavar="HASH", help="the commit that --binary was built from, if it is not the one checked out")
    add("--baseline", type=_path, metavar="PATH", help="an earlier build, which takes turns with the one measured")
    add("--cache", type=_path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args()

    def known(kind: str, names: list[str], choices: Collection[str]) -> list[str]:
        for name in set(names).difference(choices):
            parser.error(f"there is no {kind} `{name}`; choose from {', '.join(choices)}")
        return names

    sections = known("section", options.sections, SECTIONS) or SECTIONS
    engines = known("engine", options.engines.split(","), ENGINES)
    options.engines_by_section = {}
    for name in sections:
        if chosen := [engine for engine in SECTIONS[name].engines if engine in engines]:
            options.engines_by_section[name] = [BASELINE, *chosen] if options.baseline else chosen
    if options.scale is None:
        options.scale = QUICK_SCALE if options.quick else 1.0
    if options.repeats is None and options.quick:
        options.repeats = 1

    if options.scale <= 0 or (options.repeats is not None and options.repeats <= 0):
        parser.error("--scale and --repeats must be above zero")
    if not options.engines_by_section:
        parser.error("none of these sections runs any of these engines")
    if options.save and not options.save.parent.is_dir():
        parser.error(f"there is no folder {options.save.parent}")
    if options.report and not (options.save and options.save.exists()):
        parser.error("--report needs --save with a file of figures")
    for binary in filter(None, (options.binary, options.baseline)):
        if not options.report and not binary.is_file():
            parser.error(f"there is no binary {binary}")
    return options


def _path(text: str) -> Path:
    return Path(text).resolve()
