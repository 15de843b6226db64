"""A reader who searches all whole numbers that fit a report cannot find any of its small counts."""

import re
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.optimize import LinearConstraint, milp
from support import nestedcc, random_cohort, real_study, report_of, rows_of, run_on, text_of, write_study

import nestedcc as ncc
from nestedcc.report.disclosure.suppression import Disclosure

MIN_COUNT, CONTROLS = 5, 2
LEVELS = {"sex": ["F", "M"], "drug": ["a", "b", "c"], "z": [0, 1]}
# The reader's unknowns: how many cases and controls have each combination of values, and what the model did with them.
CELLS = pl.DataFrame(
    list(product([1, 0], *LEVELS.values(), ["analysed", "in a set that is left out", "missing"], [True, False])),
    ["is_case", *LEVELS, "fate", "has_control"],
    orient="row",
).filter(pl.col("has_control") | ((pl.col("is_case") == 1) & (pl.col("fate") != "analysed")))


def levels_of(page, section):
    """Yield the rows of Table 1 or of the classical tables, each as its variable, its level and its other cells."""
    name = None
    for first, *cells in rows_of(page, section):
        if not cells:
            name = first.split()[0]
        elif first == "z":
            yield first, "1", *cells
        else:
            yield name, first, *cells


def counts_on(page):
    """Yield each count of cases or controls as it is printed, with the condition on the members that it counts."""
    is_case, fate = pl.col("is_case") == 1, pl.col("fate")
    yield from zip(re.search(r"(\S+) cases (\S+) controls", text_of(page)).groups(), (is_case, ~is_case), strict=True)
    analysed = re.search(r"m: (?:cases: )?(\w+)(?: cases)? ?; (?:controls: )?(\w+)", text_of(page, "flow"))
    yield from zip(analysed.groups(), (kind & (fate == "analysed") for kind in (is_case, ~is_case)), strict=True)
    in_table_1 = pl.col("has_control") if "Many sets have too few" in page else True
    for section in ("comparison", "tables"):
        for name, level, cases, controls, *rest in levels_of(page, section):
            rest = rest * (section == "tables")
            if name == "x" and level == "missing":
                among = fate == "missing"
            elif name in LEVELS and level != "(rare level)":
                among = pl.col(name).cast(pl.String) == level
            else:
                continue
            yield from zip(
                (cases, controls),
                (kind & among & (fate == "analysed" if rest else in_table_1) for kind in (is_case, ~is_case)),
                strict=True,
            )
            if rest:
                yield rest[2], is_case & among & (fate != "missing")


def small_study(folder, seed, round_counts):
    random = np.random.default_rng(seed)
    people = random_cohort(seed, int(random.integers(80, 260))).with_columns(entry=-1)
    size, shares = len(people), random.dirichlet([6, 2, 0.7])
    people = people.with_columns(
        drug=random.choice(LEVELS["drug"], size, p=shares),
        z=(random.random(size) < random.choice([0.05, 0.15, 0.5])) * 1,
        x=pl.when(pl.Series(random.random(size) > random.choice([0, 0.02, 0.1]))).then("x"),
    )
    sampling = {"controls": CONTROLS, "match": ["sex"] * (seed % 2)}
    report = {"min_count": MIN_COUNT, "round_counts": round_counts}
    return run_on(people, folder, None, sampling, "drug + z + x + sex", folder / "run", report=report)


def search_for_small_counts(result, round_counts):
    """Return how many small counts the report hides, and those among them that have only one possible value."""
    sets = result.sets.with_columns(
        is_usable=pl.col("is_case").filter(pl.col("x").is_not_null()).n_unique().over("set_id") == 2
    )
    fate = pl.when(pl.col("x").is_null()).then(pl.lit("missing")).when("is_usable").then(pl.lit("analysed"))
    sets = sets.with_columns(
        fate=fate.otherwise(pl.lit("in a set that is left out")), has_control=pl.len().over("set_id") > 1
    )
    known, small = [], []

    def form(condition):
        return CELLS.select(condition).to_series().to_numpy() * 1.0

    for text, condition in counts_on(report_of(result)):
        count, shown, half = len(sets.filter(condition)), text.split()[0].replace(",", ""), round_counts // 2
        if shown == "hidden":
            # Zeros are shown. This reader also knows which of the hidden counts are the small ones.
            limits = (1, MIN_COUNT - 1) if count < MIN_COUNT else (MIN_COUNT, np.inf)
            small += [(condition, form(condition))] * (count < MIN_COUNT)
        else:
            limits = (int(shown) - half, int(shown) + half) if count else (0, 0)
            assert not 0 < count < MIN_COUNT
            assert int(shown) % max(round_counts, 1) == 0
        assert limits[0] <= count <= limits[1]
        known.append(LinearConstraint(form(condition), *limits))
    # If the page has the numbers of short sets, this reader is also told by how many controls each stratum falls short.
    is_told = not re.search("(few controls|any control) hidden", text_of(report_of(result), "audit"))
    for sex in (
        [pl.col("sex") == sex for sex in LEVELS["sex"]] if result.manifest["study"]["sampling"]["match"] else [True]
    ):
        cases, controls = ((pl.col("is_case") == value) & sex for value in (1, 0))
        shortfall = CONTROLS * len(sets.filter(cases)) - len(sets.filter(controls))
        limits = (shortfall, shortfall) if is_told else (0, np.inf)
        known.append(LinearConstraint(CONTROLS * form(cases) - form(controls), *limits))
    ranges = (
        [sign * milp(sign * weights, integrality=1, constraints=known).fun for sign in (1, -1)] for _, weights in small
    )
    return len(small), [
        str(condition) for (condition, _), (low, high) in zip(small, ranges, strict=True) if high - low < 0.5
    ]


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 200), marks=pytest.mark.slow)], ids=["few", "many"])
def test_no_small_count_has_a_unique_solution(tmp_path, seeds):
    searched = 0
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        round_counts = 5 * (seed % 4 == 3)
        result = small_study(folder, seed, round_counts)
        number, solved = search_for_small_counts(result, round_counts)
        assert solved == [], seed
        searched += number
        # A confidence interval would give a small count away too.
        estimates = {row[0]: row for row in rows_of(report_of(result), "estimates") if len(row) == 5}
        for term, events in result.tables.drop_nulls("term").select("term", "events").rows():
            if 0 < events < MIN_COUNT and term in estimates:
                assert not re.search(r"\d\.\d", " ".join(estimates[term][1:])), seed
    assert searched > 2 * len(seeds)


