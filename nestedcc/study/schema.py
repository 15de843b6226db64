"""The keys of a study file, and the rules between them. docs/study-file.md explains each."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, StrictBool, field_validator, model_validator

from nestedcc.core.diagnostics import under_key
from nestedcc.core.errors import InputError, error_from, suggest
from nestedcc.reading.options import FileOptions
from nestedcc.study.designs import DESIGNS
from nestedcc.study.estimators import ESTIMATORS, Estimator
from nestedcc.study.file_keys import FileKeys
from nestedcc.study.keys import Keys
from nestedcc.study.model_keys import (
    EFRON_WITH_CALIPERS,
    Compare,
    Model,
    check_model,
    estimator_name,
    needs_entry_error,
)
from nestedcc.study.problems import explained
from nestedcc.study.records import Exclusion, Exposure, Outcome, RecordTable, Selection, Source
from nestedcc.study.sampling_keys import Sampling
from nestedcc.study.toml_text import read_keys
from nestedcc.study.values import Count, Duration, Moment, Names, PathText, Seed, Text

TimeScale = Literal["calendar", "age", "follow-up"]

_ONE_OUTCOME = "the outcome needs exactly one of event (what happened at exit) and event_date (when it happened)"


class FollowUp(Keys):
    """The keys that say who is at risk when.

    Attributes:
        id: The column that identifies a person.
        entry: When follow-up starts: a column, or the latest of several.
        observed_from: The column with the time at which a person's records begin.
        exit: When follow-up ends: a column, or the earliest of several that is not empty.
        start: The study's first date, or time.
        end: The study's last date, or time. It also closes follow-up that has no exit.
        washout: How long after observed_from a person is first at risk.
        event: A 0/1 column or an SQL condition, true if follow-up ended in the outcome.
        event_date: The column with the time of the outcome, empty for those without one.
        birth: The column with the time of birth, which is the zero of the age scale.
        time_scale: The scale on which cases and controls are at risk together.
        origin: The column with the zero of the follow-up scale.
        at_risk_on_entry: Whether a person is at risk at the very time of entry.
    """

    id: Text | None = None
    entry: Names = ()
    observed_from: Text | None = None
    exit: Names = ()
    start: Moment | None = None
    end: Moment | None = None
    washout: Duration | None = None
    event: Text | None = None
    event_date: Text | None = None
    birth: Text | None = None
    time_scale: TimeScale = "calendar"
    origin: Text | None = None
    at_risk_on_entry: StrictBool = False

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        if (self.event is None) == (self.event_date is None):
            raise InputError(f"{_ONE_OUTCOME}.")
        return self

    @model_validator(mode="after")
    def _follow_up_ends(self) -> Self:
        if not self.exit and (self.end is None or self.event is not None):
            raise InputError(
                'exit is missing. Add the column in which follow-up ends, such as exit = "left".',
                missing=("exit", "end"),
            )
        if self.event is not None and len(self.exit) > 1:
            raise ValueError(
                "event cannot tell which of several exit columns it belongs to. "
                "Remove it, and give the time of the outcome as event_date or by [outcome]."
            )
        return self

    @model_validator(mode="after")
    def _scale_has_its_zero(self) -> Self:
        if self.time_scale == "age" and self.birth is None:
            raise InputError('time_scale = "age" needs birth, the column with the time of birth.', missing=("birth",))
        return self

    @model_validator(mode="after")
    def _period_in_order(self) -> Self:
        if self.start is None or self.end is None:
            return self
        if isinstance(self.start, date) != isinstance(self.end, date):
            raise ValueError("one of start and end is a date and the other a number. Give both as the same.")
        if self.end < self.start:  # type: ignore[operator]
            raise ValueError(f"end ({self.end}) is before start ({self.start}). Swap or correct them.")
        return self


class CohortFile(FileKeys, FollowUp):
    """The keys of [cohort].

    Attributes:
        path: A file, folder or glob, relative to the study file.
        id: The column that identifies a person.
        table: Which table, of a database or of those under [tables].
        join: Further columns, from tables that are joined by id.
    """

    path: PathText = Field(description='the file, folder or glob of the cohort, such as path = "people.parquet"')
    id: Text = Field(description='the column that identifies a person, such as id = "pid"')
    table: Text | None = None
    join: tuple[Source, ...] = ()

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        """The study judges that, since it may have an [outcome]."""
        return self


class Report(Keys):
    """The keys of [report].

    Attributes:
        min_count: Counts from 1 to below this are hidden, as are those that would reveal them.
    """

    min_count: Count | None = None


class StudyKeys(Keys):
    """The top-level keys of a study file.

    Attributes:
        name: Names the run's folder, runs/<name>. By default, the file's stem.
        seed: Any whole number. The same seed and data give the same sets.
        cohort: The table of people, and which of its columns say who is at risk when.
        columns: Further columns, each by an SQL expression over the cohort's, in order.
        exclude: Exclusions, in order. Each is a line of the attrition table.
        tables: Tables of dated records, many to a person.
        dates: The date of a person's first such record, as a column.
        outcome: The outcome, as the first such record ever.
        exposures: Values worked out from dated records, for formulas and for match.
        derived: SQL expressions over columns, exposures and measurements, at the index date.
        measurements: A table of values that exist only for those sampled.
        sampling: How the controls are drawn.
        models: The models, each under its own name.
        compare: The full-cohort fit beside each model.
        report: The page report.html.
    """

    name: Text = "study"
    seed: Seed = Field(description="a whole number that fixes the draw, such as seed = 2024, at the top of the file")
    cohort: CohortFile = Field(description="a [cohort] table with path, id, exit and event")
    columns: dict[Text, Text] = Field(default_factory=dict)
    exclude: tuple[Exclusion, ...] = ()
    tables: dict[Text, RecordTable] = Field(default_factory=dict)
    dates: dict[Text, Selection] = Field(default_factory=dict)
    outcome: Outcome | None = None
    exposures: dict[Text, Exposure] = Field(default_factory=dict)
    derived: dict[Text, Text] = Field(default_factory=dict)
    measurements: Source | None = None
    sampling: Sampling = Field(description="a [sampling] table with controls")
    models: dict[Text, Model] = Field(default_factory=dict)
    compare: Compare = Field(default_factory=Compare)
    report: Report = Field(default_factory=Report)

    @field_validator("name")
    @classmethod
    def _names_a_folder(cls, name: str) -> str:
        if re.search(r"[/\\\x00-\x1f]", name) or not name.strip(". "):
            raise ValueError(f"{name!r} cannot name the run's folder. Use a plain name, without slashes.")
        return name

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        if [self.cohort.event, self.cohort.event_date, self.outcome].count(None) != 2:
            raise InputError(
                f"{_ONE_OUTCOME} under [cohort], or else an [outcome] from dated records.",
                missing=("event", "event_date", "outcome"),
            )
        return self

    @model_validator(mode="after")
    def _tables_are_defined(self) -> Self:
        for key, selection in selections(self).items():
            if selection.table not in self.tables:
                mend = suggest(selection.table, self.tables, "tables") if self.tables else "Add that heading."
                raise InputError(
                    f"{key} names the table {selection.table!r}, but there is no [tables.{selection.table}]. {mend}",
                    key=key,
                    missing=(selection.table, "tables"),
                )
            if selection.codes is not None and self.tables[selection.table].code is None:
                raise InputError(
                    f"{key} has codes, but [tables.{selection.table}] names no column of codes. "
                    'Add one there, such as code = "icd10".',
                    key=key,
                    missing=("code",),
                )
        return self

    @model_validator(mode="after")
    def _efron_needs_a_common_risk_set(self) -> Self:
        # A weighted fit has no calipers.
        is_spared = self.models and all(estimator.breaks_matching for estimator in estimators_of(self).values())
        if self.compare.ties == "efron" and self.sampling.caliper and not is_spared:
            raise InputError(f"compare.ties: {EFRON_WITH_CALIPERS}", key="compare.ties")
        return self

    @model_validator(mode="after")
    def _models_fit_the_design(self) -> Self:
        # The design of stored sets is known only once they are opened.
        if self.sampling.sets is None:
            check_study(self)
        return self


class Study(StudyKeys):
    """A checked study: ``Study.read("study.toml")``, or ``Study(seed=1, cohort={...}, sampling={...})``.

    Its attributes are the study file's keys, with defaults filled in. Paths are relative to the study
    file or, without one, to the folder that was current when the study was made.
    """

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file_name: str | None = PrivateAttr(default=None)
    _reading: FileOptions = PrivateAttr(default_factory=FileOptions)

    def __init__(self, /, **keys: Any) -> None:
        with explained(StudyKeys):
            super().__init__(**keys)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Study":
        return _from_file(Path(path), {})


def check_study(study: StudyKeys) -> None:
    """Refuse exposures and models that do not fit the design."""
    for name, exposure in study.exposures.items():
        if exposure.at != "entry" and DESIGNS[study.sampling.design].values_at_entry:
            raise needs_entry_error(name, f'design = "{study.sampling.design}"')
    for name, model in study.models.items():
        with under_key(f"models.{name}"):
            check_model(model, study.sampling, len(study.cohort.exit))


def estimators_of(study: StudyKeys) -> dict[str, Estimator]:
    """Give each model's estimator, by the model's name."""
    return {name: ESTIMATORS[estimator_name(model, study.sampling)] for name, model in study.models.items()}


def breaks_matching(study: StudyKeys) -> bool:
    """Whether some model weights the members by the inverse of their probability of inclusion."""
    return any(estimator.breaks_matching for estimator in estimators_of(study).values())


def as_study(source: str | PathLike[str] | Mapping[str, Any] | Study, seed: int | None) -> Study:
    """A study from any of its forms. A seed given here replaces the study's own."""
    changes = {} if seed is None else {"seed": seed}
    if isinstance(source, Study):
        return with_changes(source, **changes)
    if isinstance(source, Mapping):
        return Study(**{str(key): value for key, value in source.items()} | changes)
    if isinstance(source, str | PathLike):
        return _from_file(Path(source), changes)
    raise InputError(f"A {type(source).__name__} is not a study. Give a study file's path, a dict or a Study.")


