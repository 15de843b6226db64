"""What every table of a study file has in common."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from nestedcc.study.problems import explained


class Keys(BaseModel):
    """One table of a study file. A required key's description completes the sentence "Add ..."."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, **keys: Any) -> Self:
        """From a function's arguments, where None stands for the default."""
        with explained(cls):
            return cls.model_validate({key: value for key, value in keys.items() if value is not None})

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], **keys: Any) -> Self:
        """Check those of a function's `arguments` that are named like keys of this table, and any further `keys`."""
        return cls.checked(**{name: arguments[name] for name in cls.model_fields if name in arguments} | keys)


def given(keys: Keys, *names: str) -> list[str]:
    """Those of these keys that are not at their defaults. A study dumped and read again names every key."""
    return [
        name
        for name in names
        if getattr(keys, name) != type(keys).model_fields[name].get_default(call_default_factory=True)
    ]
