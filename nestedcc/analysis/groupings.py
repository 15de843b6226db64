"""Divide a model's sample into subgroups of members, or into the sets of each subtype of case."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.case_only_values import warn_about_case_only_values
from nestedcc.core.arrays import Integers
from nestedcc.core.errors import InputError, amend_errors, counted
from nestedcc.models.classification import Classification
from nestedcc.models.codings import Coding, code_variable
from nestedcc.models.formula import Variable
from nestedcc.models.sample_statistics import with_statistics
from nestedcc.study.built_in_names import internal_name

_MAX_GROUPS = 25
SETS_WITHIN_CENTRES = 'If sets are numbered anew in each centre, name both columns, as in set = ["centre", "pair"].'
# The column that gives each member the subtype of the set's case.
SUBTYPE = Variable(internal_name("subtype"), "factor")


@dataclass(frozen=True)
class Grouping:
    """One variable of a model's `subgroups` or `subtypes`.

    Attributes:
        analysis: The model, with the variable among the values of its sample. For subtypes, that is `SUBTYPE`.
        variable: The variable.
        coding: Its levels, which are the groups.
        member_subtypes: For subtypes, the group of each member's set, or -1 if its case has no value.
    """

    analysis: Analysis
    variable: Variable
    coding: Coding
    member_subtypes: Integers | None = None


def subgroups_of(analysis: Analysis) -> list[Grouping]:
    """List the model's subgroups, in which each member belongs to the group of their own value."""
    spec, groupings = analysis.spec, []
    for written in spec.subgroups:
        with amend_errors("In subgroups, "):
            variable = _as_factor(written, analysis)
            wider = spec.with_formula(replace(spec.formula, terms=(*spec.formula.terms, (variable,))))
            grouped = Analysis(wider, analysis.members, analysis.cohort, analysis.matrix)
            frame = grouped.sample.frame
            values = frame[variable.column].filter(analysis.matrix.complete(frame))
            coding = _groups(variable, values, "members", analysis.matrix.codings.get(variable))
        warn_about_case_only_values(grouped)
        groupings.append(Grouping(grouped, variable, coding))
    return groupings


def subtypes_of(analysis: Analysis) -> list[Grouping]:
    """List the model's subtypes, in which each set belongs to the group of its case's value."""
    draw, values, groupings = analysis.members.draw, analysis.members.values, []
    cases = np.flatnonzero(draw.rank == 0)
    for written in analysis.spec.subtypes:
        with amend_errors("In subtypes, "):
            variable = _as_factor(written, analysis)
            of_cases = values.select(variable.column)[cases]
            coding = _groups(variable, of_cases.to_series(), "cases")
            codes = Classification((variable,), [coding], []).codes(of_cases)
            of_sets = np.full(int(draw.set_id[-1]) + 1, -1)
            of_sets[draw.set_id[cases]] = codes
            if mixed := len(np.unique(draw.set_id[cases][of_sets[draw.set_id[cases]] != codes])):
                hint = 'Use ties = "separate".' if analysis.spec.design.has_cohort else SETS_WITHIN_CENTRES
                raise InputError(
                    f"each set must belong to one subtype, but the cases differ in {variable.column!r} within "
                    f"{counted(mixed, 'set')}. {hint}"
                )
            _check_not_adjusted_for(variable, coding, analysis, member_subtypes := of_sets[draw.set_id])
        column = pl.Series(SUBTYPE.column, member_subtypes)
        grouped = analysis.variant(analysed=member_subtypes >= 0, columns=[column])
        groupings.append(Grouping(grouped, variable, coding, member_subtypes))
    return groupings


def _check_not_adjusted_for(variable: Variable, coding: Coding, analysis: Analysis, member_subtypes: Integers) -> None:
    """Raise an InputError if the formula has the subtypes as a term, and controls differ from their cases in it.

    All the cases of a subtype have one level, so that term would set aside every control who has another.
    """
    classes, matrix = Classification((variable,), [coding], []), analysis.matrix
    is_term = any(
        one.column == variable.column and {*coding.levels} <= {*of.levels} for one, of in matrix.codings.items()
    )
    if (
        is_term
        and (classes.codes(analysis.members.values) != member_subtypes)[matrix.complete(analysis.members.values)].any()
    ):
        raise InputError(
            f"{variable.column!r} is also in the formula, but all the cases of one subtype have the same value. If it "
            "describes the outcome, remove it from the formula. If it describes the person, name it in subgroups."
        )


def _as_factor(variable: Variable, analysis: Analysis) -> Variable:
    """Make a plain column a factor, and give quantile() its cut points."""
    factor = replace(variable, function=variable.function or "factor")
    return with_statistics(factor, analysis.members.values_among)


def _groups(variable: Variable, values: pl.Series, owners: str, known: Coding | None = None) -> Coding:
    """Code a variable whose levels are groups, and check their number. `owners` says whose values these are."""
    if variable.function == "factor" and (count := values.drop_nulls().n_unique()) > _MAX_GROUPS:
        name = variable.column
        hint = f"Write cut({name}, ...) or quantile({name}, 3)." if values.dtype.is_numeric() else "Combine some."
        raise InputError(f"{name!r} has {count:,} different values, and the limit is {_MAX_GROUPS} groups. {hint}")
    coding = known or code_variable(variable, values, np.zeros(len(values), np.bool_), None)
    if len(coding.levels) < 2:
        raise InputError(f"{variable.column!r} has fewer than two values among the {owners} analysed. Remove it.")
    # The formula may have other bands of the same column, with the same names.
    return replace(coding, names=list(map(internal_name, coding.names)))
