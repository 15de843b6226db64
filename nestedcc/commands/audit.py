"""The commands that inspect existing sets: audit and explain."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from nestedcc.auditing.audit import add_convention_hints, audit
from nestedcc.auditing.evidence import Sample
from nestedcc.auditing.explain import explain
from nestedcc.commands.verify import input_changes
from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError
from nestedcc.core.progress import stage
from nestedcc.pipeline.adopted_sets import sets_and_cases
from nestedcc.pipeline.audit import audit_sample, evidence_of, standard_columns, with_column_tests
from nestedcc.pipeline.in_memory import InMemoryBackend
from nestedcc.pipeline.inputs import Inputs
from nestedcc.pipeline.pipeline import Pipeline
from nestedcc.reading.changes import unchanged_inputs
from nestedcc.reading.names import require_column
from nestedcc.reading.tables import FileWithOptions, open_table
from nestedcc.reading.time_columns import dates_or_numbers
from nestedcc.reading.uses import Use
from nestedcc.store.files import write_json
from nestedcc.store.input_paths import stored_study
from nestedcc.store.loading import load_sets
from nestedcc.store.manifest import MANIFEST
from nestedcc.store.outputs import AUDIT, SETS, changed_outputs
from nestedcc.study.designs import DESIGNS
from nestedcc.study.schema import Study, with_cohort


class AuditedStudy:
    """A study whose inputs have been read for an audit.

    Its pipeline is used only to reject bad input, and to recognize the sets that nestedcc itself would draw.
    """

    def __init__(self, study: Study) -> None:
        self.inputs = Inputs(study, fits_models=False, measured=False)
        self._pipeline, self.stored_sets = Pipeline(InMemoryBackend(self.inputs)), self.inputs.stored_sets
        _ = self._pipeline.tables
        # Another tool's sets may include anyone, so keep the records of all people.
        self.inputs.read_exposures(list(study.exposures), slice(None))
        self.evidence = evidence_of(self.inputs, self._pipeline.cohort)

    def drew(self, sample: Sample) -> bool:
        """Return whether the sample consists of exactly the sets that the study and its seed give."""
        if self.stored_sets and self.stored_sets.is_adopted:
            return False
        draw, spells = self._pipeline.draw, self._pipeline.cohort.cohort.spells
        expected = _membership(pl.Series(draw.set_id), spells.person[draw.members], draw.rank == 0)
        return expected.equals(_membership(sample.set_id, sample.person, sample.is_case))


@unchanged_inputs()
def audit_run(folder: Path, full: bool) -> dict[str, Any]:
    """Audit the sets of a stored run, and return the report as JSON data."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a run's folder, or give a study file together with --sets FILE.")
    audited, sets = _open_run(folder)
    with stage("audit the sets"):
        sample = audit_sample(audited.inputs, sets, audited.evidence.dated)
        return audit(audited.evidence, sample, full).downgrade_fairness(lambda: audited.drew(sample)).as_json()


@unchanged_inputs()
def audit_file(
    study_file: Path, source: FileWithOptions, set_columns: Sequence[str], id_column: str, case_column: str, full: bool
) -> dict[str, Any]:
    """Audit a file of sets, drawn by any tool, against a study, and return the report as JSON data.

    If the file has `n_at_risk`, or columns named after the study's exposures, their values are checked too.
    """
    required = dict.fromkeys(set_columns, "--set") | {id_column: "--id", case_column: "--case"}
    file, table = source.path, open_table(source, required)
    for name, option in required.items():
        require_column(name, table.names, option)
    audited = AuditedStudy(with_cohort(Study.read(study_file), "An audit"))
    table.match_names([*required, "n_at_risk", "set_time", "index_date", *audited.inputs.study.exposures])
    time_column = "index_date" if "index_date" in table.names else "set_time"
    has_own_times = DESIGNS[audited.inputs.study.sampling.design].controls_have_own_times
    if has_own_times and time_column not in table.names:
        raise InputError(f"In this design each control has a time of its own, so {file} needs index_date or set_time.")
    to_check = [name for name in ("n_at_risk", *audited.inputs.study.exposures) if name in table.names]
    uses = {case_column: Use.NONE} | ({time_column: Use.TIME} if has_own_times else {})
    uses |= dict.fromkeys(to_check, Use.NUMBER) | dict.fromkeys([*set_columns, id_column], Use.ID)
    sets = table.read(list(uses), uses)
    set_id, is_case = sets_and_cases(sets, set_columns, case_column, file, "--set")
    person = audited.inputs.table.linker.link(sets[id_column])
    sizes = sets["n_at_risk"] if "n_at_risk" in to_check and audited.stored_sets is None else None
    values = [sets[name] for name in to_check if name != "n_at_risk"]
    sample = Sample(set_id, sets[id_column], person, is_case.to_numpy(), values, sizes)
    if has_own_times:
        times = dates_or_numbers(table.as_times(sets[time_column]), time_column)
        sample = replace(sample, index_date=times) if times.dtype == pl.Date else replace(sample, set_time=times)
    with stage("audit the sets"):
        evidence = with_column_tests(audited.evidence, person)
        report = audit(evidence, sample, full).downgrade_fairness(lambda: audited.drew(sample))
        return add_convention_hints(report, evidence, sample, full).as_json()


