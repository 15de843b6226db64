"""Read the file of [matched], and any measurements, into the members of its sets."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from nestedcc.analysis.groupings import SETS_WITHIN_CENTRES
from nestedcc.analysis.members import Members
from nestedcc.analysis.model_spec import ModelSpec
from nestedcc.analysis.model_terms import parse_terms
from nestedcc.cohort.attrition import Step
from nestedcc.cohort.extract import parse_columns, parse_expression, trace, uses_of_stored, with_computed
from nestedcc.cohort.people import People
from nestedcc.cohort.spells import Cohort, Spells
from nestedcc.cohort.times import Scale
from nestedcc.core.arrays import Flags, Integers, stable_order
from nestedcc.core.diagnostics import default_key, under_key, warn
from nestedcc.core.errors import InputError
from nestedcc.exposures.covariates import Covariates
from nestedcc.exposures.variables import Variables
from nestedcc.pipeline.adopted_sets import numbered_sets, set_names
from nestedcc.pipeline.formula_names import with_all_expanded
from nestedcc.pipeline.labels import warn_about_labels
from nestedcc.reading.names import fold_case, is_column, require_columns
from nestedcc.reading.tables import Table
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.reading.values import as_flags, sql_name, warn_if_values_are_similar
from nestedcc.records.linking import Linker
from nestedcc.records.measurements import Measurements
from nestedcc.records.sources import open_keyed
from nestedcc.sampling.draw import Draw
from nestedcc.sampling.sets import DESIGN_COLUMNS, warn_if_design_ignored
from nestedcc.study.schema import MatchedStudy, file_options, study_folder, without_variants

_CASE = "matched.case"
# A matching variable with more values than this may have been matched within a caliper.
_MAX_EXACT_LEVELS, _MAX_MIXED_SETS = 10, 0.2


class MatchedInputs:
    """A study of existing sets, with its tables opened. Creating one checks every name, but reads no rows.

    Attributes:
        as_written: The study.
        study: The same, with each all() written out.
    """

    def __init__(self, study: MatchedStudy) -> None:
        self.as_written, keys, study = study, study.matched, without_variants(study)
        self.study = study = with_all_expanded(study, partial(_names_of, study), measured=True)
        terms = parse_terms(study)
        self._table, self._id, self._measurements = _open(study, [*terms.in_models, *terms.described, *keys.match])
        lab, self._computed = self._measurements, parse_columns(study.columns, self._table.names)
        self._columns = [*self._table.names, *study.columns]
        named = [*((name, "matched.set") for name in keys.set), *([(self._id, "matched.id")] if self._id else [])]
        self._case = None if is_column(keys.case, self._columns) else parse_expression(keys.case, self._columns, _CASE)
        require_columns([*named, *[(keys.case, _CASE)] * (self._case is None)], self._columns)
        self.variables = Variables(study, self._columns, lab.names if lab else [], terms.in_models, terms.described)
        specs = {name: ModelSpec(name, terms, study, self.variables) for name in study.models}
        self.models = {name: spec for name, spec in specs.items() if not spec.scanned}
        self.scans = {name: spec for name, spec in specs.items() if spec.scanned}
        self._uses = self.variables.uses(terms.uses)
        self.tables = {"matched": self._table} | ({"measurements": lab.table} if lab else {})
        self.files = list(dict.fromkeys(file for table in self.tables.values() for file in table.files))

    def computed_variables(self) -> dict[str, list[str]]:
        """List the inputs of each definition in [columns] and [derived] that the sets depend on."""
        used = self.variables.columns([*self.variables.in_sets, *self.variables.derived])
        return {name: sql.columns for name, sql in (trace(used, self._computed)[1] | self.variables.derived).items()}

    @default_key("matched")
    def read(self) -> tuple[Members, pl.Series | None, list[Step]]:
        """Return the members, the names of their sets if those had to be numbered, and the attrition."""
        keys = self.study.matched
        frame, exclusions = self._read_columns()
        names, flags = self._sets_and_cases(frame)
        for column in (frame[name] for name in keys.set):
            warn_if_values_are_similar(column.drop_nulls().unique().sort(), "sets")
        is_case, is_kept = flags.fill_null(False).to_numpy(), np.ones(frame.height, np.bool_)
        steps = [_step("Read from the file", is_kept, is_case)]
        for reason, is_excluded in exclusions:
            is_kept = is_kept & ~is_excluded
            steps.append(_step(reason, is_kept, is_case))
        is_incomplete = is_kept & (names.is_null() | flags.is_null()).to_numpy()
        if count := int(is_incomplete.sum()):
            is_kept = is_kept & ~is_incomplete
            steps.append(_step("Missing set or case status", is_kept, is_case))
            hint = "They have no set, or are neither a case nor a control."
            warn("rows_left_out.missing", hint, analysis="sets", rows=count)
        rows = np.flatnonzero(is_kept)
        numbers, original = numbered_sets(names.gather(rows))
        order = stable_order(numbers.to_numpy(), (~is_case[rows]).view(np.int8))
        rows, set_id = rows[order], numbers.to_numpy()[order]
        cases, size = np.bincount(set_id, is_case[rows])[set_id], np.bincount(set_id)[set_id]
        steps.append(_step("In a set without a case or without a control", (cases > 0) & (cases < size), is_case[rows]))
        if not steps[-1].rows:
            raise InputError(
                f"No set of {keys.path} has both a case and a control, among {len(rows):,} rows with "
                f"{steps[-2].cases:,} cases. Check that set and case name the right columns, and any [[exclude]].",
                key="matched",
            )
        if not all(spec.formula.offsets for spec in (self.models | self.scans).values()):
            hint = 'Add log_weight = "ln(weight)" under [columns], and offset(log_weight) to each formula.'
            warn_if_design_ignored(frame[rows], set_id, is_case[rows], hint)
        members = self._members(frame[rows], rows, set_id, is_case[rows])
        _warn_if_not_matched(keys.match, members)
        return members, None if original is None else original.gather(order), steps

    @under_key("matched")
    def _sets_and_cases(self, frame: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
        """Return the name of each row's set, and whether the row is a case. Either may be missing."""
        keys = self.study.matched
        marks = self._case.evaluate(frame).alias(keys.case) if self._case else frame[keys.case]
        example = json.dumps(f"{sql_name(keys.case)} = 1", ensure_ascii=False)
        hint = f"Write the condition that makes a case, such as case = {example}."
        return set_names(frame, keys.set, "set"), as_flags(marks, hint)

    def _read_columns(self) -> tuple[pl.DataFrame, list[tuple[str, Flags]]]:
        """Read the columns that the study needs and compute its [columns]. Also mark the rows of each exclusion."""
        study, keys, table, variables = self.study, self.study.matched, self._table, self.variables
        warn_about_labels(study, variables.names)
        rules = [
            parse_expression(rule.where or "", self._columns, f"exclude[{k}].where")
            for k, rule in enumerate(study.exclude, 1)
        ]
        ids = dict.fromkeys([*keys.set, *filter(None, [self._id])], Use.ID)
        design = DESIGN_COLUMNS * {"draw", *DESIGN_COLUMNS}.issubset(table.names)
        needed = {*ids, keys.case, *design, *variables.columns([*variables.in_sets, *variables.derived])}
        conditions = [*rules, *filter(None, [self._case])]
        needed |= {name for sql in (*self._computed.values(), *conditions) for name in sql.columns}
        uses = uses_of_stored(merge_uses(self._uses, *(sql.uses() for sql in conditions)), self._computed, ())
        stored = table.read([name for name in table.names if name in needed], merge_uses(uses, ids))
        if stored.is_empty():
            raise InputError(f"{keys.path} has no rows. Check that this is the right file, and that it is complete.")
        frame = with_computed(stored, self._computed)
        return frame, [(one.reason, sql.holds(frame).to_numpy()) for one, sql in zip(study.exclude, rules, strict=True)]

    def _members(self, frame: pl.DataFrame, rows: Integers, set_id: Integers, is_case: Flags) -> Members:
        """Make the members, and compute their values. The arguments are in order of set, with the cases first."""
        with under_key("matched.id"):
            people = People(frame, self._id)
        ids, person = people.ids if self._id else pl.Series(rows + 1), people.restore(people.person)
        if repeats := len(person) - pl.DataFrame({"set": set_id, "person": person}).n_unique():
            warn("repeated_member", "Remove the repeats, unless the design allows them.", "matched.id", rows=repeats)
        # The cases have the rank 0, and each set's controls are numbered from 1.
        controls = pl.DataFrame({"set": set_id, "is_control": ~is_case})
        rank = controls.select(pl.col("is_control").cast(pl.Int64).cum_sum().over("set")).to_series().to_numpy()
        # The sets have no times and no risk sets. No output of such a study uses these.
        row, unknown, zero = np.arange(len(rows)), np.full(len(rows), np.nan), np.zeros(len(rows), np.int64)
        spells = Spells(row, person, unknown, unknown, zero > 0, is_case, zero, [], Scale(False, None))
        members = Members(Draw(row, set_id, rank, unknown, zero, None, 0), ids, spells, pl.DataFrame())
        variables, measured = self.variables, None
        assays = variables.measurements(variables.in_sets)
        if self._measurements is not None:
            measured, has_row, counts = self._measurements.read(
                assays, self._uses, Linker(people.distinct_ids()), person
            )
            members = replace(members, measurement_counts=counts)
            if absent := int(np.count_nonzero(~has_row)):
                hint = "Their values are missing. Check the ids, if they should have been measured."
                warn("measurements_absent", hint, "measurements", members=absent)
        covariates = Covariates(variables, Cohort(frame, ids, spells, []), {})
        return replace(members, values=covariates.at(spells, unknown, [*variables.in_sets, *assays], measured))


