"""Parse model formulas. A formula can use only the grammar below, and is never run as code.

formula = product {"+" product}
product = crossing {"*" crossing}
crossing = atom {":" atom}
atom = name | function "(" name {"," argument} ")" | "(" formula ")"

Before a formula is parsed, `expand_all` replaces each all('pattern') by the names that it matches.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NoReturn, TypeAlias

from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.names import fold_case
from nestedcc.reading.uses import Use, merge_uses

MAX_COLUMNS = 2_000
_MAX_DEPTH = 20
_USAGE = {
    "factor": "factor(x) or factor(x, ref='never')",
    "log": "log(x)",
    "cut": "cut(x, 25, 30), with rising numbers",
    "spline": "spline(x, 4), with 1 to 50 degrees of freedom",
    "offset": "offset(x), as a term on its own",
    "all": "all('history_*') in a study file, with a pattern in quotes",
}
# Other quoted text is matched too, so that nothing inside it is taken for a function.
_ALL = re.compile(r"""(?<![\w.])all\s*\(\s*(?P<pattern>'[^']+'|"[^"]+")\s*\)|`[^`]*`|'[^']*'|"[^"]*\"""")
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
    """A column, or a function of one column, in a formula.

    Attributes:
        column: The name of the column.
        function: The name of the function, if there is one.
        numbers: The breaks of `cut`, or the degrees of freedom of `spline`.
        reference: The reference level of `factor`, if one was given.
    """

    column: str
    function: str | None = None
    numbers: tuple[float, ...] = ()
    reference: str | None = None


Term: TypeAlias = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula: its terms, each a product of variables, and the columns that are offsets."""

    terms: tuple[Term, ...]
    offsets: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        """The distinct names of the columns that the formula uses."""
        return list(dict.fromkeys(variable.column for variable in self._variables))

    @property
    def breaks(self) -> dict[str, tuple[float, ...]]:
        """All the breaks of each column that the formula uses only in `cut`."""
        variables = self._variables
        others = {variable.column for variable in variables if variable.function != "cut"}
        return {
            name: tuple(sorted({number for one in variables if one.column == name for number in one.numbers}))
            for name in self.columns
            if name not in others
        }

    @property
    def uses(self) -> dict[str, Use]:
        """How the formula uses each column: as a code or as a number."""
        uses = [(v.column, Use.CODE if v.function == "factor" else Use.NUMBER) for v in self._variables]
        return merge_uses((column, Use.TERM | use) for column, use in uses)

    @property
    def _variables(self) -> list[Variable]:
        """The variable in each place of each term, followed by the offsets."""
        return [*(variable for term in self.terms for variable in term), *map(Variable, self.offsets)]


def expand_all(text: str, names: Callable[[], Iterable[str]], may_be_pending: bool = False) -> str:
    """Replace each all('pattern') in a formula by the sum of the `names` that match, in which * stands for any text.

    With `may_be_pending`, a pattern that matches nothing is kept as one name, for columns that do not exist yet.
    """

    def expanded(match: re.Match[str]) -> str:
        if match["pattern"] is None:
            return match[0]
        pattern, available = match["pattern"][1:-1], list(dict.fromkeys(names()))
        regex = ".*".join(map(re.escape, re.split(r"\*+", fold_case(pattern))))
        matched = [name for name in available if re.fullmatch(regex, fold_case(name), re.S)]
        if not (matched or may_be_pending):
            hint = suggest(pattern.replace("*", ""), available, "names")
            raise InputError(f"In the formula {text!r}, nothing matches {pattern!r}. {hint}")
        if name := next((name for name in matched if "`" in name), None):
            raise InputError(f"In the formula {text!r}, {pattern!r} matches {name!r}. Rename it without the backtick.")
        return f"({' + '.join(f'`{name}`' for name in matched or [pattern])})"

    return _ALL.sub(expanded, text)


def parse_formula(text: str) -> Formula:
    """Parse the text of a formula, or raise an InputError that says what is wrong with it."""
    if not isinstance(text, str):
        raise InputError(f'The formula {text!r} is not text. Write it like "exposed + bmi".')
    return _Parser(text).formula()


class _Parser:
    """A recursive descent parser, with a method for each rule of the grammar.

    The unread tokens are kept in reverse order, so the next token is the last in the list.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        tokens = [(str(match.lastgroup), match[str(match.lastgroup)]) for match in _TOKEN.finditer(text)]
        self._tokens = [("end", ""), *reversed(tokens)]

    def formula(self) -> Formula:
        terms = self._sum(0)
        if self._tokens[-1][0] != "end":
            self._fail_expecting("+, * or :")
        offsets = [term for term in terms if any(variable.function == "offset" for variable in term)]
        if any(len(term) > 1 for term in offsets):
            self._fail(f"an offset cannot be in an interaction. Write {_USAGE['offset']}.")
        if len(offsets) == len(terms):
            self._fail("there is nothing to estimate. Add a term other than the offset.")
        return Formula(tuple(term for term in terms if term not in offsets), tuple(term[0].column for term in offsets))

    def _sum(self, depth: int) -> list[Term]:
        if depth > _MAX_DEPTH:
            self._fail("the brackets nest too deeply. Write the terms out.")
        terms = self._product(depth)
        while self._accept("+"):
            terms += self._product(depth)
        return self._distinct(terms)

    def _product(self, depth: int) -> list[Term]:
        terms = self._crossing(depth)
        while self._accept("*"):
            right = self._crossing(depth)
            terms = sorted(self._distinct([*terms, *right, *self._crossed(terms, right)]), key=len)
        return terms

    def _crossing(self, depth: int) -> list[Term]:
        terms = self._atom(depth)
        while self._accept(":"):
            terms = self._crossed(terms, self._atom(depth))
        return terms

    def _atom(self, depth: int) -> list[Term]:
        if self._accept("("):
            terms = self._sum(depth + 1)
            if not self._accept(")"):
                self._fail_expecting("a closing bracket")
            return terms
        name = self._name()
        return [(self._call(name) if self._accept("(") else Variable(name),)]

    def _call(self, function: str) -> Variable:
        """Parse and check the arguments of a function, after its opening bracket."""
        if function not in _USAGE:
            self._fail(
                f"{function}() is not a function of formulas. {suggest(function, _USAGE, 'functions')} "
                "Compute anything else as a column first."
            )
        if function == "all":
            self._fail(f"write {_USAGE[function]}. Elsewhere, name each column.")
        column = self._name()
        numbers: list[float] = []
        reference = None
        while self._accept(","):
            if function == "factor" and reference is None and self._accept("ref", "name") and self._accept("="):
                reference = self._level()
                continue
            if function == "spline" and self._accept("df", "name") and not self._accept("="):
                self._fail_with_usage(function)
            kind, value = self._tokens.pop()
            if kind != "number" or not math.isfinite(float(value)):
                self._fail_with_usage(function)
            numbers.append(float(value))

        if function == "cut":
            is_valid = len(numbers) > 0 and all(low < high for low, high in pairwise(numbers))
        elif function == "spline":
            is_valid = len(numbers) == 1 and numbers[0] in range(1, 51)
        else:
            is_valid = not numbers
        if not is_valid or not self._accept(")"):
            self._fail_with_usage(function)
        return Variable(column, function, tuple(numbers), reference)

    def _level(self) -> str:
        """Parse the reference level of a factor."""
        kind, value = self._tokens.pop()
        if kind not in ("text", "number", "name"):
            self._fail_with_usage("factor")
        return unicodedata.normalize("NFC", value[1:-1] if kind == "text" else value)

    def _name(self) -> str:
        if self._tokens[-1][0] not in ("name", "quoted"):
            self._fail_expecting("a column")
        return self._tokens.pop()[1]

    def _accept(self, value: str, kind: str = "symbol") -> bool:
        """Consume the next token if it is this one, and return whether it was."""
        if matches := self._tokens[-1] == (kind, value):
            self._tokens.pop()
        return matches

    def _crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        """Return the interaction of each term in `left` with each term in `right`."""
        self._check_size(len(left) * len(right))
        return self._distinct([tuple(dict.fromkeys(first + second)) for first in left for second in right])

    def _distinct(self, terms: list[Term]) -> list[Term]:
        """Remove repeated terms, keeping the first of each. a:b and b:a are the same term."""
        first: dict[frozenset[Variable], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        self._check_size(len(first))
        return list(first.values())

    def _check_size(self, terms: int) -> None:
        if terms > MAX_COLUMNS:
            self._fail(f"it expands to more than {MAX_COLUMNS:,} terms. Name the interactions that you need.")

    def _fail_expecting(self, expected: str) -> NoReturn:
        kind, value = self._tokens[-1]
        if "~" in self._text:
            self._fail("the outcome is named elsewhere. Write only the part to the right of the ~.")
        if pattern := re.search(r"(?<![\w'\"])(\w+_\*)\s*(\+|$)", self._text):
            self._fail(f"a pattern needs all() and quotes. Write all('{pattern[1]}').")
        self._fail(
            f"expected {expected}, but found {'the end' if kind == 'end' else repr(value)}. "
            "Put a name that has spaces or symbols in `backticks`, and compute arithmetic as a column first."
        )

    def _fail_with_usage(self, function: str) -> NoReturn:
        self._fail(
            f"write {_USAGE[function]}. Here x is one column; "
            "compute anything more as a column first, under [columns] in a study file."
        )

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"In the formula {self._text!r}, {problem}")
