"""Checking a table of settings against a `TypedDict`, in the words of the person who typed it."""

import re
from collections.abc import Callable, Collection
from typing import Any

from mads_tgp_jax._common.checks import did_you_mean

_MISMATCH = re.compile(r"Expected `(.+)`, got `(.+)` - at `\$\.(.+)`")
_WORDS = {"int": "a number", "float": "a number", "bool": "true or false", "str": "text"}
_WORDS |= {"array": "a list", "object": "a table"}


def checked(
    table: Any, schema: Any, hint: Callable[[str, Collection[str]], str] = did_you_mean
) -> dict[str, Any]:
    """A copy of the table. `hint` ends the message about an unknown key, given the known ones."""
    import msgspec

    if not isinstance(table, dict):
        example = ", ".join(f"{key} = ..." for key in list(schema.__annotations__)[:2])
        raise ValueError(f"it must be a table, such as {{ {example} }}, not {table!r}")
    for key in table:
        if key not in schema.__annotations__:  # msgspec would pass over it.
            raise ValueError(f"unknown key {key!r}{hint(key, schema.__annotations__)}")
    try:
        msgspec.convert(table, schema)
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object missing required field", "it needs")
        if match := _MISMATCH.fullmatch(cause):
            cause = f"{match[3]} must be {_in_words(match[1])}, not {_in_words(match[2])}"
        raise ValueError(cause) from None
    return dict(table)


def _in_words(types: str) -> str:
    return " or ".join(_WORDS.get(name, f"a {name}") for name in types.split(" | "))
