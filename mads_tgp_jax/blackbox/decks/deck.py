"""`Deck`: a simulator that reads input files, as a `fun`."""

import copy
import hashlib
import math
import os
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from mads_tgp_jax._common.checks import nearest_name, positive_number
from mads_tgp_jax._common.text import text_of
from mads_tgp_jax.blackbox.decks import folders, outputs
from mads_tgp_jax.blackbox.decks.command import read_command
from mads_tgp_jax.blackbox.decks.templates import Template
from mads_tgp_jax.blackbox.function import SimulationError
from mads_tgp_jax.blackbox.program import Printed, Program, Word, end_of
from mads_tgp_jax.problem.evaluation import Outcome

MOST_PRINTED = 2**25  # bytes: on standard output and error together, and in each file that is read
_LIKENESS = 0.7  # of a name and its misspelling
_STDIN, _STDOUT, _STDERR = "stdin.log", "stdout.log", "stderr.log"


class Deck:
    """A program that reads input files, and prints its outputs by name.

    Each call fills in the templates in a folder of its own, and runs the command there without a
    shell. A placeholder is `{{width}}`, or with a format `{{width:10.4e}}`. An output is the last
    `name = value` or `name: value` on standard output, in any letter case, or a key of a JSON
    object there. A non-zero exit, a timeout, or over 32 MB of printing is a failed evaluation.

    Args:
        command: As text, or as a list of words. It may hold placeholders.
        templates: Files that are copied with their placeholders filled in.
        files: Files and folders that are copied as they are.
        stdin: A template for the program's standard input.
        read: Rules for outputs that are not printed by name, as in `{"phase": {"file": "ac.log",
            "pattern": r"margin:\\s*(\\S+)"}}`. The last match counts. Either key may be left out.
        timeout: Seconds after which the program and its children are ended.
        folder: Where the paths above start from. None is the working folder.
        scratch: Where the evaluations' folders are made. None is a new temporary folder. Those of
            the best point, and of a run's first 20 failures, are kept.
    """

    def __init__(
        self,
        command: Word | Sequence[Word],
        *,
        templates: Word | Sequence[Word] = (),
        files: Word | Sequence[Word] = (),
        stdin: Word | None = None,
        read: Mapping[str, Mapping[str, str]] | None = None,
        timeout: float | None = None,
        folder: Word | None = None,
        scratch: Word | None = None,
    ) -> None:
        home = Path(folder or ".").absolute()
        self._rules = {name: outputs.read_rule(name, own) for name, own in (read or {}).items()}
        self._files, sources = _by_new_name(home, files), _by_new_name(home, templates)
        self._templates = {name: (Template.read(path), path) for name, path in sources.items()}
        self._stdin = None if stdin is None else Template.read(home / stdin)
        self._written = {os.path.normpath(own.file) for own in self._rules.values() if own.file}
        self._command = read_command(command, home, self._files | sources, self._written)
        self._files |= self._command.to_copy
        timeout = None if timeout is None else positive_number("timeout", timeout)
        self.program = Program([], timeout, None, False)
        temporary = Path(tempfile.gettempdir(), f"mads-tgp-decks-{secrets.token_hex(4)}")
        self.scratch = temporary if scratch is None else home / scratch
        for path in self._files.values():
            if self.scratch.resolve().is_relative_to(path.resolve()):
                raise ValueError(f"files has {path}, which holds the evaluations' own folders")
        self._wanted = list(self._rules)
        self.others_failures = 0  # folders that other runs left, which do not use up this one's
        self._needed: list[str] = []  # An evaluation that lacks one of these counts as failed.

    def __repr__(self) -> str:
        return f"Deck({self._command.text!r})"

    def __call__(self, params: Mapping[str, Any]) -> dict[str, float]:
        """Returns the outputs by name. A failure raises a `RuntimeError` that gives the cause.

        Outside a run, it knows only the names that have a rule, begin a pair, or stand in JSON.
        """
        outcome = self.outcome(params)
        if outcome.outputs is None:
            raise SimulationError(outcome.error)
        if outcome.folder:
            folders.remove(Path(outcome.folder))
        if outcome.warning:
            warnings.warn(outcome.warning, UserWarning, stacklevel=2)
        return {name: float(value) for name, value in outcome.outputs.items()}

    def for_run(self, examples: Mapping[str, Sequence[Any]], names: Sequence[str]) -> Self:
        """A copy that looks for the goal's `names`. `examples` has values of each variable."""
        for template in self._texts:
            template.check(examples)
        bound = copy.copy(self)
        bound._needed = [name for name in names if name not in examples]
        bound._wanted = list(dict.fromkeys([*bound._needed, *self._rules]))
        for doubt in bound._doubts(examples):
            warnings.warn(doubt, UserWarning, stacklevel=4)
        return bound

    def step_of(self, name: str, lower: float, upper: float, step: float, is_log: bool) -> float:
        """The grid of a real variable: its own `step`, or else that of its finest format."""
        if not (formats := [own for text in self._texts for own in text.formats(name)]):
            return step
        largest = max(abs(lower), abs(upper))
        where, finest = min(formats, key=lambda own: own[1].last_digit(largest))
        if not (digit := finest.grid(lower, upper)):
            return step
        steps = step / digit
        is_off_grid = finest.has_fixed_point and abs(steps - round(steps)) > 1e-6 * steps
        if is_off_grid or digit > upper - lower or (is_log and digit > lower):
            values = f"the steps of {step:g}" if is_off_grid else f"{lower:g} to {upper:g}"
            raise ValueError(f"{where} has too few digits to show {values}")
        return step or digit

    def fingerprint(self) -> dict[str, str]:
        """A digest of each part, by which a journal can tell that the simulator has changed."""
        parts = {"the command": _digest(self._command.text)}
        parts |= {f"the rule for {name!r}": _digest(str(own)) for name, own in self._rules.items()}
        parts |= {"stdin": _digest(self._stdin.text)} if self._stdin else {}
        parts |= {name: _digest(own.text) for name, (own, _) in self._templates.items()}
        paths = self._files | self._command.in_place
        return {name: _digest_of_files(path) for name, path in paths.items()} | parts

    @property
    def _texts(self) -> list[Template]:
        """All that may hold placeholders."""
        templates = [own for own, _ in self._templates.values()]
        return self._command.words + templates + ([self._stdin] if self._stdin else [])

    def _doubts(self, examples: Mapping[str, Sequence[Any]]) -> Iterator[str]:
        for template in self._texts:
            yield from template.doubts(examples)
        used = set().union(*(template.names for template in self._texts))
        if unused := [name for name in examples if name not in used]:
            yield f"no placeholder names {', '.join(map(repr, unused))}: it has no effect"
        without_rule = [name for name in self._needed if name not in self._rules]
        for name in self._rules:
            if name not in self._needed and (meant := nearest_name(name, without_rule, _LIKENESS)):
                yield f"there is a rule for {name!r}, but the goal names {meant!r}: is that meant?"

    def check(self, params: Mapping[str, Any]) -> Outcome:
        """Run it once, and keep its folder whatever happens, in place of the last check's."""
        return self.outcome(params, is_check=True)

    def outcome(
        self, params: Mapping[str, Any], aborts: int | None = None, is_check: bool = False
    ) -> Outcome:
        """Run it once. `aborts` is as in `Program.run`."""
        aborts = self.program.aborts if aborts is None else aborts
        folder = folders.new_folder(self.scratch)
        try:
            self._fill(folder, params)
            printed = self._execute(folder, params, aborts)
            found = {} if printed.cause else self._read(folder, printed.outputs)
        except SimulationError as error:
            printed, found = Printed("", "", str(error)), {}
        except BaseException:
            folders.remove(folder)
            raise
        unmet = [] if printed.cause else self._unmet_rules(found, folder)
        if self.program.aborts != aborts:  # The run has ended it, which is no failure to look into.
            folders.remove(folder)
        values = {name: own.value for name, own in found.items()}
        lacking = [name for name in self._needed if not math.isfinite(values.get(name, math.nan))]
        kept = folders.put_away(folder, bool(lacking or not values), is_check, self.others_failures)
        if not values:
            error_text = printed.explain(printed.cause or "it printed no output by name")
            if printed.outputs.strip() and not printed.stderr.strip():  # as Fortran codes do
                error_text += f"; standard output ends: {end_of(printed.outputs).splitlines()[-1]}"
            error_text += "".join(f"; {own}" for own in unmet)
            return Outcome(error=error_text + f"; see {kept}" * bool(kept), folder=kept)
        doubts = [own.doubt for own in found.values() if own.doubt]
        return Outcome(outputs=values, warning=next(iter(doubts + unmet), None), folder=kept)

    def _unmet_rules(self, found: Mapping[str, outputs.Found], folder: Path) -> list[str]:
        """Why each rule that found nothing did not."""
        causes = []
        for name, (file, _) in self._rules.items():
            if name not in found and file and not (folder / file).is_file():
                causes.append(f"{name!r} is missing, as the program wrote no {file}")
            elif name not in found:
                causes.append(
                    f"the rule for {name!r} matches nothing in {file or 'what it printed'}"
                )
        return causes

    def _fill(self, folder: Path, params: Mapping[str, Any]) -> None:
        for name in [*self._files, *self._templates]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self._files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name in self._written:  # A copy from an old run would pass for this one's result.
            (folder / name).unlink(missing_ok=True)
        for name, (template, source) in self._templates.items():
            (folder / name).unlink(missing_ok=True)  # It may have come, read-only, with a folder.
            template.write(folder / name, params)
            if os.access(source, os.X_OK):
                (folder / name).chmod(0o755)
        if self._stdin is not None:
            self._stdin.write(folder / _STDIN, params)

    def _execute(self, folder: Path, params: Mapping[str, Any], aborts: int) -> Printed:
        command = [word.filled(params) for word in self._command.words]
        with (
            open(folder / _STDIN if self._stdin else os.devnull, "rb") as given,
            open(folder / _STDOUT, "w+b") as out,
            open(folder / _STDERR, "w+b") as err,
        ):
            return self.program.execute(
                command, str(folder), out, err, aborts, MOST_PRINTED, stdin=given, cwd=folder
            )

    def _read(self, folder: Path, printed: str) -> dict[str, outputs.Found]:
        found = outputs.by_name(printed, self._wanted, with_others=True)
        for name, (file, pattern) in self._rules.items():
            found.pop(name, None)
            text = printed if file is None else _text_in(folder, file)
            found |= (
                outputs.by_name(text, [name], with_others=False)
                if pattern is None
                else outputs.by_pattern(text, name, pattern)
            )
        return found


def _by_new_name(home: Path, given: Word | Sequence[Word]) -> dict[str, Path]:
    """A path within `home` keeps its place. Any other lands at the top of the new folder."""
    paths: dict[str, Path] = {}
    for word in [given] if isinstance(given, str | os.PathLike) else given:
        path = Path(os.path.normpath(home / word))
        name = str(path.relative_to(home)) if path.is_relative_to(home) else path.name
        if not path.exists():
            raise FileNotFoundError(f"there is no file {os.fspath(word)!r} in {home}")
        if paths.setdefault(name, path) != path:
            raise ValueError(f"{path} and {paths[name]} would both be copied to {name!r}")
    return paths


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


def _digest_of_files(path: Path) -> str:
    """Of a file, or of all that a folder holds."""
    digests = []
    for own in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if own.is_file() and "__pycache__" not in own.parts:
            with own.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return _digest("".join(digests))


def _text_in(folder: Path, name: str) -> str:
    if not (path := folder / name).is_file():
        return ""
    if path.stat().st_size > MOST_PRINTED:
        raise SimulationError(f"{name} has over {MOST_PRINTED >> 20} MB, which is too much to read")
    return text_of(path.read_bytes())
