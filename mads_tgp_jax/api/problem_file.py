"""`load_problem`: a problem file, as the arguments of `minimize`."""

import os
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unicodedata import normalize

from mads_tgp_jax._common.checks import did_you_mean, positive_number
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.variables.kinds import Choice, Integer, Real
from mads_tgp_jax.variables.naming import read_bounds

_MOST_BYTES = 2**20
_TABLES = ("variables", "goal", "simulator", "cheap", "run")
# The keys of each table, and the types that they take.
_NUMBER, _WORDS = (int, float), (str, list)
_VARIABLE = {"lower": _NUMBER, "upper": _NUMBER, "step": _NUMBER, "log": bool, "integer": bool}
_VARIABLE |= {"choices": list, "when": dict}
_GOAL = {"minimize": _WORDS, "maximize": _WORDS, "subject_to": _WORDS, "noisy": bool}
_SIMULATOR = {"command": _WORDS, "templates": _WORDS, "files": _WORDS, "stdin": str}
_SIMULATOR |= {"timeout": _NUMBER, "read": dict}
_RUN: dict[str, Any] = dict.fromkeys(
    "max_evals n_initial seed workers target max_time patience timeout search_points".split(),
    _NUMBER,
)
_RUN |= dict.fromkeys(("constraint_tolerance", "equality_tolerance"), (*_NUMBER, dict))
_RUN |= {"method": str, "x0": (dict, list), "known": str, "journal": (str, bool)}
_RUN |= {"unrelaxable": _WORDS, "initial_frame": dict, "min_mesh_size": _NUMBER, "progress": bool}
_KINDS = {int: "a number", float: "a number", bool: "true or false", str: "text"}
_KINDS |= {list: "a list", dict: "a table"}
# Those that `Optimizer` does not take.
CALLING = ("fun", "cheap", "cheap_cost", "workers", "timeout", "progress")


def load_problem(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a problem file in TOML, for `mt.minimize(**mt.load_problem(path))`.

    `fun` is a `Deck`, and `journal` lies beside the file. Without `[simulator]` there is no `fun`,
    and the arguments suit `Optimizer`.
    """
    return read_problem(Path(path), with_programs=True)


def read_problem(path: Path, with_programs: bool) -> dict[str, Any]:
    """Without programs, it works where the simulator is not installed."""
    with _placed(path, ""):
        tables = _checked(_parsed(path.expanduser()), dict.fromkeys(_TABLES, dict))
        if lacking := [name for name in ("variables", "goal") if not tables.get(name)]:
            raise ValueError(f"it needs a table [{lacking[0]}]")
        if "cheap" in tables and "simulator" not in tables:
            raise ValueError("[cheap] needs a [simulator] beside it")
    home, arguments = path.expanduser().absolute().parent, _variables(path, tables["variables"])
    with _placed(path, "[goal]"):
        arguments |= _goal(_checked(tables["goal"], _GOAL))
    with _placed(path, "[run]"):
        run = _checked(tables.get("run", {}), _RUN)
    if (journal := run.pop("journal", True)) is True:
        journal = f"{path.stem}.journal.jsonl"
    arguments |= run | ({"journal": home / Path(journal).expanduser()} if journal else {})
    arguments |= {"known": home / Path(run["known"]).expanduser()} if "known" in run else {}
    for table, argument in (("simulator", "fun"), ("cheap", "cheap")):
        if table in tables:
            with _placed(path, f"[{table}]"):
                keys = _SIMULATOR | ({"cost": _NUMBER} if table == "cheap" else {})
                given = _checked(tables[table], keys, ["command", *keys.keys() & {"cost"}])
                arguments |= {"cheap_cost": given.pop("cost")} if table == "cheap" else {}
                if with_programs:
                    scratch = f"{path.stem}.runs" + "/cheap" * (table == "cheap")
                    arguments[argument] = Deck(**given, folder=home, scratch=scratch)
    if "simulator" not in tables:
        return {name: value for name, value in arguments.items() if name not in CALLING}
    return arguments


@contextmanager
def _placed(path: Path, table: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}{f', {table}' if table else ''}: {error}") from None
    except OSError as error:
        if not table:
            raise
        raise type(error)(f"{path}, {table}: {error}") from None


def _parsed(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if len(data := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
            raise ValueError(f"it has over {_MOST_BYTES >> 20} MB, so it is no problem file")
    text = normalize("NFC", text_of(data)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ". Put a pattern or a Windows path in 'single quotes'" * ("'\\'" in str(error))
        hint = hint or ". Quotation marks must be plain: \" or '" * bool(set(text) & set("“”‘"))
        hint = hint or ". It has a non-breaking space: type a plain one" * ("\xa0" in text)
        raise ValueError(f"it is not valid TOML: {error}{hint}") from None


def _checked(table: Any, keys: dict[str, Any], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise TypeError(f"it must be a table such as {{ lower = 0, upper = 1 }}, not {table!r}")
    for key, value in table.items():
        if key not in keys:
            raise ValueError(f"unknown key {key!r}{_hint(key, keys)}")
        kinds = keys[key] if isinstance(keys[key], tuple) else (keys[key],)
        if type(value) not in kinds:
            wanted = " or ".join(dict.fromkeys(_KINDS[kind] for kind in kinds))
            raise TypeError(f"{key} must be {wanted}, not {value!r}")
        if kinds == _WORDS and not all(isinstance(word, str) for word in value):
            raise TypeError(f"{key} must be a list of text, not {value!r}")
    if lacking := [key for key in required if key not in table]:
        raise ValueError(f"it needs {lacking[0]!r}")
    return dict(table)


def _hint(key: str, keys: dict[str, Any]) -> str:
    for name, table in {"goal": _GOAL, "simulator": _SIMULATOR, "run": _RUN}.items():
        if key in table:
            return f": it belongs under [{name}]"
    synonyms = {"min": "lower", "max": "upper", "constraints": "subject_to", "granularity": "step"}
    return did_you_mean(synonyms[key] if synonyms.get(key) in keys else key, keys)


def _variables(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    bounds, steps = {}, {}
    for name, given in table.items():
        with _placed(path, f"[variables] {name}"):
            has_choices = isinstance(given, dict) and "choices" in given
            own = _checked(given, _VARIABLE, () if has_choices else ("lower", "upper"))
            if has_choices and (others := own.keys() - {"choices", "when"}):
                raise ValueError(f"a variable with choices takes no {min(others)!r}")
            if "step" in own:
                steps[name] = positive_number("step", own.pop("step"))
            kind = Integer if own.pop("integer", False) else Real
            bounds[name] = Choice(own.pop("choices"), **own) if has_choices else kind(**own)
    with _placed(path, "[variables]"):
        read_bounds(bounds)
    return {"bounds": bounds} | ({"granularity": steps} if steps else {})


def _goal(table: dict[str, Any]) -> dict[str, Any]:
    def listed(key: str) -> list[str]:
        return [table[key]] if isinstance(table.get(key), str) else table.get(key, [])

    senses = [key for key in table if key in ("minimize", "maximize")]
    objectives = [{name: key[:3]} for key in senses for name in listed(key)]
    if not objectives:
        raise ValueError("it needs an output to minimize or maximize")
    read_goal(objectives, listed("subject_to"))
    by_name = {name: sense for own in objectives for name, sense in own.items()}
    noisy = table.get("noisy", False)
    return {"objectives": by_name, "constraints": listed("subject_to"), "noisy": noisy}
