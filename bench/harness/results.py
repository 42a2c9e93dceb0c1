"""The figures of all sections and engines, which can be gathered in a file over several invocations."""

import json
import os
import platform
import re
import subprocess
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from harness.support import ROOT, Failure, Figures


@dataclass
class Results:
    scale: float
    hardware: Figures
    versions: dict[str, str] = field(default_factory=dict)
    # By name: the `commit`, when it was `measured`, and by engine the figures of its `rounds`.
    sections: dict[str, Figures] = field(default_factory=dict)

    def put(self, section: str, rounds: dict[str, list[Figures]], commit: str) -> None:
        """Replaces the section whole, so that only engines that took turns in one run are ever compared."""
        self.sections.pop(section, None)
        if rounds:
            measured = datetime.now(UTC).isoformat(timespec="seconds")
            self.sections[section] = {"commit": commit, "measured": measured, "rounds": rounds}

    def rounds(self, section: str) -> dict[str, list[Figures]]:
        return dict(self.sections[section]["rounds"]) if section in self.sections else {}

    def to_json(self) -> str:
        return json.dumps(json.loads(json.dumps(asdict(self)), parse_float=_shortened), indent=1) + "\n"

    def save(self, file: Path) -> None:
        draft = file.with_name(file.name + ".new")
        draft.write_text(self.to_json())
        draft.replace(file)


def read(file: Path) -> Results:
    return Results(**json.loads(file.read_text()))


def begin(file: Path | None, scale: float) -> Results:
    """Continues those in `file`, if there are any and they can be compared with new ones."""
    new = Results(scale, _hardware())
    if not (file and file.exists()):
        return new
    saved = read(file)
    for name, old, now in (
        ("scale", saved.scale, scale),
        ("core count", saved.hardware["cores"], new.hardware["cores"]),
    ):
        if old != now:
            raise Failure(f"{file} has figures with the {name} {old}, not {now}; save these to another file")
    return saved


def commit() -> str:
    command = ["git", "-C", str(ROOT), "describe", "--always", "--dirty", "--exclude=*"]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip() or "unknown"


def _hardware() -> Figures:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "memory_gib": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30),
        "system": f"{platform.system()} {platform.release()}",
    }


def _shortened(number: str) -> float:
    return float(f"{float(number):.6g}")
