"""BB_EXE, run without a shell."""

import os
import unicodedata

import numpy as np
import pytest
from nomad_files import program, run, write

from mads_tgp_jax.cli import main
from mads_tgp_jax.nomad.parameters import ParameterFile


@pytest.mark.parametrize(
    "line", ['BB_EXE "mon modèle.sh"', "BB_EXE mon modèle.sh", "BB_EXE '$sh .\\mon modèle.sh'"]
)
def test_spaces_and_accents_in_paths(folder, line):
    (folder / "bb.sh").rename(folder / unicodedata.normalize("NFD", "mon modèle.sh"))
    assert main(["check", str(write(folder, line))]) == 0


def outputs(folder, command):
    simulator = ParameterFile(write(folder, f"BB_EXE {command}"), method="mads").simulator
    return simulator.outcomes(np.zeros((1, 3)))[0].printed


@pytest.mark.parametrize(
    "command",
    [
        '"$MESH=1 $CASE=a=b bb.sh"',
        "MESH=1 CASE=a=b bb.sh",
        """"$MESH='1' $CASE=a=b $sh bb.sh\"""",
        '"$MESH=1 $env $CASE=a=b bb.sh"',
    ],
)
def test_variables_set_before_the_program(folder, command):
    program(folder, 'echo "$MESH" "$CASE" "${#HOME}"')
    assert outputs(folder, command) == f"1 a=b {len(os.environ.get('HOME', ''))}"
    assert "MESH" not in os.environ


def test_a_path_set_before_the_program_finds_it(folder, tmp_path):
    program(folder, "echo 1 2 3")
    (folder / "bb.sh").rename(tmp_path / "solver")
    assert outputs(folder, f"$PATH={tmp_path} $solver") == "1 2 3"


def test_words_after_the_program_are_its_arguments(folder):
    program(folder, 'echo "${MESH:-0}" "$1,$2" 3')
    assert outputs(folder, """"bb.sh $MESH=1 $'a>b'\"""") == "0 MESH=1,a>b 3"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("bb.sh $2>/dev/null", "a redirection"),
        ("bb.sh $> log.txt", "a redirection"),
        ("bb.sh 2>&1", "a redirection"),
        ("bb.sh>log", "a redirection"),
        ("bb.sh $<", "a redirection"),
        ("bb.sh $| $tail", "a pipe"),
        ("$cd $.. $&& bb.sh", "a second command"),
        ("$$HOME/bb.sh", "substitution"),
        ("$LIBS=$LIBS:lib bb.sh", "substitution"),
        ("bb.sh $`pwd`", "substitution"),
        ("$sh $-c $'a $b'", "a quote"),
    ],
)
def test_shell_syntax_is_refused_before_any_evaluation(folder, capsys, command, words):
    program(folder, 'touch "$0.ran"')
    assert run(write(folder, f'BB_EXE "{command}"')) == 2
    message = capsys.readouterr().err
    assert words in message
    assert "put the command in a script" in message
    assert sorted(path.name for path in folder.iterdir()) == ["bb.sh", "param.txt"]


def test_variables_alone_are_no_command(folder):
    with pytest.raises(ValueError, match="names no program"):
        outputs(folder, "$MESH=1")
