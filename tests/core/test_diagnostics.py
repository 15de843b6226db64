"""Every warning is provoked on data full of marker values, and no marker reaches a report."""

import errno
import json
import re
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import filelock
import numpy as np
import polars as pl
import pyreadstat
import pytest
import saving
import xlsxwriter
from support import DATA, ROOT, nestedcc, random_cohort, random_records, read_file, stored, write_study

import nestedcc as ncc
from nestedcc.analysis import agreement
from nestedcc.commands import execution
from nestedcc.commands.replicate_folder import replicate_into
from nestedcc.core import diagnostics
from nestedcc.core.diagnostic_codes import SUMMARIES
from nestedcc.core.diagnostics import Diagnostic, collect_warnings, merge_warnings, warn
from nestedcc.exposures.history import History
from nestedcc.reading.formats import workbooks
from nestedcc.report import pages
from nestedcc.study.schema import with_file_options

# In ids and text, in numbers, and in dates.
MARKER = re.compile("QZX|7[.,]?731|1673-")
UNMARKED = random_cohort(1, 200, dated=True).filter(pl.col("exit") > pl.col("entry"))
# No ward has as many people as min_count.
PEOPLE = UNMARKED.with_columns(id=pl.format("QZX{}", "id"), ward=pl.format("QZX{}", pl.int_range(pl.len()) // 4))
RECORDS = random_records(1, PEOPLE).with_columns(code=pl.format("QZX{}", "code"))
ROW = pl.int_range(pl.len())
TEXT = PEOPLE.select("id", "entry", "exit", "event", "x", "ward").cast(pl.String)
HEADER, LINES = TEXT.write_csv().split("\n", 1)
RX = {"rx": {"path": "rx.parquet", "date": "date", "code": "code"}}

SCENARIOS = {}


def provokes(*codes):
    return lambda scenario: SCENARIOS.setdefault(scenario, codes)


def first_rows(rows, column, value):
    return pl.when(ROW.lt(rows)).then(pl.lit(value)).otherwise(column).alias(column)


def study(people=PEOPLE, cohort=None, sampling=None, formula="x", records=RECORDS, **keys):
    """A study of `people`, which is a frame, the bytes of a CSV file, or the name of a file."""
    path = people if isinstance(people, str) else "people.csv" if isinstance(people, bytes) else "people.parquet"
    if not isinstance(people, str):
        Path(path).write_bytes(people) if isinstance(people, bytes) else people.write_parquet(path)
    records.write_parquet("rx.parquet")
    columns = {name: name for name in ("id", "entry", "exit", "event")}
    return {
        "seed": 1,
        "cohort": {"path": path, **columns, **(cohort or {})},
        "sampling": {"controls": 2, **(sampling or {})},
        "models": {"m": {"formula": formula}},
        # A level of a factor is on the page by design, unless it is rare and there is a min_count.
        "report": {"min_count": 5},
        **keys,
    }


def run(*arguments, **keys):
    return ncc.run(study(*arguments, **keys), f"run{len(list(Path().glob('run*')))}")


def csv(frame, **options):
    return frame.write_csv(**options).encode()


@provokes("unread_file", "data_above_header", "row_names", "unnamed_column", "unclosed_quote", "unknown_encoding")
def text_files(monkeypatch):
    Path("parts").mkdir()
    PEOPLE.write_parquet("parts/a.parquet")
    Path("parts/b.zip").write_bytes(b"PK")
    run("parts")
    run(f"QZX1,QZX2,7731,QZX3,QZX4,QZX5\n{HEADER}\n{LINES}".encode())
    run(f"{HEADER}\n{TEXT.with_row_index().write_csv(include_header=False)}".replace(",", ";").encode())
    run(f"{HEADER},\n".encode() + csv(TEXT.with_columns(last=pl.lit("7731")), include_header=False))
    run(csv(TEXT.with_columns(first_rows(2, "x", '"')), quote_style="never"), models={})
    moscow = TEXT.with_columns(ward=pl.format("{}Москва", "ward")).write_csv().encode("cp1251")
    run(moscow, sampling={"match": "ward"})


@provokes("uncalculated_formulas", "merged_cells", "full_sheet", "skipped_sheet")
def workbook(monkeypatch):
    monkeypatch.setattr(workbooks, "_ROW_LIMITS", range(len(PEOPLE), len(PEOPLE) + 2))
    with xlsxwriter.Workbook("people.xlsx") as book:
        book.add_worksheet("notes").write("XFD1048576", "QZX")
        sheet = book.add_worksheet("data")
        for number, row in enumerate([TEXT.columns, *TEXT.rows()]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("G2", "=7730+1")
        sheet.merge_range("H2:H3", "QZX")
    run("people.xlsx")


@provokes("ambiguous_number", "comma_in_number", "word_as_missing", "numbers_as_codes", "missing_word_as_value")
def numbers_in_text(monkeypatch):
    digit = (ROW % 3).cast(pl.String)
    run(csv(TEXT.with_columns(x=digit).with_columns(first_rows(1, "x", "7.731")), separator=";"))
    run(csv(TEXT.with_columns(x=digit).with_columns(first_rows(1, "x", "7731,5"))))
    run(csv(TEXT.with_columns(x=digit).with_columns(first_rows(1, "x", ".r"))))
    codes = pl.when(ROW < 2).then(pl.format("7731.{}", ROW * 9 + 1)).otherwise(pl.format("{}.5", ROW % 40))
    run(csv(TEXT.with_columns(ward=codes)), sampling={"match": "ward"})
    run(csv(TEXT.with_columns(first_rows(3, "ward", "NA"))), sampling={"match": "ward"})


@provokes("value_labels", "similar_values", "numbers_as_text", "column_renamed", "sql_log_base")
def values(monkeypatch):
    labelled = TEXT.with_columns(school=ROW.cast(pl.Int32) % 3)
    pyreadstat.write_dta(labelled, "people.dta", variable_value_labels={"school": {0: "low", 1: "mid", 2: "high"}})
    run("people.dta", formula="school")
    run(PEOPLE.with_columns(first_rows(1, "ward", "QZX 1")), sampling={"match": "ward"})
    run(PEOPLE.cast({"score": pl.String}).with_columns(first_rows(1, "score", "<7731")), formula="score")
    exclude = [{"reason": "Withdrew", "where": "id = 'QZX7731' AND log(bmi) > 0"}]
    run(PEOPLE.rename({"x": "draw"}), formula="draw", exclude=exclude)


@provokes("implausible_time", "two_digit_years", "two_digit_years.sql", "dates_as_numbers", "unconverted_dates")
def written_dates(monkeypatch):
    run(PEOPLE.with_columns(first_rows(1, "entry", date(1673, 1, 1))))
    run(csv(PEOPLE, date_format="%d/%m/%y"), {"date_format": "%d/%m/%y"})
    run(columns={"day": "try_strptime(id, 'QZX%y') IS NULL"})
    digits = csv(PEOPLE, date_format="%Y%m%d")
    run(digits, {"entry": []})
    run(digits, formula="gap", columns={"year": "entry // 10000", "gap": "exit - birth"})


@provokes("utc_time", "binary_event_date", "undated_event", "exit_before_birth", "one_day_gap", "time_in_days.caliper")
def times(monkeypatch):
    run(PEOPLE.with_columns(pl.col("exit").cast(pl.Datetime("us", "UTC")) + pl.duration(hours=23)))
    numbered = PEOPLE.with_columns(entry=-1, exit=9, died=pl.col("event").cast(pl.Int32))
    run(numbered, {"event": None, "event_date": "died"})
    run(PEOPLE.with_columns(first_rows(1, "exit", None), first_rows(1, "event", True)), {"end": date(2001, 1, 1)})
    run(PEOPLE.with_columns(first_rows(1, "birth", date(2030, 1, 1))), {"time_scale": "age", "birth": "birth"})
    later = PEOPLE.head(1).with_columns(entry=pl.col("exit") + pl.duration(days=1), exit=date(2002, 1, 1))
    run(pl.concat([PEOPLE, later]), sampling={"caliper": {"birth": 5}})


@provokes("empty_table", "unknown_person", "undated_records", "records_without_value", "no_records", "unused_code")
def records(monkeypatch):
    faulty = RECORDS.with_columns(
        first_rows(1, "id", "QZX7731"), first_rows(2, "date", None), first_rows(4, "dose", None)
    )
    exposures = {"dose": {"table": "rx", "measure": "sum", "value": "dose"}, "none": {"table": "rx", "codes": "QZ"}}
    run(records=faulty, tables=RX, exposures=exposures, formula="dose")
    run(cohort={"join": [stored(PEOPLE.select("id", y="x").clear(), Path(), "nothing")]})


@provokes("code_in_other_column", "digits_lost", "unknown_level", "reference_level_absent", "short_look_back")
def exposures(monkeypatch):
    Path("codes.csv").write_text("B*,QZXB1\nQZXA*,aspirin\n")
    run(tables=RX, exposures={"use": {"table": "rx", "codes": "./codes.csv", "window": 20}}, formula="use")
    run(records=RECORDS.with_columns(code=7731.1), tables=RX, exposures={"use": {"table": "rx", "codes": "7*"}})
    early = pl.concat(
        [RECORDS.select("id", "date", "code"), PEOPLE.select("id", date=date(1999, 1, 1), code=pl.lit("A"))]
    )
    status = {"use": {"table": "rx", "measure": "status", "default_days": 5}}
    keys = {"derived": {"now": "use = 'currant'"}, "compare": {"cohort": False}}
    run(records=early, tables=RX, exposures=status, formula="use", **keys)


@provokes("several_codes_in_cell", "codes_collide", "code_variant", "digits_lost.records", "digits_lost.floats")
def written_codes(monkeypatch):
    cells = pl.Series(["I7731|E7731", "7.731E+16", "G6...00", "G6.7731", "'G607731'"] * len(RECORDS))
    exposures = {"use": {"table": "rx", "codes": "G60*"}, "other": {"table": "rx", "codes": "G677*"}}
    run(records=RECORDS.with_columns(code=cells.head(len(RECORDS))), tables=RX, exposures=exposures)
    run(records=RECORDS.with_columns(code=7.731e16), tables=RX, exposures=exposures)


@provokes(
    "unused_code.several", "digits_lost.list", "digits_lost.ids", "concept_set.descendants", "concept_set.several"
)
def code_lists(monkeypatch):
    Path("codes.csv").write_text("Concept Set ID,Concept ID,Descendants\n1,3.9733E+16,true\n2,5,false\n")
    exposures = {"use": {"table": "rx", "codes": "./codes.csv", "except": "A"}}
    run(records=RECORDS.with_columns(first_rows(1, "id", "7.731E+16")), tables=RX, exposures=exposures)


@provokes("not_in_look_up", "tied_outcome_records", "concept_set.unknown", "future_information.eligible")
def definitions(monkeypatch):
    Path("products.csv").write_text("code,class\nQZXA1,1\n")
    Path("ids.csv").write_text("1\n7731\n")
    Path("ancestors.csv").write_text("ancestor_concept_id,descendant_concept_id\n1,2\n")
    table = RX["rx"] | {"join": [{"path": "products.csv", "on": "code"}], "ancestors": {"path": "ancestors.csv"}}
    exposures = {
        "a": {"table": "rx", "where": "class = 1"},
        "b": {"table": "rx", "codes": "./ids.csv", "descendants": True},
    }
    outcome = {"table": "rx", "first": "after-entry", "columns": {"kind": "dose"}}
    records = pl.concat([RECORDS, RECORDS.with_columns(dose=0.0, code=pl.lit("1"))])
    people = PEOPLE.with_columns(drug=pl.when(pl.col("x") > 0).then(pl.col("entry") + pl.duration(days=3)))
    keys = {"tables": {"rx": table}, "exposures": exposures, "outcome": outcome}
    run(people, {"event": None}, {"eligible": "drug IS NULL"}, records=records, **keys)


@provokes("zero_days", "self_confirmation")
def doubtful_definitions(monkeypatch):
    exposures = {"use": {"table": "rx", "measure": "duration", "days": "supply", "default_days": 5}}
    run(tables=RX, exposures=exposures, dates={"onset": {"table": "rx", "confirm": {"table": "rx"}}})


@provokes("equal_numbers")
def one_number_in_two_forms(monkeypatch):
    value = "CASE WHEN supply > 3 THEN '10' ELSE '10.0' END"
    run(tables=RX, exposures={"doses": {"table": "rx", "measure": "distinct", "value": value}})


@provokes("sql_nan", "future_information.record", "future_information.confirmation")
def hidden_assumptions(monkeypatch):
    people = PEOPLE.with_columns(drug=pl.when(pl.col("x") > 0).then(pl.col("entry") + pl.duration(days=3)))
    exposures = {"ever": {"date": "entry", "where": "drug IS NOT NULL"}, "ill": {"date": "onset"}}
    dates = {"onset": {"table": "rx", "confirm": {"dated": "first"}}}
    run(people, tables=RX, exposures=exposures, dates=dates, derived={"high": "z / score > 0.5"})


@provokes("unclosed_quote.ignored", "excluded_codes", "excluded_codes.contradiction")
def unclear_code_lists(monkeypatch):
    Path("codes.csv").write_text('code,exclude,term\nA*,1,"Old\nA1,QZX,of 1/2"\n')
    run(tables=RX, exposures={"use": {"table": "rx", "codes": "./codes.csv"}})


@provokes("implausible_time.numbers", "partial_dates", "time_of_day_dropped.same_day")
def unusual_times(monkeypatch):
    run(PEOPLE.with_columns(pl.col("entry", "exit").dt.epoch("s") + 7731))
    run(csv(TEXT.with_columns(first_rows(1, "entry", "1999-02-00"))))
    noon = pl.col("entry").cast(pl.Datetime) + pl.duration(hours=12)
    run(PEOPLE.with_columns(exit=pl.when(ROW < 3).then(noon).otherwise("exit")))


@provokes(*(code for code in SUMMARIES if code.startswith("misread")))
def inputs_of_an_earlier_run(monkeypatch):
    def run_as_before(*arguments, **keys):
        ncc.run(
            with_file_options(ncc.Study(**study(*arguments, **keys)), version=2), f"run{len(list(Path().glob('run*')))}"
        )

    run_as_before(saving.spark_parquet(PEOPLE.with_columns(first_rows(1, "entry", date(1673, 1, 1))), Path("spark")))
    run_as_before(saving.delta(PEOPLE, Path("delta")))
    Path("codes.csv").write_text("'A1'\n")
    written_by_r = csv(PEOPLE.with_columns(first_rows(1, "ward", None)), null_value="NA", quote_style="non_numeric")
    run_as_before(
        written_by_r, sampling={"match": "ward"}, tables=RX, exposures={"use": {"table": "rx", "codes": "./codes.csv"}}
    )
    saving.with_deleted_rows(DATA / "formats.sas7bdat", Path("a.sas7bdat"), [0])
    read_file(Path("a.sas7bdat"), version=2)


@provokes("future_information", "future_information.exclusion")
def future_dates(monkeypatch):
    exclude = [{"reason": "Late", "where": "first > DATE '2000-02-15'"}]
    keys = {"dates": {"first": {"table": "rx"}}, "derived": {"ever": "first IS NOT NULL"}}
    run(tables=RX, exclude=exclude, formula="ever", **keys)


@provokes("uninformative_surrogate.one_level", "uninformative_surrogate.cases", "subcohort_of_cases")
def surrogates_and_subcohorts(monkeypatch):
    sampling = {"design": "counter-matched", "controls": None, "per_level": 2}
    run(PEOPLE.with_columns(same=1), sampling=sampling | {"counter_match": "same"})
    run(sampling=sampling | {"counter_match": "event"})
    subcohort = {"design": "case-cohort", "controls": None, "subcohort": 1, "match": "ward"}
    run(sampling=subcohort, models={})


@provokes("unequal_follow_up", "small_strata", "missing_event", "zero_inclusion_probability")
def estimators(monkeypatch):
    run(sampling={"design": "cumulative", "match": "ward"}, models={"m": {"formula": "x", "estimator": "logistic"}})
    people = PEOPLE.with_columns(other=pl.when(ROW > 0).then(~pl.col("event")))
    run(people, sampling={"match": "ward"}, models={"m": {"formula": "x", "estimator": "weighted", "event": "other"}})


@provokes(*(c for c in SUMMARIES if "case_only" in c), "break_outside_data", "ratio_at_zero", "estimates_differ")
def misleading_terms(monkeypatch):
    monkeypatch.setattr(agreement, "_REMARK_BELOW", 9)
    monkeypatch.setattr(agreement, "_WARN_BELOW", 9)
    people = PEOPLE.with_columns(code=pl.col("z") + 1, grade=pl.when("event").then("ward").otherwise(pl.lit("none")))
    run(people, formula="x + x:code + cut(bmi, 4) + grade")
    run(people.with_columns(grade="event"), sampling={"match": "grade"})
    run(people, exclude=[{"reason": "Graded", "where": "grade <> 'none' AND z = 1"}])


@provokes(
    "surrogate_not_in_model", "time_scale_ignored", "ignored_key.unused", *(c for c in SUMMARIES if "events_not" in c)
)
def broken_assumptions(monkeypatch):
    run(sampling={"design": "counter-matched", "controls": None, "counter_match": "z"})
    run(cohort={"time_scale": "age", "birth": "birth", "origin": "entry"}, sampling={"design": "person-time"})
    people = PEOPLE.with_columns(ill=pl.when(pl.col("z") == 1).then(pl.col("entry") + pl.duration(days=1)))
    second = {"m": {"formula": "x", "estimator": "weighted", "event": "event"}}
    run(people, {"event": None, "event_date": "ill"}, models=second)
    run(cohort={"event": "z"}, models=second)


@provokes("measured_in_sample", "stratum_not_measured")
def failed_measurements(monkeypatch):
    people = PEOPLE.with_columns(marked=ROW % 3 == 0).with_columns(
        crp=pl.when(pl.col("marked") | pl.col("event")).then("bmi")
    )
    sampling = {"design": "case-cohort", "controls": None, "subcohort": "marked", "match": "z"}
    run(people, sampling=sampling, formula="crp")
    lab = stored(PEOPLE.select("id", hb=pl.when(pl.col("z") == 1).then("x")), Path(), "lab")
    run(people, sampling=sampling, formula="hb", measurements=lab)


@provokes("members_dropped", "ignored_key", "cohort_grown", "time_in_days.risk", "risk_beyond_follow_up")
def stored_sets(monkeypatch):
    first = run(PEOPLE.head(120), {"time_scale": "follow-up"})
    models = {"m": {"formula": "z", "risk": {"times": 100, "profiles": {"z": 1}}}}
    run(PEOPLE.slice(9), {"time_scale": "follow-up"}, {"sets": first.folder, "controls": 3}, models=models)


@provokes("measurements_unused", "measurements_incomplete", "derived_without_measurement", "risk_scaled_up")
def measurements(monkeypatch):
    lab = stored(PEOPLE.select("id", crp=pl.when(ROW % 7 > 0).then("bmi"), hb="x").slice(9), Path(), "lab")
    run(measurements=lab)
    models = {"m": {"formula": "high", "risk": {"times": date(2000, 2, 1), "profiles": {"high": 1}}}}
    run(measurements=lab, derived={"high": "coalesce(crp, 0) + hb > 25"}, models=models)


@provokes("cases_without_control", "matched_term", "outcome_as_term", "measurements_pending", "model_not_replicated")
def check_and_replicate(monkeypatch):
    more = '[measurements]\npath = "lab.csv"\n[models.m]\nformula = "z + event"\n[models.lab]\nformula = "crp"'
    file = write_study(Path(), PEOPLE, sampling='controls = 1\nmatch = ["ward", "z"]', more=more)
    assert nestedcc("check", file).exit_code == 0
    replicate_into(Path("run"), ncc.Study.read(file), 2, [], None, False)


@provokes("audit_failed", "memory_exceeded", "lock_unavailable")
def faults_of_the_machine(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    right, peaks = History.at, iter([0, 10**13, 10**13])
    monkeypatch.setattr(History, "at", lambda *arguments: right(*arguments)[::-1])
    monkeypatch.setattr(execution, "peak_memory", lambda: next(peaks))
    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    ncc.run(study(tables=RX, exposures={"use": {"table": "rx"}}), "run", memory="100GB")


@provokes("update_interrupted.writing", "update_interrupted.moving", "file_changed", "file_changed.audit")
def run_folders(monkeypatch):
    folder = run().folder
    for name in (".nestedcc-writing", ".nestedcc-ready"):
        (folder / name).mkdir()
    shutil.copy(folder / "report.html", folder / "audit.json")
    ncc.load(folder)
    PEOPLE.with_columns(z=7731).write_parquet("people.parquet")
    assert nestedcc("audit", folder).exit_code == 0


@provokes("rows_left_out.cohort", "rows_left_out.missing", "rows_left_out.weight", "design_ignored")
def fits_of_frames(monkeypatch):
    keys = {"id": "id", "entry": "entry", "exit": "exit", "event": "event"}
    gappy = PEOPLE.with_columns(first_rows(1, "entry", None), first_rows(9, "x", None))
    ncc.cox(gappy, "x", weights="score", **keys)
    ncc.clogit(ncc.sample(PEOPLE, seed=1, design="counter-matched", counter_match="z", **keys), "x")


@provokes(
    "time_of_day_dropped", "outside_breaks", "partial_standard", *(c for c in SUMMARIES if "reference_rates" in c)
)
def classical_tables(monkeypatch):
    noon = PEOPLE["exit"].cast(pl.Datetime).dt.offset_by("12h")
    ncc.tables.log_rank(noon, PEOPLE["event"], PEOPLE["z"])
    ncc.tables.standardized_rate([1, 0], [7731, 0], [1, 1])
    people = PEOPLE.select("event", birth=0, entry=1, exit=np.arange(len(PEOPLE)) % 70 + 2, year=1)
    rates = pl.DataFrame({"age": [0, 5, 30, 35], "rate": 7731.0, "year": 1, "source": "QZX"})
    ncc.tables.person_time(people, entry="entry", exit="exit", event="event", birth="birth", age=[0, 60], rates=rates)


@provokes("ignored_key.level", "not_matched", "repeated_member", "measurements_absent")
def matched_sets(monkeypatch):
    sets = PEOPLE.head(60).with_columns(pair=ROW // 2, event=ROW % 2)
    pl.concat([sets, sets.head(1)]).write_parquet("sets.parquet")
    sets.select("id", crp="x").tail(50).write_parquet("lab.parquet")
    matched = {"path": "sets.parquet", "set": "pair", "case": "event", "id": "id", "match": "sex"}
    keys = {"measurements": {"path": "lab.parquet"}, "labels": {"sex": {"levels": {"QZX": "Women"}}}}
    ncc.run({"matched": matched, "models": {"m": {"formula": "crp"}}} | keys, "run")


@provokes(
    "variant_without_effect",
    "variant_without_effect.new_model",
    "columns_not_fitted",
    "terms_not_pooled",
    "same_data_pooled",
)
def variants_scans_and_pooling(_):
    models = {"m": {"formula": "z + spline(x, 2)"}, "s": {"formula": "sd(each)", "each": ["x", "ward"]}}
    variants = {"same": {"seed": 1}, "fewer": {"exclude": [{"reason": "Withdrew", "where": "id = 'QZX7731' OR x > 2"}]}}
    models["adjusted"], variants["typo"] = {"formula": "x"}, {"models": {"adjustd": {"formula": "z"}}}
    folder = run(models=models, sensitivity=variants).folder
    assert nestedcc("pool", folder, folder / "sensitivity/fewer").exit_code == 0


@pytest.fixture(scope="module")
def plain_results(tmp_path_factory):
    """The results of a study without min_count, on whose page any warning can be put."""
    captured = []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("plain"))
        patch.setattr(pages, "report_page", lambda results: captured.append(results) or "")
        run(report={})
    return captured[0]


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_no_marker_reaches_a_page(scenario, plain_results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings, emit = [], diagnostics.emit
    monkeypatch.setattr(diagnostics, "emit", lambda warning: warnings.append(warning) or emit(warning))
    scenario(monkeypatch)
    assert [code for code in SCENARIOS[scenario] if SUMMARIES[code] not in {one.summary for one in warnings}] == []

    # Some warnings come from commands that write no page. All must be safe on one.
    with_all = pages.report_page(replace(plain_results, warnings=warnings))
    assert with_all.count("<li>") >= len({one.code for one in warnings})
    for page in [with_all, *(file.read_text(encoding="utf-8") for file in tmp_path.glob("*/*.html"))]:
        text = re.sub(r"<svg.*?</svg>|[0-9a-f]{64}|seed \d+", "", page, flags=re.S)
        assert MARKER.findall(text) == []
    for manifest in (json.loads(file.read_bytes()) for file in tmp_path.glob("*/*.json") if file.stem != "audit"):
        assert [one["message"] for one in manifest["diagnostics"]] == manifest["warnings"]


def test_every_code_is_provoked_used_and_documented():
    assert sorted(code for codes in SCENARIOS.values() for code in codes) == sorted(SUMMARIES)
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "nestedcc").rglob("*.py"))
    assert set(re.findall(r'\bwarn\w*\(\s*"([\w.]+)"', source)) == set(SUMMARIES)
    documented = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/diagnostics.md").read_text(encoding="utf-8"), re.M)
    assert sorted(set(documented) - {"code", "key", "message"}) == sorted(
        {code.partition(".")[0] for code in SUMMARIES}
    )


def test_the_manifest_has_the_code_the_key_and_the_values_that_the_page_lacks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    strangers = RECORDS.with_columns(first_rows(2, "id", "QZX7731"))
    result = run(records=strangers, tables=RX, exposures={"use": {"table": "rx"}}, report={})
    message = f"tables.rx: left out 2 rows of {len(RECORDS)}, whose ids (for example, 'QZX7731') are not in the cohort."
    assert ncc.load(result.folder).manifest["diagnostics"] == [
        {"code": "unknown_person", "key": "tables.rx", "message": message}
    ]
    assert message.replace(" (for example, 'QZX7731')", "") in (result.folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "summary", ["{rows:row}{examples} {column}", "{examples} in {column}: {rows:row}. So{examples}!"]
)
def test_no_wording_lets_an_example_or_a_hidden_count_through(summary):
    warning = Diagnostic("code", summary, None, {"rows": 1}, {"column": "{examples}"}, ("QZX. {rows}",), "Ask QZX.")
    assert "1 row" in warning.redacted(hide_counts=False)
    assert "[hidden] rows" in warning.redacted(hide_counts=True)
    assert ["QZX" in text for text in (warning.message, warning.redacted(False), warning.redacted(True))] == [1, 0, 0]


def test_the_counts_of_shards_add_up_for_each_subject():
    def shard(*rows):
        with collect_warnings(log=False) as warnings:
            for column, count in rows:
                warn("missing_word_as_value", "Hint.", "cohort", column=column, word="NA", rows=count)
        return warnings

    with collect_warnings(log=False) as merged:
        merge_warnings([shard(("a", 2), ("b", 1)), shard(), shard(("a", 2)), shard(("a", 1_000))])
    assert [(one.names["column"], one.counts["rows"]) for one in merged] == [("a", 1_004), ("b", 1)]
