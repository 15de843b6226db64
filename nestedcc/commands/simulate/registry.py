"""A registry: people, their diagnoses and their dispensings, with strokes whose rate follows the drugs day by day.

The state on a day is worked out from each person's few parameters, and not from the records. So the true
effects owe nothing to the code that a study uses to find them again.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.cohort.times import as_column
from nestedcc.commands.simulate.writing import YEAR, Simulation, new_year
from nestedcc.core.arrays import Floats, Integers, places_in_runs

TRUE_RATIOS = {
    "statin[past]": 1.0,
    "statin[recent]": 0.8,
    "statin[current]": 0.6,
    "diabetes": 1.8,
    "nsaids": 1.2,
    "smoker": 1.6,
}
_RECORDS_A_PERSON = 20
_RATE_AT_65 = 1 / (900 * YEAR)
_GRACE, _RECENT, _NSAID_WINDOW, _MOST_NSAIDS = 30, 365, 365, 6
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
class _Lives:
    """Days since 1970. A course of statins is `refills` dispensings, each `gap` days after the one before."""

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

    def rate(self, who: Integers, day: Floats) -> Floats:
        """The chance of a stroke on this day, which nothing dated that day affects."""
        covered = self.statin[who] + (self.refills[who] - 1) * self.gap[who] + self.supply[who] + _GRACE
        statin = np.select(
            [day <= self.statin[who], day <= covered, day <= covered + _RECENT],
            [1.0, TRUE_RATIOS["statin[current]"], TRUE_RATIOS["statin[recent]"]],
            TRUE_RATIOS["statin[past]"],
        )
        ago = day[:, None] - self.nsaids[who]
        nsaids = TRUE_RATIOS["nsaids"] ** ((ago > 0) & (ago <= _NSAID_WINDOW)).sum(axis=1)
        return np.asarray(
            self.unexposed(who, day) * statin * nsaids * TRUE_RATIOS["diabetes"] ** (self.diabetes[who] < day)
        )

    def unexposed(self, who: Integers, day: Floats) -> Floats:
        return _RATE_AT_65 * self.constant_ratio[who] * np.exp(0.06 * ((day - self.dob[who]) / YEAR - 65))


def _registry(ids: Integers, random: np.random.Generator) -> list[pl.DataFrame]:
    size = len(ids)

    def after(days: Floats, years: float) -> Floats:
        return days + np.ceil(random.exponential(years * YEAR, size))

    dob = random.integers(new_year(1925), new_year(1965), size).astype(np.float64)
    registered = random.integers(new_year(2000), new_year(2010), size).astype(np.float64)
    is_male, smoker = random.random(size) < 0.5, random.random(size) < 0.25
    died, emigrated = after(registered, 45), after(registered, 120)
    exit = np.minimum(np.minimum(died, emigrated), _END)
    diabetes, supply = after(registered, 60), random.choice([30, 90, 100], size)
    nsaids = np.floor(random.uniform(registered, exit, (_MOST_NSAIDS, size)).T)
    lives = _Lives(
        dob=dob,
        registered=registered,
        exit=exit,
        constant_ratio=1.3**is_male * TRUE_RATIOS["smoker"] ** smoker,
        diabetes=diabetes,
        # Diabetes leads to statins as well as to strokes, and so confounds.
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
    return [pl.DataFrame(people), *_records(ids, lives, _first_strokes(lives, random), after(registered, 200), random)]


def _first_strokes(lives: _Lives, random: np.random.Generator) -> Floats:
    """Propose days at the highest rate that a person can reach, and accept each by the rate that they then have."""
    who, stroke = np.arange(len(lives.exit)), np.full(len(lives.exit), np.inf)
    highest = lives.unexposed(who, lives.exit) * TRUE_RATIOS["diabetes"] * TRUE_RATIOS["nsaids"] ** _MOST_NSAIDS
    day = lives.registered
    while len(who):
        day = day + random.geometric(highest[who])
        who, day = who[day <= lives.exit[who]], day[day <= lives.exit[who]]
        accepted = random.random(len(who)) * highest[who] < lives.rate(who, day)
        stroke[who[accepted]] = day[accepted]
        who, day = who[~accepted], day[~accepted]
    return stroke


def _records(
    ids: Integers, lives: _Lives, stroke: Floats, cancer: Floats, random: np.random.Generator
) -> list[pl.DataFrame]:
    size = len(ids)

    def listed(who: Integers, day: Floats, codes: list[str], supply: Integers | int = 0) -> pl.DataFrame:
        code = pl.Series(codes).gather(random.integers(len(codes), size=len(who)))
        days = np.broadcast_to(supply, len(who)).astype(np.int16)
        return pl.DataFrame({"pid": ids[who], "day": day, "code": code, "supply": days}).filter(day <= lives.exit[who])

    def course(
        first: Floats, times: Integers | int, gap: Integers | int, codes: list[str], supply: Integers | int = 0
    ) -> pl.DataFrame:
        times = np.where(first <= lives.exit, times, 0)
        who = np.repeat(np.arange(size), times)
        day = first[who] + places_in_runs(times) * np.broadcast_to(gap, size)[who]
        return listed(who, day, codes, np.broadcast_to(supply, size)[who])

    statins = ["C10AA01", "C10AA05", "C10AA07"]
    diagnoses = [
        course(stroke, random.integers(1, 3, size), 200, ["I63.3", "I63.9", "I64"]),
        course(cancer, 1, 0, ["C18.9", "C34.1", "C67.9"]),
    ]
    dispensings = [
        course(lives.statin, lives.refills, lives.gap, statins, lives.supply),
        # A stroke leads to statins from that very day, which misleads any analysis that looks past the index date.
        course(stroke, 4, 90, statins, 90),
        course(lives.diabetes, 40, 200, ["A10BA02", "A10AB05"], 200),
        listed(np.repeat(np.arange(size), _MOST_NSAIDS), lives.nsaids.ravel(), ["M01AE01", "M01AB05"], 14),
    ]
    others = max(_RECORDS_A_PERSON * size - sum(part.height for part in (*diagnoses, *dispensings)), 0)
    for parts, count, codes in (
        (diagnoses, others // 2, _OTHER_DIAGNOSES),
        (dispensings, others - others // 2, _OTHER_DRUGS),
    ):
        who = random.integers(size, size=count)
        parts.append(listed(who, np.floor(random.uniform(lives.registered[who], lives.exit[who])), codes, 30))
    first, second = (
        pl.concat(parts).sort("day", maintain_order=True).with_columns(pl.col("day").cast(pl.Int32).cast(pl.Date))
        for parts in (diagnoses, dispensings)
    )
    return [
        first.drop("supply").rename({"day": "admitted", "code": "icd10"}),
        second.rename({"day": "dispensed", "code": "atc"}),
    ]


REGISTRY = Simulation(["people", "diagnoses", "dispensings"], _registry, batch=50_000, study=_STUDY)
