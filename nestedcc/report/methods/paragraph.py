"""Write the Methods section, and its sentences on the sampling. It has no counts and no values from the data."""

from collections.abc import Iterator

from nestedcc.core.errors import counted
from nestedcc.core.formatting import percent
from nestedcc.report.disclosure.counts import Counts
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.cohort import follow_up_sentences, time_scale_text, variable_sentences
from nestedcc.report.methods.exposures import exposure_sentences
from nestedcc.report.methods.further import further_sentences
from nestedcc.report.methods.models import model_sentences
from nestedcc.report.methods.phrases import Keys, duration_text, shown_sql
from nestedcc.study.built_in_names import ELIGIBLE
from nestedcc.study.estimators import ESTIMATORS

_TIES = {
    "separate": "Cases at the same time each had a set, and were eligible as each other's controls.",
    "exclude": "Cases at the same time each had a set, and were not eligible as each other's controls.",
    "pool": "Cases at the same time shared one set.",
}


def methods_paragraphs(findings: Findings) -> list[str]:
    """Write the paragraphs on the people, the variables, the models, and the further analyses."""
    manifest = findings.manifest
    people = (
        [*follow_up_sentences(findings), *_sampling(findings)]
        if findings.design.has_cohort
        else _existing_sets(findings)
    )
    further = [*exposure_sentences(findings), *further_sentences(findings), _software(manifest)]
    return list(filter(None, map(" ".join, (people, variable_sentences(findings), model_sentences(findings), further))))


def matching_text(findings: Findings) -> str:
    """Write the sentence on the matching for the footnote of a table, or "" if there was none."""
    design, sampling, names = findings.design, findings.sampling, _matching(findings)
    if design.has_subcohort:
        return f"The subcohort was sampled within strata of {join(names, 'and')}." * bool(names)
    if design.in_risk_sets:
        scale = time_scale_text(findings.study["cohort"], findings.is_dated)
        names = [f"{scale[0].lower()}{scale[1:]} (as the time scale)", *names]
    surrogate = findings.labels.of(sampling.get("counter_match", ""))
    counter_matched = f", and counter-matched on {surrogate}" * bool(surrogate)
    if not names:
        return "The analysis keeps the matched sets of the file." * design.has_sets
    kind = "matched" if design.has_sets else "frequency-matched"
    return f"Controls were {kind} to cases on {join(names, 'and')}{counter_matched}."


def _matching(findings: Findings) -> list[str]:
    """Name each matching variable, and each caliper with its width."""
    sampling, label = findings.sampling, findings.labels.of
    widths = {
        name: duration_text(width, name in findings.dates, unit="") for name, width in sampling["caliper"].items()
    }
    calipers = [label(name) + f" (within {width})" * (width != "0") for name, width in widths.items()]
    return [*map(label, sampling["match"]), *calipers]


def _existing_sets(findings: Findings) -> list[str]:
    """Write the sentences on the sets of [matched]. How they were sampled is not known, so it is not stated."""
    names, rules = _matching(findings), [rule["reason"] for rule in findings.study["exclude"]]
    sentences = [findings.design.methods.format(matched=f", matched on {join(names, 'and')}" * bool(names))]
    sentences += [f"Exclusions were, in order: {'; '.join(rules)}."] * bool(rules)
    before, after = (step["rows"] for step in findings.manifest["attrition"][-2:])
    return sentences + ["Sets without a case or without a control were left out of the fits."] * (after < before)


def _software(manifest: Keys) -> str:
    """Write the sentence that names the program and the seed."""
    seed, analysed = (
        manifest.get("stored_sets", manifest)["seed"],
        " and analysed" * bool(manifest["models"] or "scans" in manifest),
    )
    program = f"nestedcc {manifest['versions']['nestedcc']}"
    if "matched" in manifest["study"]:
        return f"The analysis used {program}."
    if seed is None:
        return f"The sets were drawn with other software, and were audited against the cohort{analysed} with {program}."
    return f"The sample was drawn{analysed} with {program} (seed {seed})."


