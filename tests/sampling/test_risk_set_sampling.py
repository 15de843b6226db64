"""The sampler against docs/draw.md, and each promise that the draw makes."""

import json
from collections import Counter
from hashlib import sha256
from itertools import permutations

import numpy as np
import plain
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats
from support import ROOT, draw, members, random_cohort, run_on, table

import nestedcc as ncc
from nestedcc.cohort import ids
from nestedcc.core.threads import limit_threads
from nestedcc.sampling import draw as sampler
from nestedcc.sampling import sweep
from nestedcc.sampling.stream import shuffle_steps

COLUMNS = ["set_id", "person_id", "is_case", "draw", "set_time", "n_at_risk"]
VECTORS = json.loads((ROOT / "tests/reference/draw_vectors.json").read_text(encoding="utf-8"))
TINY = st.integers(0, 2)


@st.composite
def tiny_cohorts(choose):
    kind = choose(st.sampled_from([st.integers(-12, 120), st.text("07aBé:", min_size=1, max_size=3)]))
    rows = []
    for person in choose(st.lists(kind, min_size=1, max_size=12, unique=True)):
        time = 0
        for _ in range(choose(st.integers(1, 3))):
            entry = time + choose(TINY)
            time = entry + 1 + choose(TINY)
            values = {"sex": choose(st.booleans()), "a": choose(TINY) / 10 + 0.1, "B": choose(TINY), "c": choose(TINY)}
            rows.append({"id": person, "entry": entry, "exit": time, "event": False, **values})
        rows[-1]["event"] = choose(st.booleans())
    assume(any(row["event"] for row in rows))
    return choose(st.permutations(rows))


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["separate", "exclude", "pool"])
@given(
    rows=tiny_cohorts(),
    controls=st.sampled_from([1, 2, 9, "all"]),
    seed=st.integers(-(2**70), 2**70),
    match=st.sampled_from([[], ["sex"], ["sex", "c"]]),
    caliper=st.sampled_from([{}, {"B": 0}, {"B": 1, "a": 0.1}, {"c": 1, "B": 1, "a": 0.2}]),
    at_risk_on_entry=st.booleans(),
    threads=st.integers(1, 3),
)
def test_equals_the_plain_draw_on_tiny_cohorts(rows, ties, caliper, threads, **keys):
    keys |= {"ties": ties, "caliper": {} if ties == "pool" else caliper}
    with limit_threads(threads):
        assert draw(pl.DataFrame(rows), **keys).select(COLUMNS).rows() == plain.draw(rows, **keys)


@pytest.mark.parametrize("caliper", [{}, {"bmi": 1.5}, {"bmi": 1.5, "score": 2}])
def test_equals_the_plain_draw_where_the_tree_is_deep(caliper):
    frame = random_cohort(1, 5000).filter(pl.col("exit") > pl.col("entry"))
    frame = frame.with_columns(event=pl.col("event") & (pl.col("id") % 20 == 0))
    keys = {"controls": 20, "seed": 8, "caliper": caliper}
    assert draw(frame, **keys).select(COLUMNS).rows() == plain.draw(frame.to_dicts(), **keys)


@pytest.mark.parametrize("caliper", [{"bmi": 4, "x": 1.2}, {"bmi": 4, "x": 1.2, "score": 2}])
@pytest.mark.parametrize("scale", [1, 400], ids=["small buckets", "large buckets"])
def test_equals_the_plain_draw_with_buckets_of_any_size(monkeypatch, caliper, scale):
    monkeypatch.setattr(sweep, "_BUCKET_SCALE", scale)
    frame = random_cohort(3, 5000).filter(pl.col("exit") > pl.col("entry"))
    frame = frame.with_columns(event=pl.col("event") & (pl.col("id") % 20 == 0))
    keys = {"controls": 20, "seed": 8, "caliper": caliper}
    assert draw(frame, **keys).select(COLUMNS).rows() == plain.draw(frame.to_dicts(), **keys)


