"""Warn about keys that a design or an estimator does not use, and about assumptions that the keys alone break."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.cohort.extract import trace
from nestedcc.core.diagnostics import warn
from nestedcc.study.estimators import COX
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression


_SCALES = {"age": "current age", "follow-up": "time in follow-up"}


def warn_about_keys(study: Study, models: Collection[ModelSpec], computed: Mapping[str, "Expression"]) -> None:
    """Give each warning that follows from the study's keys. `computed` has the definitions of [columns]."""
    if study.cohort.origin is not None and study.cohort.time_scale != "follow-up":
        hint = 'Add time_scale = "follow-up", or remove origin.'
        warn("ignored_key.unused", hint, "cohort.origin", reason="only the follow-up scale has an origin")
    uses_ties = [spec.regression is COX and (spec.is_compared or spec.estimator.breaks_matching) for spec in models]
    if study.compare.ties != "breslow" and models and not any(uses_ties):
        warn("ignored_key.unused", "Remove it.", "compare.ties", reason="no model has a Cox fit to which it applies")
    measured = [spec for spec in models if spec.measured]
    if study.sampling.reserves and measured and not any(spec.estimator.fits_sets for spec in measured):
        hint = "The weights allow for failed measurements instead. Remove it, and do not measure the reserves."
        warn("ignored_key.unused", hint, "sampling.reserves", reason="a weighted fit does not use reserves")
    for spec in models:
        _warn_if_time_scale_is_ignored(spec, study.cohort.time_scale)
        _warn_if_surrogate_is_omitted(spec, computed)


def _warn_if_time_scale_is_ignored(spec: ModelSpec, scale: str) -> None:
    """Warn if the study chooses a time scale, but the model does not compare people at the same time on it."""
    if spec.regression is not COX and scale != "calendar":
        setting = (
            f'estimator = "{spec.estimator_name}"'
            if spec.estimator.regression
            else f'design = "{spec.study.sampling.design}"'
        )
        hint = 'Use design = "risk-set" to compare people at the same point on that scale, or remove time_scale.'
        warn("time_scale_ignored", hint, spec.key, setting=setting, scale=_SCALES[scale])


def _warn_if_surrogate_is_omitted(spec: ModelSpec, computed: Mapping[str, "Expression"]) -> None:
    """Warn if a counter-matched model has no main effect for the surrogate, or for what that is computed from."""
    if (surrogate := spec.study.sampling.counter_match) is None:
        return

    def sources(names: Collection[str]) -> set[str]:
        return set(
            trace([name for name in spec.variables.inputs(names) if name not in spec.variables.derived], computed)[0]
        )

    needed = sources([surrogate])
    of_terms = [sources([term[0].column]) for term in spec.formula.terms if len(term) == 1]
    if not needed <= {name for names in of_terms if names <= needed for name in names}:
        hint = (
            f"Add {surrogate} to the formula. Each set is compared across its levels, so any effect of its own can "
            "move the other ratios far from the cohort's."
        )
        warn("surrogate_not_in_model", hint, spec.key, surrogate=surrogate)
