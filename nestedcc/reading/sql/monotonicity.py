"""Work out from its parse tree how an SQL expression changes with time, given how its columns do.

An expression such as `age >= 65 AND age < 80` goes up and down, but it is made of tests that each change in one
direction only. Bisection finds where such a test changes. Between those times, the whole expression is constant.

A sum or a comparison of two changing values is never taken to have a direction, even if both change at a constant rate.
If their rates cancel, rounding error makes the result go up and down.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import combinations

from nestedcc.reading.sql.column_uses import Node, children_of, literal_of, type_of


class Monotonicity(IntEnum):
    """How a value changes within a period. Each kind includes those before it.

    Attributes:
        CONSTANT: It does not change.
        STEPWISE: It changes in one direction, in steps, as floor(age / 5) does.
        MONOTONE: It changes in one direction.
        UNKNOWN: Nothing is known.
    """

    CONSTANT = 0
    STEPWISE = 1
    MONOTONE = 2
    UNKNOWN = 3


_INEQUALITIES = ("LESSTHAN", "GREATERTHAN", "LESSTHANOREQUALTO", "GREATERTHANOREQUALTO")
_MONOTONE = {"+", "-", "*", "exp", "cbrt", "age"}
# These change direction, jump or become NaN where their last argument passes zero.
_TURNING_AT_ZERO = {"abs", "/", "ln", "log", "log2", "log10", "sqrt"}
_POWERS = {"^", "**", "pow", "power"}
_ROUNDING = {"floor", "ceil", "ceiling", "round", "trunc", "sign", "year", "isoyear", "decade", "date_trunc"}
_DIFFERENCES = {"date_diff", "datediff", "date_sub", "datesub"}
_KEEP_ORDER = ("DOUBLE", "FLOAT", "DECIMAL", "DATE")
_INTEGERS = ("INTEGER", "BIGINT", "SMALLINT", "TINYINT", "HUGEINT")


class MonotonicityFinder:
    """Find the monotonicity of an expression, and collect the `tests` at whose changes a period must first be split.

    Each test is SQL that changes in one direction within the periods that the earlier tests have left.

    Args:
        of_column: Gives the monotonicity of a column, by its name in the SQL.
        sql_of: Converts a node of the tree back to SQL.
    """

    def __init__(self, of_column: Callable[[str], Monotonicity], sql_of: Callable[[Node], str]) -> None:
        self._of_column, self._sql_of = of_column, sql_of
        self.tests: list[str] = []

    def monotonicity(self, node: Node) -> Monotonicity:
        """Return the monotonicity of a node, and add its tests."""
        if node["class"] == "COLUMN_REF":
            return self._of_column(".".join(node["column_names"]))
        parts = [(child, self.monotonicity(child)) for child in children_of(node)]
        if not any(shape for _, shape in parts):
            return Monotonicity.CONSTANT
        if (shape := self._of_operation(node, parts)) is not None:
            return shape
        # Any function of constants is constant, and a value that changes in steps is constant between them.
        if not (rounded := [child for child, shape in parts if shape is Monotonicity.STEPWISE]):
            return Monotonicity.UNKNOWN
        self.tests += map(self._sql_of, rounded)
        parts = [(child, Monotonicity.CONSTANT if shape is Monotonicity.STEPWISE else shape) for child, shape in parts]
        shape = self._of_operation(node, parts) if any(shape for _, shape in parts) else Monotonicity.CONSTANT
        return Monotonicity.UNKNOWN if shape is None else shape

    def _of_operation(self, node: Node, parts: Sequence[tuple[Node, Monotonicity]]) -> Monotonicity | None:
        """Return the monotonicity of an operation on parts of which some change, or None if there is no rule for it."""
        name, kind = node.get("function_name", "").lower(), node["type"]
        shapes = [shape for _, shape in parts]
        if (combined := max(shapes)) is Monotonicity.UNKNOWN:
            return Monotonicity.UNKNOWN
        if node["class"] == "CASE" or name == "if":
            tests = shapes[:-1:2] if node["class"] == "CASE" else shapes[:1]
            return None if any(tests) else combined
        if kind == "OPERATOR_COALESCE" or name == "ifnull":
            return combined
        if kind in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"):
            self.tests.append(self._sql_of(node))
            return Monotonicity.CONSTANT
        if kind.startswith("COMPARE_") or name in ("least", "greatest", "nullif"):
            pairs = list(combinations(parts, 2)) if name else [(parts[0], other) for other in parts[1:]]
            if any(a and b for (_, a), (_, b) in pairs):
                return None
            if kind.removeprefix("COMPARE_") in _INEQUALITIES:
                self.tests.append(self._sql_of(node))
            else:
                self.tests += [self._order(self._sql_of(x), self._sql_of(y)) for (x, a), (y, b) in pairs if a or b]
            return combined if name else Monotonicity.CONSTANT
        if sum(map(bool, shapes)) > 1:
            return None
        return self._of_function(node, [child for child, _ in parts], list(map(bool, shapes)).index(True), combined)

    def _of_function(self, node: Node, arguments: Sequence[Node], k: int, shape: Monotonicity) -> Monotonicity | None:
        """Do what `_of_operation` does, for a function in which only argument k changes, with this `shape`."""
        name, unit = node.get("function_name", "").lower(), literal_of(arguments[0])[1].lower().removesuffix("s")
        name, is_last = unit if name in ("date_part", "datepart") else name, k == len(arguments) - 1
        if node["class"] == "CAST" and not node.get("try_cast"):
            return (
                Monotonicity.STEPWISE if type_of(node) in _INTEGERS else shape if type_of(node) in _KEEP_ORDER else None
            )
        if name in _MONOTONE or (name in ("/", "//") and not k) or (name in _DIFFERENCES and unit == "day"):
            return shape
        if (name in _TURNING_AT_ZERO and is_last) or (name in _POWERS and not k):
            self.tests.append(self._order(self._sql_of(arguments[k]), "0"))
            return shape
        if name in _DIFFERENCES or (name in _ROUNDING and (not k if name in ("round", "trunc") else is_last)):
            # A value that is rounded to some decimals has too many steps to be worth splitting at.
            decimals = literal_of(arguments[1])[1] if name == "round" and len(arguments) > 1 else "0"
            return Monotonicity.STEPWISE if decimals == "0" or decimals.startswith("-") else shape
        if name in ("month", "quarter"):
            # Unlike date_trunc, this also gives a number for an interval, as in month(age(index_date, born)).
            argument = self._sql_of(arguments[k])
            self.tests.append(f"12 * year({argument}) + month({argument})")
            return Monotonicity.CONSTANT
        return None

    @staticmethod
    def _order(left: str, right: str) -> str:
        """Write a test that says whether one value is below, equal to or above another."""
        return f"(({left}) > ({right}))::INTEGER + (({left}) >= ({right}))::INTEGER"