@pytest.mark.parametrize("vector", VECTORS["steps"], ids=lambda vector: vector["case_id"])
def test_pinned_steps(vector):
    seed, case_id, eligible, steps = vector["seed"], vector["case_id"], vector["eligible"], vector["steps"]
    assert shuffle_steps(seed, [case_id], np.array([eligible]), np.array([len(steps)])).tolist() == steps
    assert [plain.below(eligible - step, seed, case_id, step) for step in range(len(steps))] == steps


@pytest.mark.parametrize("vector", VECTORS["sets"], ids=lambda vector: vector["name"])
def test_pinned_sets(vector):
    frame = pl.read_csv(ROOT / "tests/reference/draw_cohort.csv", schema_overrides={"id": pl.String})
    sets = draw(frame, **vector["keys"])
    assert [" ".join(group["person_id"]) for group in sets.partition_by("set_id")] == vector["members"]
    assert sets.select(COLUMNS).rows() == plain.draw(frame.to_dicts(), **vector["keys"])


KEYS = {"controls": 3, "match": ["sex"], "caliper": {"bmi": 2}}


def drawn(frame, **keys):
    return draw(frame, **KEYS | keys).select(COLUMNS).with_columns(pl.col("person_id").cast(pl.String))


def test_row_order_and_thread_count_do_not_matter():
    frame = random_cohort(2)
    for threads in (1, 2, 7):
        with limit_threads(threads):
            assert_frame_equal(drawn(frame.sample(fraction=1, shuffle=True, seed=threads)), drawn(frame))


@pytest.mark.parametrize("id_type", [pl.Int16, pl.UInt64, pl.Float32, pl.Float64, pl.String, pl.Decimal(20, 0)])
@pytest.mark.parametrize("ending", ["parquet", "ipc", "csv"])
def test_file_format_and_id_type_do_not_matter(tmp_path, id_type, ending):
    frame, path = random_cohort(2), tmp_path / f"cohort.{ending}"
    getattr(frame.with_columns(pl.col("id").cast(id_type), pl.col("bmi").cast(pl.Float32)), f"write_{ending}")(path)
    assert_frame_equal(drawn(path), drawn(frame))


def test_the_order_of_match_and_caliper_keys_does_not_matter():
    frame = random_cohort(2)
    one = drawn(frame, match=["sex", "z"], caliper={"bmi": 3, "score": 2})
    assert_frame_equal(drawn(frame, match=["z", "sex"], caliper={"score": 2, "bmi": 3}), one)


def test_a_change_outside_a_risk_set_leaves_that_set_alone():
    frame = random_cohort(5)
    risk_sets, before = members(drawn(frame, controls="all")), members(drawn(frame))
    leavers = frame["id"].cast(pl.String).to_list()[:10]
    after = members(drawn(frame[10:]))
    untouched = [case for case in after if not set(risk_sets[case]) & set(leavers)]
    assert 10 < len(untouched) < len(after)
    assert all(after[case] == before[case] for case in untouched)


@pytest.mark.parametrize("ties", ["separate", "exclude", "pool"])
@pytest.mark.parametrize("more", [4, 11, "all", 10**30])
def test_raising_controls_keeps_the_earlier_ones_at_their_ranks(ties, more):
    frame = random_cohort(6)
    few, many = (drawn(frame, controls=controls, ties=ties, caliper={}) for controls in (3, more))
    assert len(many) > len(few)
    assert_frame_equal(many.filter(pl.col("draw") <= 3 * pl.col("is_case").sum().over("set_id")), few)


def copies(count):
    """Strata that each hold two cases and five others, all at risk throughout. Ids end in 0 to 6."""
    person = np.tile(np.arange(7), count)
    stratum = np.repeat(np.arange(count), 7)
    return pl.DataFrame({"id": 10 * stratum + person, "g": stratum, "entry": 0, "exit": 1, "event": person >= 5})


def test_every_ordered_sample_is_equally_likely():
    sets = draw(copies(6000), controls=3, match="g", ties="exclude").filter(is_case=0)
    counts = Counter(map(tuple, (sets["person_id"] % 10).to_numpy().reshape(-1, 3).tolist()))
    assert set(counts) == set(permutations(range(5), 3))
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_sets_from_one_risk_set_are_independent():
    sets = draw(copies(6000), controls=1, match="g", ties="exclude").filter(is_case=0)
    first, second = (sets["person_id"] % 10).to_numpy().reshape(-1, 2).T
    assert stats.chisquare(np.bincount(5 * first + second, minlength=25)).pvalue > 0.001


