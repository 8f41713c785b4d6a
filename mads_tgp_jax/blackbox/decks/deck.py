"""`Deck`: a simulator that reads input files, as a `fun`."""

import copy
import hashlib
import os
import re
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from mads_tgp_jax._common.checks import positive_number
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.command import Word, listed
from mads_tgp_jax.blackbox.decks import folders, outputs
from mads_tgp_jax.blackbox.decks.command import read_command
from mads_tgp_jax.blackbox.decks.formats import Format
from mads_tgp_jax.blackbox.decks.templates import Template
from mads_tgp_jax.blackbox.decks.values import Value, converted
from mads_tgp_jax.blackbox.function import AmbiguousOutputError, SimulationError
from mads_tgp_jax.blackbox.printed import FATAL
from mads_tgp_jax.blackbox.program import ExternalProgram, Printed, end_of
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.goal import Goal
from mads_tgp_jax.problem.returned import as_output

MOST_PRINTED = 2**25  # bytes: on standard output and error together, and in each file that is read
_STDIN = "stdin.log"
# A line that begins with "error" reports a failure, unless it gives an output (`error = 1e-5`), or
# says that one measurement is missing, as ngspice does.
_FAILURE = (
    rf"(?i){FATAL}|timestep too small|segmentation fault|^Traceback \(|^[^\w\n]*error\b"
    r"(?:[]:!* -]*$|[]:!*-]+ *(?!meas|nan\b|inf\b)[a-z]| +\d+\b(?![.,]\d)"
    r"| (?:in|on|at|while) (?!.*[=:] *\d))"
)


