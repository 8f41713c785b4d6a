"""Checking a table of settings against its schema, in the words of the person who typed it."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypedDict

from mads_tgp_jax._common.checks import did_you_mean

_MISMATCH = re.compile(r"Expected `(.+)`, got `(.+)` - at `\$\.(.+)`")
_WORDS = {"int": "a number", "float": "a number", "bool": "true or false", "str": "text"}
_WORDS |= {"array": "a list", "object": "a table"}


def checked(
    table: Any,
    schema: Mapping[str, Any],
    hint: Callable[[str, Collection[str]], str] = did_you_mean,
) -> dict[str, Any]:
    """A copy of the table, if it suits the schema.

    Args:
        table: What the user gave.
        schema: The type of each key, as in a `TypedDict`. A key is optional unless `Required`.
        hint: Ends the message about an unknown key, given the known ones.
    """
    import msgspec

    if not isinstance(table, Mapping):
        example = ", ".join(f"{key} = ..." for key in list(schema)[:2])
        raise ValueError(f"it must be a table, such as {{ {example} }}, not {table!r}")
    for key in table:
        if key not in schema:  # msgspec would pass over it.
            raise ValueError(f"unknown key {key!r}{hint(key, schema)}")
    try:
        msgspec.convert(table, TypedDict("Schema", schema, total=False))  # type: ignore[operator]
    except msgspec.ValidationError as error:
        cause = str(error).replace("Object missing required field", "it needs")
        if match := _MISMATCH.fullmatch(cause):
            cause = f"{match[3]} must be {_in_words(match[1])}, not {_in_words(match[2])}"
        raise ValueError(cause) from None
    return dict(table)


def _in_words(types: str) -> str:
    return " or ".join(_WORDS.get(name, f"a {name}") for name in types.split(" | "))
