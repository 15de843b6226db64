"""The draw and the exposures in plain Python, by scanning everything each time. Nothing here comes from nestedcc."""

from fractions import Fraction
from hashlib import sha256
from math import ceil
from statistics import mean


def id_order(person):
    return len(str(person)), str(person).encode()


def below(bound, seed, case_id, step):
    attempt = 0
    while True:
        digest = sha256(f"{seed}:{step // 8}:{attempt}:{case_id}".encode()).digest()
        word = int.from_bytes(digest[4 * (step % 8) :][:4], "big")
        if word < 2**32 - 2**32 % bound:
            return word % bound
        attempt += 1


def shuffled(eligible, wanted, seed, case_id):
    eligible = list(eligible)
    for step in range(min(wanted, len(eligible))):
        other = step + below(len(eligible) - step, seed, case_id, step)
        eligible[step], eligible[other] = eligible[other], eligible[step]
    return eligible[:wanted]


def risk_set(rows, case, match=(), caliper=None, at_risk_on_entry=False):
    """The spells at risk beside this case, itself included, in canonical order."""
    time, caliper, in_force = case["exit"], caliper or {}, {}
    for row in sorted(rows, key=lambda row: (row["entry"], row["exit"])):
        if row["entry"] < time <= row["exit"] or (at_risk_on_entry and row["entry"] == time):
            in_force.setdefault(row["id"], row)
    found = [
        row
        for row in in_force.values()
        if all(row[name] == case[name] for name in match)
        and all(abs(row[name] - case[name]) <= width + 1e-9 for name, width in caliper.items())
    ]
    leading = sorted(caliper, key=str.lower)[:1]
    return sorted(found, key=lambda row: ([row[name] for name in leading], id_order(row["id"])))


def draw(rows, controls, seed, ties="separate", **matching):
    """(set_id, person_id, is_case, draw, set_time, n_at_risk) for each member. An event is on a person's last row."""
    cases = [row for row in rows if row["event"] and row in risk_set(rows, row, **matching)]
    members, set_id = [], 0
    for case in sorted(cases, key=lambda row: (row["exit"], id_order(row["id"]))):
        everyone = risk_set(rows, case, **matching)
        tied = [row for row in everyone if row["event"] and row["exit"] == case["exit"]]
        own = tied if ties == "pool" else [case]
        if own[0] is not case:
            continue
        eligible = [row for row in everyone if row not in ([case] if ties == "separate" else tied)]
        wanted = len(eligible) if controls == "all" else controls * len(own)
        set_id += 1
        shared = (case["exit"], len(eligible) + len(own))
        members += [(set_id, row["id"], 1, 0, *shared) for row in own]
        drawn = shuffled(eligible, wanted, seed, case["id"])
        members += [(set_id, row["id"], 0, rank, *shared) for rank, row in enumerate(drawn, 1)]
    return members


def exposure(records, index, measure="any", window=None, lag=0, grace=0, recent=None, **_):
    """docs/exposures.md for one person, whose `records` are (date, dose, supply)."""
    counting = [
        record for record in records if (window is None or index - window <= record[0]) and record[0] < index - lag
    ]
    if measure == "any":
        return int(bool(counting))
    if measure == "count":
        return len(counting)
    if measure == "sum":
        return float(sum(Fraction(str(dose)) for _, dose, _ in counting))
    if not counting:
        return None if measure == "last" else "never"
    if measure == "last":
        doses = [dose for day, dose, _ in counting if day == max(counting)[0]]
        return float(f"{mean(doses):.14g}")
    covered = max(day + supply + grace for day, _, supply in counting)
    if index - lag <= covered:
        return "current"
    return "recent" if index - lag <= covered + (recent or 0) else "past"


def by_stratum(rows, match):
    """Each stratum's rows in order of id and then of time."""
    strata = {}
    for row in sorted(rows, key=lambda row: (id_order(row["id"]), row["entry"])):
        strata.setdefault(tuple(row[name] for name in match), []).append(row)
    return list(strata.values())


def with_cases(strata):
    found = [(stratum, [row for row in stratum if row["event"]]) for stratum in strata]
    return sorted(((stratum, cases) for stratum, cases in found if cases), key=lambda own: id_order(own[1][0]["id"]))


def cumulative(rows, controls, seed, match=()):
    """(set_id, person_id, draw, set_time) for each member, as in the next two. A person has one row."""
    members = []
    for set_id, (stratum, cases) in enumerate(with_cases(by_stratum(rows, match)), 1):
        drawn = shuffled([row for row in stratum if not row["event"]], controls * len(cases), seed, cases[0]["id"])
        members += [(set_id, row["id"], 0, row["exit"]) for row in cases]
        members += [(set_id, row["id"], rank, row["exit"]) for rank, row in enumerate(drawn, 1)]
    return members


