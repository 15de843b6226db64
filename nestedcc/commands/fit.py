"""The command fit: conditional logistic regression on a file or a data frame that already has matched sets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field

from nestedcc.cohort.matching import strata_of
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.models.codings import check_numeric
from nestedcc.models.conditional import fit_conditional
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula, parse_formula
from nestedcc.models.model_matrix import ModelMatrix
from nestedcc.models.term_warnings import warn_about_terms
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.reading.names import require_column
from nestedcc.reading.quantities import as_floats
from nestedcc.reading.tables import open_table
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.reading.values import as_flags
from nestedcc.sampling.sets import DESIGN_COLUMNS, warn_if_design_ignored
from nestedcc.study.keys import Keys
from nestedcc.study.model_keys import Model
from nestedcc.study.values import Names, Text, TextOrList


class _SetKeys(Keys):
    """The column arguments that a conditional fit requires, for validation."""

    case: Text = Field(description="the column that marks the cases")
    set: TextOrList = Field(description="the column that names each row's set")


class FitKeys(Keys):
    """The optional column arguments of the fitting functions, for validation."""

    case: Text | None = None
    strata: Names = ()
    weights: Text | None = None
    cluster: Text | None = None


@unchanged_inputs()
def fit_matched(frame: Any, formula: str, case: str, set: str | Sequence[str], weights: str | None, **keys: Any) -> Fit:
    """Fit a conditional logistic regression. `keys` may hold the model keys level, penalty and interval."""
    model = Model.checked(formula=formula, **keys)
    _SetKeys.checked(case=case, set=set)
    FitKeys.checked(weights=weights)
    parsed = parse_formula(formula)
    groups = dict.fromkeys([set] if isinstance(set, str) else set, "set")
    members, sets, is_case = read_matched(frame, parsed, case, groups, weights)
    if weights is None and not parsed.offsets:
        warn_if_design_ignored(members, sets, is_case, 'Add weights="weight" (--weights), or the estimates are biased.')
    rows = np.flatnonzero(sets >= 0)
    matrix = ModelMatrix(parsed, members, rows, is_case[rows])
    warn_about_terms(matrix, members)
    inference = Inference(model.level, bool(model.penalty), model.interval == "profile", joint_tests="terms")
    weight = None if weights is None else read_weights(members[weights], may_be_zero=False)
    return warn_if_rows_left_out(fit_conditional(members, matrix, sets, is_case, "odds ratio", inference, weight))


def read_matched(
    frame: Any, formula: Formula, case: str, groups: Mapping[str, str], weights: str | None, cluster: str | None = None
) -> tuple[pl.DataFrame, Integers, Flags]:
    """Read the columns that a fit needs from a file or a data frame.

    `groups` maps each column that defines the groups to its role, which is "set" or "strata".

    Returns:
        The columns that were read, each row's group number (-1 for a row that is left out), and whether each row is
            a case.
    """
    optional = {name: key for key, name in (("weights", weights), ("cluster", cluster)) if name is not None}
    roles = {**dict.fromkeys(formula.columns, "The formula"), case: "case", **groups, **optional}
    table = open_table(frame, roles)
    for name, role in roles.items():
        require_column(name, table.names, role)
    role_uses = {"set": Use.ID, "cluster": Use.ID, "strata": Use.CODE, "weights": Use.NUMBER}
    uses = {name: role_uses[role] for name, role in {**groups, **optional}.items()}
    # All columns are read at once, because two queries of a database may give its rows in different orders.
    design = DESIGN_COLUMNS * {"draw", *DESIGN_COLUMNS}.issubset(table.names)
    members = table.read(list(dict.fromkeys([*roles, *design])), merge_uses(formula.uses, uses))
    if members.is_empty():
        raise InputError("The data have no rows. Check that this is the right file, and that it is complete.")
    flags = as_flags(members[case], "Recode it, with 1 for a case and 0 for a control.")
    group = np.where(flags.is_null().to_numpy(), -1, strata_of(members, list(groups)))
    return members, group, flags.fill_null(False).to_numpy()


def read_weights(column: pl.Series, may_be_zero: bool) -> Floats:
    """Convert a column to weights. Reject negative weights and, unless `may_be_zero`, zero weights."""
    check_numeric(column, "weights")
    weights = as_floats(column)
    if (weights < 0).any() or (not may_be_zero and (weights == 0).any()):
        raise InputError(f"weights names {column.name!r}, which holds {np.nanmin(weights):g}. Use values above zero.")
    return weights


def warn_if_rows_left_out(fit: Fit) -> Fit:
    """Warn if the fit left out rows with missing values, and return the fit unchanged."""
    if missing := fit.counts["rows_with_empty_value"]:
        warn("rows_left_out.missing", analysis="model", rows=missing)
    return fit