class Deck:
    """A program that reads input files, and prints its outputs by name.

    Each call fills in the templates in a new folder, and runs the command there without a
    shell. A placeholder is `{{width}}`, or with a format `{{width:10.4e}}`. A run records each
    value as it was written. An output is `name = value` or `name: value` on standard output, in
    any letter case, or a key of a JSON object there. One that can be read in several ways stops
    the run with a `ValueError`. A bad exit code, a line that reports a failure, a timeout, or over
    32 MB of printing is a failed evaluation.

    Args:
        command: As text, or as a list of words. It may hold placeholders.
        templates: Files that are copied with their placeholders filled in.
        files: Files and folders that are copied as they are.
        stdin: A template for the program's standard input.
        read: Rules for outputs that are not printed by name, as in `{"phase": {"file": "ac.log",
            "pattern": r"margin:\\s*(\\S+)"}}`. Of differing values, "take" chooses the "first",
            "last", "min" or "max", or makes a vector of "all". "column" reads a vector from a table
            in the file, by its title or its number from 1. "unit" converts SI prefixes to that
            unit. Each key is optional.
        failure: A pattern for the lines that report a failure, or "" for none. None finds such
            lines as "FATAL ERROR", "ERROR: ..." and "... aborted".
        exit_codes: Those with which the program ends when all is well.
        timeout: Seconds after which the program and its children are ended.
        folder: Where the paths above start from. None is the working folder.
        scratch: Where the evaluations' folders are made. None is a new temporary folder. Those of
            the best point, and of a run's first 20 failures, are kept.

    Examples:
        >>> import pathlib, sys
        >>> _ = pathlib.Path("beam.py").write_text("print('mass =', 2 * {{width:.2f}})")
        >>> deck = mt.Deck([sys.executable, "beam.py"], templates="beam.py", scratch="runs")
        >>> deck({"width": 1.5})
        {'mass': 3.0}
        >>> problem = {"bounds": {"width": (1, 2)}, "objectives": "mass"}
        >>> mt.minimize(deck, {"width": 1}, **problem, method="mads", max_evals=3).outputs
        {'mass': 2.0}
    """

    def __init__(
        self,
        command: Word | Sequence[Word],
        *,
        templates: Word | Sequence[Word] = (),
        files: Word | Sequence[Word] = (),
        stdin: Word | None = None,
        read: Mapping[str, Mapping[str, Any]] | None = None,
        failure: str | None = None,
        exit_codes: Sequence[int] = (0,),
        timeout: float | None = None,
        folder: Word | None = None,
        scratch: Word | None = None,
    ) -> None:
        home = Path(folder or ".").absolute()
        self._rules = {name: outputs.read_rule(name, rule) for name, rule in (read or {}).items()}
        self._files, self._sources = _by_new_name(home, files), _by_new_name(home, templates)
        self._templates = {name: Template.read(path) for name, path in self._sources.items()}
        if stdin is not None:
            self._templates[_STDIN] = Template.read(home / stdin)
        self._written = {os.path.normpath(rule.file) for rule in self._rules.values() if rule.file}
        self._command = read_command(command, home, self._files | self._sources, self._written)
        self._files |= self._command.to_copy
        self._texts = [*self._command.arguments, *self._templates.values()]  # with placeholders
        timeout = None if timeout is None else positive_number("timeout", timeout)
        self.program = ExternalProgram(self._command.start, timeout, exit_codes=tuple(exit_codes))
        try:
            self._failure = re.compile(_FAILURE if failure is None else failure or "(?!)", re.M)
        except re.error as error:
            raise ValueError(f"failure is not a valid pattern: {error}") from None
        temporary = Path(tempfile.gettempdir(), f"mads-tgp-decks-{secrets.token_hex(4)}")
        self.scratch = temporary if scratch is None else home / scratch
        for path in self._files.values():
            if self.scratch.resolve().is_relative_to(path.resolve()):
                raise ValueError(f"files has {path}, which holds the evaluations' folders")
        self.others_failures = 0  # folders that other runs left, which do not count for this one
        self._owner: dict[str, Any] | None = None  # the journal and the deck, as notes name them
        self._goal = Goal(objectives=())  # An evaluation that lacks what it needs counts as failed.

    def __repr__(self) -> str:
        return f"Deck({self._command.text!r})"

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the outputs by name. A failure raises a `RuntimeError` that gives the cause.

        Outside a run, it knows only the names that have a rule, begin a pair, or stand in JSON.

        Examples:
            >>> import sys
            >>> deck = mt.Deck([sys.executable, "-c", "print('gain: {{g}} dB')"], scratch="runs")
            >>> deck({"g": 80})
            {'gain': 80.0}
        """
        if (outcome := self.outcome(params)).exception:
            raise outcome.exception
        if outcome.outputs is None:
            raise SimulationError(outcome.error)
        if outcome.folder:
            folders.remove(Path(outcome.folder))
        if outcome.warning:
            warnings.warn(outcome.warning, UserWarning, stacklevel=2)
        return dict(outcome.outputs)

    def for_run(self, examples: Mapping[str, Sequence[Any]], goal: Goal, is_cheap: bool) -> Self:
        """A copy that looks for the goal's outputs. `examples` has values of each variable."""
        examples = {**examples, **goal.cases}
        for template in self._texts:
            template.check(examples)
        # A coarse model may well leave a variable out, and a number of the cases may be the goal's.
        read = {name for tree in goal.trees.values() for name in tree.names} & goal.cases.keys()
        for name in goal.cases if is_cheap else examples:
            if name not in read and not self.formats(name):
                raise ValueError(
                    f"the {'list' if name in goal.cases else 'variable'} {name!r} never reaches "
                    f"the program: write {{{{{name}}}}} in the command, in stdin or in a file that "
                    "is listed under templates"
                )
        bound = copy.copy(self)
        bound._goal = goal
        return bound

    @property
    def ruled(self) -> dict[str, bool]:
        """The outputs that have a rule, and whether that makes a vector."""
        return {
            name: rule.take == "all" or (rule.column is not None and not rule.take)
            for name, rule in self._rules.items()
        }

    def formats(self, name: str) -> list[tuple[str, Format]]:
        """Of each placeholder of that variable: where it is, and its format."""
        return [pair for text in self._texts for pair in text.formats(name)]

    def fingerprint(self) -> dict[str, str]:
        """A digest of each part, by which a journal can tell that the simulator has changed."""
        rules = {f"the rule for {name!r}": str(rule) for name, rule in self._rules.items()}
        texts = {part: text for part, text in rules.items() if text != str(outputs.Rule())}
        if (self._failure.pattern, codes := self.program.exit_codes) != (_FAILURE, (0,)):
            failure = self._failure.pattern.replace(_FAILURE, "None")
            texts["the command"] = f"{self._command.text}, {failure}, {codes}"
        return self._digests() | {name: _digest(text) for name, text in texts.items()}

    def _digests(self) -> dict[str, str]:
        """Of the parts that decide what the program prints."""
        texts = {"the command": self._command.text}
        for name, template in self._templates.items():
            texts["stdin" if name == _STDIN else name] = template.text
        paths = self._files | self._command.in_place
        digests = {name: digest_of_files(path) for name, path in paths.items()}
        return digests | {name: _digest(text) for name, text in texts.items()}

    def unrecorded(self, journal: str, is_new: bool) -> Iterator[tuple[dict[str, Any], Outcome]]:
        """The points that ran to their end for this journal and never reached it, read anew.

        From now on, each folder gets a note of its point, until the journal has its result.
        """
        self._owner = {"journal": os.path.relpath(journal, self.scratch), "deck": self._digests()}
        for folder, params in folders.noted(self.scratch, self._owner):
            if is_new:  # The user has deleted the journal, to start afresh.
                folders.drop_note(folder)
            elif printed := self.program.left_in(folder, MOST_PRINTED):
                yield params, self._outcome_of(folder, printed)

    def in_its_units(self, outcome: Outcome) -> Outcome:
        """An earlier result, with each output in the unit that a rule has since given it."""
        values, units = dict(outcome.outputs or {}), dict(outcome.units or {})
        for name, rule in self._rules.items():
            if rule.unit is not None and name in values and (unit := units.get(name.lower())):
                number, unit = converted(values[name], unit, rule.unit)
                if number is not None:
                    values[name], units[name.lower()] = number, unit
        is_same = units == (outcome.units or {})
        return outcome if is_same else replace(outcome, outputs=values, units=units)

    def check(self, params: Mapping[str, Any]) -> Outcome:
        """Run it once, and keep its folder whatever happens, in place of the last check's."""
        return self.outcome(params, is_check=True)

    def outcome(
        self, params: Mapping[str, Any], aborts: int | None = None, is_check: bool = False
    ) -> Outcome:
        """Run it once. `aborts` is as in `Executable.run`."""
        aborts = self.program.aborts if aborts is None else aborts
        folder = folders.new_folder(self.scratch)
        try:
            printed = self._run_in(folder, params, aborts)
        except BaseException:
            folders.remove(folder)
            raise
        if self.program.aborts != aborts:  # The run has ended it, which is no failure to look into.
            folders.remove(folder)
            return Outcome(error=printed.cause or "the run ended")
        return self._outcome_of(folder, printed, is_check)

    def _outcome_of(self, folder: Path, printed: Printed, is_check: bool = False) -> Outcome:
        cause, found, unmet = printed.cause, dict[str, Value](), list[str]()
        try:
            self._check_for_failure(printed.outputs + "\n" + printed.stderr)
            found, unmet = self._read(folder, printed.outputs)
        except SimulationError as error:
            cause = cause or str(error)
        except AmbiguousOutputError as error:
            if not cause:
                folders.put_away(folder, True, is_check, self.others_failures)
                return Outcome(error=str(error), exception=error)
        values = {name: as_output(value.number) + 0.0 for name, value in found.items()}
        needed = self._goal.needs(self._goal.variables, values)
        lacking = [name for name in needed if not np.isfinite(values.get(name, np.nan)).all()]
        if cause and cause.startswith("exit code") and values and not lacking:
            cause += (
                f", though it printed its outputs: if all is well, give exit_codes = [0, "
                f"{cause.split()[-1]}], or end the deck properly, as with quit in ngspice"
            )
        has_failed = bool(cause or lacking or not values)
        kept = folders.put_away(folder, has_failed, is_check, self.others_failures)
        if values and not cause:
            units = {name.lower(): value.unit for name, value in found.items() if value.unit}
            return Outcome(outputs=values, units=units, warning="; ".join(unmet), folder=kept)
        causes = [printed.explain(cause or "it printed no output by name")]
        if printed.outputs.strip() and not printed.stderr.strip():  # as Fortran codes do
            causes.append(f"standard output ends: {end_of(printed.outputs).splitlines()[-1]}")
        return Outcome(error="; ".join(causes + unmet) + f"; see {kept}" * bool(kept), folder=kept)

    def _check_for_failure(self, text: str) -> None:
        if match := self._failure.search(text := outputs.cleaned(text)):
            line = text[text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
            cure = "if that is harmless, give the deck a failure pattern"
            raise SimulationError(f"it printed {line.strip()[:200]!r} ({cure})")

    def _run_in(self, folder: Path, params: Mapping[str, Any], aborts: int) -> Printed:
        for name in [*self._files, *self._templates]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        # An old run's output would pass for this one's, and a copied template may be read-only.
        for name in [*self._written, *self._templates]:
            (folder / name).unlink(missing_ok=True)
        for name, template in self._templates.items():
            (folder / name).write_bytes(template.filled_bytes(params))
            if name in self._sources and os.access(self._sources[name], os.X_OK):
                (folder / name).chmod(0o755)
        words = [word.filled(params) for word in self._command.arguments]
        if is_noted := self._owner is not None:
            folders.leave_note(folder, self._owner, params)
        with open(folder / _STDIN if _STDIN in self._templates else os.devnull, "rb") as file:
            options: dict[str, Any] = {"records_code": is_noted, "stdin": file, "cwd": folder}
            return self.program.execute(words, folder, aborts, MOST_PRINTED, **options)

    def _read(self, folder: Path, printed: str) -> tuple[dict[str, Value], list[str]]:
        """The outputs, and why each rule that found nothing did not."""
        goal, plain = self._goal, outputs.Rule()
        # The program may print a whole text, such as lift/drag, as a name.
        texts = [t for t, tree in goal.trees.items() if tree.children and t not in self._rules]
        whole = outputs.by_name(printed, dict.fromkeys(texts, plain)) if texts else {}
        needed = goal.needs(goal.variables, [*whole, *self._rules])
        rules = dict.fromkeys(needed, plain) | self._rules
        elsewhere = {name: rule for name, rule in rules.items() if rule.file or rule.pattern}
        named = {name: rule for name, rule in rules.items() if name not in elsewhere}
        found, unmet = outputs.by_name(printed, named, list(elsewhere)), []
        for name, rule in elsewhere.items():
            if (file := rule.file) and not (folder / file).is_file():
                unmet.append(f"{name!r} is missing, as the program wrote no {file}")
                continue
            if text := _text_in(folder, file) if file else "":
                self._check_for_failure(text)
            if rule.pattern:
                found |= outputs.by_pattern(text if file else printed, name, rule.pattern, rule)
            elif rule.column is not None:
                found |= outputs.by_column(text, name, rule.column, rule)
            else:
                found |= outputs.by_name(text, {name: rule})
            if name not in found:
                unmet.append(f"the rule for {name!r} matches nothing in {file or 'the output'}")
        return found, unmet


def _by_new_name(home: Path, given: Word | Sequence[Word]) -> dict[str, Path]:
    """A path within `home` keeps its place. Any other lands at the top of the new folder."""
    paths: dict[str, Path] = {}
    for word in listed(given):
        path = Path(os.path.normpath(home / word))
        name = str(path.relative_to(home)) if path.is_relative_to(home) else path.name
        if not path.exists():
            raise FileNotFoundError(f"there is no file {word!r} in {home}")
        if paths.setdefault(name, path) != path:
            raise ValueError(f"{path} and {paths[name]} would both be copied to {name!r}")
    return paths


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def digest_of_files(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    digests = []
    for part in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if part.is_file() and "__pycache__" not in part.parts:
            with part.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return _digest("".join(digests))


def _text_in(folder: Path, name: str) -> str:
    if (path := folder / name).stat().st_size > MOST_PRINTED:
        raise SimulationError(f"{name} has over {MOST_PRINTED >> 20} MB, which is too much to read")
    return text_of(path.read_bytes())
