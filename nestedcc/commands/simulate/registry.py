"""Simulate a registry of people, diagnoses and dispensings, in which the rate of stroke depends on daily drug use.

A person's exposure on a given day is computed from a few parameters, and not from the records. So the true effects do
not depend on the code that a study uses to estimate them.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.cohort.times import as_column
from nestedcc.commands.simulate.writing import YEAR, Simulation, new_year
from nestedcc.core.arrays import Floats, Integers, index_in_run

TRUE_RATIOS = {
    "statin[past]": 1.0,
    "statin[recent]": 0.8,
    "statin[current]": 0.6,
    "diabetes": 1.8,
    "nsaids": 1.2,
    "smoker": 1.6,
}
_RECORDS_PER_PERSON = 20
_RATE_AT_65 = 1 / (900 * YEAR)
_GRACE, _RECENT, _NSAID_WINDOW, _MAX_NSAIDS = 30, 365, 365, 6
_END = new_year(2022) - 1
_OTHER_DIAGNOSES = [f"{chapter}{number:02}.{last}" for chapter in "HJKLMNRS" for number in range(40) for last in (0, 9)]
_OTHER_DRUGS = [f"{group}{number:02}A{part}01" for group in "BDGJNRS" for number in range(1, 8) for part in "ABCDEF"]

_STUDY = """\
# A synthetic registry of {people:,} people. The true rate ratios of stroke are:
TRUTH
name = "simulated-registry"
seed = {seed}

[cohort]
path = "people.parquet"
id = "pid"
entry = "registered"
exit = ["died", "emigrated"]
end = 2021-12-31
washout = "1y"
birth = "dob"
time_scale = "age"

[tables.diagnoses]
path = "diagnoses.parquet"
date = "admitted"
code = "icd10"

[tables.dispensings]
path = "dispensings.parquet"
date = "dispensed"
code = "atc"

[outcome]
table = "diagnoses"
codes = ["I63*", "I64"]

[exposures.statin]
table = "dispensings"
codes = ["C10AA*"]
measure = "status"
days = "supply"
grace = "30d"
recent = "1y"

[exposures.diabetes]
table = "dispensings"
codes = ["A10*"]

[exposures.nsaids]
table = "dispensings"
codes = ["M01A*"]
measure = "count"
window = "1y"

[sampling]
controls = 5
match = ["sex", "region"]

