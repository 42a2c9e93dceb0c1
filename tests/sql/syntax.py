"""Typed pieces of SQL, and how they join with only the parentheses that Postgres's precedence asks for."""

from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto


class Kind(Enum):
    """The type that a value has in Tidemark. Floats are told apart by what two correct engines must agree on."""

    INT = auto()
    DECIMAL = auto()
    # Ints and fraction literals under `+`, `-` and `*`. What takes the value decides whether it is exact or a float.
    FRACTION = auto()
    # A float with few binary digits, so that sums are exact in any order.
    FLOAT = auto()
    # A correctly rounded float, such as a quotient. It may be compared and sorted, but not summed.
    RATIO = auto()
    # A float whose last digits depend on the algorithm, such as a variance. It may only be shown.
    ESTIMATE = auto()
    TEXT = auto()
    BOOL = auto()
    DATE = auto()
    TIMESTAMP = auto()
    # A timestamp without a zone.
    LOCAL_TIME = auto()


NUMBERS = (Kind.INT, Kind.DECIMAL, Kind.FLOAT)
TIMES = (Kind.DATE, Kind.TIMESTAMP, Kind.LOCAL_TIME)


class Precedence(IntEnum):
    """Postgres's, from the loosest."""

    OR = auto()
    AND = auto()
    NOT = auto()
    IS = auto()
    COMPARISON = auto()
    # BETWEEN, IN, LIKE and SIMILAR TO.
    MEMBERSHIP = auto()
    # `||` and `~`.
    OTHER = auto()
    SUM = auto()
    PRODUCT = auto()
    POWER = auto()
    AT_TIME_ZONE = auto()
    NEGATION = auto()
    ATOM = auto()


@dataclass(frozen=True)
class Expr:
    # A template, as `dialect` describes.
    sql: str
    kind: Kind
    precedence: Precedence = Precedence.ATOM
    # A decimal's digits after the point.
    scale: int = 0
    # False where the documented rules leave open how many digits a quotient of this has. `scale` is then a bound.
    scale_is_known: bool = True
    has_fraction_literal: bool = False

    def __str__(self) -> str:
        return self.sql

    def at(self, precedence: Precedence) -> str:
        """As an operand in a place that takes this precedence or a tighter one."""
        return self.sql if self.precedence >= precedence else f"({self.sql})"

    def above(self, precedence: Precedence) -> str:
        """As an operand in a place that takes only a tighter precedence."""
        return self.sql if self.precedence > precedence else f"({self.sql})"

    def retold(self, sql: str) -> "Expr":
        """Other SQL of the same type that needs no parentheses, such as `max` of this or a column that holds it."""
        is_known = self.scale_is_known and not self.has_fraction_literal
        return replace(self, sql=sql, precedence=Precedence.ATOM, scale_is_known=is_known, has_fraction_literal=False)


def infix(left: Expr, operator: str, right: Expr, precedence: Precedence, kind: Kind) -> Expr:
    """A left-associative operator."""
    return Expr(f"{left.at(precedence)} {operator} {right.above(precedence)}", kind, precedence)


def comparison(left: Expr, operator: str, right: Expr) -> Expr:
    level = Precedence.COMPARISON
    return Expr(f"{left.above(level)} {operator} {right.above(level)}", Kind.BOOL, level)


def conjunction(conditions: list[Expr]) -> str:
    if len(conditions) == 1:
        return conditions[0].sql
    return " AND ".join(condition.at(Precedence.AND) for condition in conditions)


def one_of(sql: str, branches: list[Expr]) -> Expr:
    """SQL that gives the value of one of the branches, and has the kind of the first."""
    is_known = all(branch.scale_is_known and not branch.has_fraction_literal for branch in branches)
    return Expr(sql, branches[0].kind, scale=max(branch.scale for branch in branches), scale_is_known=is_known)


def quote(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
