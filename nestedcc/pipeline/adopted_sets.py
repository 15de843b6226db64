"""Read the sets that another tool drew, which a study adopts with `[sampling] sets = { path = ... }`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Integers
from nestedcc.core.diagnostics import default_key, under_key
from nestedcc.core.errors import InputError, counted
from nestedcc.reading.names import require_columns
from nestedcc.reading.uses import Use
from nestedcc.reading.values import as_flags, as_text, check_scalar
from nestedcc.records.sources import open_source
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.stored import MemberSpells, find_in_risk_sets
from nestedcc.study.records import Source
from nestedcc.study.sampling_keys import Sampling, SetsFile
from nestedcc.study.schema import Study, file_options, study_folder

if TYPE_CHECKING:
    from nestedcc.auditing.audit import Audit

_KEY = "sampling.sets"
_LARGEST_SET_ID = 10_000_000


@dataclass(frozen=True)
class AdoptedSets:
    """Another tool's sets. They stand in place of `StoredSets`, but must also pass `check`.

    Attributes:
        keys: Their table in the study file.
        files: Their files.
        id_column: The file's column of ids.
        sets: The members' set_id, person_id and draw, in order. If the file's sets are not numbered by small whole
            numbers, they are numbered anew, and `original_set` has their names.
    """

    keys: SetsFile
    files: Sequence[Path]
    id_column: str
    sets: pl.DataFrame
    is_adopted = True
    people_at_draw = None

    def summary(self) -> dict[str, Any]:
        return {"seed": None, "draw_sha256": None, "dropped_before": {"cases": 0, "controls": 0}}

    def check_not_replaced(self, out: Path, draw_hash: str) -> None:
        """Do nothing, because a run does not write to its inputs."""

    def find(
        self, person: Integers, spells: Spells, sampling: Sampling, at_risk: Callable[[Integers], Integers]
    ) -> Draw:
        """Find the members among the spells. A set has the time of its first case.

        `person` has each member's number, or -1. `at_risk` gives the sizes of the risk sets of some cases' spells.
        """
        pairs = MemberSpells(spells, person)
        spell = pairs.where(spells.is_case[pairs.spell] & (self.sets["draw"].to_numpy()[pairs.member] == 0))
        cases = np.flatnonzero(spell >= 0)
        of_sets = {"set_id": self.sets["set_id"].gather(cases), "set_time": spells.stop[spell[cases]]}
        first = pl.DataFrame(of_sets | {"n_at_risk": at_risk(spell[cases])}).unique("set_id", keep="first")
        sets = self.sets.join(first, "set_id", how="left", maintain_order="left")
        draw = find_in_risk_sets(sets.with_columns(pl.col("n_at_risk").fill_null(0)), person, spells, sampling)
        if draw.dropped and self.keys.ineligible == "error":
            faults = "; ".join(
                f"{reason} ({counted(lost['cases'], 'case')}, {counted(lost['controls'], 'control')})"
                for reason, lost in draw.dropped.items()
            )
            raise InputError(
                f"{_KEY}: some members of {self.keys.path} break this study's rules: {faults}. "
                f"Check time_scale, match and caliper. {self._how_to_audit} "
                'If the rules are right, add ineligible = "drop" to sets, and those members are dropped and counted.',
                key=_KEY,
            )
        return draw

    def check(self, audit: "Audit") -> None:
        """Raise an InputError unless the sets have passed their audit."""
        if errors := [finding.as_json()["message"] for finding in audit.findings if finding.severity == "error"]:
            raise InputError(
                f"{_KEY}: the sets of {self.keys.path} fail the audit, so their estimates could be biased. "
                f"{' '.join(errors)} Check that match, caliper, eligible and [[exclude]] state every rule by which the "
                "controls were chosen. To fit the sets as they are, without the cohort, use [matched] or nestedcc fit.",
                key=_KEY,
            )

    @property
    def _how_to_audit(self) -> str:
        """The sentence that gives the command with which to see the faults."""
        options = [*(f"--set {name}" for name in self.keys.set), f"--id {self.id_column}", f"--case {self.keys.case}"]
        return (
            f"To see examples, and whether another rule for ties or for the day of entry explains them, run: nestedcc "
            f"audit STUDY --sets {self.keys.path} {' '.join(options)}."
        )


def open_adopted_sets(study: Study, keys: SetsFile) -> AdoptedSets:
    """Read and check a file of sets."""
    source = Source.model_validate(keys.model_dump(include=set(Source.model_fields), exclude_none=True))
    named = [*keys.set, keys.case]
    with default_key(_KEY):
        options = replace(file_options(study), expected=tuple(named))
        table, id_column = open_source(_KEY, source, study.cohort.id, study_folder(study), options)
        table.match_names([id_column, *named])
        require_columns([*((name, f"{_KEY}.set") for name in keys.set), (keys.case, f"{_KEY}.case")], table.names)
    with under_key(_KEY):
        uses = {keys.case: Use.NONE} | dict.fromkeys([*keys.set, id_column], Use.ID)
        rows = table.read(list(uses), uses)
        names, is_case = sets_and_cases(rows, keys.set, keys.case, keys.path, "set")
    set_id, original = numbered_sets(names)
    sets = pl.DataFrame({"set_id": set_id, "person_id": rows[id_column], "is_control": ~is_case})
    sets = sets if original is None else sets.with_columns(original)
    # The order of the file's rows must not change the sets.
    sets = sets.sort("set_id", "is_control", "person_id")
    sets = sets.with_columns(draw=pl.col("is_control").cast(pl.Int64).cum_sum().over("set_id")).drop("is_control")
    return AdoptedSets(keys, table.files, id_column, sets)


def sets_and_cases(
    rows: pl.DataFrame, set_columns: Sequence[str], case_column: str, file: object, key: str
) -> tuple[pl.Series, pl.Series]:
    """Check the rows of a file of sets, and return each one's set and whether it is a case. `key` names the sets."""
    if rows.is_empty():
        raise InputError(f"{file} has no rows. Check that this is the right file, and that it is complete.")
    is_case = as_flags(rows[case_column], "Recode it, with 1 for a case and 0 for a control.")
    for column in (*(rows[name] for name in set_columns), is_case):
        if missing := column.null_count():
            raise InputError(f"{column.name!r} is missing in {counted(missing, 'row')} of {file}. Fill it in.")
    return set_names(rows, set_columns, key), is_case