@unchanged_inputs()
def explain_set(folder: Path, set_id: int, person_id: str | None) -> str:
    """Describe how one set of a stored run was drawn and, optionally, whether one person was eligible for it."""
    audited, sets = _open_run(folder)
    members = sets.filter(pl.col("set_id").cast(pl.String) == str(set_id))
    if members.is_empty():
        exception = ", except those whose case has been dropped" if audited.stored_sets else ""
        first, last = sets["set_id"][0], sets["set_id"][-1]
        raise InputError(f"{folder} has no set {set_id}. Its sets run from {first} to {last}{exception}.")
    person = None
    if person_id is not None and (person := int(audited.inputs.table.linker.link(pl.Series([person_id]))[0])) < 0:
        example = str(sets["person_id"][0])
        raise InputError(f"The cohort's table has no id {person_id!r}. Its ids look like {example!r}.")
    with stage("trace the set"):
        sample = audit_sample(audited.inputs, members, audited.evidence.dated)
        text = explain(audited.evidence, sample, members["draw"], person)
    if audited.stored_sets is None:
        return text
    drawn = audited.stored_sets.sets.filter(set_id=set_id)["person_id"].cast(pl.String)
    dropped = drawn.filter(~drawn.is_in(members["person_id"].cast(pl.String).implode()))
    if audited.stored_sets.is_adopted:
        return f"{text}\n\nThe set was drawn by another tool. Listed, but dropped: {', '.join(dropped) or 'no one'}."
    return (
        f"{text}\n\nThe set was drawn from earlier data, with {members['n_at_risk'][0]:,} at risk; the counts above "
        f"come from the current data. Drawn, but since dropped: {', '.join(dropped) or 'no one'}."
    )


def check_report_file(file: Path) -> None:
    """Raise an error if writing to this file would replace anything but an earlier report of the audit command."""
    if file.name == AUDIT and (file.parent / MANIFEST).exists():
        raise InputError(f"{file} belongs to the run in that folder. Choose another name with --out.")
    try:
        existing = json.loads(file.read_bytes())
    except (OSError, ValueError):
        existing = {}
    if file.exists() and not (isinstance(existing, dict) and {"ok", "findings", "fairness"} <= existing.keys()):
        raise InputError(f"{file} exists, and is not an audit's report. Choose another name with --out.")


def save_report(report: dict[str, Any], file: Path) -> None:
    """Write an audit's report as JSON, creating its folder if necessary."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_json(report, file)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Choose another name with --out.") from None


def _open_run(folder: Path) -> tuple[AuditedStudy, pl.DataFrame]:
    """Load a stored run's study and sets. Warn if the inputs or the sets have changed since the run."""
    sets, manifest = load_sets(folder)
    study = with_cohort(stored_study(manifest, folder), "Tracing or auditing a set")
    changes = input_changes(study, manifest)
    try:
        audited = AuditedStudy(study)
    except InputError as error:
        cause = f"{' '.join(changes)} Put the run and its inputs back as they were." if changes else error
        raise InputError(f"The study of {folder} cannot be opened. {cause}") from None
    for name in standard_columns(audited.inputs.study, audited.evidence.dated):
        require_column(name, sets.columns, str(folder / SETS))
    if sets.is_empty() or sets["set_id"].has_nulls() or not sets["is_case"].is_in([0, 1]).all(ignore_nulls=False):
        raise InputError(f"{folder / SETS} is damaged in set_id or is_case. Restore it, or run its study again.")
    changes += [f"{SETS} has changed."] * (SETS in changed_outputs(folder, manifest))
    if changes:
        warn("file_changed.audit", " ".join(changes))
    return audited, sets


def _membership(set_id: pl.Series, person: Any, is_case: Any) -> pl.DataFrame:
    """List who shares a set with whom, in a form that does not depend on the set ids or the order of the rows."""
    members = pl.DataFrame({"set": set_id, "person": np.asarray(person, np.int64), "is_case": is_case})
    first_case = pl.col("person").filter("is_case").min().over("set")
    return members.with_columns(set=first_case).sort(pl.all())
