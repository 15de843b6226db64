"""SQL in [columns], [[exclude]] and event."""

from datetime import date, datetime

import polars as pl
import pytest
from support import members, run_on, table

import nestedcc as ncc
from nestedcc.reading.sql.expressions import Expression

FRAME = pl.DataFrame(
    {
        "kappa": pl.Series([100, 2], dtype=pl.Int8),
        "lambda": [0.5, None],
        "Sex": ["F", "M"],
        "dob": [date(1960, 2, 29), date(1970, 1, 1)],
        "days": [1, 2],
        "end": [3, 4],
        "single": pl.Series([0.1, 1], dtype=pl.Float32),
        "midnight": [datetime(1960, 3, 1), None],
        "noon": [datetime(1960, 3, 1, 12), None],
        "blank": pl.Series([None, None], dtype=pl.Int64),
        'it\'s "odd"': [5, 6],
    }
)


def value_of(text):
    return Expression(text, FRAME.columns, "columns.new").evaluate(FRAME).to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("kappa + lambda", [100.5, None]),
        ("'lambda é' || lambda", ["lambda é0.5", None]),
        ("end - days", [2, 2]),
        ("CASE WHEN lambda > 0 THEN 1 ELSE 0 END", [1, 0]),
        ("kappa * kappa", [10_000, 4]),
        ("days / 2", [0.5, 1]),
        ("days * 0.1", [0.1, 0.2]),
        ("sex = 'M' -- men", [False, True]),
        ("dob + days", [date(1960, 3, 1), date(1970, 1, 3)]),
        ("dob + INTERVAL 40 YEAR", [datetime(2000, 2, 29), datetime(2010, 1, 1)]),
        ('"it\'s ""odd""" + 1', [6, 7]),
        ("0", [0, 0]),
        ("single / 3", [0.1 / 3, 1 / 3]),
        ("midnight - dob", [1, None]),
        ("hour(noon)", [12, None]),
        ("least(blank, dob)", [date(1960, 2, 29), date(1970, 1, 1)]),
        ("blank LIKE 'I2%'", [None, None]),
    ],
)
def test_expressions_give_the_expected_values(text, expected):
    assert value_of(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kapa + 1", "Did you mean 'kappa'"),
        ('Sex = "M"', "single quotes"),
        ("days +", "not a single SQL expression"),
        ("days; SELECT 1", "not a single SQL expression"),
        ("days, kappa", "not a single SQL expression"),
        ("(SELECT count(*) FROM 'other.csv')", "beyond one row"),
        ("max(days)", "beyond one row"),
        ("row_number() OVER ()", "beyond one row"),
        ("random() < 0.5", "differs from run to run"),
        ("current_date - dob", "differs from run to run"),
        ("Sex + 1", "Sex is String"),
        ("age(dob, dob)", "date_diff"),
        ("[to_days(1)]", "cannot be computed"),
    ],
)
def test_errors_name_the_cause(text, message):
    with pytest.raises(ncc.InputError, match=message):
        value_of(text)


def test_log_to_base_ten_is_warned_of(caplog):
    assert value_of("log(kappa)")[0] == 2
    assert "base 10" in caplog.text


def test_rows_keep_their_order_in_a_large_frame():
    frame = pl.concat([pl.DataFrame({"n": range(start, start + 150_000)}) for start in (0, 150_000, 300_000)])
    assert (Expression("n + 1", ["n"], "columns.new").evaluate(frame) == frame["n"] + 1).all()


def test_columns_are_computed_in_order_and_an_event_condition_takes_null_for_false(tmp_path):
    frame = table("id weeks status \n 1 1 2 \n 2 2 - \n 3 3 1")
    columns = {"days": "weeks * 7", "exit": "days + 1", "days_again": "exit - 1"}
    result = run_on(frame, tmp_path, {"exit": "days_again", "event": "status = 2"}, columns=columns)
    assert members(result.sets) == {1: [2, 3]}
    assert result.sets["set_time"][0] == 7
