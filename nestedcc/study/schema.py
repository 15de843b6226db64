"""Define a whole study, and check the rules between its tables. docs/study-file.md explains each key."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

from pydantic import Field, PrivateAttr, field_validator, model_validator

from nestedcc.core.diagnostics import under_key
from nestedcc.core.errors import InputError, amend_errors, collect_errors, error_from, suggest
from nestedcc.reading.options import FileOptions
from nestedcc.study.cohort_keys import ONE_OUTCOME, CohortFile
from nestedcc.study.designs import DESIGNS, MATCHED_DESIGN
from nestedcc.study.estimators import ESTIMATORS, Estimator
from nestedcc.study.exposure_keys import Exposure, reads_codes
from nestedcc.study.keys import Keys, keys_set
from nestedcc.study.model_keys import EFRON_WITH_CALIPERS, Compare, Model, at_entry_error, check_model, estimator_name
from nestedcc.study.problems import explained
from nestedcc.study.records import Exclusion, FirstRecord, Outcome, RecordTable, Selection, Source, is_same_kind
from nestedcc.study.report_keys import Label, Report
from nestedcc.study.sampling_keys import MatchedFile, Sampling
from nestedcc.study.sensitivity_keys import Variant, check_variant_names, variant_hints, variant_keys
from nestedcc.study.toml_text import read_keys
from nestedcc.study.values import Seed, Text

_COHORT_HINT = "a [cohort] table with path, id, exit and event, or [matched] for sets that already exist"
# For each table that [matched] has no use for, what to do instead.
_NEEDS_COHORT = {
    **dict.fromkeys(["cohort", "sampling"], "To check the sets against a cohort, name them as sets under [sampling]."),
    **dict.fromkeys(["tables", "dates", "exposures"], "Put each member's value in a column of the file."),
    **dict.fromkeys(["outcome", "compare"], ""),
}


class _Named(Keys):
    """What every kind of study has: a name and, unlike its keys, the place that it was read from."""

    name: Text = "study"
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _file_name: str | None = PrivateAttr(default=None)
    _reading: FileOptions = PrivateAttr(default_factory=FileOptions)

    @field_validator("name")
    @classmethod
    def _check_folder_name(cls, name: str) -> str:
        if re.search(r"[/\\\x00-\x1f]", name) or not name.strip(". "):
            raise ValueError(f"{name!r} cannot name the run's folder. Use a plain name, without slashes.")
        return name


class StudyKeys(_Named):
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
        labels: The words that the report uses for each variable and its levels.
        report: The settings of the report.
        sensitivity: The sensitivity analyses, each under its own name, with the keys that it replaces.
    """

    seed: Seed = Field(description="a whole number that fixes the draw, such as seed = 2024, at the top of the file")
    cohort: CohortFile = Field(description=_COHORT_HINT)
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
    labels: dict[Text, Label] = Field(default_factory=dict)
    report: Report = Field(default_factory=Report)
    sensitivity: dict[Text, Variant] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_one_outcome(self) -> Self:
        if [self.cohort.event, self.cohort.event_date, self.outcome].count(None) != 2:
            message = f"{ONE_OUTCOME} under [cohort], or else an [outcome] from dated records."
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

    For sets that already exist, give `matched` in place of those three. The study then has that attribute, and lacks
    those that need a cohort.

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
        labels: The words that the report uses for each variable and its levels, by the variable's name.
        report: The settings of the report.
        sensitivity: The keys that each sensitivity analysis replaces, by its name.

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

    def __new__(cls, /, **keys: Any) -> Any:
        return MatchedStudy(**keys) if "matched" in keys else super().__new__(cls)

    def __init__(self, /, **keys: Any) -> None:
        with explained(StudyKeys):
            super().__init__(**keys)
        variants_of(self)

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
        return cast(Study, _from_file(Path(path), {}))


class MatchedStudyKeys(_Named):
    """The top-level keys of a study of sets that already exist.

    Attributes:
        name: The name of the study. The default run folder is runs/<name>. By default, the file name without .toml.
        seed: Not needed, because nothing is drawn.
        matched: In place of cohort and sampling, the file of sets that already exist.
        columns: New columns, each defined by an SQL expression over the file's columns. They are computed in order.
        exclude: The exclusion criteria, applied in order. Each has a line in the attrition table.
        derived: Values defined by SQL expressions over columns and measurements.
        measurements: A second table with values for the members, such as laboratory results.
        models: The regression models to fit, each under its own name.
        labels: The words that the report uses for each variable and its levels.
        report: The settings of the report.
        sensitivity: The sensitivity analyses, each under its own name, with the keys that it replaces.
    """

    seed: Seed | None = None
    matched: MatchedFile
    columns: dict[Text, Text] = Field(default_factory=dict)
    exclude: tuple[Exclusion, ...] = ()
    derived: dict[Text, Text] = Field(default_factory=dict)
    measurements: Source | None = None
    models: dict[Text, Model] = Field(default_factory=dict)
    labels: dict[Text, Label] = Field(default_factory=dict)
    report: Report = Field(default_factory=Report)
    sensitivity: dict[Text, Variant] = Field(default_factory=dict)

    # These let the code for models treat both kinds of study alike. They are not keys, and are never stored.
    exposures: ClassVar[dict[str, Exposure]] = {}
    outcome: ClassVar[None] = None

    @property
    def sampling(self) -> Sampling:
        return Sampling.model_construct(design=MATCHED_DESIGN, match=self.matched.match)

    @property
    def compare(self) -> Compare:
        return Compare(cohort=False)

    @model_validator(mode="before")
    @classmethod
    def _check_nothing_needs_cohort(cls, keys: dict[str, Any]) -> dict[str, Any]:
        for key in (key for key in _NEEDS_COHORT if key in keys):
            cause = f"[matched] analyses sets without their cohort, so the study cannot have [{key}]. Remove that."
            raise InputError(f"{cause} {_NEEDS_COHORT[key]}".strip(), key=key)
        return keys

    @model_validator(mode="after")
    def _check_keys_suit_sets(self) -> Self:
        for k in (k for k, rule in enumerate(self.exclude, 1) if rule.table is not None):
            raise InputError(f"exclude[{k}] names a table of records, which needs a [cohort].", key=f"exclude[{k}]")
        for name, model in self.models.items():
            with under_key(f"models.{name}"):
                for key in keys_set(model, "event", "risk"):
                    raise InputError(f"{key} needs the follow-up of a [cohort], which [matched] lacks. Remove it.")
                check_model(model, self.sampling, 0)
        return self


