"""Rules for text and patterns."""

from .generator import Generator, Rules
from .syntax import Expr, Kind, Precedence, infix, quote

RULES = Rules()

LIKE_PATTERNS = ("a%", "%b%", "_", "%", "a_c", "%c", "A%", "a\\%", "%\\_%", "__", "é%", "_b%", "")
SIMILAR_PATTERNS = ("a%", "(a|b)%", "_", "[a-c]+", "%(b|c)", "a_c", "a.c", "ab?c?", "a")
REGULAR_EXPRESSIONS = ("^a", "b", "c$", "^[a-z]+$", "^.$", "a|é", "[0-9]", "\\d", "^A")

# `{0}` is the text, `{1}` a short piece of text, `{2}` a position or count that may be below 1, and `{3}` a length.
TEXT_CALLS = (
    "upper({0})",
    "lower({0})",
    "initcap({0})",
    "reverse({0})",
    "md5({0})",
    "trim({0})",
    "trim(BOTH {1} FROM {0})",
    "trim(LEADING {1} FROM {0})",
    "btrim({0}, {1})",
    "ltrim({0}, {1})",
    "rtrim({0}, {1})",
    "left({0}, {2})",
    "right({0}, {2})",
    "substr({0}, {2})",
    "substr({0}, {2}, {3})",
    "substring({0} FROM {2} FOR {3})",
    "replace({0}, {1}, 'x')",
    "translate({0}, 'abé', 'x_')",
    "split_part({0}, {1}, 1)",
    "split_part({0}, {1}, 2)",
    "split_part({0}, {1}, -1)",
    "lpad({0}, {3}, {1})",
    "rpad({0}, {3})",
    "repeat({0}, {2})",
    "regexp_replace({0}, '[a-b]', 'x')",
    "regexp_replace({0}, '[a-b]', '', 'g')",
    "regexp_replace({0}, '(.)(.)', '\\2\\1')",
)
INTEGER_CALLS = (
    "length({0})",
    "char_length({0})",
    "octet_length({0})",
    "ascii({0})",
    "strpos({0}, {1})",
    "position({1} IN ({0}))",
)


def text_call(g: Generator, forms: tuple[str, ...]) -> Expr:
    fragment = quote(g.pick("a", "b", "ab", ",", " ", "%", "é", ""))
    sql = g.pick(*forms).format(g.expression(Kind.TEXT), fragment, g.pick(1, 2, 3, 0, -1), g.pick(0, 1, 2, 5))
    return Expr(sql, g.kind)


@RULES.add(10, Kind.TEXT)
def text_function(g: Generator) -> Expr:
    return text_call(g, TEXT_CALLS)


@RULES.add(1.5, Kind.INT)
def text_measure(g: Generator) -> Expr:
    return text_call(g, INTEGER_CALLS)


@RULES.add(4, Kind.TEXT)
def concatenation(g: Generator) -> Expr:
    left = g.expression(Kind.TEXT)
    right = g.expression(Kind.INT) if g.chance(0.25) else g.operand(Kind.TEXT)
    if g.chance(0.3):
        return Expr(g.pick(f"concat({left}, {right})", f"concat_ws('-', {left}, {right})"), Kind.TEXT)
    return infix(left, "||", right, Precedence.OTHER, Kind.TEXT)


@RULES.add(1.5, Kind.TEXT)
def cast_to_text(g: Generator) -> Expr:
    value = g.expression(g.pick(Kind.INT, Kind.INT, Kind.DATE, Kind.BOOL))
    return g.cast(value, g.pick("text", "varchar"), Kind.TEXT)


@RULES.add(2.5, Kind.BOOL)
def pattern_match(g: Generator) -> Expr:
    text = g.expression(Kind.TEXT)
    if g.chance(0.25):
        expression = Expr(quote(g.pick(*REGULAR_EXPRESSIONS)), Kind.TEXT)
        return infix(text, g.pick("~", "~", "~*", "!~", "!~*"), expression, Precedence.OTHER, Kind.BOOL)
    operator = g.pick("LIKE", "LIKE", "ILIKE", "SIMILAR TO")
    pattern = quote(g.pick(*(SIMILAR_PATTERNS if operator == "SIMILAR TO" else LIKE_PATTERNS)))
    if operator != "SIMILAR TO" and g.chance(0.15):
        pattern = g.expression(Kind.TEXT).above(Precedence.MEMBERSHIP) + g.pick("", " || '%'")
    sql = f"{text.above(Precedence.MEMBERSHIP)} {g.pick('', '', 'NOT ')}{operator} {pattern}"
    return Expr(sql, Kind.BOOL, Precedence.MEMBERSHIP)


@RULES.add(0.2, Kind.BOOL)
def starts_with(g: Generator) -> Expr:
    return text_call(g, ("starts_with({0}, {1})",))
