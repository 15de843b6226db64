"""Define a whole study, and check the rules between its tables. docs/study-file.md explains each key."""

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
from nestedcc.study.exposure_keys import Exposure, reads_codes
from nestedcc.study.file_keys import FileKeys
from nestedcc.study.keys import Keys
from nestedcc.study.model_keys import EFRON_WITH_CALIPERS, Compare, Model, at_entry_error, check_model, estimator_name
from nestedcc.study.problems import explained
from nestedcc.study.records import Exclusion, FirstRecord, Outcome, RecordTable, Selection, Source, is_same_kind
from nestedcc.study.sampling_keys import Sampling
from nestedcc.study.toml_text import read_keys
from nestedcc.study.values import Count, Duration, Moment, Names, PathText, Seed, Text

TimeScale = Literal["calendar", "age", "follow-up"]

_ONE_OUTCOME = "the outcome needs exactly one of event (what happened at exit) and event_date (when it happened)"


class FollowUp(Keys):
    """The keys that define follow-up: who is at risk, and when.

    Attributes:
        id: The column that identifies a person.
        entry: The column with the start of follow-up (delayed entry), or a list of columns of which the latest counts.
        observed_from: The column with the time at which a person's records begin.
        exit: The column with the end of follow-up, or a list of columns of which the earliest non-missing one counts.
        start: The first date, or time, of the study period.
        end: The last date, or time, of the study period. Follow-up that has no exit is censored here.
        washout: The washout period: how long after observed_from a person is first at risk.
        event: A 0/1 column or an SQL condition that is true if follow-up ended in the outcome.
        event_date: The column with the time of the outcome. It is missing for people without the outcome.
        birth: The column with the time of birth, which is time zero on the age scale.
        time_scale: The time scale on which risk sets are formed: calendar time, age or time in follow-up.
        origin: The column with time zero on the follow-up scale.
        at_risk_on_entry: Whether a person is already at risk at the exact time of entry.
        overlaps: Whether overlapping spells are an error, or are merged if they agree in every value that is used.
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
    overlaps: Literal["error", "merge"] = "error"

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        if (self.event is None) == (self.event_date is None):
            raise InputError(f"{_ONE_OUTCOME}.")
        return self

    @model_validator(mode="after")
    def _check_exit(self) -> Self:
        if not self.exit and (self.end is None or self.event is not None):
            message = 'exit is missing. Add the column in which follow-up ends, such as exit = "left".'
            raise InputError(message, missing=("exit", "end"))
        if self.event is not None and len(self.exit) > 1:
            hint = "Remove it, and give the time of the outcome as event_date or by [outcome]."
            raise ValueError(f"event is ambiguous, because exit names several columns. {hint}")
        return self

    @model_validator(mode="after")
    def _check_age_scale_has_birth(self) -> Self:
        if self.time_scale == "age" and self.birth is None:
            raise InputError('time_scale = "age" needs birth, the column with the time of birth.', missing=("birth",))
        return self

    @model_validator(mode="after")
    def _check_study_period(self) -> Self:
        if self.start is None or self.end is None:
            return self
        if isinstance(self.start, date) != isinstance(self.end, date):
            raise ValueError("one of start and end is a date and the other a number. Give two dates or two numbers.")
        if self.end < self.start:  # type: ignore[operator]
            raise ValueError(f"end ({self.end}) is before start ({self.start}). Swap or correct them.")
        return self


class CohortFile(FileKeys, FollowUp):
    """The keys of [cohort], which names the table of people and defines their follow-up.

    Attributes:
        path: The file, folder or glob pattern of the cohort's table, relative to the study file.
        id: The column that identifies a person. Several rows with the same id are spells of follow-up.
        table: The table or view to read, if path is a database, or the data frame, if it is an R file.
        join: Other tables whose columns are added to the cohort, joined by id.
    """

    path: PathText = Field(description='the file, folder or glob of the cohort, such as path = "people.parquet"')
    id: Text = Field(description='the column that identifies a person, such as id = "pid"')
    table: Text | None = None
    join: tuple[Source, ...] = ()

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        """Disable the inherited check. `StudyKeys` makes it instead, because the study may have an [outcome]."""
        return self


class Report(Keys):
    """The keys of [report], which controls report.html.

    Attributes:
        min_count: The report hides counts from 1 to min_count - 1, and other numbers that would reveal them.
        round_counts: The report rounds every count to the nearest multiple of this number.
    """

    min_count: Count | None = None
    round_counts: Count | None = None


class StudyKeys(Keys):
    """The top-level keys of a study file.

    Attributes:
        name: The name of the study. The default run folder is runs/<name>. By default, the file name without .toml.
        seed: The random seed, which is any whole number. The same seed and data give the same sets.
        cohort: The table of people, and the columns that define their follow-up and outcome.
        columns: New columns, each defined by an SQL expression over the cohort's columns. They are computed in order.
        exclude: The exclusion criteria, applied in order. Each has a line in the attrition table.
        tables: The tables of dated records, such as diagnoses or prescriptions. A person can have many records.
        dates: New columns, each holding the date of a person's first record in a selection of records.
        outcome: The outcome, defined as a person's first record in a selection of records.
        exposures: Values computed from dated records, for use in formulas and in match.
        derived: Values defined by SQL expressions over columns, exposures and measurements, at the index date.
        measurements: A table of values that exist only for the people sampled, such as laboratory results.
        sampling: The sampling design and the matching, which say how the controls are drawn.
        models: The regression models to fit, each under its own name.
        compare: The settings of the full-cohort fit that each model is compared with.
        report: The settings of the report, report.html.
    """

    name: Text = "study"
    seed: Seed = Field(description="a whole number that fixes the draw, such as seed = 2024, at the top of the file")
    cohort: CohortFile = Field(description="a [cohort] table with path, id, exit and event")
    columns: dict[Text, Text] = Field(default_factory=dict)
    exclude: tuple[Exclusion, ...] = ()
    tables: dict[Text, RecordTable] = Field(default_factory=dict)
    dates: dict[Text, FirstRecord] = Field(default_factory=dict)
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
    def _check_folder_name(cls, name: str) -> str:
        if re.search(r"[/\\\x00-\x1f]", name) or not name.strip(". "):
            raise ValueError(f"{name!r} cannot name the run's folder. Use a plain name, without slashes.")
        return name

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        if [self.cohort.event, self.cohort.event_date, self.outcome].count(None) != 2:
            message = f"{_ONE_OUTCOME} under [cohort], or else an [outcome] from dated records."
            raise InputError(message, missing=("event", "event_date", "outcome"))
        return self

    @model_validator(mode="after")
    def _check_tables_are_defined(self) -> Self:
        for key, selection in selections(self).items():
            if selection.table not in self.tables:
                hint = suggest(selection.table, self.tables, "tables") if self.tables else "Add that heading."
                message = f"{key} names the table {selection.table!r}, but there is no [tables.{selection.table}]."
                raise InputError(f"{message} {hint}", key=key, missing=(selection.table, "tables"))
            table = self.tables[selection.table]
            if (selection.codes or selection.exceptions or reads_codes(selection)) and table.code is None:
                message = f"{key} uses codes, but [tables.{selection.table}] names no column of codes."
                raise InputError(f'{message} Add one there, such as code = "icd10".', key=key, missing=("code",))
            if selection.descendants and table.ancestors is None:
                cause = f"{key} asks for descendants, but [tables.{selection.table}] names no hierarchy."
                hint = 'Add ancestors = { path = "CONCEPT_ANCESTOR.csv" } there.'
                raise InputError(f"{cause} {hint}", key=key, missing=("ancestors",))
        for name, exposure in self.exposures.items():
            if exposure.date is not None and reads_codes(exposure):
                message = f"exposures.{name} counts codes, but a column of dates has none. Give a table, or a value."
                raise InputError(message, key=f"exposures.{name}")
        return self

    @model_validator(mode="after")
    def _check_efron_has_no_calipers(self) -> Self:
        # A weighted fit breaks the matching, so the calipers do not apply to it.
        all_weighted = self.models and all(estimator.breaks_matching for estimator in estimators_of(self).values())
        if self.compare.ties == "efron" and self.sampling.caliper and not all_weighted:
            raise InputError(f"compare.ties: {EFRON_WITH_CALIPERS}", key="compare.ties")
        return self

    @model_validator(mode="after")
    def _check_models_suit_design(self) -> Self:
        # The design of stored sets is known only once they are opened.
        if self.sampling.sets is None:
            check_study(self)
        return self


class Study(StudyKeys):
    """A validated study, with the keys of a study file as its attributes and the defaults filled in.

    Read one from a TOML file with `Study.read`, or pass the file's top-level keys as keyword arguments, with a dict for
    each table. Only `seed`, `cohort` and `sampling` are required. Creating a study reads no data, and a study cannot be
    changed afterwards.

    Paths are relative to the study file. Without a file, they are relative to the folder that was current when the
    study was created. docs/study-file.md explains every key.

    Attributes:
        name: The name of the study. On the command line, the default run folder is runs/<name>.
        seed: The random seed. The same seed and data give the same sets.
        cohort: The table of people, and the columns that define their follow-up and outcome.
        columns: The SQL expression of each new column, by name.
        exclude: The exclusion criteria, in the order in which they are applied.
        tables: The tables of dated records, by name.
        dates: For each new column of dates, the selection of records whose first date it holds.
        outcome: The records that define the outcome, or None if a column of the cohort does.
        exposures: The values computed from dated records, by name.
        derived: The SQL expression of each value that is computed at the index date, by name.
        measurements: The table of values that exist only for the people sampled, or None.
        sampling: The sampling design and the matching.
        models: The regression models, by name.
        compare: The settings of the full-cohort fit that each model is compared with.
        report: The settings of the report.

    Raises:
        InputError: If a key is unknown, missing or invalid, or if keys contradict each other.

    Example:
        >>> import nestedcc as ncc
        >>> study = ncc.Study(
        ...     seed=1,
        ...     cohort={"path": "people.csv", "id": "id", "exit": "exit", "event": "died"},
        ...     sampling={"controls": 4, "match": "sex"},
        ...     models={"crude": {"formula": "exposed"}},
        ... )
        >>> study.sampling.design, study.sampling.match
        ('risk-set', ('sex',))
        >>> study.models["crude"].level
        0.95
    """

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file_name: str | None = PrivateAttr(default=None)
    _reading: FileOptions = PrivateAttr(default_factory=FileOptions)

    def __init__(self, /, **keys: Any) -> None:
        with explained(StudyKeys):
            super().__init__(**keys)

    @classmethod
    def read(cls, path: str | PathLike[str]) -> "Study":
        """Read and validate a study file. The data files that it names are not opened.

        Args:
            path: The path of the TOML file, which may be in UTF-8, UTF-16 or Windows-1252.

        Returns:
            The study. Unless the file sets `name`, its name is the file name without the extension.

        Raises:
            InputError: If the file cannot be read, is not valid TOML, or is not a valid study.

        Example:
            >>> import nestedcc as ncc
            >>> study = ncc.Study.read("configs/biobank.toml")
            >>> study.name, study.sampling.controls, list(study.models)
            ('biobank', 2, ['light_chains', 'questionnaire'])
        """
        return _from_file(Path(path), {})


def check_study(study: StudyKeys) -> None:
    """Raise an InputError if an exposure or a model does not suit the design."""
    for name, exposure in study.exposures.items():
        if exposure.at != "entry" and DESIGNS[study.sampling.design].values_at_entry:
            raise at_entry_error(name, f'design = "{study.sampling.design}"')
    for name, model in study.models.items():
        with under_key(f"models.{name}"):
            check_model(model, study.sampling, len(study.cohort.exit))


def estimators_of(study: StudyKeys) -> dict[str, Estimator]:
    """Return each model's estimator, by the model's name."""
    return {name: ESTIMATORS[estimator_name(model, study.sampling)] for name, model in study.models.items()}


def breaks_matching(study: StudyKeys) -> bool:
    """Return whether any model ignores the sets and uses inverse probability weighting."""
    return any(estimator.breaks_matching for estimator in estimators_of(study).values())


def as_study(source: str | PathLike[str] | Mapping[str, Any] | Study, seed: int | None) -> Study:
    """Convert a path, a dict or a Study to a Study. If `seed` is not None, it replaces the study's seed."""
    changes = {} if seed is None else {"seed": seed}
    if isinstance(source, Study):
        return with_changes(source, **changes)
    if isinstance(source, Mapping):
        return Study(**{str(key): value for key, value in source.items()} | changes)
    if isinstance(source, str | PathLike):
        return _from_file(Path(source), changes)
    raise InputError(f"A {type(source).__name__} is not a study. Give a study file's path, a dict or a Study.")


