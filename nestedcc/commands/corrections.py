"""Name the corrections to the analysis that change the results of a run from an earlier release."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from nestedcc.study.estimators import ESTIMATORS

_ITERATED = {
    "estimates.csv": ("coef", "se", "ratio", "lower", "upper", "p_value", "efficiency"),
    "absolute_risk.csv": ("risk", "lower", "upper", "cumulative_hazard", "se"),
}


class Correction(NamedTuple):
    """One correction, as it applies to one model.

    Attributes:
        model: The model's name.
        text: What was wrong.
        file: If the estimates themselves were right, the output in which some columns are now different.
        columns: Those columns.
        tolerance: If the old values were only imprecise, the relative error that they may have.
    """

    model: str
    text: str
    file: str | None = None
    columns: tuple[str, ...] = ()
    tolerance: float | None = None


def corrections_since(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Correction]:
    """Yield the corrections that may apply to a stored run, given its manifest and that of the same study run again."""
    if old.get("analysis_version", 1) >= 2:
        return
    cohort = new["study"]["cohort"]
    washout = cohort.get("washout")
    if (
        cohort["at_risk_on_entry"]
        and isinstance(washout, float)
        and washout % 1
        and old["draw_sha256"] != new["draw_sha256"]
    ):
        yield Correction(
            "", "With at_risk_on_entry and a washout with a fraction of a day, people were at risk a day early."
        )
    for name, model in new["models"].items():
        estimator, counts = ESTIMATORS[model["estimator"]], model["nested"]["counts"]
        before = old["models"].get(name, {}).get("added_terms", [])
        if terms := ", ".join(term for term in model.get("added_terms", []) if term not in before):
            yield Correction(name, f"The weighted fit of models.{name} was not adjusted for the caliper on {terms}.")
        if counts.get("people_not_measured"):
            yield Correction(name, f"The weights of models.{name} did not allow for missing measurements.")
        if (keys := new["study"]["models"][name]).get("penalty") or keys.get("interval") == "profile":
            # The search for these stopped at about seven significant digits.
            yield from (Correction(name, "", file, columns, 1e-5) for file, columns in _ITERATED.items())
        if estimator.breaks_matching:
            text = f"The efficiency of models.{name} compared a robust variance with a model-based one."
            yield Correction(name, text, "estimates.csv", ("efficiency",))
        if counts.get("rows_in_sets_left_out") or counts.get("rows_in_strata_left_out"):
            text = f"For models.{name}, tables.csv counted the members of sets that the fit left out."
            yield Correction(name, text, "tables.csv", ("cases", "controls"))
        if counts.get("cases_without_subcohort"):
            text = f"For models.{name}, tables.csv counted cases that the fit left out."
            columns = ("cases", "informative_sets", "ratio", "lower", "upper", "p_value")
            yield Correction(name, text, "tables.csv", columns)
