"""Build the audit's independent table of spells, with their strata and caliper values."""

from collections.abc import Sequence

import polars as pl

from nestedcc.auditing.database import Database, number
from nestedcc.auditing.eligibility import TimeRules
from nestedcc.auditing.evidence import Evidence
from nestedcc.auditing.outcomes import with_confirmed_dates
from nestedcc.auditing.splitting import Splitter
from nestedcc.auditing.values import Values
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_dated
from nestedcc.study.built_in_names import ELIGIBLE, INDEX_FOLLOW_UP
from nestedcc.study.durations import in_units
from nestedcc.study.sampling_keys import with_surrogate


class AuditedCohort:
    """An AuditedCohort is the cohort as the audit derives it, independently of the sampler.

    Attributes:
        spells: The eligible parts of the rows that `TimeRules` keeps, split wherever a matching value changes. The
            added columns are `stratum`, a hash of the matching values; `caliper0`, `caliper1` and so on; `level`, a
            hash of the surrogate, under counter-matching; `until`, the end of the person's follow-up; and
            `becomes_case`, which says whether that follow-up ends in the outcome.
        calipers: The names of the caliper variables.
        widths: The width of each caliper.
        rules: The query that applies the rules of time.
        values: Computes exposures and other values at any time.
        unrounded: Each case's time at full precision, for pooled sets in numeric time. Otherwise it is None.
    """

    def __init__(self, evidence: Evidence, database: Database) -> None:
        evidence = with_confirmed_dates(database, evidence)
        self.evidence, self.database, sampling = evidence, database, evidence.study.sampling
        self.calipers, self._key_types = list(sampling.caliper), dict[str, pl.DataType]()
        self.widths = [in_units(width, dated=True, key="") for width in sampling.caliper.values()]
        matched = list(dict.fromkeys([*with_surrogate(sampling).match, *self.calipers]))
        match_columns = evidence.frame.select(name for name in matched if name in evidence.frame.columns)
        matching = self._encode(match_columns, evidence.frame.height)
        self.rules = TimeRules(database, evidence, matching)
        self.values = Values(database, evidence, self.rules)

        source = f"(SELECT * FROM ({self.rules.query}) WHERE fault IS NULL)"
        is_split = match_columns.width < len(matched) or ELIGIBLE in evidence.derived
        if is_split:
            source = self._split_spells(source, matched)
        columns = ["row", "person", "start", "stop", "is_case", "stratum"] + ["level"] * bool(sampling.counter_match)
        columns += [f"caliper{k}" for k in range(len(self.calipers))]
        # A column that is the same in every row is not worth fetching from the database.
        defaults = {"on_entry": pl.lit(False), "zero": pl.lit(0.0), "baseline": pl.lit(0.0)}
        at_entry = any(exposure.at == "entry" for exposure in evidence.study.exposures.values())
        at_entry |= INDEX_FOLLOW_UP in evidence.built_in or self.rules.outcomes is not None
        varies = {"on_entry": evidence.follow_up.at_risk_on_entry, "zero": self.rules.has_zero, "baseline": at_entry}
        selected = ", ".join([*columns, *(name for name in defaults if varies[name])])
        if is_split:
            spells = database.frame(f"SELECT {selected} FROM {source}")
        else:
            # With a WHERE clause, DuckDB would compute every step of the rules again wherever its result is used.
            spells = database.frame(f"SELECT {selected}, fault IS NULL AS stays FROM ({self.rules.query})")
            stays = spells.drop_in_place("stays")
            if not stays.all():
                spells = pl.DataFrame([spells.drop_in_place(name).filter(stays) for name in spells.columns])
        self.unrounded = None
        if sampling.ties == "pool" and not evidence.dated:
            cases = f"FROM ({self.rules.query}) WHERE fault IS NULL AND is_case"
            self.unrounded = database.frame(f"SELECT person, first_outcome - zero AS unrounded {cases}")
        until, becomes_case = pl.col("stop"), pl.col("is_case")
        if evidence.has_spells or is_split:
            until, becomes_case = until.max().over("person"), becomes_case.any().over("person")
        constants = {name: value for name, value in defaults.items() if not varies[name]}
        self.spells = spells.with_columns(until=until, becomes_case=becomes_case, **constants)

    def matching_of(self, values: pl.DataFrame, rows: int) -> pl.DataFrame:
        """Return the stratum and the caliper values that people with these matching values would have here."""
        keys = [(values[name], values[name].cast(dtype, strict=False)) for name, dtype in self._key_types.items()]
        # A value that does not fit this cohort's column type matches no one here, so it becomes missing.
        values = values.with_columns(pl.when(cast.cast(column.dtype) == column).then(cast) for column, cast in keys)
        return self._encode(values, rows).drop("unmatchable", strict=False)

    def within(self, k: int, spell: str, case: str) -> str:
        """Return SQL that tests whether a spell is within a case's k-th caliper. `spell` and `case` are table names."""
        centre, reach = f"{case}.caliper{k}", self.reach(k, case)
        return f"{spell}.caliper{k} BETWEEN {centre} - {reach} AND {centre} + {reach}"

    def within_all(self, spell: str, case: str) -> str:
        """Return SQL that tests whether a spell is within all of a case's calipers."""
        return " AND ".join(self.within(k, spell, case) for k in range(len(self.calipers))) or "true"

    def reach(self, k: int, case: str) -> str:
        """Return SQL for the width of the k-th caliper, plus a small tolerance for rounding error."""
        width = number(self.widths[k])
        return f"({width} + 1e-12 * (abs({case}.caliper{k}) + {width}))"

    def _split_spells(self, spells: str, matched: Sequence[str]) -> str:
        """Keep the eligible parts of the spells, split them by matching values, and return SQL for those that match."""
        database, splitter = self.database, Splitter(self.database, self.evidence, self.values, self.rules.magnitude)
        pieces = database.frame(f"SELECT row, person, zero, baseline, start, stop, on_entry, is_case FROM {spells}")
        if ELIGIBLE in self.evidence.derived:
            pieces = splitter.split(pieces, [ELIGIBLE])
            pieces = pieces.filter(self.values.at(pieces, [ELIGIBLE]).to_series())
        pieces = splitter.split(pieces, matched)
        database.register("pieces", pieces := pieces.hstack(self._encode(self.values.at(pieces, matched), len(pieces))))
        return "pieces WHERE NOT unmatchable" if "unmatchable" in pieces.columns else "pieces"

    def _encode(self, values: pl.DataFrame, rows: int) -> pl.DataFrame:
        """Convert matching values to the columns `stratum`, `level` and `caliperK`, as far as `values` has them.

        If any value is missing, the column `unmatchable` marks those rows.
        """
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
        for column in surrogates:
            columns["level"] = (column.dt.date() if is_dated(column) else column).to_frame().hash_rows(seed=1)
        if missing := [column.is_null() for column in (*keys, *surrogates, *calipers.values()) if column.has_nulls()]:
            columns["unmatchable"] = pl.select(pl.any_horizontal(missing)).to_series()
        return pl.DataFrame(columns)
