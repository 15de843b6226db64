"""Recognize a folder or a database in the OMOP Common Data Model (CDM), and write a study file for it."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nestedcc.commands.init.writing import key_line, next_steps, toml_value
from nestedcc.core.errors import InputError
from nestedcc.reading.formats.files import find_database, is_data_file

_REQUIRED = ("person", "observation_period")
# For each table of events: its name in the study, its date and its concept.
_EVENTS = {
    "condition_occurrence": ("conditions", "condition_start_date", "condition_concept_id"),
    "drug_exposure": ("drugs", "drug_exposure_start_date", "drug_concept_id"),
    "procedure_occurrence": ("procedures", "procedure_date", "procedure_concept_id"),
    "measurement": ("tests", "measurement_date", "measurement_concept_id"),
    "observation": ("observations", "observation_date", "observation_concept_id"),
}
_TABLES = (*_REQUIRED, *_EVENTS, "death", "concept_ancestor")


def find_cdm(place: Path, path: str) -> dict[str, dict[str, str]]:
    """Return the keys `path` and `table` of each CDM table in a folder or a database, or nothing if it is not a CDM.

    `path` is how the study file will name that place.
    """
    found: dict[str, list[dict[str, str]]] = {}
    if place.is_dir():
        for entry in sorted(place.iterdir()):
            if (name := re.sub(r"\..*", "", entry.name).lower()) in _TABLES and (entry.is_dir() or is_data_file(entry)):
                found.setdefault(name, []).append({"path": f"{path.rstrip('/')}/{entry.name}"})
    elif place.is_file() and (database := find_database(str(place), Path())) is not None:
        from nestedcc.reading.formats.databases import list_tables

        for table in list_tables(database):
            found.setdefault(table.rpartition(".")[2].lower(), []).append({"path": path, "table": table})
    if not (all(name in found for name in _REQUIRED) and any(name in found for name in _EVENTS)):
        return {}
    if repeated := [name for name in _TABLES if len(found.get(name, ())) > 1]:
        name = repeated[0]
        copies = " and ".join(keys.get("table", keys["path"]) for keys in found[name])
        hint = "Keep one CDM in it, or start from configs/omop.toml and name each table yourself."
        raise InputError(f"{place} is in the OMOP Common Data Model, but has {name} more than once: {copies}. {hint}")
    return {name: found[name][0] for name in _TABLES if name in found}


def cdm_study_text(tables: Mapping[str, Mapping[str, str]], file_keys: Mapping[str, Any], file_name: str) -> str:
    """Write a study that lacks only its concept ids. `file_keys` say how to read each of the tables."""
    tables = {name: {**keys, **file_keys} for name, keys in tables.items()}
    joins = [tables[name] for name in ("observation_period", "death") if name in tables]
    lines = [
        *next_steps("A study in the OMOP Common Data Model. Fill in the concept ids, and then:", file_name),
        "",
        "[cohort]",
        *(key_line(key, value) for key, value in tables["person"].items()),
        key_line("id", "person_id"),
        f"join = [{', '.join(map(_inline_table, joins))}]",
        key_line("entry", "observation_period_start_date"),
        key_line("exit", ["observation_period_end_date", *["death_date"] * ("death" in tables)]),
        key_line("washout", "1y", "how long a person must have been observed before being at risk"),
        key_line("birth", "born"),
        "",
        "[columns]",
        "# The CDM requires only the year of birth.",
        key_line("born", "make_date(year_of_birth, coalesce(month_of_birth, 7), coalesce(day_of_birth, 1))"),
        *_record_tables(tables),
        *_definitions(tables),
        "",
        "[sampling]",
        key_line("controls", 4, "controls per case; nestedcc plan helps you to choose"),
        key_line("match", ["gender_concept_id"]),
        'caliper = { born = "1y" }',
        "",
        "[models.crude]",
        key_line("formula", "exposed"),
    ]
    return "\n".join(lines) + "\n"


def _record_tables(tables: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    """Yield the lines of a [tables.NAME] for each table of events."""
    for name, (label, date, code) in _EVENTS.items():
        if name in tables:
            yield from ("", f"[tables.{label}]")
            yield from (key_line(key, value) for key, value in {**tables[name], "date": date, "code": code}.items())
            if "concept_ancestor" in tables:
                yield f"ancestors = {_inline_table(tables['concept_ancestor'])}"


def _definitions(tables: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    """Yield the lines of the outcome and of one exposure. Their lists of codes are empty, which is an error."""
    labels = [label for name, (label, _, _) in _EVENTS.items() if name in tables]
    for heading, table in (("outcome", labels[0]), ("exposures.exposed", "drugs" if "drugs" in labels else labels[0])):
        yield from ("", f"[{heading}]", key_line("table", table))
        role = "outcome" if heading == "outcome" else "exposure"
        yield key_line("codes", [], f"FILL IN: the {role}'s concept ids, or the file of an ATLAS concept set")
        if "concept_ancestor" in tables:
            yield key_line("descendants", True, "remove this for an ATLAS concept set, which says so for each concept")
        else:
            yield "# There is no table CONCEPT_ANCESTOR, so list every descendant too."
    yield key_line("window", "1y", "any record in the year before the index date")


def _inline_table(keys: Mapping[str, Any]) -> str:
    return f"{{ {', '.join(f'{key} = {toml_value(value)}' for key, value in keys.items())} }}"