def selections(study: StudyKeys) -> dict[str, Selection]:
    """Return every selection of records in the study, by its key, such as `exposures.statin`."""
    by_key: dict[str, Selection] = {f"dates.{name}": selection for name, selection in study.dates.items()}
    rules: dict[str, Outcome | Exclusion] = {f"exclude[{k}]": rule for k, rule in enumerate(study.exclude, 1)}
    if study.outcome is not None:
        by_key |= {f"outcome.sources[{k}]": source for k, source in enumerate(study.outcome.sources, 1)}
        rules = {"outcome": study.outcome} | rules
    for key, rule in rules.items():
        if rule.table is not None:
            by_key[key] = _as_selection(rule)
    for key, keys in confirmed(study).items():
        assert keys.confirm is not None
        if not is_same_kind(keys.confirm):
            by_key[f"{key}.confirm"] = _as_selection(keys.confirm, table=keys.confirm.table or keys.table)
        elif where := keys.confirm.where:
            # The line breaks end any comments.
            both = f"({keys.where}\n) AND ({where}\n)" if keys.where else where
            by_key[f"{key}.confirm"] = _as_selection(keys, where=both)
    return by_key | {f"exposures.{name}": keys for name, keys in study.exposures.items() if keys.date is None}


def _as_selection(keys: Keys, **changes: Any) -> Selection:
    """Take the keys that select records from a table that has other keys too."""
    return Selection.model_validate(keys.model_dump(include=set(Selection.model_fields)) | changes)


