"""`compare_optimizers`: its figures, its cache and its workers."""

import importlib
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from scipy import optimize

import mads_tgp_jax as mt
from mads_tgp_jax.api.comparing import compare
from mads_tgp_jax.api.comparing.digest import digest
from mads_tgp_jax.search.models import OutputModels

METHODS = ["mads", "quadratic"]
SMALL = {"max_evals": 15, "seeds": 2}


@pytest.fixture
def made(monkeypatch):
    """The method and the seed of each run that is made."""
    runs = []

    def minimize(**arguments):
        runs.append((arguments["method"], arguments["seed"]))
        return mt.minimize(**arguments)

    monkeypatch.setattr(compare, "minimize", minimize)
    return runs


def test_the_figures_are_those_of_runs_made_by_hand():
    names, seeds = ["branin", "wavy-edge", "cliff"], [3, 7]
    table = mt.compare_optimizers(METHODS, names, max_evals=25, seeds=seeds)
    gaps, costs = np.empty((2, 2, 3, 2))
    for (i, j), _ in np.ndenumerate(gaps[0]):
        fun, bounds, least = mt.problems.PROBLEMS[names[i]]
        options = {"bounds": bounds, "max_evals": 25, "seed": seeds[j]}
        histories = [mt.minimize(fun, method=m, **options).history for m in METHODS]
        usual = max(h.f[h.feasible][0] for h in histories) - least
        for k, h in enumerate(histories):
            gaps[k, i, j] = max((h.f[h.feasible].min() - least) / usual, 1e-5)
            near = np.flatnonzero(h.feasible & (h.f - least <= 0.1 * usual))
            costs[k, i, j] = near[0] + 1 if len(near) else np.inf
    np.testing.assert_allclose([table.gaps()[m] for m in METHODS], gaps)
    np.testing.assert_array_equal([table.costs(0.1)[m] for m in METHODS], costs)
    best, other = np.argsort(np.log(gaps).mean(axis=(1, 2)))
    assert list(table) == [METHODS[best], METHODS[other]]
    ratios, row = np.log(gaps[other] / gaps[best]).mean(axis=1), table[METHODS[other]]
    assert row["behind_best"] == pytest.approx(np.exp(ratios.mean()))
    assert row["behind_error"] == pytest.approx(np.exp(ratios.std(ddof=1) / 3**0.5))
    assert table.to_pandas().gap.sum() == pytest.approx(gaps.sum())


def test_equal_contenders_do_not_differ():
    table = mt.compare_optimizers({"a": "mads", "b": {"method": "mads"}}, ["cliff"], **SMALL)
    assert (table["b"]["behind_best"], table["b"]["behind_error"]) == (1, 1)


def test_a_maximum_has_the_gaps_of_its_mirror_image():
    def outputs(p):
        return {"loss": (p["x"] - 0.3) ** 2 + 2, "gain": -((p["x"] - 0.3) ** 2 + 2)}

    problem = {"fun": outputs, "bounds": {"x": (0, 1)}}
    problems = {
        "min": problem | {"objectives": "loss", "best_known": 2},
        "max": problem | {"objectives": {"gain": "max"}, "best_known": -2},
        "never": problem | {"objectives": "loss", "constraints": ["gain >= 0"]},
    }
    table = mt.compare_optimizers(["mads"], problems, max_evals=6, seeds=2)
    low, high, never = table.gaps()["mads"]
    np.testing.assert_array_equal(low, high)
    assert (low.min() > 1e-5, never.min()) == (True, 1)
    assert table.to_pandas().query("problem == 'max'").value.max() < -2


def test_a_noisy_run_is_judged_by_the_truth_at_its_answer(without_treed_gps):
    rng = np.random.default_rng(0)
    problem = {"fun": lambda x: x @ x + rng.normal(), "bounds": [(-1, 1)], "noisy": True}
    with pytest.raises(ValueError, match="give it truth"):
        mt.compare_optimizers({"default": {}}, {"noisy": problem})
    problems = {"noisy": problem | {"truth": lambda x: 7 + x @ x}}
    table = mt.compare_optimizers({"default": {}}, problems, max_evals=8, seeds=2)
    assert table.to_pandas().value.between(7, 8).all()


