"""Choose the words in which the report names variables, levels, terms and models."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestedcc.models.formula import Variable
from nestedcc.study.built_in_names import AGE, INDEX_AGE

RARE = "(rare level)"
_BAND = re.compile(r"\[(\S+), (\S+)\)")
_QUANTILES = {2: "halves", 3: "tertiles", 4: "quartiles", 5: "quintiles", 10: "deciles"}


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The words for a study's variables. Every name of a level in the report passes through here.

    Attributes:
        given: The labels from the study and its files, as in the manifest.
        defaults: The words for the built-in variables.
        flags: The variables whose levels 0 and 1 mean no and yes.
        rare: The variables and levels whose names are hidden, because they could identify the few people who have them.
        hidden_cut_points: The uses of quantile() whose cut points are hidden.
        variables: The names of all the variables.
        has_subcohort: Whether the controls are a subcohort, whose values are those at entry.
    """

    given: Mapping[str, Mapping[str, Any]]
    defaults: Mapping[str, str]
    flags: Collection[str]
    rare: Collection[tuple[str, str]]
    hidden_cut_points: Collection[Variable]
    variables: Collection[str]
    has_subcohort: bool

    def of(self, name: str) -> str:
        """Return a variable's label, or else its name."""
        return self.given.get(INDEX_AGE if name == AGE else name, {}).get("label") or self.defaults.get(name, name)

    def with_name(self, name: str) -> str:
        """Return a variable's label followed by its name, for a sentence that defines it or that quotes SQL."""
        label = self.given.get(name, {}).get("label")
        return f"\u201c{label}\u201d ({name})" if label else name

    def of_model(self, name: str) -> str:
        """Return a model's label, or else its name. A label belongs to the variable if both have one name."""
        return name if name in self.variables else self.of(name)

    def levels(self, name: str) -> Mapping[str, str]:
        """Return the labels that were given for a variable's levels."""
        return dict(self.given.get(name, {}).get("levels", {}))

    def level(self, variable: Variable, level: str) -> str:
        """Return the words for one level of a variable."""
        name, given = variable.column, self.levels(variable.column).get(level)
        if variable.function in (None, "factor") and (name, level) in self.rare:
            return RARE
        if variable.function == "cut" and not given and (band := _BAND.fullmatch(level)):
            words = _band(*(None if edge.endswith("inf") else edge for edge in band.groups()))
            return self.levels(name).get(words, words)
        if variable.function == "quantile" and variable not in self.hidden_cut_points and level != variable.empty:
            if level == "0":
                return given or level
            edges = [
                "0" if variable.zero and min(variable.statistics) > 0 else None,
                *_rounded(variable.statistics),
                None,
            ]
            low, high = edges[int(level[1:]) - 1 : int(level[1:]) + 1]
            return f"{given or level} ({'>' * (variable.zero and level == 'Q1' and bool(low))}{_band(low, high)})"
        return given or ({"0": "No", "1": "Yes"}.get(level, level) if name in self.flags else level)

    def in_order(self, variable: Variable, levels: Sequence[str]) -> list[str]:
        """Put levels in the order of their labels, if they are text, which has no order of its own."""
        given = list(self.levels(variable.column))
        is_text = variable.function in (None, "factor") and not any(re.fullmatch(r"-?[\d.]+", one) for one in levels)
        return (
            sorted(levels, key=lambda one: given.index(one) if one in given else len(given)) if is_text else [*levels]
        )

    def quantity(self, variable: Variable) -> str:
        """Return a quantity's label, with the step that its ratio is for if that is not one unit."""
        step = {"log": "per unit of its natural logarithm", "log2": "per doubling", "sd": "per SD"}
        words = step.get(variable.function or "")
        words = f"{words} of its logarithm" if variable.function == "sd" and variable.logarithm else words
        return f"{self.of(variable.column)}, {words}" if words else self.of(variable.column)

    def term(self, parts: Sequence[tuple[Variable, str | None]]) -> str:
        """Return the words for a term, given its variables and their levels."""

        def part(variable: Variable, level: str | None) -> str:
            if level is None:
                return self.quantity(variable)
            words = f"knot {level}" if variable.function == "spline" else self.level(variable, level)
            return f"{self.of(variable.column)}: {words}"

        return " \u00d7 ".join(part(*one) for one in parts)

    def coding(self, variable: Variable) -> str:
        """Return a variable's label with the form that it has in a model, for the Methods paragraph."""
        groups, forms = int(variable.numbers[0]) if variable.numbers else 0, list[str]()
        among = "subcohort at entry" if self.has_subcohort and variable.among == "controls" else variable.among
        if variable.function == "quantile":
            forms = [f"in {_QUANTILES.get(groups, f'{groups} equal groups')} among the {among}"]
            forms += ["with zero as a separate level"] * variable.zero
        elif variable.function == "cut":
            forms = [f"in bands divided at {join([f'{edge:.15g}' for edge in variable.breaks], 'and')}"]
        elif variable.function == "spline":
            forms = [f"as a spline with {groups} degree{'s' * (groups > 1)} of freedom"]
        elif variable.function == "sd":
            forms = [f"per standard deviation {'of its logarithm ' * bool(variable.logarithm)}among the {among}"]
        elif variable.logarithm:
            forms = ["per doubling" if variable.logarithm == "log2" else "as its natural logarithm"]
        forms += ["with missing values as a level"] * (variable.empty is not None)
        return self.of(variable.column) + f" ({', '.join(forms)})" * bool(forms)

    def masked(self, text: str) -> str:
        """Hide the names of rare levels in a formula, in the name of a term, or in a note that quotes one."""
        for column, level in (pair for pair in self.rare if pair[1] in text):
            call = (
                rf"""(factor\(\s*`?{re.escape(column)}`?\s*,[^()]*?ref\s*=\s*)['"]?{re.escape(level)}['"]?(?=\s*[,)])"""
            )
            text = re.sub(call, rf"\1{RARE}", text)
            text = text.replace(f"{column}[{level}]", f"{column}[{RARE[1:-1]}]")
        return text


def join(items: Sequence[str], conjunction: str) -> str:
    """Join items as in "a, b and c". If a label has a comma outside its brackets, semicolons separate them."""
    if len(items) < 2:
        return "".join(items)
    if len(items) > 2 and any(", " in re.sub(r"\(.*?\)|\u201c.*?\u201d", "", item) for item in items):
        return f"{'; '.join(items[:-1])}; {conjunction} {items[-1]}"
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"


def _band(low: str | None, high: str | None) -> str:
    """Write an interval that is closed on the left. An end that is None is open."""
    text = f"<{high}" if low is None else f"\u2265{low}" if high is None else f"{low} to <{high}"
    return re.sub(r"(?<!e)-", "\u2212", text)


def _rounded(cut_points: Sequence[float]) -> list[str]:
    """Write cut points with three significant digits, or as many as tell them apart. Integers are not rounded."""

    def written(value: float, digits: int) -> str:
        digits = max(digits, len(f"{abs(value):.0f}"))
        return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")

    candidates = ([written(value, digits) for value in cut_points] for digits in range(3, 18))
    return next(texts for texts in candidates if len(set(texts)) == len(set(cut_points)))