def test_neighbouring_seeds_are_independent():
    picks = [draw(copies(3000), controls=1, match="g", ties="exclude", seed=seed).filter(is_case=0) for seed in (1, 2)]
    first, second = ((sets["person_id"] % 10).to_numpy() for sets in picks)
    assert stats.chisquare(np.bincount(5 * first + second, minlength=25)).pvalue > 0.001


def test_steps_are_unbiased_where_a_plain_remainder_would_not_be():
    # The remainder of a 32-bit word would fall in the first third half of the time.
    count = 6000
    steps = shuffle_steps(1, [str(k) for k in range(count)], np.full(count, 3 * 2**30), np.ones(count, int))
    assert stats.chisquare(np.bincount(steps >> 30, minlength=3)).pvalue > 0.001


TIED = table("""
    id  entry  exit  event
    1   0      5     1
    2   0      5     1
    3   0      5     0
    4   0      9     1
    5   5      8     0
""")


@pytest.mark.parametrize(
    ("ties", "expected", "n_at_risk"),
    [
        ("separate", {1: [2, 3, 4], 2: [1, 3, 4], 4: []}, [4, 4, 1]),
        ("exclude", {1: [3, 4], 2: [3, 4], 4: []}, [3, 3, 1]),
        ("pool", {1: [2, 3, 4], 4: []}, [4, 4, 1]),
    ],
)
def test_tie_rules_short_sets_and_a_case_without_a_control(tmp_path, ties, expected, n_at_risk):
    result = run_on(TIED, tmp_path, sampling={"controls": 5, "ties": ties})
    assert members(result.sets) == expected
    assert result.sets.filter(is_case=1)["n_at_risk"].to_list() == n_at_risk
    assert result.attrition.row(-1)[1:] == ("Cases without a control", 0, 1, 5, 2)
    assert result.manifest["sampling"]["short_sets"] == len(expected) - 1


def test_too_many_members_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr(sampler, "MAX_MEMBERS", 8)
    with pytest.raises(ncc.InputError, match="would list 9 members"):
        draw(TIED, controls="all")


def test_sample_gives_the_sets_columns_and_then_the_frames():
    frame = random_cohort(1, dated=True)
    sets = draw(frame, controls=2)
    assert sets.columns == [*COLUMNS[:5], "index_date", "n_at_risk", *frame.columns]
    assert_frame_equal(
        sets.select(frame.columns), sets.select(id="person_id").join(frame, on="id", maintain_order="left")
    )


def test_a_column_named_like_one_of_the_sets_is_renamed(tmp_path):
    assert draw(TIED.rename({"id": "person_id"}), id="person_id", controls=1).columns[6:] == ["entry", "exit", "event"]
    frame = random_cohort(1)
    plainly, clashing = (run_on(frame.rename({"x": name}), tmp_path, formula=name) for name in ("x", "draw"))
    assert_frame_equal(clashing.sets, plainly.sets.rename({"x": "draw_cohort"}))
    assert clashing.estimates["coef"].equals(plainly.estimates["coef"])
    assert "is called 'draw_cohort'" in clashing.manifest["warnings"][0]


@pytest.mark.parametrize(
    "form",
    [
        *(str, "P{:07d}".format, "P{}".format, "{:x}".format, "-{}".format, "Å{}".format, "\0{}".format, "same".format),
        lambda number: f"{number % 3}{'ab' * 12}{number}",
        lambda number: sha256(str(number).encode()).hexdigest(),
    ],
)
def test_many_text_ids_are_ordered_by_length_and_then_by_bytes(monkeypatch, form):
    monkeypatch.setattr(ids, "_MANY_IDS", 500)
    text = [form(number) for number in np.random.default_rng(1).integers(0, 3000, 2000).tolist()]
    order, starts = ids.order_by_id(pl.Series(text))
    assert order.tolist() == sorted(range(len(text)), key=lambda row: (len(text[row]), text[row].encode()))
    assert [text[row] for row in order[starts]] == list(dict.fromkeys(text[row] for row in order))
