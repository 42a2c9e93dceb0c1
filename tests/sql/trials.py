"""A trial is the work on one index: finding SQL that Postgres answers, judging it, and shrinking a failure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .cases import Case, generate_case
from .dialect import for_tidemark
from .generator import Edits
from .verdicts import FAILURES, Judge, Judgement, Verdict

MAX_ATTEMPTS = 100
MAX_SHRINK_STEPS = 40


@dataclass(frozen=True)
class Finding:
    case: Case
    judgement: Judgement

    @property
    def sql(self) -> str:
        return for_tidemark(self.case.source)


@dataclass(frozen=True)
class Trial:
    seed: int
    index: int
    # The attempts that Postgres did not answer, and the one that it did.
    unanswered: list[Finding]
    finding: Finding
    shrunk: Finding | None


def run_trial(judge: Judge, seed: int, index: int, shrinks: bool) -> Trial:
    unanswered = []
    for attempt in range(MAX_ATTEMPTS):
        generate = partial(generate_case, seed, index, attempt, judge.tidemark.tables)
        case = generate({})
        finding = Finding(case, judge.judge(case))
        if finding.judgement.verdict == Verdict.NO_ANSWER:
            unanswered.append(finding)
            continue
        shrunk = shrink(judge, generate, finding) if shrinks and finding.judgement.verdict in FAILURES else None
        return Trial(seed, index, unanswered, finding, shrunk)
    raise RuntimeError(f"Postgres answered nothing for {seed}:{index}: {unanswered[-1].judgement.detail}")


def shrink(judge: Judge, generate: Callable[[Edits], Case], original: Finding) -> Finding | None:
    """Keeps each edit that shortens the SQL and leaves the verdict as it is."""
    smallest = original
    edits: Edits = {}
    tried: set[tuple[int, int | None]] = set()
    steps = 0
    while steps < MAX_SHRINK_STEPS:
        edit = next((edit for edit in smallest.case.possible_edits if edit not in tried), None)
        if edit is None:
            break
        tried.add(edit)
        part, replacement = edit
        candidate_edits = {**edits, part: replacement}
        case = generate(candidate_edits)
        if len(for_tidemark(case.source)) >= len(smallest.sql):
            continue
        steps += 1
        judgement = judge.judge(case)
        if judgement.verdict == original.judgement.verdict:
            smallest = Finding(case, judgement)
            edits = candidate_edits
    return None if smallest is original else smallest
