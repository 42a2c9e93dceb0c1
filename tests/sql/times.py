"""Rules for dates, timestamps, intervals and time zones. The session's zone is UTC."""

from .dialect import Difference, enclose, spell_as
from .generator import Generator, Rules
from .syntax import TIMES, Expr, Kind, Precedence, comparison, infix

RULES = Rules()

ZONES = ("America/New_York", "America/New_York", "Europe/Rome", "Asia/Kolkata", "UTC")
FIXED_INTERVALS = ("1 day", "7 days", "1 hour", "90 minutes", "36 hours", "1 second", "1 day 2 hours")
INTERVALS = (*FIXED_INTERVALS, "1 month", "3 months", "1 year", "-1 day", "2 weeks")
DATE_FIELDS = ("year", "quarter", "month", "week", "day", "dow", "isodow", "doy")
TIME_FIELDS = ("hour", "hour", "minute", "second")
TRUNCATION_UNITS = ("year", "quarter", "month", "week", "day", "day", "hour", "minute", "second")
TO_CHAR_PATTERNS = (
    "YYYY-MM-DD",
    "YYYY-MM",
    "YYYYMMDD",
    "YYYY-MM-DD HH24:MI:SS",
    "HH24:MI",
    "HH12:MI AM",
    "DD/MM/YY",
    "Mon DD, YYYY",
    "FMMonth YYYY",
    "Dy",
    "Day",
    "IYYY-IW",
    'YYYY "Q"Q',
    "SS.MS",
)


def any_time(g: Generator) -> Expr:
    return g.expression(g.pick(Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMP, Kind.LOCAL_TIME))


def interval(g: Generator, options: tuple[str, ...]) -> Expr:
    return Expr(g.pick("INTERVAL '{}'", "INTERVAL '{}'", "'{}'::interval").format(g.pick(*options)), Kind.TEXT)


def date_part(g: Generator, field: str, value: Expr) -> str:
    return g.pick(f"date_part('{field}', {value})", f"extract({field} FROM {value})")


def elapsed(g: Generator) -> Expr:
    """An interval. No kind stands for those, because they are only measured and compared."""
    kind = g.pick(Kind.TIMESTAMP, Kind.TIMESTAMP, Kind.LOCAL_TIME)
    return infix(g.expression(kind), "-", g.operand(kind), Precedence.SUM, Kind.TEXT)


@RULES.add(8, Kind.LOCAL_TIME)
@RULES.add(2, Kind.TIMESTAMP)
def at_time_zone(g: Generator) -> Expr:
    value = g.expression(Kind.TIMESTAMP if g.kind == Kind.LOCAL_TIME else Kind.LOCAL_TIME)
    level = Precedence.AT_TIME_ZONE
    return Expr(f"{value.at(level)} AT TIME ZONE '{g.pick(*ZONES)}'", g.kind, level)


@RULES.add(4, Kind.DATE)
@RULES.add(2, Kind.TIMESTAMP, Kind.LOCAL_TIME)
def cast_between_times(g: Generator) -> Expr:
    type_name = {Kind.DATE: "date", Kind.TIMESTAMP: "timestamptz", Kind.LOCAL_TIME: "timestamp"}[g.kind]
    return g.cast(g.expression(g.pick(*TIMES)), type_name, g.kind)


@RULES.add(3, Kind.TIMESTAMP, Kind.LOCAL_TIME)
def shift_by_interval(g: Generator) -> Expr:
    is_from_date = g.kind == Kind.LOCAL_TIME and g.chance(0.6)
    value = g.expression(Kind.DATE if is_from_date else g.kind)
    step = interval(g, INTERVALS)
    if g.chance(0.1):
        step = infix(g.leaf(Kind.INT), "*", step, Precedence.PRODUCT, step.kind)
    return infix(value, g.pick(*"+-"), step, Precedence.SUM, g.kind)


@RULES.add(2, Kind.DATE)
def shift_by_days(g: Generator) -> Expr:
    days = g.literal(Kind.INT) if g.chance(0.7) else g.cast(g.leaf(Kind.INT), "int", Kind.INT)
    return infix(g.expression(Kind.DATE), g.pick(*"+-"), days, Precedence.SUM, Kind.DATE)


@RULES.add(0.7, Kind.INT)
def days_between(g: Generator) -> Expr:
    return infix(g.expression(Kind.DATE), "-", g.operand(Kind.DATE), Precedence.SUM, Kind.INT)


@RULES.add(3, Kind.TIMESTAMP, Kind.LOCAL_TIME)
def truncation(g: Generator) -> Expr:
    is_from_date = g.kind == Kind.TIMESTAMP and g.chance(0.3)
    value = g.expression(Kind.DATE if is_from_date else g.kind)
    return Expr(f"date_trunc('{g.pick(*TRUNCATION_UNITS)}', {value})", g.kind)


@RULES.add(1, Kind.TIMESTAMP, Kind.LOCAL_TIME)
def binning(g: Generator) -> Expr:
    type_name = "TIMESTAMPTZ" if g.kind == Kind.TIMESTAMP else "TIMESTAMP"
    # Origins lie before all the values: releases of Postgres differ on a value that is whole strides before its origin.
    origin = g.pick("1900-01-01 00:00:00", "1901-01-01 00:07:00")
    stride = interval(g, ("15 minutes", "1 hour", "6 hours", "1 day", "7 days"))
    return Expr(f"date_bin({stride}, {g.expression(g.kind)}, {type_name} '{origin}')", g.kind)


@RULES.add(2.5, Kind.INT)
def whole_date_part(g: Generator) -> Expr:
    value = any_time(g)
    field = g.pick(*DATE_FIELDS, *(() if value.kind == Kind.DATE else TIME_FIELDS))
    return Expr(enclose(Difference.DATE_PART, "CAST(floor(", date_part(g, field, value), ") AS bigint)"), Kind.INT)


@RULES.add(1.5, Kind.ESTIMATE)
def epoch(g: Generator) -> Expr:
    value = any_time(g) if g.chance(0.5) else elapsed(g)
    return Expr(spell_as(Difference.DATE_PART, date_part(g, "epoch", value), "float8"), Kind.ESTIMATE)


@RULES.add(0.4, Kind.BOOL)
def interval_comparison(g: Generator) -> Expr:
    return comparison(elapsed(g), g.pick("<", "<=", ">", ">="), interval(g, FIXED_INTERVALS))


@RULES.add(2, Kind.TEXT)
def to_char(g: Generator) -> Expr:
    return Expr(f"to_char({any_time(g)}, '{g.pick(*TO_CHAR_PATTERNS)}')", Kind.TEXT)
