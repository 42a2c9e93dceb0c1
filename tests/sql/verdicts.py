"""Runs a case on both engines, and judges Tidemark's answer."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

import psycopg

from .cases import Case
from .dialect import Difference, differences_in, for_postgres
from .postgres import Postgres
from .results import Row, describe_mismatch, same_rows
from .tidemark import CrashError, RefusalError, Tidemark

# Matches with case, so `expression` and `decimal(10,2)` pass.
ENGINE_INTERNALS = re.compile(
    r"""
    (?i: datafusion | \barrow\b | sqlparser | internal\ error | bug\ report | optimizer\ rule | physical\ plan
       | logical\ plan | logical\ expression | type_coercion | simplify_expressions | coercion\ from )
    | \b(?: ParserError | TokenizerError | LogicalPlan | \w*Expr | Utf8\w* | LargeUtf8 | U?Int(?:8|16|32|64)
          | Float(?:16|32|64) | Decimal(?:32|64|128|256) | Date(?:32|64) | Boolean | MonthDayNano | TypeSignature\w* )\b
    | \b(?: Error\ during\ planning | Execution\ error | Schema\ error | External\ error | Compute\ error | Cast\ error
          | This\ feature\ is\ not\ implemented )\b
    # Rust's debug output, and the planner's own names.
    | \b[A-Z][a-z]\w*\ \{\ \w+: | \b(?:Some|Timestamp|Interval|Duration)\( | \b__[a-z]+_ | outer_ref\(
    """,
    re.VERBOSE,
)


class Verdict(StrEnum):
    SAME = "same"
    LISTED_DIFFERENCE = "listed difference"
    CLEAR_REFUSAL = "clear refusal"
    NO_ANSWER = "no answer"
    WRONG = "wrong"
    UNCLEAR_ERROR = "unclear error"
    CRASH = "crash"


FAILURES = (Verdict.WRONG, Verdict.UNCLEAR_ERROR, Verdict.CRASH)


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    detail: str = ""
    differences: tuple[Difference, ...] = ()
    row_count: int = 0


@dataclass(frozen=True)
class Judge:
    postgres: Postgres
    tidemark: Tidemark

    def judge(self, case: Case) -> Judgement:
        as_written = self.postgres.answer(for_postgres(case.query))
        possible = differences_in(case.query)
        # `round(float, n)` is the one function that only the spelled form has.
        lacks_function = isinstance(as_written, psycopg.errors.UndefinedFunction)
        if isinstance(as_written, psycopg.Error) and not (lacks_function and Difference.FLOAT_ROUNDING in possible):
            return Judgement(Verdict.NO_ANSWER, str(as_written))
        as_spelled = self.postgres.answer(for_postgres(case.query, possible)) if possible else as_written
        if isinstance(as_spelled, psycopg.Error):
            return Judgement(Verdict.NO_ANSWER, str(as_spelled))

        try:
            actual = self.tidemark.answer(case)
        except CrashError as crash:
            return Judgement(Verdict.CRASH, str(crash))
        except RefusalError as refusal:
            shows_internals = ENGINE_INTERNALS.search(str(refusal))
            return Judgement(Verdict.UNCLEAR_ERROR if shows_internals else Verdict.CLEAR_REFUSAL, str(refusal))

        if isinstance(as_written, list) and same_rows(as_written, actual, case.is_ordered):
            return Judgement(Verdict.SAME, row_count=len(actual))
        if same_rows(as_spelled, actual, case.is_ordered):
            needed = self.needed_differences(case, possible, actual)
            return Judgement(Verdict.LISTED_DIFFERENCE, differences=needed, row_count=len(actual))
        return Judgement(Verdict.WRONG, describe_mismatch(as_spelled, actual), tuple(sorted(possible)), len(actual))

    def needed_differences(self, case: Case, possible: set[Difference], actual: list[Row]) -> tuple[Difference, ...]:
        """Leaves out those without which Postgres gives Tidemark's answer all the same."""
        needed = set(possible)
        for difference in sorted(possible):
            if len(needed) > 1 and self.explains(case, needed - {difference}, actual):
                needed.remove(difference)
        return tuple(sorted(needed))

    def explains(self, case: Case, differences: Collection[Difference], actual: list[Row]) -> bool:
        expected = self.postgres.answer(for_postgres(case.query, differences))
        return isinstance(expected, list) and same_rows(expected, actual, case.is_ordered)
