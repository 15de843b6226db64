"""estimator = "logistic": logistic regression, with an intercept for each set."""

from nestedcc.analysis.analysis import Analysis, Fitter, listed_rows
from nestedcc.core.arrays import Integers
from nestedcc.models.fit import Fit
from nestedcc.models.unconditional import fit_unconditional


def fit_logistic(analysis: Analysis, cluster: Integers | None = None) -> Fit:
    """Fit the members by logistic regression. With a `cluster` for each, the variance is robust."""
    spec, frame, spells = analysis.spec, analysis.sample.frame, analysis.sample.spells
    sets, matrix = analysis.members.draw.set_id[analysis.analysed] - 1, analysis.matrix
    return fit_unconditional(
        frame, matrix, spells.row, sets, spells.is_case, spec.measure, spec.inference, None, cluster
    )


FITTER = Fitter(listed_rows, fit_logistic)
