"""Parse and check what a study's models and its Table 1 say about variables. This reads no data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from nestedcc.core.diagnostics import under_key
from nestedcc.core.errors import InputError, suggest
from nestedcc.models.formula import CATEGORICAL, Formula, Variable, parse_formula, parse_variable
from nestedcc.reading.uses import Use, merge_uses
from nestedcc.study.built_in_names import EACH, where_column
from nestedcc.study.model_keys import Model, Risk
from nestedcc.study.schema import AnyStudy


@dataclass(frozen=True)
class StudyTerms:
    """The variables that a study's models and its Table 1 name.

    Attributes:
        formulas: Each model's formula. If the model has `where`, that is one of its filters. For a scan, this has
            the covariates and all the columns that are scanned, none of which is required.
        scans: The formula of each scan, as it is written.
        subgroups: The variables of each model's subgroups.
        subtypes: The variables of each model's subtypes.
        table1: The variables of Table 1, if the study chooses them.
    """

    formulas: dict[str, Formula]
    scans: dict[str, Formula]
    subgroups: dict[str, list[Variable]]
    subtypes: dict[str, list[Variable]]
    table1: list[Variable]

    @property
    def in_models(self) -> dict[str, str]:
        """For each name that enters a fit, the key of a model that uses it."""
        in_formulas = {column: f"models.{name}" for name, one in self.formulas.items() for column in one.columns}
        return in_formulas | {k: v for k, v in _keys_of(self.subgroups, "subgroups").items() if k not in in_formulas}

    @property
    def described(self) -> dict[str, str]:
        """For each name that describes the members, the key that names it."""
        return _keys_of(self.subtypes, "subtypes") | {variable.column: "report.table1" for variable in self.table1}

    @property
    def uses(self) -> dict[str, Use]:
        """How each column is used, which decides how it is read."""
        lists = (*self.subgroups.values(), *self.subtypes.values(), self.table1)
        calls = Formula(tuple((variable,) for variables in lists for variable in variables if variable.function))
        return merge_uses(*(formula.uses for formula in (*self.formulas.values(), calls)))


def parse_terms(study: AnyStudy) -> StudyTerms:
    """Parse each model's formula, and check the model's other keys against it."""
    formulas, scans, subgroups, subtypes = {}, {}, {}, {}
    for name, model in study.models.items():
        with under_key(f"models.{name}"):
            formula = parse_formula(model.formula)
            if model.risk is not None:
                _check_profiles(model.risk, list(dict.fromkeys([*formula.columns, *study.sampling.match])))
        with under_key(f"models.{name}.exposure"):
            _check_exposures(model, formula)
        with under_key(f"models.{name}.subgroups"):
            subgroups[name] = _groupings(model.subgroups, model, formula)
        with under_key(f"models.{name}.subtypes"):
            subtypes[name] = _groupings(model.subtypes, model, formula)
        formulas[name] = replace(formula, filters=(where_column(name),) * (model.where is not None))
        if model.each:
            with under_key(f"models.{name}"):
                scans[name], formulas[name] = formulas[name], _with_all_columns(formulas[name], model.each)
    with under_key("report.table1"):
        table1 = list(map(parse_variable, study.report.table1 or ()))
    return StudyTerms(formulas, scans, subgroups, subtypes, table1)


def _with_all_columns(formula: Formula, columns: Sequence[str]) -> Formula:
    """Make a formula that has all the variables of a scan, so that their values are looked up. It is never fitted."""
    if (
        not (scanned := [one for term in formula.terms for one in term if one.column == EACH])
        or EACH in formula.offsets
    ):
        cause = f"each lists the columns of a scan, so the formula needs a term {EACH} to stand for them."
        raise InputError(f'{cause} Write it like "sd({EACH}) + bmi".')
    function = "factor" if all(one.function == "factor" for one in scanned) else None
    covariates = [one for term in formula.terms for one in term if one.column != EACH]
    variables = dict.fromkeys([*covariates, *(Variable(name, function, empty="") for name in columns)])
    return replace(formula, terms=tuple((variable,) for variable in variables))


def _keys_of(by_model: Mapping[str, list[Variable]], key: str) -> dict[str, str]:
    """Map the column of each variable to the key that names it."""
    return {variable.column: f"models.{name}.{key}" for name, listed in by_model.items() for variable in listed}


def _check_exposures(model: Model, formula: Formula) -> None:
    """Check that each exposure is one term of the formula, and is in no other, so that its ratios stand alone."""
    for name in model.exposure:
        terms = [term for term in formula.terms if any(variable.column == name for variable in term)]
        if not terms:
            hint = suggest(name, [one.column for term in formula.terms for one in term], "columns of the formula")
            raise InputError(
                f"{name!r} is not a column of the formula. Give the name alone, without a function. {hint}"
            )
        if any(len(term) > 1 for term in terms):
            cause = f"{name!r} is in an interaction, so it has no single ratio for Table 2."
            raise InputError(f"{cause} Remove the interaction, and name the other variable in subgroups.")
        if len(terms) > 1 or name in formula.offsets:
            raise InputError(f"{name!r} is in several terms, so it has no single ratio. Give each its own model.")


def _groupings(texts: tuple[str, ...], model: Model, formula: Formula) -> list[Variable]:
    """Parse the subgroups or the subtypes. A column that the formula has in levels keeps those levels."""
    in_levels = {one.column: one for one in reversed(formula.variables) if one.function in CATEGORICAL}
    variables = [one if one.function else in_levels.get(one.column, one) for one in map(parse_variable, texts)]
    columns = [variable.column for variable in variables]
    for name in columns:
        if name in model.exposure:
            raise InputError(f"{name!r} is the exposure, so it cannot define subgroups or subtypes. Remove it.")
        if columns.count(name) > 1:
            raise InputError(f"{name!r} is listed twice. Keep one, or compute the other under [derived].")
    return variables


def _check_profiles(risk: Risk, needed: list[str]) -> None:
    """Check that each risk profile has a value for every `needed` column, and for no other.

    `needed` has the model's columns, and also the matching columns, because each stratum has its own baseline rate.
    """
    for label, profile in risk.profiles.items():
        for name in [name for name in profile if name not in needed]:
            hint = suggest(name, needed, "columns that it needs")
            raise InputError(f"risk: the model does not use {name!r}. {hint}")
        if missing := [name for name in needed if name not in profile]:
            raise InputError(
                f"risk: the profile {label!r} lacks {', '.join(missing)}. "
                "Give it a value for each column of the formula and of match."
            )
