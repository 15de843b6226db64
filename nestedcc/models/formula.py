"""Parse model formulas. A formula can use only the grammar below, and is never run as code.

formula = product {"+" product}
product = crossing {"*" crossing}
crossing = atom {":" atom}
atom = name | function "(" name {"," argument} ")" | "sd(" logarithm "(" name "))" | "(" formula ")"
argument = number | keyword "=" value

Before a formula is parsed, `expand_all` replaces each all('pattern') by the names that it matches.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NoReturn, TypeAlias

from nestedcc.core.errors import InputError, suggest
from nestedcc.reading.names import fold_case
from nestedcc.reading.uses import Use, merge_uses

MAX_COLUMNS = 2_000
_MAX_DEPTH = 20
_MAX_GROUPS = 100
LOGARITHMS = ("log", "log2")
# The functions that put a number into bands, and all those whose result has levels.
BANDS = ("cut", "quantile")
CATEGORICAL = ("factor", *BANDS)
# No single-precision or double-precision value that occurs in data lies between zero and this.
_JUST_ABOVE_ZERO = 2.0**-126
_KEYWORDS = dict.fromkeys(CATEGORICAL, ("ref", "empty")) | {"quantile": ("ref", "empty", "among", "zero")}
_USAGE = {
    "factor": "factor(x), and perhaps add ref='never' or empty='unknown'",
    "log": "log(x)",
    "log2": "log2(x)",
    "sd": "sd(x) or sd(log(x))",
    "cut": "cut(x, 25, 30), with rising numbers, and perhaps add ref=25 or empty='unknown'",
    "quantile": f"quantile(x, 4), with 2 to {_MAX_GROUPS} groups, and perhaps add among='cases', zero=true, ref='Q4' "
    "or empty='unknown'",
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
        numbers: The breaks of `cut`, the number of groups of `quantile`, or the degrees of freedom of `spline`.
        reference: The reference level, if one was given.
        empty: The name of the level for missing values, if they have one.
        logarithm: The logarithm that is taken of the column, either as the function or inside `sd`.
        among: Whose values give the cut points of `quantile`: "controls" or "cases".
        zero: Whether `quantile` gives zero a level of its own.
        statistics: The cut points of `quantile`, or the standard deviation of `sd`, once the sample has given them.
    """

    column: str
    function: str | None = None
    numbers: tuple[float, ...] = ()
    reference: str | None = None
    empty: str | None = None
    logarithm: str | None = None
    among: str = "controls"
    zero: bool = False
    statistics: tuple[float, ...] = ()

    @property
    def breaks(self) -> tuple[float, ...]:
        """The values at which the level of `cut` or `quantile` changes."""
        return self.numbers if self.function == "cut" else self.statistics + (0.0, _JUST_ABOVE_ZERO) * self.zero

    @property
    def needs_statistics(self) -> bool:
        return self.function in ("quantile", "sd") and not self.statistics


Term: TypeAlias = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        terms: Its terms, each of which is a product of variables.
        offsets: The columns that are offsets.
        filters: Further columns, which are not in the model. Rows in which one of them is missing are left out.
    """

    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The distinct names of all the columns that the formula needs."""
        return list(dict.fromkeys([*self.predictors, *self.filters]))

    @property
    def predictors(self) -> list[str]:
        """The distinct names of the columns in the terms and the offsets."""
        return list(dict.fromkeys(variable.column for variable in self.variables))

    @property
    def required(self) -> list[str]:
        """The columns in which a row must have a value, if it is to be used."""
        return list(dict.fromkeys([*(one.column for one in self.variables if one.empty is None), *self.filters]))

    @property
    def breaks(self) -> dict[str, tuple[float, ...]]:
        """All the breaks of each column that the formula uses only in bands."""
        variables = self.variables
        others = {variable.column for variable in variables if variable.function not in BANDS}
        return {
            name: tuple(sorted({number for one in variables if one.column == name for number in one.breaks}))
            for name in self.predictors
            if name not in others
        }

    @property
    def uses(self) -> dict[str, Use]:
        """How the formula uses each column: as a code or as a number."""
        uses = [(v.column, Use.CODE if v.function == "factor" else Use.NUMBER) for v in self.variables]
        return merge_uses((column, Use.TERM | use) for column, use in uses)

    @property
    def variables(self) -> list[Variable]:
        """The distinct variables of the terms, followed by the offsets."""
        return list(dict.fromkeys([*(one for term in self.terms for one in term), *map(Variable, self.offsets)]))

    def with_variables(self, change: Callable[[Variable], Variable]) -> "Formula":
        """Return the formula with `change` applied once to each variable of its terms."""
        changed = {variable: change(variable) for variable in self.variables}
        return replace(self, terms=tuple(tuple(changed[variable] for variable in term) for term in self.terms))


