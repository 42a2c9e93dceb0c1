"""The source of random choices, and the recursion that applies the rules of the grammar.

Each part of a query has a seed of its own, drawn from its parent's. So one part can be left out or made simpler while
all the others stay as they were, which is how a query is shrunk.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from random import Random
from typing import TypeVar

from .literals import literal
from .syntax import Expr, Kind, Precedence

T = TypeVar("T")
Production = Callable[["Generator"], Expr]

# For a part's seed: the seed of an expression inside it that takes its place, or None to make the part minimal.
Edits = Mapping[int, int | None]


@dataclass(frozen=True)
class Rule:
    kind: Kind
    weight: float
    produce: Production
    is_subquery: bool


class Rules(list[Rule]):
    def add(self, weight: float, *kinds: Kind, is_subquery: bool = False) -> Callable[[Production], Production]:
        """A decorator for a function that writes expressions of these kinds."""

        def register(produce: Production) -> Production:
            self.extend(Rule(kind, weight, produce, is_subquery) for kind in kinds)
            return produce

        return register


@dataclass
class Statement:
    """What all the parts of one statement share."""

    rules: Sequence[Rule]
    table_names: Sequence[str]
    edits: Edits
    # True in `derive` and in a pipeline's window, where a few rules differ from a query's.
    is_streaming: bool
    # The edits that would make this statement simpler, outermost first.
    possible_edits: list[tuple[int, int | None]] = field(default_factory=list)
    alias_count: int = 0

    def new_alias(self) -> str:
        letter = "abcegh"[self.alias_count % 6]
        suffix = self.alias_count // 6 or ""
        self.alias_count += 1
        return f"{letter}{suffix}"


@dataclass(frozen=True)
class Generator:
    statement: Statement
    random: Random
    # What expressions are built from: columns, or the keys and aggregates of a group.
    leaves: Sequence[Expr] = ()
    # The columns that a subquery may refer to, for each enclosing query from the nearest.
    outer_columns: Sequence[Sequence[Expr]] = ()
    # How many more levels of operators, and of subqueries, there may be.
    depth: int = 0
    subquery_depth: int = 0
    # The kind that the rule at work must give, and the seed of its expression.
    kind: Kind = Kind.BOOL
    seed: int | None = None

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, *options: T) -> T:
        return self.random.choice(options)

    def fork(self) -> "Generator":
        return replace(self, random=Random(self.random.getrandbits(64)), seed=None)

    def maybe(self, probability: float) -> "Generator | None":
        """The generator of an optional part, if that part is to be written."""
        seed = self.random.getrandbits(64)
        if not self.chance(probability) or seed in self.statement.edits:
            return None
        self.statement.possible_edits.append((seed, None))
        return replace(self, random=Random(seed), seed=None)

    def over(self, leaves: Sequence[Expr], depth: int) -> "Generator":
        return replace(self.fork(), leaves=leaves, depth=depth)

    def without_subqueries(self) -> "Generator":
        return replace(self.fork(), subquery_depth=0)

    def leaf_kind(self, among: Sequence[Kind] = tuple(Kind)) -> Kind:
        """The kind of some leaf, so that an expression of that kind depends on the row."""
        return self.pick(*([leaf.kind for leaf in self.leaves if leaf.kind in among] or among))

    def literal(self, kind: Kind) -> Expr:
        return literal(self.fork().random, kind)

    def leaf(self, kind: Kind) -> Expr:
        own = self.fork()
        candidates = [leaf for leaf in self.leaves if leaf.kind == kind]
        return own.pick(*candidates) if candidates else own.literal(kind)

    def operand(self, kind: Kind) -> Expr:
        """A second operand, which is often a literal."""
        return self.literal(kind) if self.chance(0.45) else self.expression(kind)

    def expression(self, kind: Kind, leaf_share: float = 0.45) -> Expr:
        seed = self.random.getrandbits(64)
        depth = self.depth
        if self.seed is not None and kind == self.kind:
            self.statement.possible_edits.append((self.seed, seed))
        while (inner_seed := self.statement.edits.get(seed)) is not None:
            seed = inner_seed
            depth -= 1
            leaf_share = 0.45
        inner = replace(self, random=Random(seed), depth=depth - 1, kind=kind, seed=seed)
        has_leaf = any(leaf.kind == kind for leaf in self.leaves)
        wants_leaf = inner.chance(leaf_share) and has_leaf
        # A kind without a leaf gets one more level, to be made from another kind.
        is_too_deep = depth <= 0 if has_leaf else depth < 0
        if wants_leaf or is_too_deep or seed in self.statement.edits:
            return inner.leaf(kind)
        self.statement.possible_edits.append((seed, None))
        return inner.apply_rule()

    def condition(self) -> Expr:
        return self.expression(Kind.BOOL, leaf_share=0.04)

    def apply_rule(self) -> Expr:
        allows_subquery = self.subquery_depth > 0
        rules = [rule for rule in self.statement.rules if rule.kind == self.kind]
        rules = [rule for rule in rules if allows_subquery or not rule.is_subquery]
        [rule] = self.random.choices(rules, [rule.weight for rule in rules])
        result = rule.produce(self)
        if self.chance(0.2):
            return replace(result, sql=result.at(Precedence.ATOM), precedence=Precedence.ATOM)
        return result

    def cast(self, value: Expr, type_name: str, kind: Kind, scale: int = 0) -> Expr:
        sql = self.pick(f"CAST({value} AS {type_name})", f"{value.at(Precedence.ATOM)}::{type_name}")
        return Expr(sql, kind, scale=scale)