def test_two_hidden_cells_that_add_up_to_two_are_not_known_to_be_one_each(tmp_path):
    people = random_cohort(1, 300).with_columns(entry=-1)
    first, second = people.filter("event")["id"][:2]
    drug = pl.when(pl.col("id").is_in([first]) | (~pl.col("event") & (pl.col("id") % 5 == 0))).then(pl.lit("b"))
    drug = drug.when(pl.col("id").is_in([second]) | (~pl.col("event") & (pl.col("id") % 5 == 1))).then(pl.lit("c"))
    people = people.with_columns(drug=drug.otherwise(pl.lit("a")))
    keys = {"out": tmp_path / "run", "report": {"min_count": MIN_COUNT}}
    result = run_on(people, tmp_path, None, {"controls": CONTROLS}, "drug + z + x + sex", **keys)
    number, solved = search_for_small_counts(result, 0)
    assert (number >= 2, solved) == (True, [])


def test_an_interval_that_rests_on_a_small_count_is_hidden_on_both_pages(tmp_path):
    study = real_study("diet", None, "cut(energy, 34) + height", report={"min_count": MIN_COUNT})
    result = ncc.run(study, tmp_path / "run")
    assert 0 < result.tables["events"][1] < MIN_COUNT
    sparse, other = (row for row in rows_of(report_of(result), "estimates") if len(row) == 5)
    assert (sparse[1:], "hidden" in other) == (["hidden", "", "hidden", ""], False)
    assert report_of(result).count('<circle cx="') - len(re.findall(r'<circle cx="[\d.]+"', report_of(result))) == 2

    people = random_cohort(1).with_columns(
        rare=(pl.col("event").cum_sum() < 3) & pl.col("event") | (pl.col("id") % 9 == 0) & ~pl.col("event")
    )
    file = write_study(tmp_path, people, more='[models.m]\nformula = "rare + x"\n[report]\nmin_count = 5')
    nestedcc("replicate", file, "--draws", 2, "--out", tmp_path)
    page = (tmp_path / "replicates.html").read_text(encoding="utf-8")
    assert re.findall('<td class="name">(.*?)</td>', page) == ["x"]


def test_rounded_counts_and_the_percentages_and_rates_that_follow_from_them(tmp_path):
    result = run_on(
        random_cohort(1, 900), tmp_path, None, {"controls": 3}, "smoking", tmp_path / "run", report={"round_counts": 5}
    )
    page = report_of(result)
    counts = re.findall(
        r"(?<![\d.])(?<!Table )\d[\d,]*(?![\d.%,])", text_of(page, "flow") + text_of(page, "comparison")
    )
    assert len(counts) > 15
    assert [count for count in counts if int(count.replace(",", "")) % 5] == []
    cases = 5 * round(result.manifest["sampling"]["cases"] / 5)
    for row, shown in zip(result.tables.to_dicts(), levels_of(page, "tables"), strict=True):
        events = 5 * round(row["events"] / 5)
        assert (shown[6], float(shown[8])) == (
            str(events),
            pytest.approx(1000 * events / row["person_time"], rel=0.005),
        )
        assert f"{row['level']} {events} ({100 * events / cases:.1f}%)" in text_of(page, "comparison")


def test_a_count_that_is_hidden_for_its_value_alone_cannot_be_worked_out_either():
    page = Disclosure(5)
    page.add_sum({"missing": 1, "analysed": 45}, "cases")
    page.add_sum({"a": 25, "b": 31, "c": 45}, "controls")
    page.release([1, 45, 46, 25, 31, 101], [46, 101])
    assert [count for count in (45, 46, 25, 31, 101) if not page.shows(count)] == [45, 25]


def test_the_size_of_a_subcohorts_strata_and_the_time_of_a_level_without_cases_are_not_given(tmp_path):
    people = random_cohort(1).with_columns(alone=(~pl.col("event")).cum_sum().eq(1) & ~pl.col("event"), entry=-9)
    sampling = {"design": "case-cohort", "controls": None, "subcohort": 77, "match": "sex"}
    page = report_of(run_on(people, tmp_path, None, sampling, "alone", tmp_path / "run", report={"min_count": 5}))
    assert "77" not in text_of(page, "methods")
    assert list(levels_of(page, "tables"))[1][6:] == ("0", "hidden", "hidden")
