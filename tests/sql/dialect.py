"""The listed differences between Tidemark's SQL and Postgres's, and the means to prove that one explains an answer.

Generated SQL is a template. Most of it is plain text, and `«tag¦written¦spelled»` marks a piece with two forms.
Tidemark gets the written form. So does Postgres at first. If the answers differ, Postgres gets the spelled form, which
says in its own terms what Tidemark is documented to do, and must then give Tidemark's answer.

Floats and timestamps that are cast to text are also spelled otherwise. No such cast is generated.
"""

import re
from collections.abc import Collection
from enum import StrEnum


class Difference(StrEnum):
    # avg of ints is a float. So are stddev and variance of anything, and avg of anything in a pipeline's window.
    FLOAT_AVERAGE = "float-average"
    # avg of a decimal in a query has four more digits after the point, cut off.
    DECIMAL_AVERAGE = "decimal-average"
    # A decimal quotient has four more digits than its dividend, cut off. In a query it has at least 16 if a fraction
    # literal takes part. One whose type would leave under 12 digits before the point has 18 after it.
    DECIMAL_QUOTIENT = "decimal-quotient"
    # A product whose type would leave under 12 digits before the point is rounded to 18 after it.
    DECIMAL_PRODUCT = "decimal-product"
    # A fraction literal that meets no decimal gives a float, but `+`, `-` and `*` are exact directly inside a
    # comparison, a rounding function or a cast.
    FLOAT_LITERAL = "float-literal"
    # round of a float takes halves away from zero, and may have a number of digits.
    FLOAT_ROUNDING = "float-rounding"
    # sum of ints is a 64-bit int.
    INTEGER_SUM = "integer-sum"
    # date_part and extract give ints, except that the epoch is a float.
    DATE_PART = "date-part"


EXTRA_QUOTIENT_DIGITS = 4
LITERAL_QUOTIENT_DIGITS = 16
GREATEST_SCALE = 38 - 12
REDUCED_SCALE = 18

# What the spelled forms call.
POSTGRES_FUNCTIONS = """
CREATE FUNCTION cut_quotient(dividend numeric, divisor numeric, digits int) RETURNS numeric IMMUTABLE
RETURN div(dividend * ('1e' || digits)::numeric, divisor) * ('1e-' || digits)::numeric;

CREATE FUNCTION round_half_away(x float8, digits int DEFAULT 0) RETURNS float8 IMMUTABLE
RETURN sign(x) * floor(abs(x) * 10::float8 ^ digits + 0.5) / 10::float8 ^ digits;

CREATE FUNCTION try_smallint(x bigint) RETURNS smallint IMMUTABLE
RETURN CASE WHEN x BETWEEN -32768 AND 32767 THEN x::smallint END;
"""

# The tag of syntax that Postgres lacks, and so always gets in the spelled form.
TRANSLATED = "translated"
PIECE = re.compile("«([^¦]*)¦([^¦]*)¦([^»]*)»")


def piece(tag: str, written: str, spelled: str) -> str:
    """Pieces do not nest, so neither form may hold generated SQL."""
    return f"«{tag}¦{written}¦{spelled}»"


def enclose(difference: Difference, before: str, template: str, after: str) -> str:
    """Puts text around a template in its spelled form only."""
    return piece(difference, "", before) + template + piece(difference, "", after)


def spell_as(difference: Difference, template: str, type_name: str) -> str:
    return enclose(difference, "CAST(", template, f" AS {type_name})")


def differences_in(template: str) -> set[Difference]:
    return {Difference(match[1]) for match in PIECE.finditer(template) if match[1] != TRANSLATED}


def for_tidemark(template: str) -> str:
    return PIECE.sub(lambda match: match[2], template)


def for_postgres(template: str, spelled: Collection[Difference] = ()) -> str:
    return PIECE.sub(lambda match: match[3] if match[1] == TRANSLATED or match[1] in spelled else match[2], template)
