"""A study's models: each fitted to the sets and to the whole cohort, side by side."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import polars as pl

from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Cohort
from nestedcc.errors import InputError
from nestedcc.models.conditional import fit_conditional
from nestedcc.models.cox import fit_cox
from nestedcc.models.design import Design
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula, parse_formula
from nestedcc.progress import stage
from nestedcc.runs.result import ESTIMATES_SCHEMA
from nestedcc.study.schema import Study


def parse_models(study: Study) -> dict[str, Formula]:
    formulas = {}
    for name, model in study.models.items():
        with _in_model(name):
            formulas[name] = parse_formula(model.formula)
    return formulas


def design_models(formulas: Mapping[str, Formula], cohort: Cohort) -> dict[str, Design]:
    """From the cohort and not from the sets, so that both fits estimate the same thing under any draw."""
    designs = {}
    for name, formula in formulas.items():
        with _in_model(name):
            designs[name] = Design(formula, cohort.frame, cohort.spells.row, cohort.spells.is_case)
    return designs


def fit_models(
    study: Study,
    designs: Mapping[str, Design],
    sets: pl.DataFrame,
    values: pl.DataFrame,
    cohort: Cohort,
    risk_sets: RiskSets,
    timings: dict[str, float],
) -> tuple[pl.DataFrame, dict[str, Any]]:
    """estimates.csv, and what the manifest says of each model. `values` has the members' columns."""
    set_numbers, is_case = sets["set_id"].to_numpy() - 1, (sets["is_case"] == 1).to_numpy()
    tables = [ESTIMATES_SCHEMA.to_frame()]
    summaries = {}
    for name, design in designs.items():
        level = study.models[name].level
        with _in_model(name), stage(f"fit {name} to the sets", timings):
            fits = {"nested": fit_conditional(values, design, set_numbers, is_case, "rate ratio", level)}
        if study.compare.cohort:
            with _in_model(name), stage(f"fit {name} to the cohort", timings):
                fits["cohort"] = fit_cox(cohort.frame, design, risk_sets, study.compare.ties, level)
        for analysis, fit in fits.items():
            table = fit.table().select(pl.lit(name).alias("model"), pl.lit(analysis).alias("analysis"), pl.all())
            if analysis == "nested" and "cohort" in fits:
                table = table.with_columns(pl.Series("efficiency", (fits["cohort"].se / fit.se) ** 2).fill_nan(None))
            tables.append(table)
        summaries[name] = {
            "references": design.references,
            "knots": design.knots,
            **{analysis: summarise(fit) for analysis, fit in fits.items()},
        }
    return pl.concat(tables), summaries


def summarise(fit: Fit) -> dict[str, Any]:
    return {
        "counts": fit.counts,
        "log_likelihood": None if math.isnan(fit.log_likelihood) else fit.log_likelihood,
        "null_log_likelihood": fit.null_log_likelihood,
        "tests": fit.tests().to_dicts(),
    }


@contextmanager
def _in_model(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"models.{name}: {error}") from None