[models.adjusted]
formula = "statin + diabetes + nsaids + smoker"
""".replace("TRUTH", "\n".join(f"#   {term} {ratio:g}" for term, ratio in TRUE_RATIOS.items()))


@dataclass(frozen=True)
class _Histories:
    """The parameters of each person's history. All dates are in days since 1970.

    A course of statins starts on the day `statin` and has `refills` dispensings, each `gap` days after the previous
    one.
    """

    dob: Floats
    registered: Floats
    exit: Floats
    constant_ratio: Floats
    diabetes: Floats
    statin: Floats
    refills: Integers
    supply: Integers
    gap: Integers
    nsaids: Floats

    def rate(self, rows: Integers, day: Floats) -> Floats:
        """Compute the probability of a stroke on `day`. A record dated that same day does not affect it."""
        covered = self.statin[rows] + (self.refills[rows] - 1) * self.gap[rows] + self.supply[rows] + _GRACE
        statin = np.select(
            [day <= self.statin[rows], day <= covered, day <= covered + _RECENT],
            [1.0, TRUE_RATIOS["statin[current]"], TRUE_RATIOS["statin[recent]"]],
            TRUE_RATIOS["statin[past]"],
        )
        days_ago = day[:, None] - self.nsaids[rows]
        nsaids = TRUE_RATIOS["nsaids"] ** ((days_ago > 0) & (days_ago <= _NSAID_WINDOW)).sum(axis=1)
        diabetes = TRUE_RATIOS["diabetes"] ** (self.diabetes[rows] < day)
        return np.asarray(self.unexposed_rate(rows, day) * statin * nsaids * diabetes)

    def unexposed_rate(self, rows: Integers, day: Floats) -> Floats:
        """Compute the daily probability of a stroke without statins, NSAIDs or diabetes."""
        return _RATE_AT_65 * self.constant_ratio[rows] * np.exp(0.06 * ((day - self.dob[rows]) / YEAR - 65))


def _simulate_registry(ids: Integers, random: np.random.Generator) -> list[pl.DataFrame]:
    """Simulate the people, diagnoses and dispensings tables for one batch of ids."""
    size = len(ids)

    def after(days: Floats, years: float) -> Floats:
        """Add to each day an exponential waiting time with a mean of `years`."""
        return days + np.ceil(random.exponential(years * YEAR, size))

    dob = random.integers(new_year(1925), new_year(1965), size).astype(np.float64)
    registered = random.integers(new_year(2000), new_year(2010), size).astype(np.float64)
    is_male, smoker = random.random(size) < 0.5, random.random(size) < 0.25
    died, emigrated = after(registered, 45), after(registered, 120)
    exit = np.minimum(np.minimum(died, emigrated), _END)
    diabetes, supply = after(registered, 60), random.choice([30, 90, 100], size)
    nsaids = np.floor(random.uniform(registered, exit, (_MAX_NSAIDS, size)).T)
    history = _Histories(
        dob=dob,
        registered=registered,
        exit=exit,
        constant_ratio=1.3**is_male * TRUE_RATIOS["smoker"] ** smoker,
        diabetes=diabetes,
        # Diabetes leads to statin use as well as to stroke, so it is a confounder.
        statin=np.minimum(after(registered, 35), after(diabetes, 3)),
        refills=random.geometric(1 / 14, size),
        supply=supply,
        gap=supply + random.integers(-10, _GRACE, size),
        nsaids=np.where(random.random(nsaids.shape) < 0.35, nsaids, np.inf),
    )
    people = {
        "pid": ids,
        "dob": as_column(dob, dated=True),
        "sex": pl.Series(["F", "M"]).gather(is_male.astype(np.uint32)),
        "region": random.integers(1, 6, size, np.int8),
        "smoker": smoker.astype(np.int8),
        "registered": as_column(registered, dated=True),
        "died": as_column(np.where(died == exit, died, np.inf), dated=True),
        "emigrated": as_column(np.where(emigrated == exit, emigrated, np.inf), dated=True),
    }
    stroke, cancer = _first_strokes(history, random), after(registered, 200)
    return [pl.DataFrame(people), *_record_tables(ids, history, stroke, cancer, random)]


def _first_strokes(history: _Histories, random: np.random.Generator) -> Floats:
    """Simulate the day of each person's first stroke by thinning, or infinity for a person without one.

    Candidate days are proposed at the highest rate that the person can reach. Each is accepted with a probability equal
    to the person's rate on that day divided by the highest rate.
    """
    rows, stroke = np.arange(len(history.exit)), np.full(len(history.exit), np.inf)
    unexposed = history.unexposed_rate(rows, history.exit)
    highest = unexposed * TRUE_RATIOS["diabetes"] * TRUE_RATIOS["nsaids"] ** _MAX_NSAIDS
    day = history.registered
    while len(rows):
        day = day + random.geometric(highest[rows])
        rows, day = rows[day <= history.exit[rows]], day[day <= history.exit[rows]]
        accepted = random.random(len(rows)) * highest[rows] < history.rate(rows, day)
        stroke[rows[accepted]] = day[accepted]
        rows, day = rows[~accepted], day[~accepted]
    return stroke


def _record_tables(
    ids: Integers, history: _Histories, stroke: Floats, cancer: Floats, random: np.random.Generator
) -> list[pl.DataFrame]:
    """Make the diagnoses and dispensings tables, and pad them with records of unrelated codes."""
    size = len(ids)

    def records(rows: Integers, day: Floats, codes: list[str], supply: Integers | int = 0) -> pl.DataFrame:
        """Make one record for each of `rows`, with a random one of `codes`. Drop the records after exit."""
        code = pl.Series(codes).gather(random.integers(len(codes), size=len(rows)))
        days = np.broadcast_to(supply, len(rows)).astype(np.int16)
        frame = pl.DataFrame({"pid": ids[rows], "day": day, "code": code, "supply": days})
        return frame.filter(day <= history.exit[rows])

    def course(
        first: Floats, times: Integers | int, gap: Integers | int, codes: list[str], supply: Integers | int = 0
    ) -> pl.DataFrame:
        """Make `times` records for each person, `gap` days apart, starting on the day `first`."""
        times = np.where(first <= history.exit, times, 0)
        rows = np.repeat(np.arange(size), times)
        day = first[rows] + index_in_run(times) * np.broadcast_to(gap, size)[rows]
        return records(rows, day, codes, np.broadcast_to(supply, size)[rows])

    statins = ["C10AA01", "C10AA05", "C10AA07"]
    diagnoses = [
        course(stroke, random.integers(1, 3, size), 200, ["I63.3", "I63.9", "I64"]),
        course(cancer, 1, 0, ["C18.9", "C34.1", "C67.9"]),
    ]
    dispensings = [
        course(history.statin, history.refills, history.gap, statins, history.supply),
        # Statins start on the day of a stroke, which biases any analysis that looks past the index date.
        course(stroke, 4, 90, statins, 90),
        course(history.diabetes, 40, 200, ["A10BA02", "A10AB05"], 200),
        records(np.repeat(np.arange(size), _MAX_NSAIDS), history.nsaids.ravel(), ["M01AE01", "M01AB05"], 14),
    ]
    others = max(_RECORDS_PER_PERSON * size - sum(part.height for part in (*diagnoses, *dispensings)), 0)
    half = others // 2
    for parts, count, codes in ((diagnoses, half, _OTHER_DIAGNOSES), (dispensings, others - half, _OTHER_DRUGS)):
        rows = random.integers(size, size=count)
        parts.append(records(rows, np.floor(random.uniform(history.registered[rows], history.exit[rows])), codes, 30))
    return [
        _by_date(diagnoses).drop("supply").rename({"day": "admitted", "code": "icd10"}),
        _by_date(dispensings).rename({"day": "dispensed", "code": "atc"}),
    ]


def _by_date(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Concatenate records, sort them by day, and convert the day to a date."""
    return pl.concat(parts).sort("day", maintain_order=True).with_columns(pl.col("day").cast(pl.Int32).cast(pl.Date))


REGISTRY = Simulation(["people", "diagnoses", "dispensings"], _simulate_registry, batch_size=50_000, study=_STUDY)