def _sampling(findings: Findings) -> Iterator[str]:
    """Yield the sentences on how the controls or the subcohort were sampled."""
    design, sampling, manifest, labels = findings.design, findings.sampling, findings.manifest, findings.labels
    number, match = sampling.get("controls"), join(list(map(labels.of, sampling["match"])), "and")
    study, is_adopted = manifest["study"], manifest.get("stored_sets", manifest)["seed"] is None
    up_to = "up to " * (manifest["sampling"]["short_sets"] > 0)
    if number == "all":
        controls = "all eligible controls were taken"
    elif number is None:
        controls = "controls were drawn"
    else:
        controls = f"{up_to}{counted(number, 'control')} {'was' if number == 1 else 'were'} drawn at random"
    matched = f", matched on {join(names, 'and')}" if (names := _matching(findings)) else ""
    yield design.methods.format(
        controls=controls,
        matched=matched,
        frequency_matched=f", frequency-matched on {match}" if match else "",
        per_level=up_to + counted(sampling.get("per_level", 1), "member"),
        counter_match=labels.of(sampling.get("counter_match", "")),
        subcohort=_subcohort(sampling.get("subcohort", ""), match, Counts.of_study(study).is_controlled),
    )
    if "eligible" in sampling:
        condition, inputs = shown_sql(sampling["eligible"], [study["cohort"]["id"]]), manifest["computed"][ELIGIBLE]
        condition = (
            f"the condition {condition}" if condition else f"a condition on {join(list(map(labels.of, inputs)), 'and')}"
        )
        yield f"On their index date, cases and controls had to meet {condition}."
    if design.in_risk_sets:
        if design.reuses_controls and design.controls_can_be_cases:
            yield "A person could be a control more than once, and before becoming a case."
        # Of another tool's rule for ties, only this can be seen in its sets.
        is_pooled = manifest["sampling"]["sets"] < manifest["sampling"]["cases"]
        yield from [_TIES["pool"]] * is_pooled if is_adopted else [_TIES[sampling["ties"]]]
    models = [*manifest["models"].values(), *manifest.get("scans", {}).values()]
    if manifest["sampling"]["cases_without_control"]:
        uses_them = [ESTIMATORS[model["estimator"]].breaks_matching for model in models]
        fate = "were left out" + " of the conditional fits, but used in the weighted fits" * any(uses_them)
        yield f"Cases for whom no control was eligible {'were kept' if uses_them and all(uses_them) else fate}."
    has_measurements = any("measurements" in model for model in models if ESTIMATORS[model["estimator"]].fits_sets)
    if sampling["reserves"] and (has_measurements or manifest["command"] == "sample"):
        reserves = counted(sampling["reserves"], "reserve")
        yield f"Controls whose measurement failed were replaced, in the order drawn, by up to {reserves} per case."
    if is_adopted:
        yield from ["Members who did not meet these rules were dropped."] * bool(manifest["stored_sets"]["dropped"])
    elif "stored_sets" in manifest:
        dropped = ", and members who were no longer eligible were dropped" * bool(manifest["stored_sets"]["dropped"])
        yield f"The sample had been drawn earlier{dropped}."


def _subcohort(size: float | str, strata: str, hides_counts: bool) -> str:
    """Describe a subcohort. `size` is a number of people, a sampling fraction, or the name of a column."""
    if isinstance(size, str):
        return f"a subcohort drawn earlier{f' within strata of {strata}' * bool(strata)}"
    amount = counted(size, "person", "people") if isinstance(size, int) else percent(size)
    amount = "a fixed number of people" if hides_counts and isinstance(size, int) else amount
    source = f"each stratum of {strata}" if strata else "the cohort"
    whole = ", or all of a smaller one" * (isinstance(size, int) and bool(strata))
    return f"a random subcohort of {amount} from {source}{whole} (case-cohort sampling)"
