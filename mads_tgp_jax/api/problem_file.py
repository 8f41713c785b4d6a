"""`load_problem`: a problem file, as the arguments of `minimize`."""

import os
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Required
from unicodedata import normalize

from mads_tgp_jax._common.checks import did_you_mean
from mads_tgp_jax._common.schema import checked
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.api.fits import FIT, read_fit
from mads_tgp_jax.api.options import CALLING
from mads_tgp_jax.blackbox.decks.deck import Deck
from mads_tgp_jax.problem.cases import read_cases
from mads_tgp_jax.problem.fit import SQUARES
from mads_tgp_jax.problem.goal import read_goal
from mads_tgp_jax.variables.bounds import read_kinds
from mads_tgp_jax.variables.kinds import Choice, Integer, Real

_MOST_BYTES = 2**20
# The keys of each table, and their types. `minimize` checks the rest, such as a whole number.
_WORDS = str | list[str]
_FILE: dict[str, Any] = dict.fromkeys(("variables", "candidates", "goal", "fit", "cases"), dict)
_FILE |= dict.fromkeys(("simulator", "cheap", "run", "units"), dict)
_RANGE = {"lower": Required[float], "upper": Required[float], "step": float, "when": dict}
_RANGE |= {"log": bool, "integer": bool, "earlier": float}
_CHOICE = {"choices": list, "when": dict, "earlier": str | float | bool}
_GOAL = {"minimize": _WORDS, "maximize": _WORDS, "subject_to": _WORDS, "noisy": bool}
_SIMULATOR = {"command": Required[_WORDS], "templates": _WORDS, "files": _WORDS, "stdin": str}
_SIMULATOR |= {"timeout": float, "read": dict, "failure": str, "exit_codes": list[int]}
_CHEAP = _SIMULATOR | {"cost": Required[float]}
_RUN: dict[str, Any] = dict.fromkeys(("max_evals", "n_initial", "seed", "workers"), float)
_RUN |= dict.fromkeys(("target", "max_time", "patience", "timeout", "search_points"), float)
_RUN |= dict.fromkeys(("constraint_tolerance", "equality_tolerance"), float | dict)
_RUN |= {"method": str, "x0": dict | list, "known": str, "journal": str | bool, "progress": bool}
_RUN |= {"unrelaxable": _WORDS, "initial_frame": dict, "min_mesh_size": float}


