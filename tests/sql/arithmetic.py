"""Rules for numbers. Where Tidemark's result has another type than Postgres's, the difference is spelled out."""

from dataclasses import replace

from . import dialect
from .dialect import TRANSLATED, Difference, enclose, piece, spell_as
from .generator import Generator, Rules
from .literals import DYADIC_FRACTIONS, as_exact, as_float, number
from .syntax import NUMBERS, Expr, Kind, Precedence, comparison, infix, quote

RULES = Rules()
FLOAT_TYPES = ("double precision", "float8", "float")


def operation(left: Expr, operator: str, right: Expr, kind: Kind) -> Expr:
    precedence = Precedence.SUM if operator in "+-" else Precedence.PRODUCT
    return replace(
        infix(left, operator, right, precedence, kind),
        scale=left.scale + right.scale if operator == "*" else max(left.scale, right.scale),
        scale_is_known=left.scale_is_known and right.scale_is_known,
        has_fraction_literal=left.has_fraction_literal or right.has_fraction_literal,
    )


def either_way(g: Generator, first: Expr, second: Expr) -> tuple[Expr, Expr]:
    return (first, second) if g.chance(0.7) else (second, first)


def divisor(g: Generator, kind: Kind) -> Expr:
    """A value that is not zero."""
    if kind == Kind.INT and g.chance(0.5):
        return number(g.pick("2", "3", "7", "10", "-2"), kind)
    value = g.expression(kind)
    return value.retold(f"nullif({value}, 0)")


def with_known_scale(g: Generator, value: Expr) -> Expr:
    own = g.fork()
    # A literal's zeros, as in `1.0`, may or may not count. That shows once a quotient has more than its least digits.
    has_doubtful_zeros = value.has_fraction_literal and value.scale > 12
    if value.scale_is_known and not has_doubtful_zeros:
        return value
    return own.cast(as_exact(value), "decimal(24,4)", Kind.DECIMAL, scale=4)


def exact_operand(g: Generator) -> Expr:
    """What gives a decimal when it meets one."""
    kind = g.pick(Kind.DECIMAL, Kind.INT, Kind.FRACTION)
    return g.expression(kind) if kind == Kind.DECIMAL else as_exact(g.operand(kind))


@RULES.add(2, *NUMBERS)
def sign_change(g: Generator) -> Expr:
    value = g.expression(g.kind)
    if g.chance(0.5):
        return value.retold(f"abs({value})")
    return replace(value, sql=f"-{value.at(Precedence.ATOM)}", precedence=Precedence.NEGATION)


@RULES.add(6, Kind.INT)
def integer_operation(g: Generator) -> Expr:
    return operation(g.expression(Kind.INT), g.pick(*"+-*"), g.operand(Kind.INT), Kind.INT)


@RULES.add(3, Kind.INT)
def integer_division(g: Generator) -> Expr:
    left = g.expression(Kind.INT)
    right = divisor(g, Kind.INT)
    if g.chance(0.15):
        return Expr(f"mod({left}, {right})", Kind.INT)
    return operation(left, g.pick(*"/%"), right, Kind.INT)


@RULES.add(0.5, Kind.INT)
def guarded_division(g: Generator) -> Expr:
    column = g.leaf(Kind.INT)
    quotient = operation(g.expression(Kind.INT), "/", column, Kind.INT)
    return Expr(f"CASE WHEN {column.above(Precedence.COMPARISON)} <> 0 THEN {quotient} END", Kind.INT)


@RULES.add(2, Kind.INT)
def cast_to_integer(g: Generator) -> Expr:
    kind = g.pick(Kind.DECIMAL, Kind.DECIMAL, Kind.FLOAT, Kind.FLOAT, Kind.FRACTION, Kind.RATIO, Kind.BOOL)
    type_name = "int" if kind == Kind.BOOL else g.pick("bigint", "bigint", "int", "integer")
    return g.cast(as_exact(g.expression(kind)), type_name, Kind.INT)


def try_smallint(value: Expr) -> Expr:
    start = piece(TRANSLATED, "try_cast(", "try_smallint(CAST(")
    end = piece(TRANSLATED, " AS smallint)", " AS bigint))")
    return Expr(f"{start}{value}{end}", Kind.INT)


@RULES.add(0.5, Kind.INT)
def try_cast(g: Generator) -> Expr:
    return try_smallint(g.expression(Kind.INT))


@RULES.add(0.6, Kind.BOOL)
def try_cast_comparison(g: Generator) -> Expr:
    """An optimiser that drops the cast from the comparison lets values through that do not fit."""
    value = g.leaf(Kind.INT)
    if g.chance(0.6):
        value = operation(value, "*", number("20000", Kind.INT), Kind.INT)
    return comparison(try_smallint(value), g.pick("<>", ">", ">=", "<"), g.literal(Kind.INT))