def test_it_makes_only_the_runs_that_its_cache_lacks(tmp_path, made):
    options = {"max_evals": 15, "cache": tmp_path / "runs.jsonl"}
    mt.compare_optimizers(["mads"], ["branin"], seeds=2, **options)
    with options["cache"].open("a") as file:
        file.write('[["mads", "bra')  # as a kill leaves it
    made.clear()
    resumed = mt.compare_optimizers(METHODS, ["branin"], seeds=3, **options)
    assert sorted(made) == [("mads", 2), *(("quadratic", seed) for seed in range(3))]
    assert mt.compare_optimizers(METHODS, ["branin"], seeds=3, **options) == resumed
    assert len(made) == 4
    fresh = mt.compare_optimizers(METHODS, ["branin"], seeds=3, max_evals=15)
    np.testing.assert_equal(resumed.gaps(), fresh.gaps())


def test_what_has_changed_is_run_again(tmp_path, made):
    def compared(centre, design, budget=15):
        made.clear()
        problems = {"bowl": {"fun": lambda x: (x[0] - centre) ** 2, "bounds": [(0, 1)]}}
        contenders = {"same": "mads", "edited": {"method": "quadratic", "n_initial": design}}
        mt.compare_optimizers(contenders, problems, max_evals=budget, seeds=1, cache=tmp_path / "r")
        return [method for method, _ in made]

    assert compared(0.3, 4) == METHODS
    with pytest.warns(UserWarning, match="run again: 'edited' on 'bowl'$"):
        assert compared(0.3, 5) == ["quadratic"]
    for change in ((0.4, 5), (0.4, 5, 16)):
        with pytest.warns(UserWarning, match="have changed"):
            assert compared(*change) == METHODS
    assert compared(0.3, 4) == []


def test_half_a_run_is_not_stored(tmp_path):
    def interrupted(x):
        raise KeyboardInterrupt

    problems = {"whole": "branin", "half": {"fun": interrupted, "bounds": [(0, 1)]}}
    with pytest.raises(KeyboardInterrupt):
        mt.compare_optimizers(["mads"], problems, cache=tmp_path / "r", **SMALL)
    assert [json.loads(line)[0][1] for line in (tmp_path / "r").open()] == ["whole"]


def test_an_error_names_its_run_and_keeps_the_others(tmp_path):
    problems = {"broken": {"fun": lambda x: 1 / 0, "bounds": [(0, 1)]}, "whole": "branin"}
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError, match="on 'broken'"):
        mt.compare_optimizers(["mads"], problems, executor=pool, cache=tmp_path / "r", **SMALL)
    assert {json.loads(line)[0][1] for line in (tmp_path / "r").open()} == {"whole"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"contenders": "mads"}, "a dict by name"),
        ({"contenders": {"a": "mads", "b": "mods"}}, "'b' on 'branin'"),
        ({"contenders": {"a": {"max_evals": 9}}}, "argument of the contender 'a'"),
        ({"contenders": {"a": mt.TreedGP(floor=0)}}, "floor or ceiling"),
        ({"problems": ["brannin"]}, "'branin'"),
        ({"problems": {"p": abs}}, "fun and bounds"),
        ({"problems": {"p": {"fun": abs, "x0": [1], "journal": "j"}}}, "takes no journal"),
        ({"problems": {"p": {"fun": abs, "x0": [1], "method": "tgp"}}}, "both"),
        ({"problems": {"p": {"fun": abs, "x0": [1], "n_objectives": 2}}}, "one objective"),
        ({"seeds": []}, "empty"),
        ({"cache": __file__}, "name another file"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message, made):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.compare_optimizers(**{"contenders": ["mads"], "problems": ["branin"]} | arguments)
    assert not made


CELL = """
import functools, numpy as np
TABLE, NAMES = np.arange(2000.0), {"a", "b", "c"}
class Part:
    size = 1
    def weight(self): return 2 * self.size
@functools.cache
def helper(k=3): return k
def make(shift):
    def fun(x):
        return sum(TABLE[0] * v for v in x) + helper() + Part().weight() + shift + len(NAMES)
    return fun
fun = functools.partial(make(4))
"""


def digest_of_cell(text, path="cell"):
    exec(compile(text, path, "exec"), names := {"__name__": "__main__"})
    return digest(names["fun"])


