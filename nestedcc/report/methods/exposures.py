"""Write the sentences on crude ratios, subgroups, subtypes and the tests of the exposures."""

from collections.abc import Iterator

from nestedcc.report.findings import Findings
from nestedcc.report.labels import join

_SCORES = {"rank": "its rank", "median": "the controls' median in it"}


def exposure_sentences(findings: Findings) -> Iterator[str]:
    """Yield a sentence for each kind of further analysis that any model has."""
    models, labels = findings.models, findings.labels
    tables = [table for model in models.values() for table in model.exposures]

    def having(test: str) -> list[str]:
        return [name for name, model in models.items() if any(row["test"] == test for row in model.tests)]

    def groups(kind: str) -> str:
        return join(list(dict.fromkeys(labels.coding(one.by) for one in tables if one.by and one.kind == kind)), "and")

    if tables:
        yield "Crude ratios came from the same method and the same people, without the covariates."
    if scores := dict.fromkeys(
        _SCORES[findings.study["models"][name].get("trend", "rank")] for name in having("trend")
    ):
        yield f"Trend was tested by a Wald test of a score for each level, which was {join(list(scores), 'or')}."
    if having("nonlinearity"):
        yield "Nonlinearity was tested by comparing the spline with a linear term."
    if timed := having("proportional hazards"):
        of_sets, of_follow_up = "the time of each set, as a linear term", "time before or after the median event time"
        times = dict.fromkeys(of_sets if findings.estimator(name).fits_sets else of_follow_up for name in timed)
        yield f"Proportional hazards were tested by the exposure's interaction with {join(list(times), 'or with')}."
    if by := groups("subgroups"):
        yield (
            f"Ratios in subgroups of {by} came from a model with separate exposure terms for each subgroup, and were "
            "tested for interaction against a model with common ones."
        )
    if by := groups("subtypes"):
        yield (
            f"For subtypes of case by {by}, a separate model was fitted to the sets of each subtype. Heterogeneity was "
            "tested against a model in which the subtypes shared the exposure's coefficients, but no others."
        )
    tested = [name for name, model in models.items() if any(row["test"] != "trend" for row in model.tests)]
    if kinds := dict.fromkeys(_kind_of_test(findings, name) for name in tested):
        yield f"{'The other tests' if having('trend') else 'Tests'} were {join(list(kinds), 'or')}."


def _kind_of_test(findings: Findings, name: str) -> str:
    """Name the kind of test that a model's fit allows."""
    if not findings.estimator(name).fits_sets:
        return "Wald tests with the variance of the weighted or case-cohort fit"
    return (
        "penalized likelihood-ratio tests" if "penalty" in findings.study["models"][name] else "likelihood-ratio tests"
    )