@RULES.add(0.3, *NUMBERS)
def number_from_text(g: Generator) -> Expr:
    if g.kind == Kind.INT:
        return g.cast(Expr(quote(g.pick("12", "-3", "+4", " 7 ", "007")), Kind.TEXT), "bigint", g.kind)
    if g.kind == Kind.FLOAT:
        return g.cast(Expr(quote(g.pick("1.5", "-.25", "1e2", " 2 ")), Kind.TEXT), g.pick(*FLOAT_TYPES), g.kind)
    return g.cast(Expr(quote(g.pick("1.15", "-2.345", "3", ".5")), Kind.TEXT), "decimal(10,2)", g.kind, scale=2)


@RULES.add(1, Kind.FRACTION)
def fraction_operation(g: Generator) -> Expr:
    fraction = g.literal(Kind.FRACTION) if g.chance(0.8) else g.expression(Kind.FRACTION)
    other = g.expression(Kind.INT) if g.chance(0.85) else g.literal(Kind.FRACTION)
    left, right = either_way(g, other, fraction)
    return operation(left, g.pick(*"+-**"), right, Kind.FRACTION)


@RULES.add(4, Kind.DECIMAL)
def decimal_sum(g: Generator) -> Expr:
    left, right = either_way(g, g.expression(Kind.DECIMAL), exact_operand(g))
    return operation(left, g.pick(*"+-"), right, Kind.DECIMAL)


@RULES.add(4, Kind.DECIMAL)
def decimal_product(g: Generator) -> Expr:
    left, right = either_way(g, g.expression(Kind.DECIMAL), exact_operand(g))
    if left.scale + right.scale > dialect.GREATEST_SCALE:
        left = with_known_scale(g, left)
        right = with_known_scale(g, right)
    product = operation(left, "*", right, Kind.DECIMAL)
    if product.scale <= dialect.GREATEST_SCALE:
        return product
    scale = dialect.REDUCED_SCALE
    return replace(product, sql=enclose(Difference.DECIMAL_PRODUCT, "round(", product.sql, f", {scale})"), scale=scale)


@RULES.add(3, Kind.DECIMAL)
def decimal_quotient(g: Generator) -> Expr:
    if g.chance(0.3):
        left = exact_operand(g)
        right = divisor(g, Kind.DECIMAL)
    else:
        left = g.expression(Kind.DECIMAL)
        right = as_exact(g.literal(Kind.FRACTION)) if g.chance(0.3) else divisor(g, Kind.INT)
    left = with_known_scale(g, left)
    right = with_known_scale(g, right)
    has_literal = left.has_fraction_literal or right.has_fraction_literal
    scale = left.scale + dialect.EXTRA_QUOTIENT_DIGITS
    if has_literal and not g.statement.is_streaming:
        scale = max(scale, dialect.LITERAL_QUOTIENT_DIGITS)
    if scale > dialect.GREATEST_SCALE:
        scale = dialect.REDUCED_SCALE
    difference = Difference.DECIMAL_QUOTIENT
    operands = left.at(Precedence.PRODUCT) + piece(difference, " / ", ", ") + right.above(Precedence.PRODUCT)
    sql = enclose(difference, "cut_quotient(", operands, f", {scale})")
    return Expr(sql, Kind.DECIMAL, Precedence.PRODUCT, scale, has_fraction_literal=has_literal)


@RULES.add(1, Kind.DECIMAL)
def decimal_remainder(g: Generator) -> Expr:
    left = g.expression(Kind.DECIMAL)
    right = as_exact(g.literal(Kind.FRACTION)) if g.chance(0.3) else divisor(g, g.pick(Kind.INT, Kind.DECIMAL))
    return operation(left, "%", right, Kind.DECIMAL)


def rounding_call(g: Generator, value: Expr) -> str:
    if g.chance(0.5):
        return f"{g.pick('round', 'round', 'trunc')}({value}, {g.pick(0, 1, 1, 2, 2, 3, -1)})"
    return f"{g.pick('round', 'trunc', 'floor', 'ceil', 'ceiling')}({value})"


@RULES.add(4, Kind.DECIMAL)
def decimal_rounding(g: Generator) -> Expr:
    value = g.expression(Kind.DECIMAL)
    return Expr(rounding_call(g, value), Kind.DECIMAL, scale=max(value.scale, 3), scale_is_known=False)


@RULES.add(2, Kind.DECIMAL)
def cast_to_decimal(g: Generator) -> Expr:
    value = as_exact(g.expression(g.pick(*NUMBERS, Kind.FRACTION, Kind.RATIO)))
    if value.kind in (Kind.INT, Kind.FLOAT) and g.chance(0.3):
        return replace(g.cast(value, "numeric", Kind.DECIMAL, scale=18), scale_is_known=False)
    precision, scale = g.pick((10, 2), (12, 1), (18, 4), (20, 0))
    return g.cast(value, f"{g.pick('decimal', 'numeric')}({precision},{scale})", Kind.DECIMAL, scale)


