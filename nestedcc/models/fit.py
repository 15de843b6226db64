"""The `Fit` class, which holds the results of a fitted model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from nestedcc.core.arrays import Floats
from nestedcc.core.errors import InputError, suggest
from nestedcc.core.formatting import printable
from nestedcc.models.display import describe_fit, estimates_html
from nestedcc.models.joint_tests import TESTS_SCHEMA, ChiSquare, LikelihoodRatioTests, wald_test

TABLE_SCHEMA = pl.Schema(
    {"term": pl.String(), "measure": pl.String()}
    | dict.fromkeys(["coef", "se", "ratio", "lower", "upper", "p_value", "efficiency"], pl.Float64())
    | {"note": pl.String()}
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted regression model, as returned by `clogit`, `logistic` and `cox`.

    Print it for a summary, or call `table`, `tests`, `term_tests` and `contrast` for data frames. `coef`, `se` and
    `covariance` are in the order of `terms`, with NaN for a term that cannot be estimated.

    Attributes:
        terms: The name of each term. A factor has a term for each level other than its reference.
        coef: The coefficients, which are log odds ratios or log rate ratios (log hazard ratios).
        se: The standard errors of the coefficients.
        covariance: The covariance matrix of the coefficients.
        log_likelihood: The log likelihood at its maximum, including Firth's penalty if that was used. It is NaN if the
            fit did not converge.
        null_log_likelihood: The log likelihood when the coefficient of every term is zero.
        counts: How many rows, cases and sets were used, and how many were left out.

    Example:
        The `infert` data, with the same results as `clogit` in R:

        >>> import nestedcc as ncc
        >>> fit = ncc.clogit("tests/data/infert.csv", "spontaneous + induced", case="case", set="stratum")
        >>> fit.terms
        ['spontaneous', 'induced']
        >>> fit.coef.round(3).tolist(), fit.se.round(3).tolist()
        ([1.986, 1.409], [0.352, 0.361])
        >>> round(fit.log_likelihood, 2), fit.counts["cases"]
        (-64.2, 83)
    """

    terms: list[str]
    coef: Floats
    covariance: Floats
    log_likelihood: float
    null_log_likelihood: float
    counts: dict[str, int]
    _notes: list[str | None]
    _statistics: dict[str, float | None]
    _df: int
    _measure: str
    _level: float
    _references: tuple[str, ...] = ()
    _sample_statistics: Mapping[str, Sequence[float]] | None = None
    # With profile likelihood intervals, each term's lower limit, upper limit and p-value.
    _profiled: Floats | None = None
    _robust_se: Floats | None = None
    # The positions of the terms that had a coefficient in the fit, even if it is not reported.
    _fitted: tuple[int, ...] = ()
    _joint_terms: Mapping[str, Sequence[int]] = field(default_factory=dict)
    _likelihood_ratio: LikelihoodRatioTests | None = None

    @property
    def se(self) -> Floats:
        """The standard errors of the coefficients, in the order of `terms`."""
        return np.sqrt(np.diag(self.covariance))

    def table(self) -> pl.DataFrame:
        """Return the estimates, with a confidence interval and a p-value for each term.

        Returns:
            A polars DataFrame with a row for each term. `term` is its name, and `measure` is the kind of ratio. `coef`
                and `se` are on the log scale. `ratio` is exp(coef), and `lower` and `upper` are its confidence limits.
                `p_value` tests that the ratio is 1. `efficiency` is missing here, because only `run` has a full-cohort
                fit to compare with. `note` gives the reason if a term has no estimate, or a warning about its estimate.

        Example:
            In 30 matched pairs only the case is exposed, and in 10 only the control. So the odds ratio is 30 / 10, and
                the standard error of its log is the square root of 1 / 30 + 1 / 10:

            >>> import nestedcc as ncc
            >>> import polars as pl
            >>> exposed = [1, 0] * 30 + [0, 1] * 10
            >>> pairs = pl.DataFrame({"set_id": [k // 2 for k in range(80)], "is_case": [1, 0] * 40, "x": exposed})
            >>> row = ncc.clogit(pairs, "x").table().row(0, named=True)
            >>> [round(row[name], 2) for name in ("ratio", "lower", "upper")]
            [3.0, 1.47, 6.14]
        """
        margin = NormalDist().inv_cdf((1 + self._level) / 2) * self.se
        p_values = [math.erfc(abs(z) / math.sqrt(2)) for z in self.coef / self.se]
        limits = [self.coef - margin, self.coef + margin]
        if self._profiled is not None:
            *limits, p_values = self._profiled.T
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([self.coef, *limits])
        labels = {"term": self.terms, "measure": [self._measure] * len(self.terms)}
        numbers = {"coef": self.coef, "se": self.se, "ratio": ratio, "lower": lower, "upper": upper}
        rest = {"p_value": p_values, "efficiency": [None] * len(self.terms), "note": self._notes}
        return pl.DataFrame({**labels, **numbers, **rest}, schema=TABLE_SCHEMA).fill_nan(None)

    def tests(self) -> pl.DataFrame:
        """Return the likelihood ratio, Wald and score tests of the hypothesis that every coefficient is zero.

        Returns:
            A polars DataFrame with a row for each test, and the columns `test`, `statistic` (chi-square), `df` and
                `p_value`. The statistic and the p-value are missing where a test does not apply. For example, only the
                Wald test is valid with a robust variance.

        Example:
            The `infert` data, with the same results as `clogit` in R:

            >>> import nestedcc as ncc
            >>> fit = ncc.clogit("tests/data/infert.csv", "spontaneous + induced", case="case", set="stratum")
            >>> [(test, round(statistic, 2), df) for test, statistic, df, _ in fit.tests().rows()]
            [('likelihood ratio', 53.15, 2), ('wald', 31.84, 2), ('score', 48.44, 2)]
        """
        rows = [ChiSquare(statistic, self._df).as_row(test, "") for test, statistic in self._statistics.items()]
        return pl.DataFrame(rows, TESTS_SCHEMA).drop("variable")

    def term_tests(self) -> pl.DataFrame:
        """Test each factor and each spline as a whole: that all of its coefficients are zero, given the other terms.

        These are likelihood-ratio tests, as from `drop1` in R. With Firth's penalty they use the penalized likelihood,
        and with a robust variance they are Wald tests. A variable that is in an interaction is not tested on its own,
        but the interaction is.

        Returns:
            A polars DataFrame with a row for each such variable, and the columns `test` (which is "joint"), `variable`,
                `statistic` (chi-square), `df` and `p_value`.

        Example:
            The `infert` data, with the same results as `clogit` in R:

            >>> import nestedcc as ncc
            >>> formula = "factor(spontaneous) + factor(induced)"
            >>> fit = ncc.clogit("tests/data/infert.csv", formula, case="case", set="stratum")
            >>> [(name, round(statistic, 2), df) for _, name, statistic, df, _ in fit.term_tests().rows()]
            [('spontaneous', 53.08, 2), ('induced', 19.15, 2)]
        """
        rows = [joint_test(self, positions).as_row("joint", name) for name, positions in self._joint_terms.items()]
        return pl.DataFrame(rows, TESTS_SCHEMA)

    def contrast(self, weights: Mapping[str, float]) -> pl.DataFrame:
        """Estimate the ratio for a linear combination of the coefficients, as `lincom` does in Stata.

        Args:
            weights: The weight of each term, by its name in `terms`. A reference level may be named too, and counts as
                zero. For example, {"bmi": 5} gives the ratio for five units, and {"x[b]": 1, "x[c]": -1} compares two
                levels.

        Returns:
            A polars DataFrame with one row, which has the columns of `table`. The interval and the p-value are Wald's.

        Raises:
            InputError: If a name is not a term, if a term has no estimate, or if a weight is not a finite number.

        Example:
            In the `infert` data, a spontaneous abortion compared with an induced one:

            >>> import nestedcc as ncc
            >>> fit = ncc.clogit("tests/data/infert.csv", "spontaneous + induced", case="case", set="stratum")
            >>> row = fit.contrast({"spontaneous": 1, "induced": -1}).row(0, named=True)
            >>> [round(row[name], 2) for name in ("ratio", "lower", "upper")]
            [1.78, 1.06, 2.98]
        """
        if not isinstance(weights, Mapping):
            raise InputError(f"weights is {weights!r}. Give a dict, such as {{{self.terms[0]!r}: 1}}.")
        for name, weight in weights.items():
            if name not in (*self.terms, *self._references):
                raise InputError(f"{name!r} is not a term of the model. {suggest(str(name), self.terms, 'terms')}")
            if not (isinstance(weight, Real) and math.isfinite(weight)):
                raise InputError(f"The weight of {name!r} is {weight!r}. Give a finite number.")
        used = [k for k, name in enumerate(self.terms) if weights.get(name)]
        if not used:
            raise InputError("No term has a weight other than zero, so the ratio is 1. Give a term a weight.")
        for k in (k for k in used if np.isnan(self.coef[k])):
            raise InputError(f"{self.terms[k]} has no estimate ({self._notes[k]}). Leave it out of the contrast.")
        vector = np.array([weights[self.terms[k]] for k in used], np.float64)
        name = " ".join(f"{weight:+g} {self.terms[k]}" for weight, k in zip(vector, used, strict=True)).lstrip("+")
        note = "; ".join(dict.fromkeys(filter(None, (self._notes[k] for k in used)))) or None
        coef, variance = vector @ self.coef[used], vector @ self.covariance[np.ix_(used, used)] @ vector
        combined = {"terms": [name], "coef": np.array([coef]), "covariance": np.array([[variance]]), "_notes": [note]}
        return replace(self, **combined, _profiled=None).table()  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return printable(
            describe_fit(
                self.table(), summarise(self) | {"statistics": self._sample_statistics}, self._level, self._references
            )
        )

    def _repr_html_(self) -> str:
        table = self.table().with_columns(model=pl.lit(""), analysis=pl.lit(""))
        return estimates_html(table, {"": self._level}, repr(self))


