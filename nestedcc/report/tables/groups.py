"""Make the tables of subgroups and of subtypes, and the table of tests."""

from collections.abc import Iterator, Sequence
from itertools import repeat

from nestedcc.analysis.results import ExposureTable
from nestedcc.models.formula import Variable
from nestedcc.report.disclosure.counts import HIDDEN
from nestedcc.report.findings import Findings
from nestedcc.report.labels import Labels, join
from nestedcc.report.tables.exposure_results import ExposureResults
from nestedcc.report.tables.layout import DASH, Column, Row, Table, p_cell, ratio_cell

# For each kind of group: its heading, its test, and how it is fitted.
_KINDS = {
    "subgroups": (
        "Subgroup",
        "interaction",
        "Each person is in the subgroup of their own value, and those without a value are left out. The ratios come "
        "from one model for each variable, which also has that variable's main effect.",
    ),
    "subtypes": (
        "Subtype",
        "heterogeneity",
        "Each set is in the subtype of its case, and those whose case has no value are left out. The ratios come "
        "from a separate model for each subtype.",
    ),
}


def group_table(model: ExposureResults, kind: str, findings: Findings) -> Table | None:
    """Make a model's table of "subgroups" or of "subtypes", or return None if it has none."""
    (heading, test, explanation), labels = _KINDS[kind], findings.labels
    if not (tables := [table for table in model.tables if table.kind == kind]):
        return None
    unit = "n (%)" if any(table.rows[0].level for table in tables) else "n"
    columns = [
        Column(heading, is_text=True),
        Column("Cases", unit),
        Column("Subcohort" if findings.design.has_subcohort else "Controls", unit),
        Column("Adjusted" if model.is_adjusted else "Crude", model.ratio_heading, series="nested"),
        Column("P for", test),
    ]
    sections = []
    for by in dict.fromkeys(table.by for table in tables if table.by):
        rows = [Row([labels.of(by.column), "", "", "", model.p_value(test, by.column)], "heading")]
        groups = dict.fromkeys(table.group or "" for table in tables if table.by == by)
        for group in labels.in_order(by, list(groups)):
            of_group = [table for table in tables if (table.by, table.group) == (by, group)]
            sections.append([*rows, *_group_rows(model, labels.level(by, group), of_group, labels)])
            rows = []
    exposures = join(list(dict.fromkeys(map(_exposure_name, tables, repeat(labels)))), "and")
    has_others = sum(bool(keys[kind]) for keys in findings.study["models"].values()) > 1
    title = f"{model.measure.capitalize()}s for {exposures}, by {heading.lower()}" + f" ({model.label})" * has_others
    notes = [model.method_note(), f"The ratios are {model.adjustment()}.", explanation, *model.remarks(tables)]
    return Table(title, columns, sections, [*notes, "CI, confidence interval."], model.measure)


def _exposure_name(table: ExposureTable, labels: Labels) -> str:
    is_per_unit = table.variable.function is None and table.rows[0].level is None
    return labels.quantity(table.variable) + ", per unit" * is_per_unit


def _group_rows(model: ExposureResults, group: str, tables: list[ExposureTable], labels: Labels) -> Iterator[Row]:
    """Yield the rows of one group. If there is one exposure and it is a quantity, that is a single row."""
    is_single = len(tables) == 1 and tables[0].rows[0].level is None
    yield from [] if is_single else [Row([group], indent=1)]
    for table in tables:
        variable = table.variable
        for row in table.distinct_rows:
            name = labels.term([(variable, row.level)])
            name = group if is_single else labels.level(variable, row.level) if len(tables) == 1 and row.level else name
            is_spline = variable.function == "spline"
            cells = [name, *model.count_cells(table, row), DASH if is_spline else ratio_cell(row.adjusted)]
            estimates = {"nested": row.adjusted} if row.adjusted and not is_spline else {}
            yield Row(cells, indent=2 - is_single, estimates=estimates)


def tests_table(models: Sequence[ExposureResults], findings: Findings) -> Table | None:
    """Make the table of every model's tests, or return None if there are none."""
    labels, sections = findings.labels, []
    for model in (model for model in models if model.tests):
        rows = [Row([model.label], "heading")] * (len(models) > 1)
        for variable in dict.fromkeys(test["variable"] for test in model.tests):
            names = [variable] if variable in labels.variables else variable.split(":")
            words = labels.term([(Variable(name), None) for name in names])
            for k, test in enumerate(test for test in model.tests if test["variable"] == variable):
                statistic = DASH if test["statistic"] is None else f"{test['statistic']:.2f}"
                numbers = [HIDDEN] * 3 if test["is_hidden"] else [statistic, str(test["df"]), p_cell(test["p_value"])]
                rows.append(Row([words * (not k), test["test"].capitalize(), *numbers], indent=len(models) > 1))
        sections.append(rows)
    names = [Column("Variable", is_text=True), Column("Test")]
    notes = [
        "A joint test asks whether any level of a factor, or any part of a spline, has a ratio other than 1.",
        "Methods describes the tests. A dash means that the data cannot give the test.",
    ]
    columns = [*names, Column("Chi-square"), Column("Degrees", "of freedom"), Column("P")]
    return Table("Tests", columns, sections, notes) if sections else None