@RULES.add(6, Kind.FLOAT)
def float_operation(g: Generator) -> Expr:
    is_literal = g.chance(0.3)
    other = number(g.pick(*DYADIC_FRACTIONS), Kind.FLOAT) if is_literal else g.expression(g.pick(Kind.INT, Kind.FLOAT))
    left, right = either_way(g, g.expression(Kind.FLOAT), other)
    result = operation(left, g.pick(*"+-*"), right, Kind.FLOAT)
    return Expr(result.sql, Kind.FLOAT, result.precedence)


def float_round(value: Expr, digits: str) -> Expr:
    return Expr(f"{piece(Difference.FLOAT_ROUNDING, 'round', 'round_half_away')}({value}{digits})", value.kind)


@RULES.add(3, Kind.FLOAT)
def whole_float(g: Generator) -> Expr:
    value = g.expression(Kind.FLOAT)
    if g.chance(0.35):
        return float_round(value, "")
    return Expr(f"{g.pick('trunc', 'floor', 'ceil', 'sign')}({value})", Kind.FLOAT)


@RULES.add(1, Kind.FLOAT, Kind.RATIO)
def cast_to_float(g: Generator) -> Expr:
    return g.cast(g.expression(Kind.INT if g.kind == Kind.FLOAT else Kind.DECIMAL), g.pick(*FLOAT_TYPES), g.kind)


@RULES.add(3, Kind.RATIO)
def float_quotient(g: Generator) -> Expr:
    left = g.expression(Kind.FLOAT)
    return infix(left, "/", divisor(g, g.pick(Kind.INT, Kind.FLOAT)), Precedence.PRODUCT, Kind.RATIO)


@RULES.add(3, Kind.RATIO)
def fraction_quotient(g: Generator) -> Expr:
    if g.chance(0.4):
        left = g.expression(Kind.INT)
        right = as_float(g.literal(Kind.FRACTION))
    else:
        left = as_float(g.expression(Kind.FRACTION))
        right = divisor(g, Kind.INT)
    return infix(left, "/", right, Precedence.PRODUCT, Kind.RATIO)


@RULES.add(1, Kind.RATIO)
def float_with_decimal(g: Generator) -> Expr:
    left, right = either_way(g, g.expression(Kind.FLOAT), g.expression(Kind.DECIMAL))
    result = operation(left, g.pick(*"+-*"), right, Kind.RATIO)
    return Expr(result.sql, Kind.RATIO, result.precedence)


@RULES.add(2, Kind.RATIO)
def float_rounding_to_digits(g: Generator) -> Expr:
    value = g.expression(g.pick(Kind.RATIO, Kind.RATIO, Kind.FLOAT))
    return replace(float_round(value, f", {g.pick(1, 2)}"), kind=Kind.RATIO)


@RULES.add(2, Kind.RATIO)
def exact_rounding(g: Generator) -> Expr:
    """The value is exact, but its type is left open, so no quotient is taken of it."""
    value = as_exact(g.expression(g.pick(Kind.FRACTION, Kind.FRACTION, Kind.INT)))
    call = rounding_call(g, value)
    return Expr(spell_as(Difference.FLOAT_LITERAL, call, "float8") if value.has_fraction_literal else call, Kind.RATIO)


@RULES.add(0.5, Kind.RATIO)
def sign(g: Generator) -> Expr:
    return Expr(f"sign({g.expression(g.pick(Kind.INT, Kind.DECIMAL))})", Kind.RATIO)


@RULES.add(0.7, Kind.RATIO)
def square_root(g: Generator) -> Expr:
    return Expr(f"sqrt(abs({g.expression(g.pick(Kind.INT, Kind.FLOAT))}))", Kind.RATIO)


@RULES.add(3, Kind.ESTIMATE)
def power(g: Generator) -> Expr:
    base = g.expression(g.pick(Kind.INT, Kind.FLOAT))
    exponent = number(g.pick("2", "2", "3", "0", "-1"), Kind.INT)
    if g.chance(0.4):
        return Expr(f"power({base}, {exponent})", Kind.ESTIMATE)
    result = infix(base, "^", exponent, Precedence.POWER, Kind.ESTIMATE)
    if g.chance(0.3):
        return infix(g.literal(Kind.INT), "*", result, Precedence.PRODUCT, Kind.ESTIMATE)
    return result


@RULES.add(1, Kind.ESTIMATE)
def percentage(g: Generator) -> Expr:
    return infix(g.expression(Kind.RATIO), "*", number("100", Kind.INT), Precedence.PRODUCT, Kind.ESTIMATE)


@RULES.add(2, Kind.ESTIMATE)
def shown_fraction(g: Generator) -> Expr:
    return replace(as_float(g.expression(Kind.FRACTION)), kind=Kind.ESTIMATE)