def set_names(rows: pl.DataFrame, set_columns: Sequence[str], key: str) -> pl.Series:
    """Combine the columns that identify a set into one, which is missing if any of them is. `key` names them."""
    for name in set_columns:
        check_scalar(rows[name], key)
    names = rows[set_columns[0]]
    for name in set_columns[1:]:
        # Escaping keeps a and b/c apart from a/b and c.
        names = as_text(names) + "/" + as_text(rows[name]).str.replace_many(["/", "%"], ["%2F", "%25"])
    return names


def numbered_sets(names: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    """Return each row's set_id. Unless the names are small whole numbers, number them, and also return original_set."""
    is_whole = names.dtype.is_integer() or (names.dtype.is_float() and (names == names.floor()).all())
    if is_whole and names.is_between(1, _LARGEST_SET_ID).all():
        return names.cast(pl.Int64), None
    return names.rank("dense").cast(pl.Int64), as_text(names).alias("original_set")


def with_one_control(sampling: Sampling) -> Sampling:
    """Return the keys of the smallest draw from the same risk sets. It lists every case, with its number at risk."""
    return sampling.model_copy(update={"controls": 1, "reserves": 0, "sets": None})


def sizes_of_risk_sets(draw: Draw, cases: Integers) -> Integers:
    """Look up the number at risk for some cases, which are given as in the `members` of a draw that has all cases."""
    members, sizes = draw.members[draw.rank == 0], draw.n_at_risk[draw.rank == 0]
    order = np.argsort(members)
    return np.asarray(sizes[order[np.searchsorted(members, cases, sorter=order)]])
