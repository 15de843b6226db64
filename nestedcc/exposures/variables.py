"""Resolve each name in a formula or in `match` to a column, an exposure or another kind of variable."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, suggest
from nestedcc.exposures.history import history_class
from nestedcc.reading.names import fold_case, require_column, require_columns
from nestedcc.reading.sql.monotonicity import Monotonicity
from nestedcc.reading.uses import Use, Uses, merge_uses
from nestedcc.study.built_in_names import EACH, ELIGIBLE, INDEX_AGE, INDEX_DATE, INDEX_VALUES, where_column
from nestedcc.study.designs import DESIGNS
from nestedcc.study.exposure_keys import measure_of
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import AnyStudy, Study

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_ELIGIBLE_KEY = "sampling.eligible"
_LISTS = (".subgroups", ".subtypes", ".table1")
# For each variable that a model uses only in bands, the breaks between them.
Breaks: TypeAlias = Mapping[str, tuple[float, ...]]


class Variables:
    """Check a study's variable names, and record what each variable is computed from.

    Args:
        study: The study.
        columns: The names of the cohort's columns.
        measured: The columns of [measurements], or None if that table does not exist yet.
        in_models: For each name that the formulas use, the key of a model that uses it.
        described: The same for the names that only describe the members, in Table 1 or as the cases' subtypes.

    Attributes:
        derived: The expression of each derived variable, and those of `sampling.eligible` and of each `where`.
        built_in: The built-in variables that the study uses, such as index_age.
        birth: The column with the time of birth, if the study names one.
        names: Every name that the study could use, or None while the measurements are still to come.
        in_sets: The variables that the sets list.
        descriptive: Those of them that no model and no matching uses, and which may therefore depend on the future.
    """

    def __init__(
        self,
        study: AnyStudy,
        columns: Collection[str],
        measured: Collection[str] | None,
        in_models: Mapping[str, str],
        described: Mapping[str, str],
    ) -> None:
        self.exposures, self._columns = study.exposures, set(columns)
        self.derived: dict[str, Expression] = {}
        self._measurements_pending, design = measured is None, DESIGNS[study.sampling.design]
        self.birth = study.cohort.birth if isinstance(study, Study) else None
        self._monotonicity: dict[str, tuple[Monotonicity, list[Expression]]] = {}
        known = dict.fromkeys(measured or (), "a measurement") | dict.fromkeys(columns, "a column of the cohort")
        # A name of the user's own takes precedence over a built-in one.
        taken = set(map(fold_case, [*known, *study.exposures, *study.derived]))
        if self._measurements_pending:
            # If a built-in variable has no value in this study, its name may be that of a measurement still to come.
            taken |= set(INDEX_VALUES if design.values_at_entry else [INDEX_AGE] * (self.birth is None))
        self.built_in = [name for name in INDEX_VALUES if name not in taken and design.has_cohort]
        known |= dict.fromkeys(self.built_in, "a built-in variable")
        for heading, names in (("exposures", study.exposures), ("derived", study.derived)):
            for name in names:
                if name in known or name == ELIGIBLE:
                    key, other = f"{heading}.{name}", known.get(name, _ELIGIBLE_KEY)
                    raise InputError(f"{key} has the same name as {other}. Rename one of them.", key=key)
                require_column(name, [name], heading)
                if heading == "derived":
                    self.derived[name] = self._parse(study.derived[name], known, f"derived.{name}")
                known[name] = "an exposure"
        if study.sampling.eligible is not None:
            self.derived[ELIGIBLE] = self._parse(study.sampling.eligible, known, _ELIGIBLE_KEY, is_condition=True)
        in_conditions = dict[str, str]()
        for name, where in ((name, model.where) for name, model in study.models.items() if model.where):
            key = f"models.{name}.where"
            self.derived[where_column(name)] = condition = self._parse(where, known, key, is_condition=True)
            in_conditions |= dict.fromkeys(condition.columns, key)
            known[where_column(name)] = key
        for position, (name, expression) in enumerate(self.derived.items()):
            for later in set(expression.columns) & set(list(self.derived)[position:]):
                message = f"derived.{name} uses {later!r}, which is not defined above it. Move that definition up."
                raise InputError(message, key=f"derived.{name}")

        matching = dict.fromkeys(study.sampling.match, "match") | dict.fromkeys(study.sampling.caliper, "caliper")
        matching |= dict.fromkeys(filter(None, [study.sampling.counter_match]), "counter_match")
        matching = matching if design.has_cohort else {name: "match" for name in matching if name in columns}
        self._check_outcome_columns(study, known, dict(in_models) | matching)
        of_outcome = study.outcome.columns if study.outcome else {}
        described = {name: key for name, key in (in_conditions | dict(described)).items() if name not in of_outcome}
        pending = [name for name in (*in_models, *described) if self._measurements_pending and name not in matching]
        for name, key in (described | dict(in_models)).items():
            if name == EACH and name not in known and name not in pending:
                message = (
                    f'{key} uses {EACH}, but does not say which columns to scan. Add a key such as each = "protein_*".'
                )
                raise InputError(message, key=key)
            if name not in known and key.endswith(_LISTS) and re.search("[<>=(]", name):
                hint = "Write a name, or bands as in cut(age, 65). Compute anything else under [derived]."
                raise InputError(f"{key} has {name!r}, which is not a variable. {hint}", key=key)
        require_columns((described | dict(in_models) | matching).items(), [*known, *pending])
        self.in_sets = list(dict.fromkeys([*matching, *study.exposures, *study.derived, *in_models, *described]))
        self.descriptive = [name for name in described if name not in in_models and name not in matching]
        used = self.inputs([*self.in_sets, *self.derived])
        self.built_in = [name for name in self.built_in if name in used]
        self.in_sets += [name for name in self.built_in if name not in self.in_sets]
        self._check_built_in(study)
        self.names = None if self._measurements_pending else [*known, *of_outcome]
        for name in used:
            if name in columns and name in (measured or ()):
                raise InputError(f"The column {name!r} is both in the cohort and in measurements. Rename it in one.")
        for name in study.sampling.caliper:
            if self.levels(name):
                message = f"caliper names {name!r}, which is categorical, so it has no distances. Put it in match."
                raise InputError(message, key="caliper", column=name)
        for name, key in matching.items():
            if self.measurements([name]):
                message = f"{key} names {name!r}, which is measured for only those sampled. Put it in a model."
                raise InputError(message, key=key, column=name)
        for name in self.measurements(self.conditions):
            cause = f"{_ELIGIBLE_KEY} names {name!r}, which is not known for the whole cohort before the sampling."
            raise InputError(f"{cause} Use only columns, exposures and what is derived from them.", key=_ELIGIBLE_KEY)

    @property
    def conditions(self) -> list[str]:
        """The name of the condition of eligibility, in a list that is empty if the study has none."""
        return [ELIGIBLE] if ELIGIBLE in self.derived else []

    def inputs(self, names: Iterable[str]) -> list[str]:
        """List these names and everything that they are derived from, with each name after its inputs."""
        ordered: dict[str, None] = {}
        for name in names:
            if name in self.derived:
                ordered |= dict.fromkeys(self.inputs(self.derived[name].columns))
            ordered[name] = None
        return list(ordered)

    def uses(self, direct: Uses) -> dict[str, Use]:
        """Return how each name is used, either directly or through [derived]."""
        uses = dict(direct)
        for name, expression in reversed(self.derived.items()):
            uses = merge_uses(uses, expression.uses(uses.get(name, Use.NONE), {INDEX_DATE} & set(self.built_in)))
        return uses

    def columns(self, names: Iterable[str]) -> list[str]:
        """List the cohort's columns among the inputs of these names."""
        return [name for name in self.inputs(names) if name in self._columns]

    def measurements(self, names: Iterable[str]) -> list[str]:
        """List the measurements among the inputs of these names."""
        others = self._columns, self.exposures, self.derived, self.built_in
        return [name for name in self.inputs(names) if not any(name in known for known in others)]

    def exposures_in(self, names: Iterable[str]) -> list[str]:
        """List the exposures among the inputs of these names."""
        return [name for name in self.inputs(names) if name in self.exposures]

    def changing(self, names: Iterable[str]) -> list[str]:
        """List the time-dependent exposures and the built-in variables among the inputs of these names."""
        exposures = {name for name, exposure in self.exposures.items() if exposure.at == "index"}
        return [name for name in self.inputs(names) if name in exposures or name in self.built_in]

    def is_continuous(self, name: str) -> bool:
        """Return whether a variable is computed from anything that changes continuously with time."""
        return any(
            one in self.built_in or measure_of(self.exposures[one]).is_continuous for one in self.changing([name])
        )

    def monotonicity(self, name: str) -> tuple[Monotonicity, list["Expression"]]:
        """Return how a variable changes between the changes of its exposures and of some tests, with those tests."""
        if not self.is_continuous(name):
            return Monotonicity.CONSTANT, []
        if name not in self.derived:
            return Monotonicity.MONOTONE, []
        if self.measurements([name]):
            return Monotonicity.UNKNOWN, []
        if name not in self._monotonicity:
            inputs = {column: self.monotonicity(column) for column in self.derived[name].columns}
            shape, tests = self.derived[name].monotonicity({column: shape for column, (shape, _) in inputs.items()})
            self._monotonicity[name] = (
                shape,
                list(dict.fromkeys([*(t for _, own in inputs.values() for t in own), *tests])),
            )
        return self._monotonicity[name]

    def changes_in_steps(self, name: str, breaks: Breaks) -> bool:
        """Return whether a variable, or its band if it has `breaks`, is constant apart from times that can be found."""
        return self.monotonicity(name)[0] <= (Monotonicity.MONOTONE if name in breaks else Monotonicity.STEPWISE)

    def levels(self, name: str) -> list[str]:
        """List the levels of a categorical exposure. Any other name has none."""
        return history_class(self.exposures[name]).levels(self.exposures[name]) if name in self.exposures else []

    def are_columns(self, names: Iterable[str]) -> bool:
        """Return whether all these names are columns of the cohort."""
        return all(name in self._columns for name in names)

    def on_columns(self, matching: Matching) -> Matching:
        """Return the part of the matching that uses only the cohort's columns."""
        caliper = {name: width for name, width in matching.caliper.items() if name in self._columns}
        return Matching(match=tuple(name for name in matching.match if name in self._columns), caliper=caliper)

    def _check_built_in(self, study: AnyStudy) -> None:
        """Raise an InputError if a built-in variable that the study uses has no value in it."""
        if INDEX_AGE in self.built_in and self.birth is None:
            message = f'{INDEX_AGE} needs the time of birth. Name its column under [cohort], such as birth = "born".'
            raise InputError(message, column=INDEX_AGE, missing=("birth",))
        if self.built_in and DESIGNS[study.sampling.design].values_at_entry:
            raise built_in_error(self.built_in[0], f'design = "{study.sampling.design}"')

    def _check_outcome_columns(self, study: AnyStudy, known: Collection[str], used: Mapping[str, str]) -> None:
        """Raise an InputError if a column of [outcome] has the name of a variable, or is used like one."""
        for name in study.outcome.columns if study.outcome else ():
            require_column(name, [name], key := f"outcome.columns.{name}")
            if name in known:
                raise InputError(f"{key} has the name of a column or of another variable. Rename it.", key=key)
            if name in used:
                cause = f"{used[name]} names {name!r}, which comes from the outcome's record, so only cases have it."
                raise InputError(
                    f"{cause} To fit the model to each of its values, name it in subtypes.", key=used[name]
                )

    def _parse(self, text: str, known: Collection[str], key: str, is_condition: bool = False) -> "Expression":
        """Parse an expression, and warn if it compares an exposure with a level that does not exist.

        The exposure never equals such a level, and SQL reports no error.
        """
        # Imported here, so that a study without SQL loads DuckDB on the audit's thread, in parallel with the draw.
        from nestedcc.reading.sql.expressions import Condition, Expression

        for column, level in re.findall(r"(\w+)\"?\s*(?:=|<>|!=)\s*'([^']*)'", text):
            if (levels := self.levels(column)) and level not in levels:
                warn("unknown_level", suggest(level, levels, "levels"), key, column=column, level=level)
        if is_condition:
            return Condition(text, known, key)
        return Expression(text, known, key, allow_unknown=self._measurements_pending)


def built_in_error(name: str, setting: str) -> InputError:
    """Make the error for a built-in variable under a `setting` that takes each person's values at entry."""
    hint = 'Compute the value at entry under [columns], such as age = "(entry - birth) / 365.25".'
    return InputError(f"{setting} uses values at entry, but {name} changes during follow-up. {hint}", column=name)
