"""Rules for comparisons, three-valued logic and conditional expressions."""

from dataclasses import replace

from .generator import Generator, Rules
from .literals import FRACTIONS, as_exact, as_float, number
from .syntax import NUMBERS, TIMES, Expr, Kind, Precedence, comparison, infix, one_of, quote
from .tables import DATES, TIMESTAMPS

RULES = Rules()

OPERATORS = ("=", "<>", "!=", "<", "<=", ">", ">=")
SORTABLE = (*NUMBERS, *TIMES, Kind.RATIO, Kind.TEXT, Kind.BOOL)


def comparable_kind(g: Generator, kind: Kind) -> Kind:
    """Mostly the same kind, or else one that Postgres converts without being told."""
    if kind in (Kind.TEXT, Kind.BOOL) or (kind != Kind.FRACTION and g.chance(0.65)):
        return kind
    return g.pick(*(TIMES if kind in TIMES else NUMBERS))


def subject(g: Generator) -> Expr:
    """The left side of a comparison."""
    is_computed = g.chance(0.15)
    kind = g.pick(Kind.FRACTION, Kind.RATIO, Kind.LOCAL_TIME) if is_computed else g.leaf_kind(SORTABLE)
    return as_exact(g.expression(kind))


def constant_for(g: Generator, left: Expr) -> Expr:
    """A literal as people write it beside this value: often without a type."""
    if left.kind in TIMES:
        if g.chance(0.5):
            return g.literal(comparable_kind(g, left.kind))
        has_time = left.kind != Kind.DATE and g.chance(0.5)
        return Expr(quote(g.pick(*(TIMESTAMPS if has_time else DATES))), left.kind)
    if left.kind in (Kind.TEXT, Kind.BOOL):
        return g.literal(left.kind)
    if g.chance(0.05):
        return Expr(quote(g.pick("1", "2", "10")), left.kind)
    if g.chance(0.15 if left.kind == Kind.INT else 0.6):
        return number(g.pick(*FRACTIONS), Kind.DECIMAL)
    return g.literal(Kind.INT)


def counterpart(g: Generator, left: Expr) -> Expr:
    own = g.fork()
    return constant_for(own, left) if own.chance(0.6) else own.expression(comparable_kind(own, left.kind))


@RULES.add(12, Kind.BOOL)
def compare(g: Generator) -> Expr:
    left = subject(g)
    return comparison(left, g.pick(*OPERATORS), counterpart(g, left))


@RULES.add(1.5, Kind.BOOL)
def between(g: Generator) -> Expr:
    level = Precedence.MEMBERSHIP
    left = subject(g)
    low = counterpart(g, left).above(level)
    high = counterpart(g, left).above(level)
    return Expr(f"{left.above(level)} {g.pick('', 'NOT ')}BETWEEN {low} AND {high}", Kind.BOOL, level)


@RULES.add(2.5, Kind.BOOL)
def in_list(g: Generator) -> Expr:
    left = subject(g)
    items = [constant_for(g.fork(), left).sql for _ in range(g.pick(1, 2, 3, 5))]
    if extra := g.maybe(0.15):
        items.append(counterpart(extra, left).sql)
    if g.maybe(0.25):
        items.append("NULL")
    level = Precedence.MEMBERSHIP
    return Expr(f"{left.above(level)} {g.pick('', 'NOT ')}IN ({', '.join(items)})", Kind.BOOL, level)


@RULES.add(1.5, Kind.BOOL)
def distinct_from(g: Generator) -> Expr:
    left = subject(g)
    right = counterpart(g, left).above(Precedence.IS)
    return Expr(f"{left.above(Precedence.IS)} IS {g.pick('', 'NOT ')}DISTINCT FROM {right}", Kind.BOOL, Precedence.IS)


@RULES.add(3, Kind.BOOL)
def is_test(g: Generator) -> Expr:
    state = g.pick("NULL", "NULL", "NULL", "TRUE", "TRUE", "FALSE", "UNKNOWN")
    value = subject(g) if state == "NULL" else g.expression(Kind.BOOL)
    return Expr(f"{value.above(Precedence.IS)} IS {g.pick('', 'NOT ')}{state}", Kind.BOOL, Precedence.IS)


def inner_condition(g: Generator) -> Expr:
    """Has a level to spare, or the operands of AND, OR and CASE would nearly all be bare columns."""
    spare = 1 if g.depth == 0 and g.chance(0.8) else 0
    return replace(g, depth=g.depth + spare).expression(Kind.BOOL, leaf_share=0.1)


@RULES.add(5, Kind.BOOL)
def connective(g: Generator) -> Expr:
    precedence = g.pick(Precedence.AND, Precedence.OR, Precedence.OR)
    return infix(inner_condition(g), precedence.name, inner_condition(g), precedence, Kind.BOOL)


@RULES.add(2, Kind.BOOL)
def negation(g: Generator) -> Expr:
    return Expr(f"NOT {inner_condition(g).at(Precedence.NOT)}", Kind.BOOL, Precedence.NOT)


def alternative(g: Generator) -> Expr:
    """A later branch, whose type gives way to that of the first."""
    if g.kind in (Kind.DECIMAL, Kind.FLOAT, Kind.RATIO) and g.chance(0.4):
        return g.operand(Kind.INT)
    if g.kind == Kind.DECIMAL and g.chance(0.3):
        return number(g.pick(*FRACTIONS), Kind.DECIMAL)
    return g.operand(g.kind)


@RULES.add(1.5, *SORTABLE)
def case(g: Generator) -> Expr:
    branches = [g.expression(g.kind)]
    if g.chance(0.25):
        tested = g.leaf(g.pick(Kind.INT, Kind.TEXT))
        sql = f"CASE {tested} WHEN {g.literal(tested.kind)} THEN {branches[0]}"
    else:
        sql = f"CASE WHEN {inner_condition(g)} THEN {branches[0]}"
        if second := g.maybe(0.15):
            branches.append(alternative(second))
            sql += f" WHEN {inner_condition(second)} THEN {branches[-1]}"
    if otherwise := g.maybe(0.7):
        branches.append(alternative(otherwise))
        sql += f" ELSE {branches[-1]}"
    return one_of(f"{sql} END", branches)


@RULES.add(0.5, Kind.RATIO)
def case_of_fractions(g: Generator) -> Expr:
    fraction = as_float(g.literal(Kind.FRACTION))
    return Expr(f"CASE WHEN {inner_condition(g)} THEN {fraction} ELSE {g.operand(Kind.INT)} END", Kind.RATIO)


@RULES.add(2, *SORTABLE)
def choice_function(g: Generator) -> Expr:
    name = g.pick("coalesce", "coalesce", "nullif", "greatest", "least")
    branches = [g.expression(g.kind), alternative(g)]
    result = one_of(f"{name}({branches[0]}, {branches[1]})", branches)
    # In Postgres, `nullif` keeps the scale of its first argument.
    return replace(result, scale_is_known=False) if name == "nullif" and result.scale > branches[0].scale else result
