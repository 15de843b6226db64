"""One model of a study: the fit that its estimator makes of the sample, and the one that goes with it in the cohort."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from nestedcc.analysis.members import Members
from nestedcc.analysis.weights import check_measured, for_other_event, weights_of_people
from nestedcc.cohort.attrition import require_cases
from nestedcc.cohort.extract import Extract
from nestedcc.cohort.person_follow_up import Lives
from nestedcc.cohort.risk_sets import RiskSets
from nestedcc.cohort.spells import Spells
from nestedcc.core.arrays import Flags, Floats, Integers
from nestedcc.core.diagnostics import warn
from nestedcc.core.threads import chunks, in_parallel
from nestedcc.models.case_cohort import Subcohort, fit_case_cohort
from nestedcc.models.classification import Classes
from nestedcc.models.conditional import fit_conditional
from nestedcc.models.cox import Weights, clustered, fit_cox
from nestedcc.models.estimate import Inference
from nestedcc.models.fit import Fit
from nestedcc.models.formula import Formula, Variable
from nestedcc.models.model_matrix import Design
from nestedcc.models.unconditional import fit_unconditional
from nestedcc.pipeline.inputs import Inputs, Population
from nestedcc.reading.time_columns import as_numbers, dates_or_numbers
from nestedcc.reading.values import is_dated
from nestedcc.sampling.strata import question_follow_up
from nestedcc.study.designs import estimator_of, measure_of
from nestedcc.study.durations import DAYS_IN_A_YEAR

_ROWS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Rows:
    """Spells in which a model's values are constant, each with a row of the frame to itself."""

    frame: pl.DataFrame
    spells: Spells


