"""Writes the tables and the chart of the docs from `bench/figures.json`. It needs only Python's own library."""

import argparse
import sys
from pathlib import Path

from harness import chart, report, results
from harness.support import ROOT

FIGURES = ROOT / "bench" / "figures.json"
BEGIN, END = "<!-- generated from bench/figures.json -->\n", "<!-- end of generated -->\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a file would change")
    is_check = parser.parse_args().check
    for file, text in _published().items():
        if not is_check:
            file.write_text(text)
        elif file.read_text() != text:
            sys.exit(f"{file.relative_to(ROOT)} differs from bench/figures.json; run `scripts/bench publish`")


def _published() -> dict[Path, str]:
    figures = results.read(FIGURES)
    readme, page = ROOT / "README.md", ROOT / "docs" / "performance.md"
    return {
        readme: _with_generated(readme, report.headline(figures)),
        page: _with_generated(page, report.markdown(figures)),
        page.with_suffix(".svg"): chart.svg(figures),
    }


def _with_generated(file: Path, generated: str) -> str:
    before, rest = file.read_text().split(BEGIN)
    _, after = rest.split(END)
    return f"{before}{BEGIN}\n{generated}\n{END}{after}"


if __name__ == "__main__":
    main()
