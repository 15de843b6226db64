"""What each name in a formula or in `match` is: a column, an exposure, a measurement, or derived from those."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

from nestedcc.core.diagnostics import warn
from nestedcc.core.errors import InputError, amend_errors, suggest
from nestedcc.exposures.history import history_class
from nestedcc.reading.names import require_column, require_columns
from nestedcc.reading.uses import Use, Uses, merged
from nestedcc.study.sampling_keys import Matching
from nestedcc.study.schema import Study

if TYPE_CHECKING:
    from nestedcc.reading.sql.expressions import Expression

_NO_INDEX_DATE = (
    " The index date itself cannot be used, since the cohort fit has none. For age, use the age scale or a caliper "
    "on birth; on the calendar scale, the year of birth says the same."
)


class Variables:
    """`measured` lists the columns of [measurements], or is None while that table is still to come.

    `in_models` maps each name that the formulas use to a model's key.
    """

    def __init__(
        self, study: Study, columns: Collection[str], measured: Collection[str] | None, in_models: Mapping[str, str]
    ) -> None:
        self.exposures, self._columns = study.exposures, columns
        self.derived: dict[str, Expression] = {}
        self._to_come = measured is None
        known = dict.fromkeys(measured or (), "a measurement") | dict.fromkeys(columns, "a column of the cohort")
        for heading, names in (("exposures", study.exposures), ("derived", study.derived)):
            for name in names:
                if name in known:
                    raise InputError(
                        f"{heading}.{name} is named like {known[name]}. Rename one of them.", key=f"{heading}.{name}"
                    )
                require_column(name, [name], heading)
                if heading == "derived":
                    self.derived[name] = self._parse(study.derived[name], known, f"derived.{name}")
                    self._question_levels(name, study.derived[name])
                known[name] = "an exposure"
        for position, (name, expression) in enumerate(self.derived.items()):
            for later in set(expression.columns) & set(list(self.derived)[position:]):
                raise InputError(
                    f"derived.{name} uses {later!r}, which is not defined above it. Move that one up.",
                    key=f"derived.{name}",
                )

        matching = dict.fromkeys(study.sampling.match, "match") | dict.fromkeys(study.sampling.caliper, "caliper")
        matching |= dict.fromkeys(filter(None, [study.sampling.counter_match]), "counter_match")
        to_come = [name for name in in_models if self._to_come and name not in matching]
        require_columns((dict(in_models) | matching).items(), [*known, *to_come])
        self.in_sets = list(dict.fromkeys([*matching, *study.exposures, *study.derived, *in_models]))
        for name in self.inputs(self.in_sets):
            if name in columns and name in (measured or ()):
                raise InputError(f"The column {name!r} is both in the cohort and in measurements. Rename it in one.")
        for name in study.sampling.caliper:
            if self.levels(name):
                raise InputError(
                    f"caliper names {name!r}, whose levels have no distance. Put it in match.",
                    key="caliper",
                    column=name,
                )
        for name, key in matching.items():
            if self.measurements([name]):
                raise InputError(
                    f"{key} names {name!r}, which only those sampled are measured for. Put it in a model.",
                    key=key,
                    column=name,
                )

    def inputs(self, names: Iterable[str]) -> list[str]:
        """These names and all that they are derived from, each after its own inputs."""
        found: dict[str, None] = {}
        for name in names:
            if name in self.derived:
                found |= dict.fromkeys(self.inputs(self.derived[name].columns))
            found[name] = None
        return list(found)

    def uses(self, direct: Uses) -> dict[str, Use]:
        """What is done with each name, be it by way of [derived]."""
        uses = dict(direct)
        for name, expression in reversed(self.derived.items()):
            uses = merged(uses, expression.uses(uses.get(name, Use.NONE)))
        return uses

    def columns(self, names: Iterable[str]) -> list[str]:
        """The cohort's columns among the inputs."""
        return [name for name in self.inputs(names) if name in self._columns]

    def measurements(self, names: Iterable[str]) -> list[str]:
        others = {*self._columns, *self.exposures, *self.derived}
        return [name for name in self.inputs(names) if name not in others]

    def exposures_in(self, names: Iterable[str]) -> list[str]:
        return [name for name in self.inputs(names) if name in self.exposures]

    def changing(self, names: Iterable[str]) -> list[str]:
        """The exposures among the inputs that can change within a spell."""
        return [name for name in self.exposures_in(names) if self.exposures[name].at == "index"]

    def levels(self, name: str) -> list[str]:
        """List the levels of a categorical exposure. Any other name has none."""
        return history_class(self.exposures[name]).levels(self.exposures[name]) if name in self.exposures else []

    def are_columns(self, names: Iterable[str]) -> bool:
        return all(name in self._columns for name in names)

    def on_columns(self, matching: Matching) -> Matching:
        """The part of the matching that can be read off the cohort's rows."""
        caliper = {name: width for name, width in matching.caliper.items() if name in self._columns}
        return Matching(match=tuple(name for name in matching.match if name in self._columns), caliper=caliper)

    def _question_levels(self, name: str, text: str) -> None:
        """A level that does not exist is never equalled, and SQL says nothing."""
        for column, level in re.findall(r"(\w+)\"?\s*(?:=|<>|!=)\s*'([^']*)'", text):
            if (levels := self.levels(column)) and level not in levels:
                warn("unknown_level", suggest(level, levels, "levels"), f"derived.{name}", column=column, level=level)

    def _parse(self, text: str, known: Collection[str], key: str) -> "Expression":
        # A study without SQL leaves DuckDB to load on the audit's thread, beside the draw.
        from nestedcc.reading.sql.expressions import Expression

        try:
            return Expression(text, known, key, more_to_come=self._to_come)
        except InputError as error:
            is_index_date = error.problems[0].column in ("index_date", "set_time")
            with amend_errors(after=_NO_INDEX_DATE * is_index_date):
                raise
