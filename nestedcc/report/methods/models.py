"""Write the sentences that say how the models were fitted."""

from collections.abc import Iterator

from nestedcc.core.formatting import percent
from nestedcc.report.methods.phrases import Keys, join, quoted
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import COX, ESTIMATORS, Estimator
from nestedcc.study.model_keys import outcome_label


def model_sentences(manifest: Keys) -> Iterator[str]:
    """Yield the sentences on the analysis. Models that use the same method share one sentence."""
    study, by_method = manifest["study"], dict[str, list[str]]()
    for name, summary in manifest["models"].items():
        model = study["models"][name]
        terms = quoted(" + ".join([model["formula"].replace("`", ""), *summary.get("added_terms", [])]))
        if "event" in model:
            when = f"before {outcome_label(study)}" if summary["events_not_counted"] else "at the end of follow-up"
            terms += f" (with the outcome {quoted(model['event'])} {when})"
        by_method.setdefault(_method(model, summary, study), []).append(terms)
    for method, formulas in by_method.items():
        distinct = list(dict.fromkeys(formulas))
        yield method.replace("\0", f"the model{'s' * (len(distinct) > 1)} {join(distinct, 'and')}")
    if not by_method:
        return
    summaries, design = manifest["models"].values(), DESIGNS[study["sampling"]["design"]]
    if added := list(dict.fromkeys(name for summary in summaries for name in summary.get("added_terms", []))):
        yield f"In place of the calipers, the weighted fits had a linear term for {join(added, 'and')}."
    if any(summary["knots"] for summary in manifest["models"].values()):
        yield (
            "Splines were natural cubic splines with the degrees of freedom shown. Each had one more knot than "
            "degrees of freedom, at equally spaced quantiles of the cases' values."
        )
    if incomplete := [summary for summary in manifest["models"].values() if _has_missing_values(summary)]:
        is_conditional = any(ESTIMATORS[summary["estimator"]].is_conditional for summary in incomplete)
        by_sets = is_conditional and design.in_risk_sets
        sets = ", and the sets that then lacked a case or a control" * by_sets
        yield f"Each fit left out people with a missing value in any of its variables{sets}."
    if any(summary["nested"]["counts"].get("people_not_measured") for summary in summaries):
        yield (
            "To allow for missing measurements, those who were measured were reweighted within each sampling stratum, "
            "separately for cases and non-cases."
        )
    if any("risk" in study["models"][name] for name in manifest["models"]):
        yield "Absolute risk was estimated by the method of Langholz and Borgan, censoring at competing events."


def _has_missing_values(summary: Keys) -> bool:
    """Return whether a model uses measurements, or either of its fits left out rows with missing values."""
    fits = [summary[kind]["counts"] for kind in ("nested", "cohort") if kind in summary]
    return "measurements" in summary or any(counts.get("rows_with_empty_value") for counts in fits)


def _method(model: Keys, summary: Keys, study: Keys) -> str:
    """Describe how a model was estimated, with a null character as a placeholder for the list of models."""
    estimator, design = ESTIMATORS[summary["estimator"]], DESIGNS[study["sampling"]["design"]]
    measure = (estimator.measure or design.measure).capitalize()
    interval = f"{percent(model['level'])} {'profile-likelihood' if model['interval'] == 'profile' else 'Wald'}"
    regression, match = estimator.regression or design.regression, join(study["sampling"]["match"], "and")
    ties = estimator.ties or (study["compare"]["ties"].title() if estimator.breaks_matching else None)
    strata = f"stratified by {match}" if design.in_risk_sets or regression is not COX else ""
    estimation = [
        estimator.methods + f" ({ties}'s method for ties)" * bool(ties),
        *[strata] * bool(match and strata and not estimator.is_conditional),
        *["with the logarithms of the sampling weights as offsets"] * design.weights_are_offsets,
        *["with Firth's penalty"] * ("penalty" in model),
    ]
    sentences = [f"{measure}s and {interval} confidence intervals were estimated by {', '.join(estimation)}, for \0."]
    if match and not strata:
        sentences.append("The sampling strata did not stratify the baseline rate.")
    if "cohort" in summary:
        name = regression.methods.format(ties=study["compare"]["ties"].title())
        options = ["Firth's penalty"] * ("penalty" in model) + ["profile intervals"] * (model["interval"] == "profile")
        # Only the Cox fit of the cohort takes these options.
        same = f", also with {join(options, 'and')}" if regression is COX else f", without {join(options, 'or')}"
        sentences.append(
            f"The estimates were compared with those from {name} in the whole cohort"
            f"{_cohort_matching(estimator, study)}{same * bool(options)}."
        )
    return " ".join(filter(None, [*sentences, regression.assumption]))


def _cohort_matching(estimator: Estimator, study: Keys) -> str:
    """Write the clause that says how the full-cohort fit accounts for the matching, or "" if it does not."""
    sampling = study["sampling"]
    clauses = [f"stratified by {join(sampling['match'], 'and')}"] if sampling["match"] else []
    if sampling["caliper"] and not estimator.breaks_matching:
        calipers = join(list(sampling["caliper"]), "and")
        clauses.append(f"with each case's risk set narrowed to its caliper on {calipers}")
    is_unmatched = DESIGNS[sampling["design"]].has_subcohort and estimator.regression is None
    return "" if is_unmatched or not clauses else f", {' and '.join(clauses)}"