def joint_test(fit: Fit, positions: Sequence[int]) -> ChiSquare:
    """Test that the coefficients at these positions are zero: by the likelihood ratio if possible, or else as Wald."""
    if fit._likelihood_ratio is not None:
        return fit._likelihood_ratio(positions)
    return wald_test(fit.coef, fit.covariance, [k for k in positions if k in fit._fitted])


def summarise(fit: Fit) -> dict[str, Any]:
    """Return the parts of a fit that are stored in the manifest."""
    return {
        "counts": fit.counts,
        "log_likelihood": None if math.isnan(fit.log_likelihood) else fit.log_likelihood,
        "null_log_likelihood": fit.null_log_likelihood,
        "tests": fit.tests().to_dicts(),
    }


def comparable_se(cohort: Fit) -> Floats:
    """Return a full-cohort fit's standard errors, of the same kind (robust or model-based) as its nested fit's."""
    return cohort.se if cohort._robust_se is None else cohort._robust_se


def with_advice(fit: Fit, advice: Mapping[int, str]) -> Fit:
    """Return the fit with advice added to the notes of the terms at these positions, if they have no estimate."""
    notes = [
        f"{note}; {advice[k]}" if k in advice and np.isnan(fit.coef[k]) else note for k, note in enumerate(fit._notes)
    ]
    return replace(fit, _notes=notes)


