"""A digest of what a value does, which is the same in every process until the value is edited.

A pickle cannot serve. It holds only the name of a function from a module, and so misses an edit.
Of a notebook's function it holds the cell's path and line numbers, which differ in each kernel.
"""

import contextlib
import dis
import functools
import hashlib
import importlib
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from mads_tgp_jax.blackbox.decks.deck import Deck, digest_of_files
from mads_tgp_jax.blackbox.program import ExternalProgram

_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# The state of these changes with each call, and is no part of a definition.
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def digest(value: Any) -> str:
    """It covers this package's source too, since another release makes other runs."""
    return _digest([_source_of_package(), value], ())[:16]


@functools.cache
def _source_of_package() -> list[str]:
    return [digest_of_files(path) for path in sorted(_PACKAGE.rglob("*.py"))]


def _digest(value: Any, within: tuple[int, ...]) -> str:
    """`within` has the ids of the values that hold this one, by which a cycle is known."""
    if type(value) in _PLAIN:
        text = repr(value)
    elif id(value) in within:
        text = f"cycle {within.index(id(value))}"
    else:
        parts = [_digest(part, (*within, id(value))) for part in _parts(value)]
        is_set = isinstance(value, set | frozenset)  # Its order differs from process to process.
        text = f"{type(value).__name__} {sorted(parts) if is_set else parts}"
    return hashlib.sha256(text.encode()).hexdigest()


def _parts(value: Any) -> Any:
    """The values on which the behaviour of `value` depends."""
    if type(value) in (list, tuple, set, frozenset):
        return value
    if type(value) is dict:
        return list(value.items())
    if isinstance(value, ModuleType):  # A function lists what it takes from a user's module.
        return value.__name__, _version(value.__name__)
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_varnames
        return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, arguments
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = [value.__defaults__, value.__kwdefaults__, cells]
        if (version := _version(module := value.__globals__.get("__name__"))) is not None:
            return module, version, value.__qualname__, held * ("<locals>" in value.__qualname__)
        return value.__code__, held, vars(value), list(_globals_of(value, cells))
    if isinstance(value, type):
        if (version := _version(value.__module__)) is not None:
            return value.__module__, version, value.__qualname__
        members = vars(value).items()  # Python's own entries hold caches and line numbers.
        own = {k: v for k, v in members if not k.startswith(("__", "_abc_")) or callable(v)}
        return value.__bases__, own
    if isinstance(value, Deck):
        return [value.fingerprint(), value.program.timeout]
    if isinstance(value, ExternalProgram):
        files = [digest_of_files(Path(word)) for word in value.command if os.path.isfile(word)]
        return vars(value), files
    if isinstance(value, _GENERATORS):
        return ()
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod) or "__wrapped__" in _attributes(value):
        return [value.__wrapped__]  # such as a function under `jax.jit`
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        # Its text usually holds its address, so that no other process takes it for the same.
        return [repr(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _attributes(value: Any) -> dict[str, Any]:
    return getattr(value, "__dict__", {})


def _globals_of(function: FunctionType, cells: list[Any]) -> Iterator[tuple[str, Any]]:
    """The globals that it reads, and what it may take from the user's modules, with their names."""
    steps = list(_instructions(function.__code__))
    names = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
    read = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    scope = function.__globals__
    found = [(name, scope[name]) for name in dict.fromkeys(read) if name in scope]
    for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        with contextlib.suppress(ImportError, ValueError):
            found.append((name, importlib.import_module(name)))
    yield from found
    modules = [m for m in [*cells, *dict(found).values()] if isinstance(m, ModuleType)]
    for module in modules:  # The list grows by the submodules that it meets.
        for name in names if _version(module.__name__) is None else ():
            if name in vars(module):
                yield name, (member := vars(module)[name])
                modules += [member] * (isinstance(member, ModuleType) and member not in modules)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        yield from _instructions(inner) if isinstance(inner, CodeType) else ()


@functools.cache
def _version(module: str | None) -> str | None:
    """That of an installed library, whose names stand for its code. None for the user's own."""
    name = (module or "__main__").partition(".")[0]
    top = sys.modules.get(name)
    path = getattr(top, "__file__", None) or next(iter(getattr(top, "__path__", ())), "")
    is_installed = any(Path(path).is_relative_to(folder) for folder in [*_LIBRARIES, str(_PACKAGE)])
    if name == "__main__" or not (is_installed or name in sys.stdlib_module_names):
        return None
    return str(getattr(top, "__version__", ""))