def selections(study: StudyKeys) -> dict[str, Selection]:
    """Every choice of records that the study makes, by its key."""
    found: dict[str, Selection] = {f"dates.{name}": selection for name, selection in study.dates.items()}
    rules: dict[str, Outcome | Exclusion] = {f"exclude[{k}]": rule for k, rule in enumerate(study.exclude, 1)}
    if study.outcome is not None:
        found |= {f"outcome.sources[{k}]": source for k, source in enumerate(study.outcome.sources, 1)}
        rules = {"outcome": study.outcome} | rules
    for key, rule in rules.items():
        if rule.table is not None:
            found[key] = Selection(table=rule.table, codes=rule.codes, where=rule.where)
    return found | {f"exposures.{name}": exposure for name, exposure in study.exposures.items()}


def with_changes(study: Study, **keys: Any) -> Study:
    changed = in_folder(study.model_dump() | keys, study._folder, study._file_name)
    changed._reading = study._reading
    return changed


def reading_of(study: Study) -> FileOptions:
    """What holds for all of its tables."""
    return study._reading


def read_as(study: Study, **options: Any) -> Study:
    """The study, to be read as a stored run was."""
    changed = with_changes(study)
    changed._reading = replace(study._reading, **options)
    return changed


def study_folder(study: Study) -> Path:
    return study._folder


def study_file_name(study: Study) -> str | None:
    return study._file_name


def in_folder(keys: dict[str, Any], folder: Path, file_name: str | None) -> Study:
    study = Study(**keys)
    study._folder, study._file_name = folder, file_name
    return study


def _from_file(path: Path, changes: Mapping[str, Any]) -> Study:
    keys = read_keys(path)
    try:
        return in_folder({"name": path.stem, **keys, **changes}, path.absolute().parent, path.name)
    except InputError as error:
        raise error_from(error.problems, f"In {path}:\n") from None