def parse_variable(text: str) -> Variable:
    """Parse a key's value that is the name of a column, or a call of factor, cut or quantile."""
    if not re.match(rf"\s*({'|'.join(CATEGORICAL)})\(", text):
        return Variable(text.strip("`"))
    if len(variables := parse_formula(text).variables) > 1:
        raise InputError(f"{text!r} has several variables. List each of them separately.")
    return variables[0]


def expand_all(text: str, names: Callable[[], Iterable[str]], may_be_pending: bool = False) -> str:
    """Replace each all('pattern') in a formula by the sum of the `names` that match, in which * stands for any text.

    With `may_be_pending`, a pattern that matches nothing is kept as one name, for columns that do not exist yet.
    """

    def expanded(match: re.Match[str]) -> str:
        if match["pattern"] is None:
            return match[0]
        pattern, available = match["pattern"][1:-1], list(dict.fromkeys(names()))
        matched = matching_names(pattern, available)
        if not (matched or may_be_pending):
            hint = suggest(pattern.replace("*", ""), available, "names")
            raise InputError(f"In the formula {text!r}, nothing matches {pattern!r}. {hint}")
        if name := next((name for name in matched if "`" in name), None):
            raise InputError(f"In the formula {text!r}, {pattern!r} matches {name!r}. Rename it without the backtick.")
        return f"({' + '.join(f'`{name}`' for name in matched or [pattern])})"

    return _ALL.sub(expanded, text)


def matching_names(pattern: str, names: Iterable[str]) -> list[str]:
    """List the names that match a pattern, in which * stands for any text. Upper and lower case are alike."""
    regex = re.compile(".*".join(map(re.escape, re.split(r"\*+", fold_case(pattern)))), re.S)
    return [name for name in names if regex.fullmatch(fold_case(name))]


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
        column, logarithm = self._name(), function if function in LOGARITHMS else None
        if function == "sd" and column in LOGARITHMS and self._accept("("):
            logarithm, column = column, self._call(column).column
        numbers: list[float] = []
        keywords: dict[str, str] = {}
        while self._accept(","):
            kind, value = self._tokens.pop()
            if kind == "name" and value in _KEYWORDS.get(function, ()) and value not in keywords and self._accept("="):
                keywords[value] = self._keyword_value(function)
                continue
            if (function, value) == ("spline", "df") and self._accept("="):
                kind, value = self._tokens.pop()
            if kind != "number" or not math.isfinite(float(value)):
                self._fail_with_usage(function)
            numbers.append(float(value))

        among, zero = keywords.get("among", "controls"), keywords.get("zero", "false").lower()
        if function == "cut":
            is_valid = len(numbers) > 0 and all(low < high for low, high in pairwise(numbers))
        elif function in ("spline", "quantile"):
            allowed = range(1, 51) if function == "spline" else range(2, _MAX_GROUPS + 1)
            is_valid = len(numbers) == 1 and numbers[0] in allowed
        else:
            is_valid = not numbers
        is_valid &= among in ("controls", "cases") and zero in ("true", "false") and keywords.get("empty") != ""
        if not is_valid or not self._accept(")"):
            self._fail_with_usage(function)
        reference, empty = keywords.get("ref"), keywords.get("empty")
        return Variable(column, function, tuple(numbers), reference, empty, logarithm, among, zero == "true")

    def _keyword_value(self, function: str) -> str:
        """Parse the value of a keyword, such as the reference level of a factor."""
        kind, value = self._tokens.pop()
        if kind not in ("text", "number", "name"):
            self._fail_with_usage(function)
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
            self._fail(f"a pattern needs all() and quotes. Write all('{pattern[1]}'). For a scan, use the key each.")
        self._fail(
            f"expected {expected}, but found {'the end' if kind == 'end' else repr(value)}. "
            "Put a name that has spaces or symbols in `backticks`, and compute arithmetic as a column first."
        )

    def _fail_with_usage(self, function: str) -> NoReturn:
        self._fail(
            f"write {_USAGE[function]}. Here x is one column, in `backticks` if its name has spaces or symbols; "
            "compute anything more as a column first, under [columns] or [derived] in a study file."
        )

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"In the formula {self._text!r}, {problem}")
