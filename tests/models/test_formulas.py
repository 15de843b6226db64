"""The formula grammar, the names of terms, and what the coded columns mean."""

from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import cox, notes, random_cohort, run_on

import nestedcc as ncc
from nestedcc.models.formula import parse_formula

COHORT = random_cohort(1).with_columns(**{"body mass (kg/m²)": "bmi", "sample.yr": "x", "größe": "score"})


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("z + x + z", ["z", "x"]),
        ("x:z + bmi + z:x", ["x:z", "bmi"]),
        ("x*z + bmi", ["x", "z", "x:z", "bmi"]),
        ("x*z*bmi", ["x", "z", "bmi", "x:z", "x:bmi", "z:bmi", "x:z:bmi"]),
        ("z*(x + bmi)", ["z", "x", "bmi", "z:x", "z:bmi"]),
        ("log( bmi )", ["log(bmi)"]),
        ("smoking", ["smoking[former]", "smoking[never]"]),
        ("factor(smoking, ref='never')", ["smoking[current]", "smoking[former]"]),
        ('factor(smoking,ref="former")', ["smoking[current]", "smoking[never]"]),
        ("factor(z, ref=1)", ["z[0]"]),
        ("factor(z, ref=0.0)", ["z[1]"]),
        ("z + z:sex", ["z", "z:sex[M]"]),
        ("z:sex", ["z:sex[F]", "z:sex[M]"]),
        ("sex + sex:factor(z)", ["sex[M]", "sex[F]:z[1]", "sex[M]:z[1]"]),
        ("sex:factor(z)", ["sex[M]:z[0]", "sex[F]:z[1]", "sex[M]:z[1]"]),
        ("x:sex + x:factor(z)", ["x:sex[F]", "x:sex[M]", "x:z[1]"]),
        ("x:sex + x", ["x:sex[M]", "x"]),
        ("x + x:sex:factor(z)", ["x", "x:sex[M]:z[0]", "x:sex[F]:z[1]", "x:sex[M]:z[1]"]),
        ("cut(x, -0.5, 1)", ["x[-0.5, 1)", "x[1, inf)"]),
        ("spline(bmi, df=2)", ["spline(bmi, 2)[1]", "spline(bmi, 2)[2]"]),
        ("`body mass (kg/m²)` + sample.yr + größe", ["body mass (kg/m²)", "sample.yr", "größe"]),
    ],
)
def test_terms_and_their_order(formula, terms):
    fit = cox(COHORT, formula)
    assert fit.table()["term"].to_list() == terms
    assert notes(fit) == {}


def test_true_and_false_are_one_and_zero():
    fit = cox(COHORT.with_columns(pl.col("z") == 1), "z")
    assert (fit.terms, fit.coef) == (["z"], pytest.approx(cox(COHORT, "z").coef))


def test_declared_categories_are_a_factor_even_if_they_are_numbers():
    frame = COHORT.with_columns(pl.col("score") % 3 * 1.0).to_pandas().astype({"score": "category"})
    assert cox(frame, "score").terms == ["score[1]", "score[2]"]


def test_single_precision_levels_have_their_written_names():
    assert cox(COHORT.with_columns(d=(pl.col("z") / 10 + 0.1).cast(pl.Float32)), "factor(d, ref=0.2)").terms == [
        "d[0.1]"
    ]


def test_numeric_levels_sort_as_numbers_and_categories_as_text():
    frame = COHORT.with_columns(
        dose=pl.col("score") % 3 * 5.0, smoking=pl.col("smoking").cast(pl.Enum(["never", "former", "current"]))
    )
    assert cox(frame, "factor(dose) + smoking").terms == ["dose[5]", "dose[10]", "smoking[former]", "smoking[never]"]


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_cut_is_closed_on_the_left(dtype):
    frame = COHORT.with_columns(tenths=(pl.col("score") / 10 + 0.4).round(1).cast(dtype), high=pl.col("score") >= 3)
    assert cox(frame, "cut(tenths, 0.7)").coef == pytest.approx(cox(frame, "high").coef)


