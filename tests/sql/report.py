"""Prints failures as they come, writes the report file, and sums up."""

import json
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from typing import TextIO

from .dialect import Difference, for_postgres
from .trials import Finding, Trial
from .verdicts import FAILURES, Verdict

MAX_REFUSED_SHARE = 0.02
MAX_PRINTED_DETAIL = 700


@dataclass
class Report:
    file: TextIO | None
    prints_everything: bool
    verdicts: Counter[Verdict] = field(default_factory=Counter)
    differences: Counter[Difference] = field(default_factory=Counter)
    # Agreement on no rows proves little, so the summary says how much of it there was.
    empty_agreements: int = 0

    @property
    def query_count(self) -> int:
        return self.verdicts.total() - self.verdicts[Verdict.NO_ANSWER]

    def add(self, trial: Trial) -> None:
        judgement = trial.finding.judgement
        self.verdicts[Verdict.NO_ANSWER] += len(trial.unanswered)
        self.verdicts[judgement.verdict] += 1
        if judgement.verdict == Verdict.LISTED_DIFFERENCE:
            self.differences.update(judgement.differences)
        if judgement.verdict == Verdict.SAME and judgement.row_count == 0:
            self.empty_agreements += 1
        if judgement.verdict in FAILURES or self.prints_everything:
            print_trial(trial)
        if self.file:
            write_trial(self.file, trial)

    def print_summary(self, seconds: float) -> None:
        print(f"{self.query_count} queries in {seconds:.0f} s")
        for verdict in Verdict:
            note = self.note_on(verdict)
            print(f"{self.verdicts[verdict]:7}  {verdict}{note}")
            if verdict == Verdict.LISTED_DIFFERENCE:
                for difference in Difference:
                    print(f"{self.differences[difference]:14}  {difference}")

    def note_on(self, verdict: Verdict) -> str:
        match verdict:
            case Verdict.SAME:
                return f" ({self.empty_agreements} without rows)"
            case Verdict.CLEAR_REFUSAL:
                return f" ({self.refused_share():.1%}, where {MAX_REFUSED_SHARE:.0%} may be)"
            case Verdict.NO_ANSWER:
                return " from Postgres (replaced by other queries)"
            case _:
                return ""

    def refused_share(self) -> float:
        return self.verdicts[Verdict.CLEAR_REFUSAL] / self.query_count

    def has_passed(self) -> bool:
        return not any(self.verdicts[verdict] for verdict in FAILURES) and self.refused_share() <= MAX_REFUSED_SHARE


def print_trial(trial: Trial) -> None:
    print(f"{trial.seed}:{trial.index} {trial.finding.judgement.verdict}, in {trial.finding.case.place}")
    print_finding(trial.finding)
    if trial.shrunk:
        print("  shrunk to")
        print_finding(trial.shrunk)
    print(flush=True)


def print_finding(finding: Finding) -> None:
    lines = [finding.sql]
    if finding.judgement.differences:
        lines.append(f"for Postgres: {for_postgres(finding.case.query, finding.judgement.differences)}")
    if finding.judgement.detail:
        lines.append(finding.judgement.detail[:MAX_PRINTED_DETAIL])
    print(textwrap.indent("\n".join(lines), "    "))


def write_trial(file: TextIO, trial: Trial) -> None:
    for finding in (*trial.unanswered, trial.finding):
        if finding.judgement.verdict == Verdict.SAME:
            continue
        record = {
            "id": f"{trial.seed}:{trial.index}",
            "verdict": finding.judgement.verdict,
            "place": finding.case.place,
            "sql": finding.sql,
            "differences": finding.judgement.differences,
            "detail": finding.judgement.detail,
        }
        if trial.shrunk and finding is trial.finding:
            record |= {"shrunk_sql": trial.shrunk.sql, "shrunk_detail": trial.shrunk.judgement.detail}
        print(json.dumps(record, ensure_ascii=False), file=file, flush=True)
