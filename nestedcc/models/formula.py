"""The formula grammar. It is closed: a formula is parsed, never run.

formula = product {"+" product}
product = crossing {"*" crossing}
crossing = atom {":" atom}
atom = name | function "(" name {"," argument} ")" | "(" formula ")"
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn, TypeAlias

from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.uses import Use, merged

MOST_COLUMNS = 2_000
_DEEPEST = 20
_USAGE = {
    "factor": "factor(x) or factor(x, ref='never')",
    "log": "log(x)",
    "cut": "cut(x, 25, 30), with rising numbers",
    "spline": "spline(x, 4), with 1 to 50 degrees of freedom",
    "offset": "offset(x), as a term on its own",
}
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | (?P<name>[\w.\u0300-\u036f]+)
      | `(?P<quoted>[^`]+)`
      | (?P<text>'[^']*'|"[^"]*")
      | (?P<symbol>\S)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Variable:
    """A column, or a function of one. `numbers` are cut's breaks, or spline's degrees of freedom."""

    column: str
    function: str | None = None
    numbers: tuple[float, ...] = ()
    reference: str | None = None


Term: TypeAlias = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*(variable.column for term in self.terms for variable in term), *self.offsets]))

    @property
    def uses(self) -> dict[str, Use]:
        variables = [*(variable for term in self.terms for variable in term), *map(Variable, self.offsets)]
        return merged(
            (own.column, Use.TERM | (Use.CODE if own.function == "factor" else Use.NUMBER)) for own in variables
        )


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f'The formula {text!r} is not text. Write it like "exposed + bmi".')
    return _Parser(text).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        tokens = [(str(match.lastgroup), match[str(match.lastgroup)]) for match in _TOKEN.finditer(text)]
        self._waiting = [("end", ""), *reversed(tokens)]

    def formula(self) -> Formula:
        terms = self._sum(0)
        if self._waiting[-1][0] != "end":
            self._unexpected("+, * or :")
        offsets = [term for term in terms if any(variable.function == "offset" for variable in term)]
        if any(len(term) > 1 for term in offsets):
            self._fail(f"an offset cannot be in an interaction. Write {_USAGE['offset']}.")
        if len(offsets) == len(terms):
            self._fail("there is nothing to estimate. Add a term beside the offset.")
        return Formula(tuple(term for term in terms if term not in offsets), tuple(term[0].column for term in offsets))

    def _sum(self, depth: int) -> list[Term]:
        if depth > _DEEPEST:
            self._fail("the brackets nest too deeply. Write the terms out.")
        terms = self._product(depth)
        while self._take("+"):
            terms += self._product(depth)
        return self._distinct(terms)

    def _product(self, depth: int) -> list[Term]:
        terms = self._crossing(depth)
        while self._take("*"):
            right = self._crossing(depth)
            terms = sorted(self._distinct([*terms, *right, *self._crossed(terms, right)]), key=len)
        return terms

    def _crossing(self, depth: int) -> list[Term]:
        terms = self._atom(depth)
        while self._take(":"):
            terms = self._crossed(terms, self._atom(depth))
        return terms

    def _atom(self, depth: int) -> list[Term]:
        if self._take("("):
            terms = self._sum(depth + 1)
            if not self._take(")"):
                self._unexpected("a closing bracket")
            return terms
        name = self._name()
        return [(self._call(name) if self._take("(") else Variable(name),)]

    def _call(self, function: str) -> Variable:
        if function not in _USAGE:
            self._fail(
                f"{function}() is not a function of formulas. {suggest(function, _USAGE, 'functions')} "
                "Compute anything else as a column first."
            )
        column = self._name()
        numbers: list[float] = []
        reference = None
        while self._take(","):
            if function == "factor" and reference is None and self._take("ref", "name") and self._take("="):
                reference = self._level()
                continue
            if function == "spline" and self._take("df", "name") and not self._take("="):
                self._misused(function)
            kind, value = self._waiting.pop()
            if kind != "number" or not math.isfinite(float(value)):
                self._misused(function)
            numbers.append(float(value))

        if function == "cut":
            proper = len(numbers) > 0 and all(low < high for low, high in pairwise(numbers))
        elif function == "spline":
            proper = len(numbers) == 1 and numbers[0] in range(1, 51)
        else:
            proper = not numbers
        if not proper or not self._take(")"):
            self._misused(function)
        return Variable(column, function, tuple(numbers), reference)

    def _level(self) -> str:
        kind, value = self._waiting.pop()
        if kind not in ("text", "number", "name"):
            self._misused("factor")
        return unicodedata.normalize("NFC", value[1:-1] if kind == "text" else value)

    def _name(self) -> str:
        if self._waiting[-1][0] not in ("name", "quoted"):
            self._unexpected("a column")
        return self._waiting.pop()[1]

    def _take(self, value: str, kind: str = "symbol") -> bool:
        found = self._waiting[-1] == (kind, value)
        if found:
            self._waiting.pop()
        return found

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._check_size(len(left) * len(right))
        return self._distinct([tuple(dict.fromkeys(one + other)) for one in left for other in right])

    def _distinct(self, terms: list[Term]) -> list[Term]:
        """a:b and b:a are one term, which stays where it first stood."""
        first: dict[frozenset[Variable], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        self._check_size(len(first))
        return list(first.values())

    def _check_size(self, terms: int) -> None:
        if terms > MOST_COLUMNS:
            self._fail(f"it expands to more than {MOST_COLUMNS:,} terms. Name the interactions that you need.")

    def _unexpected(self, expected: str) -> NoReturn:
        kind, value = self._waiting[-1]
        if "~" in self._text:
            self._fail("the outcome is named elsewhere. Write only what stands to the right of the ~.")
        self._fail(
            f"expected {expected}, but found {'the end' if kind == 'end' else repr(value)}. "
            "Put a name with spaces or signs in `backticks`, and compute arithmetic as a column first."
        )

    def _misused(self, function: str) -> NoReturn:
        self._fail(
            f"write {_USAGE[function]}. Here x is one column; "
            "compute anything more as a column first, under [columns] in a study file."
        )

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"In the formula {self._text!r}, {problem}")
