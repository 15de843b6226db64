"""Resolve each name in a formula or in `match` to a column, exposure, measurement or derived variable."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, amend_errors, suggest
from nestedcc.exposures.history import history_class
from nestedcc.reading.names import require_column, require_columns
from nestedcc.reading.uses import Use, Uses, merge_uses
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_NO_INDEX_DATE = (
    " The index date itself cannot be used, since the cohort fit has none. For age, use the age scale or a caliper "
    "on birth. On the calendar scale, the year of birth gives the same information."
)


class Variables:
    """Check a study's variable names, and record what each variable is computed from.

    Args:
        study: The study.
        columns: The names of the cohort's columns.
        measured: The columns of [measurements], or None if that table does not exist yet.
        in_models: For each name that the formulas use, the key of a model that uses it.
    """

    def __init__(
        self, study: Study, columns: Collection[str], measured: Collection[str] | None, in_models: Mapping[str, str]
    ) -> None:
        self.exposures, self._columns = study.exposures, columns
        self.derived: dict[str, Expression] = {}
        self._measurements_pending = measured is None
        known = dict.fromkeys(measured or (), "a measurement") | dict.fromkeys(columns, "a column of the cohort")
        for heading, names in (("exposures", study.exposures), ("derived", study.derived)):
            for name in names:
                if name in known:
                    key = f"{heading}.{name}"
                    raise InputError(f"{key} has the same name as {known[name]}. Rename one of them.", key=key)
                require_column(name, [name], heading)
                if heading == "derived":
                    self.derived[name] = self._parse(study.derived[name], known, f"derived.{name}")
                    self._warn_if_level_is_unknown(name, study.derived[name])
                known[name] = "an exposure"
        for position, (name, expression) in enumerate(self.derived.items()):
            for later in set(expression.columns) & set(list(self.derived)[position:]):
                message = f"derived.{name} uses {later!r}, which is not defined above it. Move that definition up."
                raise InputError(message, key=f"derived.{name}")

        matching = dict.fromkeys(study.sampling.match, "match") | dict.fromkeys(study.sampling.caliper, "caliper")
        matching |= dict.fromkeys(filter(None, [study.sampling.counter_match]), "counter_match")
        pending = [name for name in in_models if self._measurements_pending and name not in matching]
        require_columns((dict(in_models) | matching).items(), [*known, *pending])
        self.in_sets = list(dict.fromkeys([*matching, *study.exposures, *study.derived, *in_models]))
        for name in self.inputs(self.in_sets):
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
            uses = merge_uses(uses, expression.uses(uses.get(name, Use.NONE)))
        return uses

    def columns(self, names: Iterable[str]) -> list[str]:
        """List the cohort's columns among the inputs of these names."""
        return [name for name in self.inputs(names) if name in self._columns]

    def measurements(self, names: Iterable[str]) -> list[str]:
        """List the measurements among the inputs of these names."""
        others = {*self._columns, *self.exposures, *self.derived}
        return [name for name in self.inputs(names) if name not in others]

    def exposures_in(self, names: Iterable[str]) -> list[str]:
        """List the exposures among the inputs of these names."""
        return [name for name in self.inputs(names) if name in self.exposures]

    def changing(self, names: Iterable[str]) -> list[str]:
        """List the time-dependent exposures among the inputs of these names: those that can change within a spell."""
        return [name for name in self.exposures_in(names) if self.exposures[name].at == "index"]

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

    def _warn_if_level_is_unknown(self, name: str, text: str) -> None:
        """Warn if a derived variable compares an exposure with a level that does not exist.

        The exposure never equals such a level, and SQL reports no error.
        """
        for column, level in re.findall(r"(\w+)\"?\s*(?:=|<>|!=)\s*'([^']*)'", text):
            if (levels := self.levels(column)) and level not in levels:
                warn("unknown_level", suggest(level, levels, "levels"), f"derived.{name}", column=column, level=level)

    def _parse(self, text: str, known: Collection[str], key: str) -> "Expression":
        """Parse the expression of a derived variable. If it uses the index date, the error suggests alternatives."""
        # Imported here, so that a study without SQL loads DuckDB on the audit's thread, in parallel with the draw.
        from nestedcc.reading.sql.expressions import Expression

        try:
            return Expression(text, known, key, allow_unknown=self._measurements_pending)
        except InputError as error:
            is_index_date = error.problems[0].column in ("index_date", "set_time")
            with amend_errors(after=_NO_INDEX_DATE * is_index_date):
                raise
