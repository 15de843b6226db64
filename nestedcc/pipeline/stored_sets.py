"""Open the sets of an earlier run, which a study analyses when it has the key `sampling.sets`."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from nestedcc.core.diagnostics import under_key, warn
from nestedcc.core.errors import InputError, amend_errors
from nestedcc.pipeline.adopted_sets import AdoptedSets, open_adopted_sets
from nestedcc.reading.formats.files import locate
from nestedcc.store.loading import load_sets
from nestedcc.store.manifest import fingerprint, hash_draw
from nestedcc.store.outputs import SETS
from nestedcc.study.designs import DESIGNS
from nestedcc.study.durations import in_units
from nestedcc.study.keys import keys_set
from nestedcc.study.sampling_keys import Sampling, SetsFile
from nestedcc.study.schema import Study, check_study, file_options, study_folder, with_changes, with_file_options


@dataclass(frozen=True)
class StoredSets:
    """The sets of an earlier run, with that run's folder and manifest."""

    folder: Path
    sets: pl.DataFrame
    manifest: dict[str, Any]
    # The sets are identified by their hash, and not as an input file.
    files: list[Path] = field(default_factory=list)
    is_adopted = False

    def summary(self) -> dict[str, Any]:
        """Describe the stored sets for the new run's manifest.

        The seed is the one that originally drew the sets, even if they have passed through several runs since.
        `dropped_before` counts the members that those runs dropped.
        """
        prior = self.manifest.get("stored_sets", {"seed": self.manifest["seed"], "dropped": {}, "dropped_before": {}})
        losses = [*prior["dropped"].values(), prior["dropped_before"]]
        before = {kind: sum(counts.get(kind, 0) for counts in losses) for kind in ("cases", "controls")}
        return {"seed": prior["seed"], "draw_sha256": self.manifest["draw_sha256"], "dropped_before": before}

    @property
    def people_at_draw(self) -> int:
        """The number of people who were in the cohort when the sets were drawn."""
        return int(self.manifest.get("people_at_draw", self.manifest["attrition"][-1]["people"]))

    def check_not_replaced(self, out: Path, draw_hash: str) -> None:
        """Raise an InputError if writing to `out` would replace these sets with sets that have other members."""
        if out.exists() and out.samefile(self.folder) and draw_hash != self.manifest["draw_sha256"]:
            cause = f"{out} holds the sets that this study analyses, and their members have changed."
            raise InputError(f"{cause} Choose another folder with --out, so that the sample as drawn is kept.")


ExistingSets: TypeAlias = StoredSets | AdoptedSets


def open_stored_sets(study: Study) -> tuple[Study, ExistingSets | None]:
    """Load and check the stored sets that a study names, if any.

    Return them with a copy of the study that has the sampling keys with which they were drawn.
    """
    # A shard is given its members, and does not read the sets.
    if study.sampling.sets is None or "sampling.sets" in file_options(study).preloaded:
        return study, None
    if isinstance(study.sampling.sets, SetsFile):
        check_study(study)
        return study, open_adopted_sets(study, study.sampling.sets)
    folder = locate(study.sampling.sets, study_folder(study))
    folder = folder.parent if folder.name == SETS else folder
    if folder.is_file():
        keys = f'{{ path = {json.dumps(study.sampling.sets)}, set = "...", id = "...", case = "..." }}'
        cause = f"sampling.sets: {folder} is a file, and not the folder of a run."
        raise InputError(f"{cause} For another tool's sets, name their columns: sets = {keys}.", key="sampling.sets")
    with under_key("sampling.sets"), amend_errors(after=" In a study file, a path starts from that file's folder."):
        sets, manifest = load_sets(folder)
    if "matched" in manifest["study"]:
        cause = f"sampling.sets: the run in {folder} analysed the file of [matched], and drew no sets."
        raise InputError(f"{cause} Name that file instead, with its columns set, id and case.", key="sampling.sets")
    stored_keys = manifest["study"]["sampling"]
    drawn = Sampling(**{key: value for key, value in stored_keys.items() if key in Sampling.model_fields})
    needed = {"set_id", "person_id", "draw", "set_time", "n_at_risk", *(["is_reserve"] if drawn.reserves else [])}
    needed |= {"weight"} if DESIGNS[drawn.design].has_weights else set()
    if not needed <= set(sets.columns) or hash_draw(sets, bool(drawn.reserves)) != manifest["draw_sha256"]:
        raise InputError(
            f"sampling.sets: the sets in {folder} have been changed since they were drawn. Restore them. "
            "To withdraw a person, remove them from the cohort's table, or add an [[exclude]].",
            key="sampling.sets",
        )
    if fingerprint(folder / SETS) != manifest["outputs"][SETS]:
        hint = "It still has the members that were drawn. Restore it."
        warn("file_changed", hint, "sampling.sets", file=folder / SETS)
    _check_agreement(study, drawn, manifest["study"]["cohort"]["time_scale"])
    sampling = drawn.model_dump() | {"sets": study.sampling.sets, "batch_size": study.sampling.batch_size}
    # Like an exclusion, a condition may be added, and members who no longer meet it are dropped.
    sampling["eligible"] = study.sampling.eligible or drawn.eligible
    # If the sets store times such as 20100131 as numbers, the cohort's times must be read as numbers to match them.
    default = manifest.get("reading_version", 1) == 1 and "index_date" not in sets.columns
    study = with_file_options(with_changes(study, sampling=sampling), in_digits=manifest.get("in_digits", default))
    with amend_errors(f"With the sets of {folder}, "):
        check_study(study)
    return study, StoredSets(folder, sets, manifest)


def _check_agreement(study: Study, drawn: Sampling, time_scale: str) -> None:
    """Raise an InputError if the study defines its risk sets differently from the run that drew the sets.

    The cohort fit must estimate the same quantity as the sets, so it needs the same risk sets. Keys that only set the
    size of the sample are ignored, with a warning.
    """
    sampling = study.sampling
    for key in keys_set(sampling, "controls", "reserves", "per_level", "subcohort"):
        if getattr(sampling, key) != getattr(drawn, key):
            warn("ignored_key", key=f"sampling.{key}", setting=f"{key} = {getattr(drawn, key)}")
    then, now = _risk_set_keys(drawn), _risk_set_keys(sampling)
    differences = {key: getattr(drawn, key) for key in keys_set(sampling, *now) if now[key] != then[key]}
    if drawn.eligible is not None and sampling.eligible not in (None, drawn.eligible):
        differences["eligible"] = drawn.eligible
    if study.cohort.time_scale != time_scale:
        differences["time_scale"] = time_scale
    for key, value in differences.items():
        raise InputError(
            f"The sets of {sampling.sets} were drawn with {key} = {list(value) if key == 'match' else value!r}, and "
            "must be analysed with the same value. Write it here, or remove sampling.sets to draw new sets."
        )


def _risk_set_keys(sampling: Sampling) -> dict[str, Any]:
    """Return the keys that define the risk sets, in a form in which equivalent values compare equal."""
    widths = {name: in_units(width, dated=True, key="") for name, width in sampling.caliper.items()}
    others = sampling.model_dump(include={"ties", "design", "counter_match"})
    return {"match": set(sampling.match), "caliper": widths, **others}
