"""Define the keys of [sensitivity.NAME], and apply them to the keys of the main analysis."""

import re
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import Any, TypeAlias

from pydantic import ConfigDict

from nestedcc.core.errors import InputError, closest_match, suggest
from nestedcc.study.keys import Keys
from nestedcc.study.values import Names, Text

KeyPath: TypeAlias = tuple[str, ...]

MAIN = "main"
# A variant's name is also the name of its folder, on any operating system.
VARIANT_NAME = r"\w(?:[\w .,+=-]{0,58}\w)?"
_RESERVED_NAMES = rf"{MAIN}|(con|prn|aux|nul|com\d|lpt\d)(\..*)?"
_SAME_IN_ALL = (("name",), ("sensitivity",), ("report", "min_count"), ("report", "round_counts"))
# A study has exactly one of these.
_OUTCOMES: tuple[KeyPath, ...] = (("cohort", "event"), ("cohort", "event_date"), ("outcome",))


class Variant(Keys):
    """The keys of [sensitivity.NAME]. Any further keys replace those of the main analysis.

    Attributes:
        label: The words for this analysis in the report.
        remove: The keys of the main analysis that this one does without, such as "exposures.statin.window".
    """

    model_config = ConfigDict(extra="allow")

    label: Text | None = None
    remove: Names = ()

    @property
    def changes(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def check_variant_names(names: Collection[str]) -> None:
    """Raise an InputError unless each name can be that of a folder of its own."""
    seen = set[str]()
    for name in names:
        key = f"sensitivity.{name}"
        if not re.fullmatch(VARIANT_NAME, name) or re.fullmatch(_RESERVED_NAMES, name, re.I):
            cause = f"{key}: {name!r} cannot name a variant and its folder."
            raise InputError(f"{cause} Use a short name such as lag_2y, and put any other words in label.", key=key)
        if name.casefold() in seen:
            raise InputError(f"{key} differs from another name only in upper and lower case. Rename it.", key=key)
        seen.add(name.casefold())


def variant_keys(main: Mapping[str, Any], name: str, variant: Variant) -> dict[str, Any]:
    """Return the keys of a variant as a study of its own. `main` has all the keys of the main analysis.

    Tables are merged key by key. Any other value, a list included, is replaced as a whole, and so is an empty table.
    """
    keys, changes = deepcopy(dict(main)), dict(leaves(variant.changes))
    if not (changes or variant.remove):
        raise InputError('it changes nothing. Add the keys that differ, such as exposures.statin.lag = "2y".')
    outcomes = [path for path in _OUTCOMES if any(changed[: len(path)] == path for changed in changes)]
    for path in (path for path in _OUTCOMES if outcomes and path not in outcomes):
        _table_at(keys, path[:-1], create=False).pop(path[-1], None)
    for written in variant.remove:
        path = _existing_path(main, written)
        _table_at(keys, path[:-1], create=False).pop(path[-1], None)
    for path, value in changes.items():
        _table_at(keys, path[:-1], create=True)[path[-1]] = deepcopy(value)
    for path in _SAME_IN_ALL:
        before, after = (_table_at(one, path[:-1], create=False).get(path[-1]) for one in (dict(main), keys))
        if before != after:
            raise InputError(f"{'.'.join(path)} applies to the whole study, so a variant cannot change it. Remove it.")
    return keys | {"name": f"{main['name']}, {name}", "sensitivity": {}}


def variant_hints(main: Mapping[str, Any], variant: Variant) -> str:
    """Write hints for an error in a variant: on each named table that it adds, and on any key without its headings."""
    paths = (path for path, _ in leaves(variant.changes) if path[0] in ("exposures", "models", "tables", "dates"))
    added = dict.fromkeys(path[:2] for path in paths if path[2:] and path[1] not in main.get(path[0], ()))
    hints = [
        f" The study has no {heading}.{name}, so the variant must define all of it."
        + (f" Did you mean {similar!r}?" if (similar := closest_match(name, main.get(heading, ()))) else "")
        for heading, name in added
    ]
    if any(key not in main for key in variant.changes):
        hints.append(
            ' Write each key with its headings, as in exposures.statin.lag = "2y". Quote a name that has a dot.'
        )
    return "".join(hints)


def leaves(keys: Mapping[str, Any], prefix: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the path and the value of everything in nested tables that is not itself a table with keys."""
    for key, value in keys.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, (*prefix, key))
        else:
            yield (*prefix, key), value


def _table_at(keys: dict[str, Any], path: KeyPath, create: bool) -> dict[str, Any]:
    """Return the table at a path. If there is none, return a new one, which is added to `keys` with `create`."""
    for part in path:
        if not isinstance(keys.get(part), dict):
            if not create:
                return {}
            keys[part] = {}
        keys = keys[part]
    return keys


def _existing_path(keys: Mapping[str, Any], written: str) -> KeyPath:
    """Find the key that an entry of `remove` names. A name may itself contain dots."""
    set_paths = (path for path, value in leaves(keys) if value not in (None, (), {}))
    paths = {".".join(path[:k]): path[:k] for path in set_paths for k in range(1, len(path) + 1)}
    if written not in paths:
        raise InputError(f"remove names {written!r}, which the study does not set. {suggest(written, paths, 'keys')}")
    return paths[written]