def confirmed(study: StudyKeys) -> dict[str, FirstRecord | Outcome]:
    """Return the [dates] and the [outcome] that have the key `confirm`, by their keys."""
    by_key = {f"dates.{name}": keys for name, keys in study.dates.items()} | {"outcome": study.outcome}
    return {key: keys for key, keys in by_key.items() if keys is not None and keys.confirm is not None}


def outcome_keys(study: StudyKeys) -> list[str]:
    """List the keys of the selections whose records are the outcome."""
    if study.outcome is None:
        return []
    return [f"outcome.sources[{k}]" for k in range(1, len(study.outcome.sources) + 1)] or ["outcome"]


def with_changes(study: Study, **keys: Any) -> Study:
    """Return a copy of the study with the given top-level keys replaced, and validate it again."""
    changed = study_from_keys(study.model_dump() | keys, study._folder, study._file_name)
    changed._reading = study._reading
    return changed


def file_options(study: Study) -> FileOptions:
    """Return the options for reading files that apply to all of the study's tables."""
    return study._reading


def with_file_options(study: Study, **options: Any) -> Study:
    """Return a copy of the study with other options for reading files, such as those of a stored run."""
    changed = with_changes(study)
    changed._reading = replace(study._reading, **options)
    return changed


def study_folder(study: Study) -> Path:
    """Return the folder that the study's paths are relative to."""
    return study._folder


def study_file_name(study: Study) -> str | None:
    """Return the name of the study file, or None if the study did not come from a file."""
    return study._file_name


def study_from_keys(keys: dict[str, Any], folder: Path, file_name: str | None) -> Study:
    """Create a study from `keys`, with paths that are relative to `folder`."""
    study = Study(**keys)
    study._folder, study._file_name = folder, file_name
    return study


def _from_file(path: Path, changes: Mapping[str, Any]) -> Study:
    """Read a study file and replace the keys in `changes`. Name the file in any error."""
    keys = read_keys(path)
    try:
        return study_from_keys({"name": path.stem, **keys, **changes}, path.absolute().parent, path.name)
    except InputError as error:
        raise error_from(error.problems, f"In {path}:\n") from None
