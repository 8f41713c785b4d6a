"""Hints about names."""

import pytest

from mads_tgp_jax._common.checks import did_you_mean

NAMES = ["gain", "max_time", "flow rate", "x1"]


@pytest.mark.parametrize(
    ("name", "meant"), [("gian", "gain"), ("GAIN", "gain"), ("flow_rate", "flow rate")]
)
def test_a_near_miss_is_named(name, meant):
    assert did_you_mean(name, NAMES) == f": did you mean {meant!r}?"


@pytest.mark.parametrize("name", ["mass", "max_iter", "x2", "rate", ""])
def test_without_a_near_miss_a_few_names_are_listed(name):
    assert did_you_mean(name, NAMES) == ": the names are 'gain', 'max_time', 'flow rate', 'x1'"
    assert did_you_mean(name, [f"output {i}" for i in range(13)]) == ""