def test_a_spline_of_one_degree_of_freedom_is_the_line_through_the_cases_range():
    cases = COHORT.filter("event", pl.col("exit") > pl.col("entry"))["x"]
    assert cox(COHORT, "spline(x, 1)").coef == pytest.approx(cox(COHORT, "x").coef * (cases.max() - cases.min()))


def test_levels_and_knots_do_not_depend_on_the_draw(tmp_path):
    # The reference level belongs to one person, who is at risk for a single case and is not drawn.
    last = COHORT.filter("event", pl.col("exit") > pl.col("entry"))["exit"].median()
    rare = COHORT[:1].with_columns(id=9999, entry=int(last) - 1, exit=int(last), event=False, smoking=pl.lit("cigar"))
    frame = pl.concat([COHORT, rare], how="vertical_relaxed")
    result = run_on(frame, tmp_path, sampling={"controls": 1}, formula="smoking + spline(x, 4)")
    assert 9999 not in result.sets["person_id"]
    nested = result.estimates.filter(analysis="nested")
    assert nested["term"].to_list() == result.estimates.filter(analysis="cohort")["term"].to_list()
    assert nested["coef"].is_null().to_list() == [True] * 3 + [False] * 4
    quartiles = np.quantile(result.sets.filter(is_case=1)["x"], [0, 0.25, 0.5, 0.75, 1])
    assert result.manifest["models"]["m"]["knots"] == {"spline(x, 4)": pytest.approx(quartiles)}


def test_a_numeric_column_with_some_text_gives_a_warning(caplog):
    cox(COHORT.with_columns(pl.col("score").cast(pl.String).replace("0", "<1")), "score")
    assert "'score' looks like numbers, but it is text (for example, '<1')" in caplog.text


@pytest.mark.parametrize(("old", "new"), [(".", ","), ("25.0", "#DIV/0!")])
def test_many_numbers_stored_as_text_are_an_error_unless_declared_a_factor(old, new):
    frame = COHORT.with_columns(pl.col("bmi").cast(pl.String).str.replace(old, new, literal=True))
    with pytest.raises(ncc.InputError, match=f"looks like numbers.*{new}"):
        cox(frame, "bmi")
    assert len(cox(frame, "factor(bmi)").terms) == frame.filter(pl.col("exit") > pl.col("entry"))["bmi"].n_unique() - 1


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("smokng", "Did you mean 'smoking'"),
        ("event ~ x", "right of the ~"),
        ("x +", "expected a column, but found the end"),
        ("x - 1", "found '-'"),
        ("log(x + z)", r"compute anything more as a column first, under \[columns\]"),
        ("lg(x)", "Did you mean 'log'"),
        ("__import__('os')", "not a function"),
        ("log(score)", "zero or less"),
        ("log(sex)", "needs numbers"),
        ("cut(x, 2, 1)", "rising numbers"),
        ("spline(x, 2.5)", "degrees of freedom"),
        ("spline(z, 4)", "5 distinct knots"),
        ("factor(smoking, ref='Never')", "Did you mean 'never'"),
        ("smoking + factor(smoking, ref='never')", "twice"),
        ("x:offset(z)", "interaction"),
        ("offset(z)", "nothing to estimate"),
        ("factor(id):factor(x)", "more than 2,000 columns"),
        ("*".join(f"a{k}" for k in range(40)), "more than 2,000 terms"),
        ("(" * 5000 + "x" + ")" * 5000, "too deeply"),
        ("day", "holds Date values"),
        ("ratio", "infinite"),
        ("x + nothing", "'nothing' has the most missing values"),
    ],
    ids=lambda text: text[:30],
)
def test_errors_name_the_cause(formula, message):
    frame = COHORT.with_columns(day=pl.col("exit").cast(pl.Date), ratio=1 / pl.col("z"), nothing=None)
    with pytest.raises(ncc.InputError, match=message):
        cox(frame, formula)


PIECES = ["x", "log", "cut", "factor", "spline", "offset", "ref", "df", "1", "-2.5", "1e999", *"+*:(),='`~ "]


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    with suppress(ncc.InputError):
        assert parse_formula(text).terms
