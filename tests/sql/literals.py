"""Literals of every kind, and the two readings of a fraction literal."""

from dataclasses import replace
from random import Random

from .dialect import Difference, piece
from .syntax import Expr, Kind, Precedence, quote
from .tables import DATES, TEXTS, TIMESTAMPS

DYADIC_FRACTIONS = ("0.5", "1.5", "2.5", "0.25", "1.0", "2.0", "-0.5", "100.0")
FRACTIONS = (*DYADIC_FRACTIONS, "0.1", "1.1", "1.15", "0.05", "0.3", "3.33", "-0.35")

# Follows each literal in an expression of the kind FRACTION, until `as_exact` or `as_float` settles its reading.
UNSETTLED = "¤"


def number(text: str, kind: Kind) -> Expr:
    precedence = Precedence.NEGATION if text.startswith("-") else Precedence.ATOM
    digits = text.partition(".")[2]
    return Expr(text, kind, precedence, scale=len(digits), has_fraction_literal=bool(digits))


def as_exact(value: Expr) -> Expr:
    return replace(value, sql=value.sql.replace(UNSETTLED, ""))


def as_float(value: Expr) -> Expr:
    sql = value.sql.replace(UNSETTLED, piece(Difference.FLOAT_LITERAL, "", "::float8"))
    return Expr(sql, Kind.RATIO, value.precedence)


def literal(random: Random, kind: Kind) -> Expr:
    """A literal that has this kind by itself, whatever stands around it."""
    match kind:
        case Kind.INT:
            return number(random.choice(("0", "1", "1", "2", "2", "3", "5", "10", "-1", "-2")), kind)
        case Kind.FRACTION:
            fraction = number(random.choice(FRACTIONS), kind)
            return replace(fraction, sql=fraction.sql + UNSETTLED)
        case Kind.DECIMAL:
            return Expr(f"CAST({random.choice(FRACTIONS)} AS decimal(10,2))", kind, scale=2)
        case Kind.FLOAT | Kind.RATIO | Kind.ESTIMATE:
            return Expr(f"CAST({random.choice(DYADIC_FRACTIONS)} AS float8)", kind)
        case Kind.TEXT:
            return Expr(quote(random.choice((*TEXTS, "", " a "))), kind)
        case Kind.BOOL:
            return Expr(random.choice(("true", "false")), kind)
        case Kind.DATE:
            return Expr(random.choice(("DATE '{}'", "'{}'::date")).format(random.choice(DATES)), kind)
        case Kind.TIMESTAMP:
            offset = random.choice(("+00", "+00:00", "Z", "-05:00", "+05:30", ""))
            form = random.choice(("TIMESTAMPTZ '{}'", "'{}'::timestamptz", "TIMESTAMP WITH TIME ZONE '{}'"))
            return Expr(form.format(random.choice(TIMESTAMPS) + offset), kind)
        case Kind.LOCAL_TIME:
            return Expr(f"TIMESTAMP '{random.choice(TIMESTAMPS)}'", kind)
