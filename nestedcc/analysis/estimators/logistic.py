"""Fit estimator = "logistic": unconditional logistic regression, with an intercept for each set."""

from nestedcc.analysis.analysis import Analysis, Fitter, listed_rows
from nestedcc.core.arrays import Integers
from nestedcc.models.fit import Fit
from nestedcc.models.unconditional import fit_unconditional


def fit_logistic(analysis: Analysis, cluster: Integers | None = None) -> Fit:
    """Fit the members by logistic regression. If `cluster` gives each member's cluster, the variance is robust."""
    spec, matrix, frame, spells = analysis.spec, analysis.matrix, analysis.sample.frame, analysis.sample.spells
    sets, is_case = analysis.members.draw.set_id[analysis.analysed] - 1, spells.is_case
    return fit_unconditional(frame, matrix, spells.row, sets, is_case, spec.measure, spec.inference, cluster=cluster)


FITTER = Fitter(listed_rows, fit_logistic)