def load_problem(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a problem file in TOML, for `mt.minimize(**mt.load_problem(path))`.

    `fun` is a `Deck`, and `journal` lies beside the file. Without `[simulator]` there is no `fun`,
    and the arguments suit `Optimizer`.

    Raises:
        ValueError: The file has a mistake. The message names its table and its key.

    Examples:
        >>> import pathlib
        >>> text = '''
        ... [variables]
        ... temperature = { lower = 40, upper = 120, step = 5 }
        ... [goal]
        ... maximize = "yield"
        ... [run]
        ... method = "mads"
        ... journal = false
        ... '''
        >>> _ = pathlib.Path("lab.toml").write_text(text)
        >>> optimizer = mt.Optimizer(**mt.load_problem("lab.toml"))
        >>> optimizer.ask()["temperature"] % 5
        0.0
    """
    return read_problem(Path(path), with_programs=True)


def read_problem(path: Path, with_programs: bool) -> dict[str, Any]:
    """Without programs, it works where the simulator is not installed."""
    with _placed(path, ""):
        tables = checked(_parsed(path.expanduser()), _FILE, _hint)
        if "candidates" in tables and "variables" in tables:
            raise ValueError("the columns of [candidates] are the variables: drop [variables]")
        needed = ["candidates" if "candidates" in tables else "variables"]
        needed += ["fit" if "fit" in tables else "goal"]
        if lacking := [name for name in needed if not tables.get(name)]:
            raise ValueError(f"it needs a table [{lacking[0]}]")
        if "cheap" in tables and "simulator" not in tables:
            raise ValueError("[cheap] needs a [simulator] beside it")
    home, arguments = path.expanduser().absolute().parent, dict[str, Any]()
    if "variables" in tables:
        arguments |= _variables(path, tables["variables"])
    else:
        with _placed(path, "[candidates]"):
            file = checked(tables["candidates"], {"file": Required[str]}, _hint)["file"]
        arguments["candidates"] = home / Path(file).expanduser()
    with _placed(path, "[goal]"):
        arguments |= _goal(checked(tables.get("goal", {}), _GOAL, _hint), "fit" in tables)
    if "fit" in tables:
        with _placed(path, "[fit]"):
            fit = checked(tables["fit"], FIT | {"data": Required[str]}, _hint)
            arguments["fit"] = fit | {"data": home / Path(fit["data"]).expanduser()}
            read_fit(arguments["fit"])
    if "cases" in tables:
        with _placed(path, "[cases]"):
            arguments["cases"] = read_cases(tables["cases"])
    with _placed(path, "[run]"):
        run = checked(tables.get("run", {}), _RUN, _hint)
    if (journal := run.pop("journal", True)) is True:
        journal = f"{path.stem}.journal.jsonl"
    arguments |= run | ({"journal": home / Path(journal).expanduser()} if journal else {})
    arguments |= {"known": home / Path(run["known"]).expanduser()} if "known" in run else {}
    if "simulator" not in tables:
        return {name: value for name, value in arguments.items() if name not in CALLING}
    with _placed(path, "[simulator]"):
        deck = checked(tables["simulator"], _SIMULATOR, _hint)
        if with_programs:
            arguments["fun"] = Deck(**deck, folder=home, scratch=f"{path.stem}.runs")
    if "cheap" in tables:
        with _placed(path, "[cheap]"):
            deck = checked(tables["cheap"], _CHEAP, _hint)
            arguments["cheap_cost"] = deck.pop("cost")
            if with_programs:
                arguments["cheap"] = Deck(**deck, folder=home, scratch=f"{path.stem}.runs/cheap")
    return arguments


def read_units(path: Path) -> dict[str, str]:
    """The table [units], which only the commands show."""
    with _placed(path, "[units]"):
        table = _parsed(path.expanduser()).get("units", {})
        return checked(table, dict.fromkeys(table, str), _hint)


@contextmanager
def _placed(path: Path, table: str) -> Iterator[None]:
    """Puts the file and the table before the message of any error."""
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


def _hint(key: str, keys: Collection[str]) -> str:
    """Where an unknown key belongs, or which of the `keys` is nearest."""
    if "choices" in keys and key in _RANGE:
        return ": a variable with choices has no range"
    if key == "unit" and {"lower", "choices"} & set(keys):
        return ': give units in a table [units], as in width = "mm"'
    for name, schema in {"goal": _GOAL, "simulator": _SIMULATOR, "run": _RUN}.items():
        if key in schema:
            return f": it belongs under [{name}]"
    synonyms = {"min": "lower", "max": "upper", "constraints": "subject_to", "granularity": "step"}
    keys = [*keys, "choices"] if "lower" in keys else keys
    return did_you_mean(synonyms[key] if synonyms.get(key) in keys else key, keys)


def _variables(path: Path, table: dict[str, Any]) -> dict[str, Any]:
    bounds: dict[str, Any] = {}
    for name, given in table.items():
        with _placed(path, f"[variables] {name}"):
            if isinstance(given, dict) and "choices" in given:
                given = checked(given, _CHOICE, _hint)
                bounds[name] = Choice(given.pop("choices"), **given)
                continue
            given = checked(given, _RANGE, _hint)
            bounds[name] = (Integer if given.pop("integer", False) else Real)(**given)
    with _placed(path, "[variables]"):
        read_kinds(bounds)
    return {"bounds": bounds}


def _goal(table: dict[str, Any], is_fit: bool) -> dict[str, Any]:
    def listed(key: str) -> list[str]:
        return [table[key]] if isinstance(table.get(key), str) else table.get(key, [])

    senses = [key for key in table if key in ("minimize", "maximize")]
    objectives = [{name: key[:3]} for key in senses for name in listed(key)]
    if not (objectives or is_fit):
        raise ValueError("it needs an output to minimize or maximize")
    read_goal(objectives or SQUARES, listed("subject_to"))
    by_name = {name: sense for objective in objectives for name, sense in objective.items()}
    noisy = table.get("noisy", False)
    return {"objectives": by_name or None, "constraints": listed("subject_to"), "noisy": noisy}
