"""Define the base class of every table in a study file."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict

from nestedcc.study.problems import explained

KeysT = TypeVar("KeysT", bound="Keys")


class Keys(BaseModel):
    """The base class for one table of a study file.

    The `description` of a required field completes the sentence "Add ..." in the error for a missing key.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, **keys: Any) -> Self:
        """Validate keyword arguments as the keys of this table. A value of None selects the default."""
        with explained(cls):
            return cls.model_validate({key: value for key, value in keys.items() if value is not None})


def keys_set(keys: Keys, *names: str) -> list[str]:
    """Return those of `names` whose values differ from their defaults.

    Values are compared, instead of asking which keys were set, because a study that is dumped and read again sets
    every key.
    """
    fields = type(keys).model_fields
    return [name for name in names if getattr(keys, name) != fields[name].get_default(call_default_factory=True)]


def from_arguments(table: type[KeysT], arguments: Mapping[str, Any], **keys: Any) -> KeysT:
    """Validate those of a function's `arguments` that are keys of this table, and any further `keys`."""
    return table.checked(**{name: arguments[name] for name in table.model_fields if name in arguments} | keys)
