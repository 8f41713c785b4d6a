"""`mads-tgp demo`."""

import pytest

from mads_tgp_jax.cli import main


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["hs67", "griewank"])
def test_the_demo_shows_its_best_value(problem, capsys):
    assert main(["demo", problem, "--max-evals", "40"]) == 0
    out, err = capsys.readouterr()
    value = out.split("f = ")[1].split()[0]
    assert "40/40" in err
    assert f"best f {value}" in err


def test_the_command_refuses_bad_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "hs67", "--max-evals", "0"])
    assert "--max-evals" in capsys.readouterr().err
