"""`mads-tgp bench`."""

import pytest

from mads_tgp_jax.cli import main


@pytest.mark.slow
def test_the_cpu_agrees_with_itself(capsys):
    assert main(["bench", "--points", "30", "--sweep", "600"]) == 0
    cells = capsys.readouterr().out.splitlines()[2].split()
    assert (cells[1], float(cells[-2]), float(cells[-1])) == ("30", 0, 0)
    assert cells[-3].endswith("%")
