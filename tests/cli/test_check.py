"""`mads-tgp check`."""

from nomad_files import program, write

from mads_tgp_jax.cli import main


def test_check_shows_how_each_output_was_read(folder, capsys):
    assert main(["check", str(write(folder, "X0 ( 0 2 3 )"))]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert rows[-4:] == [
        "0 PB 1 a constraint, violated",
        "1 EXTRA_O 7 kept, not used",
        "2 OBJ 7 the objective",
        "The point is infeasible.",
    ]
    assert main(["check", str(write(folder, "X0 ( 5 2 3 )"))]) == 1
    assert "ERROR 14" in capsys.readouterr().out


def test_check_refuses_a_second_line_that_fits(folder, capsys):
    program(folder, "echo -1 converged 5; echo 0 0 0.37")
    assert main(["check", str(write(folder))]) == 2
    assert "--output-line" in capsys.readouterr().err
    assert main(["check", str(write(folder)), "--output-line=first"]) == 0
    out, err = capsys.readouterr()
    assert "1 EXTRA_O converged kept, not used 2 OBJ 5 " in " ".join(out.split())
    assert not err


def test_check_runs_the_cheap_simulator_too_but_does_not_need_it(folder, capsys):
    (folder / "rough.sh").write_text("#!/bin/sh\necho too coarse >&2; exit 3\n")
    (folder / "rough.sh").chmod(0o755)
    lines = "X0 ( 0 2 3 )", "SURROGATE_EXE rough.sh", "EVAL_SURROGATE_COST 10"
    assert main(["check", str(write(folder, *lines))]) == 0
    true, cheap = capsys.readouterr().out.split("The cheap simulator:")
    assert "the objective" in true
    assert "too coarse" in cheap