def case_cohort(rows, fraction, seed, match=()):
    members = []
    for set_id, stratum in enumerate(by_stratum(rows, match), 1):
        drawn = shuffled(
            stratum, max(int(Fraction(str(fraction)) * len(stratum) + Fraction(1, 2)), 2), seed, stratum[0]["id"]
        )
        members += [(set_id, row["id"], 0, row["exit"]) for row in stratum if row["event"]]
        members += [(set_id, row["id"], rank, row["entry"]) for rank, row in enumerate(drawn, 1)]
    return members


def person_time(rows, controls, seed, match=(), dated=False):
    members = []
    for set_id, (stratum, cases) in enumerate(with_cases(by_stratum(rows, match)), 1):
        members += [(set_id, row["id"], 0, row["exit"]) for row in cases]
        for step in range(controls * len(cases)):
            digest = sha256(f"{seed}:{step // 4}:0:{cases[0]['id']}".encode()).digest()
            share = ((int.from_bytes(digest[8 * (step % 4) :][:8], "big") >> 11) + 1) / 2**53
            point, end = share * sum(row["exit"] - row["entry"] for row in stratum), 0
            point = ceil(point) if dated else point
            for row in stratum:
                if (end := end + row["exit"] - row["entry"]) >= point:
                    members.append((set_id, row["id"], step + 1, row["exit"] - (end - point)))
                    break
    return members


def counter_matched(rows, surrogate, per_level, seed, ties="separate", **matching):
    """(set_id, person_id, draw, n_at_risk, weight) for each member."""
    members = []
    cases = sorted((row for row in rows if row["event"]), key=lambda row: (row["exit"], id_order(row["id"])))
    for set_id, case in enumerate(cases, 1):
        everyone = risk_set(rows, case, **matching)
        if ties == "exclude":
            everyone = [row for row in everyone if row is case or not (row["event"] and row["exit"] == case["exit"])]
        turns = []
        for level in sorted({row[surrogate] for row in everyone}, key=id_order):
            alike, own = [row for row in everyone if row[surrogate] == level], [case] * (case[surrogate] == level)
            others = [row for row in alike if row is not case]
            drawn = own + shuffled(others, per_level - len(own), seed, f"{level}:{case['id']}")
            turns += [(-1 if row is case else k, row["id"], len(alike) / len(drawn)) for k, row in enumerate(drawn)]
        turns.sort(key=lambda member: member[0])
        members += [(set_id, person, rank, len(everyone), weight) for rank, (_, person, weight) in enumerate(turns)]
    return members


def chance_of_being_drawn(rows, person, controls, ties="separate", **matching):
    """Samuelsen's product, set by set, for one who is never a case."""
    escape, seen = 1, set()
    for case in (row for row in rows if row["event"]):
        everyone = risk_set(rows, case, **matching)
        tied = [row["id"] for row in everyone if row["event"] and row["exit"] == case["exit"]]
        if any(row["id"] == person for row in everyone) and not (ties == "pool" and seen & set(tied)):
            eligible = len(everyone) - (1 if ties == "separate" else len(tied))
            escape *= 1 - Fraction(min(controls * (len(tied) if ties == "pool" else 1), eligible), eligible)
        seen.add(case["id"])
    return float(1 - escape)


def supplies(records, carry):
    """(start, end, dose) for each record of (day, dose, days). Stockpiled supplies are used up one day at a time."""
    if not carry:
        return [(day, day + days, dose) for day, dose, days in records]
    periods, today = [], min((day for day, _, _ in records), default=0)
    for day, days, dose in sorted((day, days, dose) for day, dose, days in records):
        while today < day:
            today += 1
        periods.append((today, today + days, dose))
        today += days
    return periods


def over_time(records, index, window=None, lag=0, grace=0, carry=False):
    """The measures of time, by walking through the days. A record is (day, dose, days), with whole days."""
    end, earlier = index - lag, [record for record in records if record[0] < index - lag]
    begin = min([end, *(day for day, _, _ in earlier)]) if window is None else index - window
    periods, counting = supplies(earlier, carry), [day for day, _, _ in earlier if day >= begin]
    # A night is the time from one day to the next.
    nights = [any(start <= day < stop + grace for start, stop, _ in periods) for day in range(begin, end)]
    days = [day for day in range(begin, end + 1) if any(start <= day <= stop + grace for start, stop, _ in periods)]
    dose = sum(Fraction(str(dose)) for start, stop, dose in periods if begin <= start == stop < end)
    for day in range(begin, end):
        dose += sum(Fraction(str(dose)) / (stop - start) for start, stop, dose in periods if start <= day < stop)
    dates = [day for day, _, _ in (sorted(earlier) if carry else earlier)]
    ends = [stop + grace for day, (_, stop, _) in zip(dates, periods, strict=True) if day >= begin]
    return {
        "since_first": end - min(counting) if counting else None,
        "since_last": end - max(counting) if counting else None,
        "duration": sum(nights),
        "episode": [*reversed(nights), False].index(False),
        "since_stop": end - max(days) if days else None,
        "sum": float(dose),
        "status": "never" if not ends else "current" if end <= max(ends) else "past",
    }
