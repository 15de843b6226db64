"""Fit estimator = "conditional": conditional logistic regression of the matched sets."""

from nestedcc.analysis.analysis import Analysis, Fitter, listed_rows
from nestedcc.models.conditional import fit_conditional
from nestedcc.models.fit import Fit


def _fit(analysis: Analysis) -> Fit:
    """Fit the sets by conditional logistic regression, with the log weights as an offset if the design needs that."""
    spec, sample, draw = analysis.spec, analysis.sample, analysis.members.draw
    sets, is_case = draw.set_id[analysis.analysed] - 1, sample.spells.is_case
    weights = draw.weight[analysis.analysed] if spec.design.weights_are_offsets and draw.weight is not None else None
    return fit_conditional(sample.frame, analysis.matrix, sets, is_case, spec.measure, spec.inference, weights)


FITTER = Fitter(listed_rows, _fit)
