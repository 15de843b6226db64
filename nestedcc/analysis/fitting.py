"""A study's models: each fitted to the sets and to the whole cohort, side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from nestedcc.analysis.absolute_risk import check_profiles, risk_curves, risk_table
from nestedcc.analysis.analysis import Analysis
from nestedcc.analysis.bias_warnings import cautions
from nestedcc.analysis.classical_tables import classical_tables
from nestedcc.analysis.spline_curves import spline_curves
from nestedcc.analysis.weights import for_other_event
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.spells import Cohort
from nestedcc.core.errors import InputError
from nestedcc.core.memory import OverBudget
from nestedcc.core.progress import stage
from nestedcc.models.fit import Fit, summarise, with_note
from nestedcc.models.formula import Formula, parse_formula
from nestedcc.pipeline.inputs import Inputs, Population
from nestedcc.report.findings import ModelDetails
from nestedcc.store.result import ESTIMATES_SCHEMA, TABLES_SCHEMA
from nestedcc.study.schema import Study

_PROVISIONAL = "provisional: some members are still to be measured"


def parse_models(study: Study) -> dict[str, Formula]:
    formulas = {}
    for name, model in study.models.items():
        with in_model(name):
            formulas[name] = parse_formula(model.formula)
            if model.risk is not None:
                check_profiles(model.risk, list(dict.fromkeys([*formulas[name].columns, *study.sampling.match])))
    return formulas


@dataclass(frozen=True)
class Fitted:
    """estimates.csv, tables.csv, absolute_risk.csv, and what the manifest and the report say of each model."""

    estimates: pl.DataFrame
    tables: pl.DataFrame
    risks: pl.DataFrame | None
    summaries: dict[str, Any]
    details: dict[str, ModelDetails]


def fit_models(
    names: Sequence[str],
    analysis_of: Callable[[str], Analysis],
    population: Population,
    people_at_draw: int | None,
    timings: dict[str, float],
    make_room: Callable[[], None] = lambda: None,
) -> Fitted:
    """`people_at_draw` is given for stored sets. `make_room` is called before each fit of the cohort."""
    estimates, tables, risks, summaries = [ESTIMATES_SCHEMA.to_frame()], [TABLES_SCHEMA.to_frame()], [], {}
    details = {}
    for name in names:
        with in_model(name):
            with stage(f"lay out {name}", timings):
                analysis = analysis_of(name)
                design, members = analysis.design, analysis.members
            with stage(f"fit {name} to the sets", timings):
                fits = {"nested": analysis.fit_sample()}
                found = cautions(analysis, population, people_at_draw)
                # A conditional fit does not depend on who is outside its sets.
                if found and analysis.estimator != "conditional":
                    fits["nested"] = with_note(fits["nested"], "; ".join(found))
            if analysis.is_compared:
                make_room()
                with stage(f"fit {name} to the cohort", timings):
                    fits["cohort"] = analysis.fit_cohort()
            provisional = bool(analysis.measured) and members.stand_ins[name].to_pull.any()
            note = pl.col("note").fill_null(_PROVISIONAL) if provisional else pl.col("note")
            with stage(f"tabulate {name}", timings):
                tables.append(classical_tables(analysis).with_columns(note))
            curves = None
            if (risk := analysis.model.risk) is not None:
                with stage(f"work out the risks of {name}", timings):
                    match = list(analysis.sampling.match)
                    curves = risk_curves(analysis, risk, fits, match, population.cohort.spells).with_columns(note)
                    risks.append(risk_table(curves, population.cohort.spells.scale))
        details[name] = ModelDetails(
            sources=[sorted(column.sources) for column in design.columns],
            cells=[cell for classes in design.classifications() for cell in classes.cells],
            splines=list(spline_curves(analysis, fits)),
            risks=curves,
        )
        estimates += [table.with_columns(note) for table in _side_by_side(name, fits)]
        summaries[name] = {
            "estimator": analysis.estimator,
            "references": design.references,
            "knots": design.knots,
            **({"added_terms": analysis.added} if analysis.added else {}),
            **{kind: summarise(fit) for kind, fit in fits.items()},
        }
        if analysis.measured:
            summaries[name]["no_cohort_fit"] = f"only those sampled were measured for {', '.join(analysis.measured)}"
            summaries[name]["measurements"] = members.stand_ins[name].counts
        # Its pieces of the cohort are as large as the next model's will be.
        del analysis
    return Fitted(pl.concat(estimates), pl.concat(tables), pl.concat(risks) if risks else None, summaries, details)


def in_cohort_fits(inputs: Inputs, formulas: Mapping[str, Formula]) -> list[str]:
    """The values that the fits will need beyond the sets: for everyone, or for the cases of a second outcome."""
    study = inputs.study
    return [
        column
        for name, formula in formulas.items()
        if study.models[name].event or (study.compare.cohort and not inputs.variables.measurements(formula.columns))
        for column in formula.columns
    ]


def other_cases(inputs: Inputs, formulas: Mapping[str, Formula], extract: Extract, cohort: Cohort) -> pl.Series:
    """The ids of those who must be measured although they may be in no set."""
    rows = [np.empty(0, np.int64)]
    for name, formula in formulas.items():
        if inputs.study.models[name].event and inputs.variables.measurements(formula.columns):
            with in_model(name):
                spells = for_other_event(cohort, extract.other_events[f"models.{name}.event"])
            rows.append(spells.row[spells.is_case])
    return cohort.ids.gather(np.concatenate(rows)).unique(maintain_order=True)


def _side_by_side(model: str, fits: Mapping[str, Fit]) -> Iterator[pl.DataFrame]:
    for analysis, fit in fits.items():
        table = fit.table().select(pl.lit(model).alias("model"), pl.lit(analysis).alias("analysis"), pl.all())
        if analysis == "nested" and "cohort" in fits:
            table = table.with_columns(pl.Series("efficiency", (fits["cohort"].se / fit.se) ** 2).fill_nan(None))
        yield table


@contextmanager
def in_model(name: str) -> Iterator[None]:
    try:
        yield
    except OverBudget:
        raise
    except InputError as error:
        raise InputError(f"models.{name}: {error}") from None