class Analysis:
    """Without `members`, it has only its cohort's side. The `extract` is for a model with an event of its own."""

    def __init__(
        self,
        name: str,
        formula: Formula,
        inputs: Inputs,
        extract: Extract | None,
        population: Population,
        members: Members | None,
    ) -> None:
        self.name, self._inputs, self._population = name, inputs, population
        if members is not None:
            require_cases(population.cohort.attrition)
            self.members = members
        self._study, self._variables, self.model = inputs.study, inputs.variables, inputs.study.models[name]
        self.sampling = sampling = self._study.sampling
        self.estimator = estimator_of(self.model, sampling)
        self.measure = measure_of(self.estimator, sampling)
        self._inference = Inference(self.model.level, self.model.penalty == "firth", self.model.interval == "profile")
        # The weights undo the matching, so what the calipers held fixed must be in the model.
        self.added = [own for own in sampling.caliper if self.estimator == "weighted" and own not in formula.columns]
        self.formula = replace(formula, terms=(*formula.terms, *((Variable(own),) for own in self.added)))
        self.measured = self._variables.measurements(formula.columns)
        self.is_compared = self._study.compare.cohort and not self.measured

        self.are_columns, self.design_name = self._variables.are_columns, sampling.design
        self.has_cohort = self.is_compared or not (self.measured or self._variables.exposures_in(self.formula.columns))

        self.is_of_risk = self.measure != "rate ratio"
        spells = population.cohort.spells
        if self.model.event is not None:
            assert extract is not None
            spells = for_other_event(population.cohort, extract.other_events[f"models.{name}.event"])
        self.spells = replace(spells, calipers=[]) if self.estimator == "weighted" else spells

    @cached_property
    def design(self) -> Design:
        if self.has_cohort:
            # From the cohort and not from the sets, so that both fits estimate the same thing under any draw.
            frame, spells = self.cohort.frame, self.cohort.spells
            design = Design(self.formula, frame, spells.row, spells.is_case)
            design.check_size(len(spells.row) if self.is_compared else 0)
            return design
        cohort = self._population.cohort
        return self._design_of_sample(lambda name: cohort.frame[name].gather(cohort.spells.row))

    @cached_property
    def cohort(self) -> Rows:
        read = self.cohort_as_read
        if self.are_columns(self.formula.columns) and (self.is_of_risk or not self._population.in_pieces):
            return Rows(self._with_years(read.frame), read.spells)
        return self._rows_of(read.spells, None)

    @property
    def cohort_as_read(self) -> Rows:
        """With the cohort's own columns alone, and rows that pieces of a spell may share."""
        return Rows(self._population.cohort.frame, Lives(self.spells).at_entry() if self.is_of_risk else self.spells)

    def of_other(self, members: Members) -> "Analysis":
        """The same model, for another draw. It does not keep the cohort's pieces alive."""
        other = copy(self)
        other.design, other.members = self.design, members
        for name in ("sample", "cohort", "cohort_risk_sets"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def cohort_risk_sets(self) -> RiskSets:
        spells = self.cohort.spells
        if self.design_name == "case-cohort":
            # There, match only says how the subcohort was sampled.
            return RiskSets(replace(spells, stratum=np.zeros_like(spells.stratum)))
        return self._population.risk_sets if spells is self._population.cohort.spells else RiskSets(spells)

    @cached_property
    def sample(self) -> Rows:
        """The members as they are listed or, for an estimator that follows them over time, all their spells."""
        draw, spells = self.members.draw, self.spells
        if self.estimator in ("conditional", "logistic"):
            analysed = self.members.analysed(self.name)
            rows = slice(None) if analysed.all() else np.flatnonzero(analysed)
            listed = replace(spells.take(draw.members[rows]), is_case=draw.rank[rows] == 0)
            return Rows(self.members.values[rows], replace(listed, row=np.arange(len(listed.row))))
        if self.estimator == "risk-ratio":
            lives = Lives(spells)
            spells = replace(
                spells.take(lives.first[lives.place_of(spells.person[draw.members])]), is_case=draw.rank == 0
            )
        else:
            spells = spells.take(np.flatnonzero(self._has(draw.is_first_choice) | self._other_cases[spells.person]))
        return self._rows_of(spells, self._measurements(spells))

    def fit_sample(self) -> Fit:
        frame, spells, draw = self.sample.frame, self.sample.spells, self.members.draw
        design, inference, analysed = self.design, self._inference, self.members.analysed(self.name)
        if self.estimator == "weighted":
            weight = weights_of_people(self._population, draw)
            weight[self._other_cases] = 1
            weights = Weights(weight[spells.person], weight[spells.person])
            ties = self._study.compare.ties
            return fit_cox(frame, design, RiskSets(spells), ties, inference, weights, clustered(spells.person))
        if self.estimator == "conditional":
            sizes = draw.weight if self.design_name == "counter-matched" else None
            sets = draw.set_id[analysed] - 1
            return fit_conditional(frame, design, sets, spells.is_case, self.measure, inference, sizes)
        if self.estimator in ("logistic", "risk-ratio"):
            # A case who is also in the subcohort has two rows, which are not independent.
            cluster = spells.person if self.estimator == "risk-ratio" else None
            if cluster is not None:
                question_follow_up(Lives(self.spells), 'estimator = "risk-ratio"')
            sets = draw.set_id[analysed] - 1
            return fit_unconditional(
                frame, design, spells.row, sets, spells.is_case, self.measure, inference, cluster=cluster
            )
        spells = replace(spells, stratum=np.zeros_like(spells.stratum))
        return fit_case_cohort(frame, design, spells, self._subcohort(), self.estimator, inference)

    def fit_cohort(self) -> Fit:
        frame, spells, design = self.cohort.frame, self.cohort.spells, self.design
        if not self.is_of_risk and self.design_name != "person-time":
            return fit_cox(frame, design, self.cohort_risk_sets, self._study.compare.ties, self._inference)
        time, cluster = spells.length if not self.is_of_risk else None, None
        if self.estimator == "risk-ratio":
            # Poisson's equations estimate a log-linear risk, and unlike the binomial's always have a solution.
            time, cluster = np.ones(len(spells.row)), np.arange(len(spells.row))
        plain = Inference(self.model.level)
        return fit_unconditional(
            frame, design, spells.row, spells.stratum, spells.is_case, self.measure, plain, time, cluster
        )

    def events_and_time(self, classifications: Sequence[Classes]) -> list[tuple[Integers, Floats] | None]:
        """In the cohort, by level. If the model is laid out for everyone, those with its values are counted.

        Otherwise the plain columns can serve, and there is None for any other.
        """
        rows = self.cohort if self.has_cohort else self.cohort_as_read
        frame, spells = rows.frame, rows.spells
        length = Lives(self.spells).lengths() if self.is_of_risk else spells.length
        time, cases = np.bincount(spells.row, length, frame.height), np.zeros(frame.height, np.bool_)
        cases[spells.row[spells.is_case]] = True
        is_counted = self.design.complete(frame) if self.has_cohort else np.ones(frame.height, np.bool_)

        def by_level(classes: Classes) -> tuple[Integers, Floats] | None:
            if not (self.has_cohort or self.are_columns(classes.columns)):
                return None
            size, given = len(classes.levels) + 1, frame.select(classes.columns)
            events, total = np.zeros(size, np.int64), np.zeros(size)
            for part in chunks(frame.height, _ROWS_AT_ONCE):
                places = (classes.codes(given[part]) + 1) * is_counted[part]
                events += np.bincount(places[cases[part]], minlength=size)
                total += np.bincount(places, time[part], size)
            return events[1:], total[1:]

        return in_parallel(by_level, classifications)

    @cached_property
    def _other_cases(self) -> Flags:
        """For each person, whether they are a case of the model's own event."""
        found = np.zeros(self._people, np.bool_)
        found[self.spells.person[self.spells.is_case]] = self.model.event is not None
        return found

    @property
    def _people(self) -> int:
        return int(self._population.cohort.spells.person[-1]) + 1

    def _listed(self, which: Flags) -> Flags:
        """For each person, whether they are among these members."""
        found = np.zeros(self._people, np.bool_)
        found[self._population.cohort.spells.person[self.members.draw.members[which]]] = True
        return found

    def _has(self, which: Flags) -> Flags:
        return self._listed(which)[self.spells.person]

    def _subcohort(self) -> Subcohort:
        at_entry, stratum, is_case = (
            Lives(self.spells).at_entry(),
            np.full(self._people, -1),
            self.members.draw.rank == 0,
        )
        stratum[at_entry.person] = at_entry.stratum
        return Subcohort(stratum, self._listed(~is_case), self._listed(is_case))

    def _measurements(self, spells: Spells) -> pl.DataFrame | None:
        inputs = self._inputs
        if not self.measured or inputs.measurements is None:
            return None
        measured, has_row, _ = inputs.measurements.read(self.measured, inputs.uses, inputs.table.linker, spells.person)
        if self.model.event is not None:
            outside = ~self._listed(self.members.draw.is_first_choice)[spells.person]
            check_measured(measured, has_row, spells, outside, inputs.table.linker.ids)
        return measured

    def _rows_of(self, spells: Spells, measured: pl.DataFrame | None) -> Rows:
        pieces, _, frame = self._population.covariates.over_time(spells, self.formula.columns, measured)
        return Rows(self._with_years(frame), replace(pieces, row=np.arange(frame.height)))

    def _with_years(self, frame: pl.DataFrame) -> pl.DataFrame:
        columns = [dates_or_numbers(frame[name], "A caliper") for name in self.added]
        return frame.with_columns(
            pl.Series(own.name, as_numbers(own) / (DAYS_IN_A_YEAR if is_dated(own) else 1), nan_to_null=True)
            for own in columns
        )

    def _design_of_sample(self, of_everyone: Callable[[str], pl.Series]) -> Design:
        """Exposures and measurements are known here only for the members, so their levels can depend on the draw."""
        values = self.sample.frame
        terms = {variable for term in self.formula.terms for variable in term}
        factors = {term.column for term in terms if term.function == "factor" or values[term.column].dtype == pl.String}
        own = [name for name in factors if self._variables.are_columns([name])]
        everyone = {name: of_everyone(name) for name in own}
        design = Design(self.formula, values, self.sample.spells.row, self.sample.spells.is_case, everyone)
        for name in sorted(
            term.column for term in terms if values[term.column].dtype == pl.Enum and not term.reference
        ):
            if f"{name}[never]" not in design.references:
                warn(
                    f"models.{self.name}: no member's {name} is never, so the reference is the next level. "
                    f"If that is meant, write factor({name}, ref='past')."
                )
        return design