@pytest.mark.parametrize(
    "edit",
    [
        ("TABLE[0] *", "TABLE[0] +"),
        ("np.arange(2000.0)", "np.arange(2000.0) + (np.arange(2000) == 999)"),
        ("size = 1", "size = 5"),
        ("2 * self", "5 * self"),
        ("k=3", "k=5"),
        ("make(4)", "make(5)"),
        ('"c"', '"d"'),
    ],
)
def test_a_digest_sees_an_edit_to_anything_that_a_function_uses(edit):
    assert digest_of_cell(CELL) == digest_of_cell(f"\n\nunused = 1 # moved\n{CELL}", "another")
    assert digest_of_cell(CELL) != digest_of_cell(CELL.replace(*edit))


@pytest.mark.parametrize(
    "cell", ["import mine\nfun = lambda: mine.outer()", "def fun():\n from mine import outer"]
)
def test_a_digest_sees_an_edit_to_the_users_module(cell, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    digests = []
    for value in (1, 22, 1):
        (tmp_path / "mine.py").write_text(f"inner = lambda: {value}\nouter = lambda: inner()")
        importlib.invalidate_caches()
        digests.append(digest_of_cell(cell))
        del sys.modules["mine"]
    assert digests[0] == digests[2] != digests[1]


def test_a_digest_sees_an_edit_to_a_program(tmp_path):
    digests = []
    for value in (1, 2, 1):
        (tmp_path / "simulator.py").write_text(f"print({value})")
        digests.append(digest(mt.Executable([sys.executable, tmp_path / "simulator.py"])))
    assert digests[0] == digests[2] != digests[1]


NOTEBOOK = """
import jax, jax.numpy as jnp, numpyro, numpyro.distributions as dist, optax, mads_tgp_jax as mt
from mads_tgp_jax.api.comparing.digest import digest
WEIGHTS, KINDS = jnp.ones(2), {"a", "b", "c", "d"}
def prior(n):
    numpyro.sample("lengthscale", dist.LogNormal(0, len(KINDS)).expand([n]))
kernel = jax.jit(lambda u, v: jnp.exp(-WEIGHTS @ (u - v) ** 2))
print(digest([mt.TreedGP(prior=prior, kernel=kernel), optax.adam(0.1)]))
print(digest([mt.TreedGP(prior=prior, kernel=kernel), optax.adam(0.2)]))
"""


@pytest.mark.slow
def test_a_model_has_the_same_digest_in_another_process(capsys):
    exec(NOTEBOOK, {"__name__": "__main__"})
    other = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert other.stdout == capsys.readouterr().out, other.stderr
    assert len(set(other.stdout.split())) == 2


@pytest.mark.slow
def test_workers_make_the_same_runs():
    problems = {"own": {"fun": lambda x: x @ x, "bounds": [(-1, 2)] * 2}, "built in": "cliff"}
    tables = [mt.compare_optimizers(METHODS, problems, workers=n, **SMALL) for n in (1, 2)]
    np.testing.assert_equal(*(table.gaps() for table in tables))


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("branin", [3.1, 2.3]),
        ("hartmann3", [0.11, 0.56, 0.85]),
        ("hartmann6", [0.2, 0.15, 0.48, 0.28, 0.31, 0.66]),
        ("cliff", np.array([0.6, 0.7, 0.4]) - np.array([2, 2, 1]) * 0.2000001 / 3),
        ("two-regimes", [0.8, 0.1]),
    ],
)
def test_a_built_in_problem_has_its_least_value(name, start):
    fun, bounds, least = mt.problems.PROBLEMS[name]
    found = optimize.minimize(fun, start, method="Nelder-Mead", options={"fatol": 1e-9})
    assert found.fun == pytest.approx(least, abs=1e-5)
    points = np.random.default_rng(0).uniform(*np.transpose(bounds), (2000, len(bounds)))
    assert min(map(fun, points)) > least


@pytest.mark.slow
def test_the_page(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/comparing.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names, fitted, fit = {}, [], OutputModels.fit

    def spy(self, *arguments):
        fitted.extend((found := fit(self, *arguments)).values())
        return found

    monkeypatch.setattr(OutputModels, "fit", spy)
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert names["table"].gaps()["mine"].shape == (2, 2)
    assert not np.array_equal(*(names["table"].gaps(10)[name] for name in ("mine", "default")))
    # Half of the runs sample the sites of the user's prior and tree prior, and no others.
    own = [draws for draws in fitted if "lifetime" in draws.sites]
    assert 0.3 < len(own) / len(fitted) < 0.7
    assert all(draws.sites.keys() == {"lengthscale", "nugget", "lifetime"} for draws in own)
