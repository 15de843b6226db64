"""What a run writes for people, beside its data files: the report, and the sets for other programs."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from nestedcc.analysis.fitting import Fitted
from nestedcc.analysis.members import Members
from nestedcc.cohort.spells import Spells
from nestedcc.core.threads import in_parallel
from nestedcc.models.formula import Formula
from nestedcc.report.findings import Findings
from nestedcc.report.summaries import Comparison, compare, reuse, risk_set_sizes
from nestedcc.store.manifest import EXPORTS, REPORT
from nestedcc.store.result import Result
from nestedcc.study.designs import IN_RISK_SETS
from nestedcc.study.schema import Study


@dataclass(frozen=True)
class Extras:
    """`exports` are formats, such as csv."""

    report: bool = True
    exports: tuple[str, ...] = ()

    @property
    def files(self) -> list[str]:
        return [*[REPORT] * self.report, *(EXPORTS[kind] for kind in self.exports)]


def findings_of(
    result: Result, study: Study, formulas: dict[str, Formula], fitted: Fitted, members: Members, spells: Spells
) -> Findings:
    draw, values = members.draw, members.values
    variables = [variable for formula in formulas.values() for term in formula.terms for variable in term]
    factors = {variable.column for variable in variables if variable.function == "factor"}
    chosen = slice(None) if draw.is_reserve is None else np.flatnonzero(~draw.is_reserve)
    columns: list[pl.Series] = [column[chosen] for column in values if column.name != study.cohort.id]
    is_case, least = draw.rank[chosen] == 0, study.report.min_count or 0
    person, sampling = spells.person[draw.members], study.sampling

    def compared(column: pl.Series) -> Comparison:
        is_factor, is_matched = (column.name in (*sampling.match, *more) for more in (factors, sampling.caliper))
        return compare(column, is_case, person[chosen], is_factor, is_matched, least)

    return Findings(
        manifest=result.manifest,
        audit=result.audit or {},
        estimates=fitted.estimates,
        tables=fitted.tables,
        is_dated=spells.scale.dated,
        comparisons=in_parallel(compared, columns),
        reuse=reuse(draw, person),
        risk_sets=risk_set_sizes(draw, least) if study.sampling.design in IN_RISK_SETS else None,
        models=fitted.details,
    )
