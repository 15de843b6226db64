"""Look up the descendants of OMOP concepts in the table CONCEPT_ANCESTOR."""

from collections.abc import Collection, Mapping

import polars as pl

from nestedcc.core.diagnostics import default_key, under_key, warn
from nestedcc.core.errors import InputError
from nestedcc.reading.names import require_columns
from nestedcc.reading.tables import Table
from nestedcc.reading.uses import Use
from nestedcc.records.code_files import Entry, ListedCodes
from nestedcc.records.codes import as_codes
from nestedcc.records.sources import open_keyed
from nestedcc.study.schema import Study, file_options, study_folder

_COLUMNS = ("ancestor_concept_id", "descendant_concept_id")
_MAX_DIGITS, _MAX_SHOWN = 18, 5


def with_descendants(lists: Mapping[str, ListedCodes], study: Study, table: str) -> dict[str, ListedCodes]:
    """Add the descendants that the code lists of one table of records ask for. `lists` has them by study key."""
    asked = {key: [entry.code for entry in listed.entries if entry.has_descendants] for key, listed in lists.items()}
    if (keys := study.tables[table].ancestors) is None or not any(asked.values()):
        return dict(lists)
    for key, codes in asked.items():
        if code := next((code for code in codes if not (code.isdecimal() and len(code) <= _MAX_DIGITS)), None):
            cause = f"{key} asks for the descendants of {code!r}, which is not a concept id."
            raise InputError(f"{cause} List whole numbers, such as 201826, without *.", key=key)
    home = f"tables.{table}.ancestors"
    with default_key(home):
        hierarchy = open_keyed(home, keys, study_folder(study), file_options(study), _COLUMNS, "concept_ancestor")
        hierarchy.match_names(_COLUMNS)
        require_columns(((name, home) for name in _COLUMNS), hierarchy.names)
        with under_key(home):
            pairs = _pairs_with(hierarchy, {int(code) for codes in asked.values() for code in codes})
    known, descendants = {*pairs[_COLUMNS[0]], *pairs[_COLUMNS[1]]}, dict(pairs.group_by(_COLUMNS[0]).all().rows())

    def expanded(entry: Entry) -> list[Entry]:
        others = sorted(descendants.get(int(entry.code), ())) if entry.has_descendants else []
        return [entry._replace(code=code, has_descendants=False) for code in (entry.code, *map(str, others))]

    result = dict(lists)
    for key, listed in ((key, lists[key]) for key in lists if asked[key]):
        if unknown := [code for code in dict.fromkeys(asked[key]) if int(code) not in known]:
            hint = "Only standard and classification concepts have descendants. Check the ids and the vocabulary."
            warn("concept_set.unknown", hint, key, unknown[:_MAX_SHOWN], codes=len(unknown))
        entries = [one for entry in listed.entries for one in expanded(entry)]
        result[key] = ListedCodes(entries, listed.other_cells, [*listed.files, *hierarchy.files], allows_unused=True)
    return result


def _pairs_with(hierarchy: Table, concepts: Collection[int]) -> pl.DataFrame:
    """Read the rows in which one of these concepts is the ancestor or the descendant. The table may be very large."""
    parts = [pl.DataFrame(schema=dict.fromkeys(_COLUMNS, pl.Int64))]
    for _, rows in hierarchy.batches(_COLUMNS, dict.fromkeys(_COLUMNS, Use.ID)):
        pairs = pl.DataFrame([_concept_ids(rows[name]) for name in _COLUMNS]).drop_nulls()
        parts.append(pairs.filter(pl.any_horizontal(pl.all().is_in(list(concepts)))))
    return pl.concat(parts).unique()


def _concept_ids(column: pl.Series) -> pl.Series:
    """Convert a column to whole numbers."""
    if (ids := column.cast(pl.Int64, strict=False)).null_count() == column.null_count():
        return ids
    text = as_codes(column.cast(pl.String), exact=True).str.strip_suffix(".0").replace("", None)
    if (ids := text.cast(pl.Int64, strict=False)).null_count() > text.null_count():
        example = text.filter(ids.is_null()).drop_nulls()[0]
        raise InputError(f"{column.name!r} holds {example!r}, which is not a concept id. Export the table again.")
    return ids
