"""The built-in problems."""

import numpy as np
import pytest

from mads_tgp_jax.problems import PROBLEMS


def test_the_problems_give_their_published_values():
    hs67 = PROBLEMS["hs67"].fun
    f, c = hs67(np.array([1745.0, 12000, 110]))
    assert f == pytest.approx(-868.6461, abs=1e-4)
    assert len(c) == 14
    assert c.max() <= 0
    assert hs67(np.array([10.0, 16000, 50])) is None
    griewank = PROBLEMS["griewank"].fun
    assert griewank(np.array([137.31, -251.77])) == 0
    assert griewank(np.array([137.31 + 3.14, -251.77 + 4.4384])) == pytest.approx(0.0074, abs=1e-4)