def _warn_if_not_matched(names: Sequence[str], members: Members) -> None:
    """Warn about a categorical matching variable that differs within many sets, since sets may have been merged."""
    for column in (members.values[name] for name in names if name in members.values):
        if column.dtype == pl.String or column.n_unique() <= _MAX_EXACT_LEVELS:
            levels = pl.DataFrame({"set": members.draw.set_id, "value": column}).drop_nulls().group_by("set").n_unique()
            if (mixed := int((levels["value"] > 1).sum())) > _MAX_MIXED_SETS * len(levels):
                hint = f"{SETS_WITHIN_CENTRES} If the matching was only approximate, adjust for this variable."
                warn("not_matched", hint, "matched.match", column=column.name, sets=mixed)


def _step(reason: str, is_kept: Flags, is_case: Flags) -> Step:
    """Count the members that remain. Each row counts as a person."""
    rows = int(np.count_nonzero(is_kept))
    return Step(reason, rows, rows, int(np.count_nonzero(is_kept & is_case)))


def _open(study: MatchedStudy, named: list[str]) -> tuple[Table, str | None, Measurements | None]:
    """Open the file of sets and any measurements. Also return the file's column of ids, if it has one."""
    keys, source = study.matched, study.measurements
    id_column = keys.id or (None if source is None else source.id or "person_id")
    expected = (*keys.set, keys.case, *filter(None, [id_column]), *named)
    # A study whose SQL or formulas mention 'NA' has its own rule for that value.
    options = replace(file_options(study), expected=expected, keeps_na="'NA'" in study.model_dump_json())
    with default_key("matched"):
        table = open_keyed("matched", keys, study_folder(study), options, expected)
    lab = None
    if source is not None and id_column is not None:
        if keys.id is None and fold_case(id_column) not in map(fold_case, [*table.names, *study.columns]):
            cause = "[measurements] is linked to the members by their ids, but [matched] names no column of ids."
            raise InputError(f'{cause} Add one there, such as id = "pid".', key="measurements", missing=("id",))
        lab = Measurements(source, study, options, id_column)
    defined = {*study.columns, *study.derived, *table.names, *(lab.names if lab else ())}
    # A name is matched in another letter case only if nothing has exactly that spelling.
    table.match_names([name for name in expected if name not in defined or name in table.names])
    if lab is not None:
        lab.match_names([name for name in expected if name not in defined or name in lab.names])
    return table, id_column, lab


def _names_of(study: MatchedStudy) -> list[str]:
    """List the names that a formula could use."""
    table, _, lab = _open(study, [])
    return [*table.names, *study.columns, *study.derived, *(lab.names if lab else ())]