class MatchedStudy(MatchedStudyKeys):
    """A validated study of sets that already exist. `Study` creates one if it is given the key `matched`."""

    def __init__(self, /, **keys: Any) -> None:
        with explained(MatchedStudyKeys):
            super().__init__(**keys)
        variants_of(self)


AnyStudy: TypeAlias = Study | MatchedStudy
StudyT = TypeVar("StudyT", bound=AnyStudy)


def with_cohort(study: AnyStudy, task: str) -> Study:
    """Return the study, or raise an InputError if it has no cohort. `task` is the subject of the message."""
    if isinstance(study, MatchedStudy):
        hint = (
            "Use nestedcc run. If you have the cohort, describe it under [cohort], and name the file as sampling.sets."
        )
        raise InputError(f"{task} needs a cohort, but this study has only the sets of [matched]. {hint}")
    return study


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


def as_study(source: str | PathLike[str] | Mapping[str, Any] | AnyStudy, seed: int | None) -> AnyStudy:
    """Convert a path, a dict or a Study to a Study. If `seed` is not None, it replaces the study's seed."""
    changes = {} if seed is None else {"seed": seed}
    if isinstance(source, AnyStudy):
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


def with_changes(study: StudyT, **keys: Any) -> StudyT:
    """Return a copy of the study with the given top-level keys replaced, and validate it again."""
    changed = study_from_keys(study.model_dump() | keys, study._folder, study._file_name)
    changed._reading = study._reading
    return cast(StudyT, changed)


def variants_of(study: AnyStudy) -> dict[str, AnyStudy]:
    """Make each sensitivity analysis a study of its own. Raise one InputError with the problems of all of them."""
    check_variant_names(study.sensitivity)
    variants, main = dict[str, AnyStudy](), study.model_dump() if study.sensitivity else {}

    def add(name: str) -> None:
        with in_variant(name), amend_errors(after=variant_hints(main, study.sensitivity[name])):
            variants[name] = study_from_keys(variant_keys(main, name, study.sensitivity[name]), study._folder, None)
        variants[name]._reading = study._reading

    with collect_errors() as check:
        for name in study.sensitivity:
            check(partial(add, name))
    return variants


def in_variant(name: str) -> AbstractContextManager[None]:
    """Name a sensitivity analysis in the errors of the block."""
    return amend_errors(f"sensitivity.{name}: ", key=f"sensitivity.{name}")


def without_variants(study: StudyT) -> StudyT:
    """Return the main analysis alone, so that nothing in a variant's keys can affect it."""
    return cast(StudyT, study.model_copy(update={"sensitivity": {}})) if study.sensitivity else study


def file_options(study: AnyStudy) -> FileOptions:
    """Return the options for reading files that apply to all of the study's tables."""
    return study._reading


def with_file_options(study: StudyT, **options: Any) -> StudyT:
    """Return a copy of the study with other options for reading files, such as those of a stored run."""
    changed = with_changes(study)
    changed._reading = replace(study._reading, **options)
    return changed


def study_folder(study: AnyStudy) -> Path:
    """Return the folder that the study's paths are relative to."""
    return study._folder


def study_file_name(study: AnyStudy) -> str | None:
    """Return the name of the study file, or None if the study did not come from a file."""
    return study._file_name


def study_from_keys(keys: dict[str, Any], folder: Path, file_name: str | None) -> AnyStudy:
    """Create a study from `keys`, with paths that are relative to `folder`."""
    study = Study(**keys)
    study._folder, study._file_name = folder, file_name
    return study


def _from_file(path: Path, changes: Mapping[str, Any]) -> AnyStudy:
    """Read a study file and replace the keys in `changes`. Name the file in any error."""
    keys = read_keys(path)
    try:
        return study_from_keys({"name": path.stem, **keys, **changes}, path.absolute().parent, path.name)
    except InputError as error:
        raise error_from(error.problems, f"In {path}:\n") from None