def with_note(fit: Fit, note: str) -> Fit:
    """Return the fit with this note added to each term that has an estimate. The other terms keep their notes."""
    notes = [
        existing if np.isnan(coef) else "; ".join(filter(None, [existing, note]))
        for existing, coef in zip(fit._notes, fit.coef, strict=True)
    ]
    return replace(fit, _notes=notes)


def with_covariance(fit: Fit, covariance: Floats) -> Fit:
    """Return the fit with another covariance matrix, for use when the inverse information is not its variance.

    Of the three tests, only the Wald test is then valid. A term whose new variance is zero becomes not estimable.
    """
    # With only one or two clusters, a robust variance is zero apart from rounding error.
    no_variance = ~np.isnan(fit.coef) & ~(np.diag(covariance) > 1e-12 * np.diag(fit.covariance))
    coef = np.where(no_variance, np.nan, fit.coef)
    covariance = np.where(np.isnan(np.outer(coef, coef)), np.nan, covariance)
    wald = wald_test(coef, covariance, fit._fitted).statistic
    too_sparse = "not estimable: the sample is too sparse to give it a variance"
    notes = [too_sparse if no_variance[k] else note for k, note in enumerate(fit._notes)]
    statistics = dict.fromkeys(fit._statistics, None) | {"wald": wald}
    return replace(fit, coef=coef, covariance=covariance, _notes=notes, _statistics=statistics, _likelihood_ratio=None)
