"""The program of a parameter file, and what its outputs mean."""

from dataclasses import replace
from pathlib import Path

from mads_tgp_jax._common.numbers import plain
from mads_tgp_jax.api.roles import MOST_OBJECTIVES
from mads_tgp_jax.blackbox.decks.deck import digest_of_files
from mads_tgp_jax.blackbox.executable import Executable
from mads_tgp_jax.blackbox.printed import Columns, Row
from mads_tgp_jax.blackbox.reading import End
from mads_tgp_jax.nomad.command import read_command
from mads_tgp_jax.nomad.table import KeywordLine, KeywordTable
from mads_tgp_jax.nomad.vectors import words_of
from mads_tgp_jax.problem.evaluation import Outcome
from mads_tgp_jax.problem.returned import read_pair

_KINDS = {kind: kind for kind in ("OBJ", "PB", "EB", "EQPB", "CNT_EVAL")}
_KINDS |= dict.fromkeys(("CSTR", "PEB", "F", "FILTER"), "PB")
_KINDS |= dict.fromkeys(
    ("EXTRA_O", "NOTHING", "-", "BBO_UNDEFINED", "STAT_AVG", "STAT_SUM"), "EXTRA_O"
)
CONSTRAINT_KINDS = ("PB", "EB", "EQPB")


class Simulator(Executable):
    """The `Executable` of BB_EXE, or of another `keyword`.

    `kinds` holds each output's role, from BB_OUTPUT_TYPE, and `constraints` the columns that are
    constraints. `unrelaxable` has the places of the EB ones among those, and `equalities` of the
    EQPB ones.
    """

    def __init__(
        self,
        table: KeywordTable,
        timeout: float | None,
        output_line: End | None,
        keyword: str = "BB_EXE",
    ) -> None:
        types = table.one("BB_OUTPUT_TYPE")
        self.kinds = read_kinds(types) if types else ["OBJ"]
        self.constraints = [i for i, kind in enumerate(self.kinds) if kind in CONSTRAINT_KINDS]
        self.unrelaxable = [j for j, i in enumerate(self.constraints) if self.kinds[i] == "EB"]
        self.equalities = [j for j, i in enumerate(self.constraints) if self.kinds[i] == "EQPB"]
        line, scratch = table.required(keyword), table.one("TMP_DIR")
        # NOMAD 3 may name the true program first: SGTE_EXE blackbox surrogate.
        first, true = line.words[0], " ".join(table.required("BB_EXE").words)
        if keyword == "SGTE_EXE" and len(line.words) == 2 and (first == true or first[:1] != "$"):
            line = line._replace(words=line.words[1:])
        command, self.files, environment = read_command(line, table.folder)
        block_size = table.limit("BB_MAX_BLOCK_SIZE") or 1
        output_file = not table.boolean("BB_REDIRECTION", True)
        try:
            super().__init__(
                command,
                n_objectives=self.kinds.count("OBJ"),
                timeout=timeout,
                block_size=block_size,
                scratch=scratch and table.folder / " ".join(scratch.words),
                output_file=output_file,
                output_line=output_line,
            )
        except (OSError, ValueError) as error:
            raise line.error(f"cannot be run: {error}") from error
        self.program = replace(self.program, environment=environment)
        unused = frozenset(i for i, kind in enumerate(self.kinds) if kind == "EXTRA_O")
        self.columns = Columns(len(self.kinds), unused)

    def fingerprint(self) -> dict[str, str]:
        """A digest of each of the program's files, by which a journal can tell of a change."""
        paths = (path for path in map(Path, self.program.command) if path.name in self.files)
        return {path.name: digest_of_files(path) for path in paths if path.is_file()}

    def outcome(self, row: Row) -> Outcome:
        f = [value for value, kind in zip(row, self.kinds, strict=True) if kind == "OBJ"]
        outcome = read_pair((f, [row[i] for i in self.constraints]), len(f))
        counted = "CNT_EVAL" not in self.kinds or row[self.kinds.index("CNT_EVAL")] != 0
        return replace(outcome, printed=plain(row), counted=counted)


def read_kinds(line: KeywordLine) -> list[str]:
    """The role of each output in BB_OUTPUT_TYPE, without NOMAD's synonyms."""
    words = [word.upper() for word in words_of(line) if word not in "()[]"]
    for word in words:
        if word.endswith("-R") or word == "RPB":
            raise line.unsupported(f"{word}, an output that reveals discontinuities")
        if word not in _KINDS:
            raise line.error(f"takes OBJ, PB, EB, EQPB, CNT_EVAL or EXTRA_O, not {word!r}")
    if words.count("OBJ") > MOST_OBJECTIVES:
        raise line.unsupported(f"more than {MOST_OBJECTIVES} objectives")
    if "OBJ" not in words:
        raise line.error("has no OBJ")
    return [_KINDS[word] for word in words]
