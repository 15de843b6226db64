"""Build the JSON Schema of a study file, which editors use to complete and check its keys."""

import re
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from nestedcc.study.keys import Keys
from nestedcc.study.schema import MatchedStudyKeys, StudyKeys

_TEXT = {"type": "string", "minLength": 1}
_NAMES = {"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]}
# JSON has no date type, and validators convert TOML dates in different ways.
_MOMENT = {"not": {"type": ["boolean", "array", "object"]}}
_DURATION_PATTERN = r"^(\s*[0-9.]+\s*[dwmyDWMY]\s*)+$"
_DURATION = {"anyOf": [{"type": "number", "minimum": 0}, {"type": "string", "pattern": _DURATION_PATTERN}]}
_COUNT = {"type": "integer", "minimum": 0}
_CODE = {"type": ["string", "integer"]}
_CODES = {"anyOf": [_CODE, {"type": "array", "items": _CODE, "minItems": 1}]}

# The schemas of keys that accept more forms, or fewer, than their stored type shows.
_FORMS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(["entry", "exit", "match", "code", "code_separator", "set"], _NAMES),
    **dict.fromkeys(["exposure", "subgroups", "subtypes", "table1", "each", "remove"], _NAMES),
    "labels": {"type": "object", "additionalProperties": {"anyOf": [_TEXT, {"$ref": "#/$defs/Label"}]}},
    **dict.fromkeys(["start", "end", "from"], _MOMENT),
    **dict.fromkeys(["washout", "window", "lag", "default_days", "grace", "recent", "after", "within"], _DURATION),
    **dict.fromkeys(["reserves", "min_count"], _COUNT),
    **dict.fromkeys(["batch_size", "per_level"], _COUNT | {"minimum": 1}),
    "on": {"anyOf": [*_NAMES["anyOf"], {"type": "object", "additionalProperties": _TEXT}]},
    "caliper": {"type": "object", "additionalProperties": _DURATION},
    "controls": {"anyOf": [_COUNT | {"minimum": 1}, {"const": "all"}]},
    **dict.fromkeys(["codes", "except"], _CODES),
    "level": {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1},
    "missing": {"not": {"type": "boolean"}},
    "times": {"not": {"type": ["boolean", "object"]}},
    "profiles": {"type": ["array", "object"]},
}


def study_schema() -> dict[str, Any]:
    """Make the schema. Each key's description is its line under Attributes in the docstring of its table's class."""
    schema, classes = StudyKeys.model_json_schema(), {table.__name__: table for table in _subclasses(Keys)}
    of_sets = MatchedStudyKeys.model_json_schema()
    schema["$defs"] |= of_sets["$defs"]
    for table in (schema, of_sets, *schema["$defs"].values()):
        table.pop("description", None)
        bases = reversed(classes[table["title"]].__mro__)
        docstrings = "\n".join(base.__doc__ or "" for base in bases if issubclass(base, Keys))
        descriptions = dict(re.findall(r"^ +(\w+): (.*)", docstrings, re.M))
        for name, generated in table["properties"].items():
            # TOML has no null.
            forms = [form for form in generated.get("anyOf", [generated]) if form != {"type": "null"}]
            form = _FORMS.get(name, forms[0] if len(forms) == 1 else {"anyOf": forms})
            form = {key: value for key, value in form.items() if key not in ("title", "default")}
            default = {} if generated.get("default") in (None, []) else {"default": generated["default"]}
            table["properties"][name] = form | default | {"description": descriptions[name]}
    schema["properties"]["matched"] = of_sets["properties"]["matched"]
    of_cohort = {"required": schema.pop("required"), "not": {"required": ["matched"]}}
    schema["anyOf"] = [of_cohort, {"required": ["matched"], "propertyNames": {"enum": list(of_sets["properties"])}}]
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema, "title": "A nestedcc study"}


def _subclasses(base: type[Keys]) -> list[type[Keys]]:
    """List the direct and indirect subclasses of `base`."""
    return [table for subclass in base.__subclasses__() for table in (subclass, *_subclasses(subclass))]
