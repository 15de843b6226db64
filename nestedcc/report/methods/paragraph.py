"""Write the Methods paragraph, and its sentences on the sampling. It has no counts and no values from the data."""

from collections.abc import Collection, Iterator

from nestedcc.core.errors import counted
from nestedcc.core.formatting import percent
from nestedcc.report.methods.cohort import follow_up_sentences, variable_sentences
from nestedcc.report.methods.models import model_sentences
from nestedcc.report.methods.phrases import Keys, duration_text, join, shown_sql
from nestedcc.study.built_in_names import ELIGIBLE
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS

_TIES = {
    "separate": "Cases at the same time each had a set, and were eligible as each other's controls.",
    "exclude": "Cases at the same time each had a set, and were not eligible as each other's controls.",
    "pool": "Cases at the same time shared one set.",
}


def methods_paragraph(manifest: Keys, is_dated: bool, dates: Collection[str]) -> str:
    """Write the methods paragraph of the report. `dates` names the columns of the sets that hold dates."""
    study = manifest["study"]
    sentences = [
        *follow_up_sentences(manifest, is_dated),
        *_sampling(study["sampling"], manifest, dates),
        *variable_sentences(manifest, is_dated),
        *model_sentences(manifest),
        _software(manifest),
    ]
    return " ".join(sentences)


def _software(manifest: Keys) -> str:
    """Write the sentence that names the program and the seed."""
    seed, analysed = manifest.get("stored_sets", manifest)["seed"], " and analysed" * bool(manifest["models"])
    program = f"nestedcc {manifest['versions']['nestedcc']}"
    if seed is None:
        return f"The sets were drawn with other software, and were audited against the cohort{analysed} with {program}."
    return f"The sample was drawn{analysed} with {program} (seed {seed})."


def _sampling(sampling: Keys, manifest: Keys, dates: Collection[str]) -> Iterator[str]:
    """Yield the sentences on how the controls or the subcohort were sampled."""
    design, number, match = DESIGNS[sampling["design"]], sampling.get("controls"), join(sampling["match"], "and")
    study, is_adopted = manifest["study"], manifest.get("stored_sets", manifest)["seed"] is None
    up_to = "up to " * (manifest["sampling"]["short_sets"] > 0)
    if number == "all":
        controls = "all eligible controls were taken"
    elif number is None:
        controls = "controls were drawn"
    else:
        controls = f"{up_to}{counted(number or 0, 'control')} {'was' if number == 1 else 'were'} drawn at random"
    widths = {name: duration_text(width, name in dates, unit="") for name, width in sampling["caliper"].items()}
    calipers = [name if width == "0" else f"{name} (within {width})" for name, width in widths.items()]
    matched = f", matched on {join([*sampling['match'], *calipers], 'and')}" if match or calipers else ""
    yield design.methods.format(
        controls=controls,
        matched=matched,
        frequency_matched=f", frequency-matched on {match}" if match else "",
        per_level=up_to + counted(sampling.get("per_level", 1), "member"),
        counter_match=sampling.get("counter_match"),
        subcohort=_subcohort(sampling.get("subcohort", ""), match, bool(manifest["study"]["report"])),
    )
    if "eligible" in sampling:
        condition, inputs = shown_sql(sampling["eligible"], [study["cohort"]["id"]]), manifest["computed"][ELIGIBLE]
        condition = f"the condition {condition}" if condition else f"a condition on {join(inputs, 'and')}"
        yield f"On their index date, cases and controls had to meet {condition}."
    if design.in_risk_sets:
        if design.reuses_controls and design.controls_can_be_cases:
            yield "A person could be a control more than once, and before becoming a case."
        # Of another tool's rule for ties, only this can be seen in its sets.
        is_pooled = manifest["sampling"]["sets"] < manifest["sampling"]["cases"]
        yield from [_TIES["pool"]] * is_pooled if is_adopted else [_TIES[sampling["ties"]]]
    models = manifest["models"].values()
    if manifest["sampling"]["cases_without_control"]:
        uses_them = [ESTIMATORS[model["estimator"]].breaks_matching for model in models]
        fate = "were left out" + " of the conditional fits, but used in the weighted fits" * any(uses_them)
        yield f"Cases for whom no control was eligible {'were kept' if all(uses_them) else fate}."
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
