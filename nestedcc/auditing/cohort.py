"""The audit's own table of spells, with the strata and the calipers' values."""

from collections.abc import Sequence

import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.eligibility import Rules
from nestedcc.auditing.evidence import Evidence
from nestedcc.auditing.values import Values
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_dated
from nestedcc.study.durations import in_units
from nestedcc.study.sampling_keys import with_surrogate


class AuditedCohort:
    """`spells` has the rows that `Rules` leaves, in pieces if the matching changes. Its further columns are:

    - `stratum`, a hash of the matching values, and `caliper0`, `caliper1` and so on;
    - `level`, a hash of the surrogate, under counter-matching;
    - `until`, when the person's follow-up ends, and `becomes_case`, whether it does so in the outcome.

    For pooled sets in numeric time, `unrounded` has each case's time to its last bit.
    """

    def __init__(self, evidence: Evidence, database: Database) -> None:
        self.evidence, self.database, sampling = evidence, database, evidence.study.sampling
        self.calipers, self._key_types = list(sampling.caliper), dict[str, pl.DataType]()
        self.widths = [in_units(width, dated=True, key="") for width in sampling.caliper.values()]
        matched = list(dict.fromkeys([*with_surrogate(sampling).match, *self.calipers]))
        given = evidence.frame.select(name for name in matched if name in evidence.frame.columns)
        in_rows = self._for_sql(given, evidence.frame.height)
        self.rules = Rules(database, evidence, in_rows)
        self.values = Values(database, evidence, self.rules.on_scale)

        source = f"(SELECT * FROM ({self.rules.query}) WHERE fault IS NULL)"
        in_pieces = given.width < len(matched)
        if in_pieces:
            source = self._in_pieces(source, matched)
        columns = [
            "row",
            "person",
            "start",
            "stop",
            "is_case",
            "stratum",
            *(["level"] if sampling.counter_match else []),
        ]
        columns += [f"caliper{k}" for k in range(len(self.calipers))]
        # What is the same in every row is not worth carrying out of the database.
        plain = {"on_entry": pl.lit(False), "zero": pl.lit(0.0), "baseline": pl.lit(0.0)}
        at_entry = any(exposure.at == "entry" for exposure in evidence.study.exposures.values())
        varies = {"on_entry": evidence.follow_up.at_risk_on_entry, "zero": self.rules.has_zero, "baseline": at_entry}
        listed = ", ".join([*columns, *(name for name in plain if varies[name])])
        if in_pieces:
            spells = database.frame(f"SELECT {listed} FROM {source}")
        else:
            # For a WHERE, DuckDB would work out every step of the rules once for each use of it.
            spells = database.frame(f"SELECT {listed}, fault IS NULL AS stays FROM ({self.rules.query})")
            stays = spells.drop_in_place("stays")
            if not stays.all():
                spells = pl.DataFrame([spells.drop_in_place(name).filter(stays) for name in spells.columns])
        self.unrounded = None
        if sampling.ties == "pool" and not evidence.dated:
            cases = f"FROM ({self.rules.query}) WHERE fault IS NULL AND is_case"
            self.unrounded = database.frame(f"SELECT person, first_outcome - zero AS unrounded {cases}")
        until, becomes_case = pl.col("stop"), pl.col("is_case")
        if evidence.has_spells or in_pieces:
            until, becomes_case = until.max().over("person"), becomes_case.any().over("person")
        constants = {name: value for name, value in plain.items() if not varies[name]}
        self.spells = spells.with_columns(until=until, becomes_case=becomes_case, **constants)

    def matching_of(self, values: pl.DataFrame, rows: int) -> pl.DataFrame:
        """The stratum and the calipers that someone with these values would have here."""
        keys = [(values[name], values[name].cast(kind, strict=False)) for name, kind in self._key_types.items()]
        # A value that this cohort's type cannot hold is no one's here.
        values = values.with_columns(pl.when(cast.cast(own.dtype) == own).then(cast) for own, cast in keys)
        return self._for_sql(values, rows).drop("unmatchable", strict=False)

    def within(self, k: int, spell: str, case: str) -> str:
        """SQL for whether a spell lies within the k-th caliper of a case's."""
        centre, reach = f"{case}.caliper{k}", self.reach(k, case)
        return f"{spell}.caliper{k} BETWEEN {centre} - {reach} AND {centre} + {reach}"

    def within_all(self, spell: str, case: str) -> str:
        return " AND ".join(self.within(k, spell, case) for k in range(len(self.calipers))) or "true"

    def reach(self, k: int, case: str) -> str:
        width = number(self.widths[k])
        return f"({width} + 1e-12 * (abs({case}.caliper{k}) + {width}))"

    def _in_pieces(self, spells: str, matched: Sequence[str]) -> str:
        """The spells cut wherever a matched exposure changes, less the pieces with an empty value."""
        database, exposures = self.database, self.evidence.study.exposures
        uncut = database.keep(
            "uncut", f"SELECT row, person, zero, baseline, start, stop, on_entry, is_case FROM {spells}"
        )
        changing = [
            name for name in self.evidence.inputs(matched) if name in exposures and exposures[name].at == "index"
        ]
        cuts = [
            f"""SELECT row, time FROM ({query}) JOIN uncut USING (person)
                WHERE (start < time OR on_entry AND start = time) AND time < stop"""
            for name in changing
            for query in self.values.changes(uncut, name)
        ]
        pieces = database.frame(f"""
            SELECT row, person, zero, baseline, time, coalesce(earlier, start) AS start, time AS stop,
                on_entry AND earlier IS NULL AS on_entry, is_case AND time = stop AS is_case
            FROM (
                SELECT *, lag(time) OVER (PARTITION BY row ORDER BY time) AS earlier
                FROM ({" UNION ".join(["SELECT row, stop AS time FROM uncut", *cuts])})
            ) JOIN uncut USING (row)""")
        database.show("pieces", pieces := pieces.hstack(self._for_sql(self.values.at(pieces, matched), len(pieces))))
        return "pieces WHERE NOT unmatchable" if "unmatchable" in pieces.columns else "pieces"

    def _for_sql(self, values: pl.DataFrame, rows: int) -> pl.DataFrame:
        """The stratum and the calipers, as far as these values give them, and `unmatchable` if any value is empty."""
        sampling = self.evidence.study.sampling
        keys = [values[name] for name in sampling.match if name in values.columns]
        self._key_types = {column.name: column.dtype for column in keys}
        keys = [column.dt.date() if is_dated(column) else column for column in keys]
        calipers = {
            f"caliper{k}": pl.Series(as_numbers(dates_or_numbers(values[name], name)), nan_to_null=True)
            for k, name in enumerate(self.calipers)
            if name in values.columns
        }
        stratum = pl.DataFrame(keys).hash_rows() if keys else pl.zeros(rows, pl.UInt8, eager=True)
        columns = {"stratum": stratum, **calipers}
        surrogates = [values[name] for name in values.columns if name == sampling.counter_match]
        for own in surrogates:
            columns["level"] = (own.dt.date() if is_dated(own) else own).to_frame().hash_rows(seed=1)
        if empty := [column.is_null() for column in (*keys, *surrogates, *calipers.values()) if column.has_nulls()]:
            columns["unmatchable"] = pl.select(pl.any_horizontal(empty)).to_series()
        return pl.DataFrame(columns)
