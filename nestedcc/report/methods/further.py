"""Write the sentences on a study's scans and on its sensitivity analyses."""

from collections.abc import Iterable, Iterator
from typing import Any

from nestedcc.core.errors import counted
from nestedcc.report.findings import Findings
from nestedcc.report.labels import join
from nestedcc.report.methods.models import condition_text
from nestedcc.report.methods.phrases import id_columns, quoted, shown_sql
from nestedcc.study.built_in_names import EACH
from nestedcc.study.estimators import ESTIMATORS
from nestedcc.study.sensitivity_keys import KeyPath, leaves

# The values of these keys are paths, counts of people or values from the data, which the report does not show.
_UNSHOWN = {"path", "sets", "subcohort", "missing", "labels", "profiles"}
_MAX_ITEMS = 8


def further_sentences(findings: Findings) -> Iterator[str]:
    """Yield the sentences of the Methods section."""
    yield from (scan_text(findings, name) for name in findings.scans)
    if findings.variants:
        analyses = counted(len(findings.variants), "sensitivity analysis", "sensitivity analyses")
        yield f"The study was repeated in {analyses}. {' '.join(variant_sentences(findings, findings.variants))}"


def scan_text(findings: Findings, name: str) -> str:
    """Write the sentences on how a scan was fitted."""
    scan, labels, keys = findings.scans[name], findings.labels, findings.study["models"][name]
    own = [term for term in scan.formula.terms if any(variable.column == EACH for variable in term)]
    others = [join([labels.coding(one) for one in term], "\u00d7") for term in scan.formula.terms if term not in own]
    variable = next(one for term in own for one in term if one.column == EACH)
    form = labels.coding(variable).removeprefix(labels.of(EACH))
    partners = list(dict.fromkeys(labels.of(one.column) for term in own for one in term if one.column != EACH))
    clauses = [
        f"by {ESTIMATORS[scan.summary['estimator']].methods}" + ", with Firth's penalty" * ("penalty" in keys),
        *[f"in interaction with {join(partners, 'and')}"] * bool(partners),
        f"adjusted for {join(others, 'and')}" if others else "without adjustment",
        condition_text(findings, name),
        f"with the outcome {quoted(keys['event'])}" if "event" in keys else "",
    ]
    return (
        f"In the scan {quoted(labels.of_model(name))}, each of {counted(scan.summary['columns'], 'variable')}{form} "
        f"was fitted in a model of its own, {', '.join(filter(None, clauses))}. Each fit left out the people who "
        "lacked a value in it. Q-values control the false discovery rate over all the scan's tests, by the method of "
        "Benjamini and Hochberg."
    )


def variant_label(findings: Findings, name: str) -> str:
    return str(findings.study["sensitivity"][name].get("label") or name)


def variant_sentences(findings: Findings, names: Iterable[str]) -> Iterator[str]:
    """Yield a sentence for each of these variants, with the keys that it changes."""
    for name in names:
        own, keys = findings.variants[name], dict(findings.study["sensitivity"][name])
        removed = keys.pop("remove")
        keys.pop("label", None)
        changes = [_change(own, path, value) for path, value in leaves(keys) if value is not None]
        removed = [*removed, *(".".join(path) for path, value in leaves(keys) if value is None)]
        if any(path[:2] == ("sampling", "caliper") for path, _ in leaves(keys)):
            # A reader could not know that the other calipers are kept.
            changes += [
                f"calipers on {join(list(calipers), 'and')}" for calipers in [own.sampling["caliper"]] if calipers
            ]
        parts = [*[f"had {join(changes, 'and')}"] * bool(changes), *[f"had no {join(removed, 'or')}"] * bool(removed)]
        yield f"{quoted(variant_label(findings, name))} {', and '.join(parts)}."


def _change(findings: Findings, path: KeyPath, value: Any) -> str:
    """Describe one key of a variant, with its value unless that is long or may come from the data."""
    key = ".".join(path)
    if path == ("exclude",):
        return f"the exclusions {join([quoted(rule['reason']) for rule in value], 'and')}" if value else "no exclusions"
    if value in ([], {}):
        return f"no {key}"
    items = value if isinstance(value, list) else [value]
    texts = [_value(findings, item) for item in items]
    is_file = path[-1] in ("codes", "except") and isinstance(value, str) and ("/" in value or "\\" in value)
    if _UNSHOWN.intersection(path) or is_file or None in texts or len(texts) > _MAX_ITEMS:
        return f"another value of {key}"
    return f"{key} = {', '.join(map(str, texts))}"


def _value(findings: Findings, value: Any) -> str | None:
    if isinstance(value, str):
        return shown_sql(findings.labels.masked(value), id_columns(findings.study))
    return str(value).lower() if isinstance(value, int | float) else None
