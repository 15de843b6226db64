"""Write the sentences that say how the models were fitted."""

from collections.abc import Iterator

from nestedcc.core.formatting import percent
from nestedcc.models.formula import Term
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.phrases import Keys, id_columns, quoted, shown_sql
from nestedcc.study.built_in_names import where_column
from nestedcc.study.estimators import COX, ESTIMATORS, Estimator
from nestedcc.study.model_keys import outcome_label


def model_sentences(findings: Findings) -> Iterator[str]:
    """Yield the sentences on the analysis. Models that use the same method share one sentence."""
    manifest, study, by_method = findings.manifest, findings.study, dict[str, list[str]]()
    in_words = findings.uses_words
    for name, summary in manifest["models"].items():
        model = study["models"][name]
        terms = quoted(
            " + ".join([findings.labels.masked(model["formula"]).replace("`", ""), *summary.get("added_terms", [])])
        )
        terms += "".join(f" ({clause})" for clause in _clauses(findings, name))
        by_method.setdefault(_method(findings, name), []).append(
            quoted(findings.labels.of_model(name)) if in_words else terms
        )
    for method, formulas in by_method.items():
        distinct = list(dict.fromkeys(formulas))
        yield method.replace("\0", f"the model{'s' * (len(distinct) > 1)} {join(distinct, 'and')}")
    if not by_method:
        return
    yield from (_in_words(findings, name) for name in manifest["models"] if in_words)
    summaries, design = manifest["models"].values(), findings.design
    if added := list(dict.fromkeys(name for summary in summaries for name in summary.get("added_terms", []))):
        names = join(list(map(findings.labels.of, added)), "and")
        yield f"In place of the calipers, the weighted fits had a linear term for {names}."
    if any(summary["knots"] for summary in manifest["models"].values()):
        yield (
            "Splines were natural cubic splines with the degrees of freedom shown. Each had one more knot than "
            "degrees of freedom, at equally spaced quantiles of the cases' values."
        )
    if incomplete := [summary for summary in manifest["models"].values() if _has_missing_values(summary)]:
        is_conditional = any(ESTIMATORS[summary["estimator"]].is_conditional for summary in incomplete)
        by_sets = is_conditional and design.has_sets
        sets = ", and the sets that then lacked a case or a control" * by_sets
        yield f"Each fit left out people with a missing value in any of its variables{sets}."
    if any(summary["nested"]["counts"].get("people_not_measured") for summary in summaries):
        yield (
            "To allow for missing measurements, those who were measured were reweighted within each sampling stratum, "
            "separately for cases and non-cases."
        )
    if any("risk" in study["models"][name] for name in manifest["models"]):
        yield "Absolute risk was estimated by the method of Langholz and Borgan, censoring at competing events."


def condition_text(findings: Findings, name: str) -> str:
    """Write the clause for a model's `where`, or "" if it has none."""
    if (where := findings.study["models"][name].get("where")) is None:
        return ""
    inputs = join(list(map(findings.labels.of, findings.manifest["computed"][where_column(name)])), "and")
    sql = shown_sql(where, id_columns(findings.study))
    return f"among those who met {f'the condition {sql}' if sql else f'a condition on {inputs}'}"


def outcome_text(findings: Findings, name: str) -> str:
    """Write the clause for a model's second outcome, or "" if it has none."""
    if (event := findings.study["models"][name].get("event")) is None:
        return ""
    is_cut_short = findings.manifest["models"][name]["events_not_counted"]
    when = f"before {outcome_label(findings.study)}" if is_cut_short else "at the end of follow-up"
    return f"with the outcome {quoted(event)} {when}"


def _clauses(findings: Findings, name: str) -> list[str]:
    return list(filter(None, [condition_text(findings, name), outcome_text(findings, name)]))


def _in_words(findings: Findings, name: str) -> str:
    """Write the sentence that lists a model's exposures and its other terms, with the form that each has."""
    formula = findings.models[name].formula
    labels = findings.labels
    exposures = findings.study["models"][name]["exposure"]

    def words(term: Term) -> str:
        names = [labels.of(variable.column) for variable in term]
        return labels.coding(term[0]) if len(term) == 1 else f"the interaction of {join(names, 'and')}"

    of_interest = [words(term) for term in formula.terms if term[0].column in exposures]
    others = [words(term) for term in formula.terms if term[0].column not in exposures]
    others += [f"{labels.of(offset)} (as an offset)" for offset in formula.offsets]
    contents = f"had terms for {join(others, 'and')}"
    if of_interest:
        contents = f"estimated the association with {join(of_interest, 'and')}"
        others = ["each other"] * (len(of_interest) > 1) + others
        contents += f", adjusted for {join(others, 'and')}" if others else ", without adjustment"
    return f"The model {quoted(labels.of_model(name))} {', '.join([contents, *_clauses(findings, name)])}."


def _has_missing_values(summary: Keys) -> bool:
    """Return whether a model uses measurements, or either of its fits left out rows with missing values."""
    fits = [summary[kind]["counts"] for kind in ("nested", "cohort") if kind in summary]
    return "measurements" in summary or any(counts.get("rows_with_empty_value") for counts in fits)


def _method(findings: Findings, name: str) -> str:
    """Describe how a model was estimated, with a null character as a placeholder for the list of models."""
    study, estimator, design = findings.study, findings.estimator(name), findings.design
    model = study["models"][name]
    summary = findings.manifest["models"][name]
    measure = findings.measure(name).capitalize()
    interval = f"{percent(model['level'])} {'profile-likelihood' if model['interval'] == 'profile' else 'Wald'}"
    regression = estimator.regression or design.regression
    match = join(list(map(findings.labels.of, findings.sampling["match"])), "and")
    match = match if design.has_cohort else "set"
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
        of_cohort = regression.methods.format(ties=study["compare"]["ties"].title())
        options = ["Firth's penalty"] * ("penalty" in model) + ["profile intervals"] * (model["interval"] == "profile")
        # Only the Cox fit of the cohort takes these options.
        same = f", also with {join(options, 'and')}" if regression is COX else f", without {join(options, 'or')}"
        sentences.append(
            f"The estimates were compared with those from {of_cohort} in the whole cohort"
            f"{_cohort_matching(estimator, findings)}{same * bool(options)}."
        )
    return " ".join(filter(None, [*sentences, regression.assumption]))


def _cohort_matching(estimator: Estimator, findings: Findings) -> str:
    """Write the clause that says how the full-cohort fit accounts for the matching, or "" if it does not."""
    sampling, label = findings.sampling, findings.labels.of
    clauses = [f"stratified by {join(list(map(label, sampling['match'])), 'and')}"] if sampling["match"] else []
    if sampling["caliper"] and not estimator.breaks_matching:
        calipers = join(list(map(label, sampling["caliper"])), "and")
        clauses.append(f"with each case's risk set narrowed to its caliper on {calipers}")
    is_unmatched = findings.design.has_subcohort and estimator.regression is None
    return "" if is_unmatched or not clauses else f", {' and '.join(clauses)}"
