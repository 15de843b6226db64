"""Read all of a study's code lists, and make one exposure for each group of a list that has the key `split`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from nestedcc.core.diagnostics import default_key
from nestedcc.core.errors import InputError, amend_errors
from nestedcc.records.code_files import Entry, ListedCodes, read_code_list
from nestedcc.records.concepts import with_descendants
from nestedcc.study.exposure_keys import Exposure, measure_of
from nestedcc.study.records import Selection
from nestedcc.study.schema import Study, file_options, selections, study_folder, with_changes, with_file_options

_SCORE_COLUMNS = {"group": True, "weight": True, "replaces": False}


def with_code_lists(study: Study) -> Study:
    """Return the study with each `split` carried out, and with its code lists among the `preloaded` files.

    The lists have keys such as `outcome.codes` and `outcome.except`.
    """
    if file_options(study).preloaded:
        return study
    lists: dict[str, ListedCodes] = {}
    for table in study.tables:
        of_table = {
            f"{key}.{name}": _read(study, f"{key}.{name}", selection, source)
            for key, selection in selections(study).items()
            for name, source in (("codes", selection.codes), ("except", selection.exceptions))
            if selection.table == table and source
        }
        lists |= with_descendants(of_table, study, table)
    exposures: dict[str, Any] = {}
    for name, exposure in study.exposures.items():
        if exposure.split is None:
            exposures[name] = exposure
            continue
        for part, listed in _split(name, exposure.split, lists.pop(f"exposures.{name}.codes")):
            if part in exposures or part in study.exposures:
                message = f"exposures.{name}.split makes an exposure {part!r}, which exists already. Rename one."
                raise InputError(message, key=f"exposures.{name}")
            exposures[part], lists[f"exposures.{part}.codes"] = exposure.model_copy(update={"split": None}), listed
            if exposure.exceptions:
                lists[f"exposures.{part}.except"] = replace(lists[f"exposures.{name}.except"], allows_unused=True)
    return with_file_options(with_changes(study, exposures=exposures), preloaded=lists)


def _read(study: Study, key: str, selection: Selection, source: tuple[str, ...] | str) -> ListedCodes:
    """Get the codes of one key, which holds either the codes or the path of their file, and check them."""
    if isinstance(source, str):
        further: dict[str, bool] = {}
        if isinstance(selection, Exposure) and key.endswith(".codes"):
            further |= _SCORE_COLUMNS if measure_of(selection).reads == "groups" else {}
            further |= {selection.split: True} if selection.split else {}
        with default_key(key), amend_errors(f"{key}: " if further else "", **({"key": key} if further else {})):
            table = study.tables[selection.table]
            listed = read_code_list(source, study_folder(study), table, file_options(study), further)
        if not listed.codes:
            raise InputError(f"{key}: {source} holds no code. Put one on each line.", key=key)
    else:
        listed = ListedCodes([Entry(code) for code in source])
    if code := next((entry.code for entry in listed.entries if "*" in entry.code[:-1]), None):
        raise InputError(f'{key}: in {code!r}, * is not at the end. Write prefixes, such as "I63*".', key=key)
    if selection.descendants and listed.is_concept_set:
        cause = f"{key} is an ATLAS concept set, which says for itself whose descendants count."
        raise InputError(f"{cause} Remove descendants = true.", key=f"{key.rpartition('.')[0]}.descendants")
    if selection.descendants:
        return replace(listed, entries=[entry._replace(has_descendants=True) for entry in listed.entries])
    return listed


def _split(name: str, column: str, listed: ListedCodes) -> Iterator[tuple[str, ListedCodes]]:
    """Yield the name and the codes of each group. An excluded code without a group is excluded from all of them."""
    groups: dict[str, list[Entry]] = {}
    for entry in listed.entries:
        groups.setdefault(entry.cells[column], []).append(entry)
    shared = groups.pop("", [])
    if code := next((entry.code for entry in shared if not entry.is_excluded), None):
        message = f"exposures.{name}.split: the code {code!r} has no {column}. Give it one, or remove its row."
        raise InputError(message, key=f"exposures.{name}")
    for group, entries in groups.items():
        if (part := replace(listed, entries=[*entries, *shared], other_cells=[])).codes:
            yield f"{name}_{group}", part
