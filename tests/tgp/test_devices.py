"""The GPU path, as far as it can be checked without one."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest
from spies import spy_on_programs

import mads_tgp_jax as mt
from mads_tgp_jax.problems import PROBLEMS
from mads_tgp_jax.tgp import device
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.model import _device_for
from mads_tgp_jax.tgp.prediction import joint
from mads_tgp_jax.tgp.sampling import batches
from mads_tgp_jax.tgp.sampling.hamiltonian import Transition

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((1500, 2))
Y = np.sin(4 * X[:, 0]) + 3 * (X[:, 1] > 0.5)


def test_every_program_lowers_for_cuda_with_an_accelerators_layout(monkeypatch, wide):
    calls = spy_on_programs(monkeypatch)
    for method in ("tgp", "hybrid"):
        mt.minimize(lambda x: x @ x, bounds=[(-1, 1)] * 2, method=method, max_evals=25)
    mt.minimize(lambda x: x @ x, bounds=[(-1, 1)] * 2, noisy=True, max_evals=15)
    mt.minimize(lambda x: {"r": x}, bounds=[(-1, 2)] * 2, objectives="max(abs(r))", max_evals=12)
    mt.minimize(np.sum, bounds=[(-1, 1)] * 2, max_evals=9, acquisition=lambda mean, _: -mean[0])
    mt.TreedGP(sampler="nuts", draws=4, burn_in=2).fit(X, Y)
    posterior = mt.TreedGP(draws=12, chains=2, burn_in=10).fit(X, Y)
    assert np.abs(posterior.predict(X)[0] - Y).max() < 0.05
    for method in ("expected_improvement", "variance_reduction", "mean_gradient", "sample"):
        getattr(posterior, method)(NEW[:9])
    posterior.quantiles(X, 0.5)
    posterior.probability(X, 1.0)
    posterior.log_density(X, Y)
    posterior.leave_one_out(refit=False)
    posterior.paths()(X)
    posterior.variance_reduction(NEW, X)
    posterior.predict(np.tile(NEW, (2, 1)))
    posterior.best(NEW)
    posterior.to_jax()
    with device.float64():
        joint.moments(posterior._draws, X)
    posterior.next_points(NEW[:20])
    mt.TreedGP().sample_prior(X)
    options = {"kernel": "none", "sampler": "map", "max_leaves": 1, "chains": 1, "stacking": False}
    mt.TreedGP(mean=lambda x: numpyro.param("slope", 0.0) * x[0], **options).fit(X, Y)
    mt.minimize(lambda x: x @ x, [1.0], max_evals=12, acquisition=lambda mean, _: -mean)

    def kind(static):
        parts = static if isinstance(static, tuple) else [static]
        return tuple(part for part in parts if isinstance(part, str | bool) or callable(part))

    latest = {(program, kind(arguments[0])): arguments for program, *arguments in calls}
    programs = {found for found in gc.get_objects() if issubclass(type(found), device.Program)}
    unused = {program.name for program in programs - {program for program, _ in latest}}
    assert unused <= {"<lambda>"}  # Another test makes one of those.
    for (program, _), arguments in latest.items():
        with device.float64():
            export = jax.export.export(program.jitted(True, ()), platforms=["cuda"])
            text = export(*arguments).mlir_module()
        assert "lapack" not in text
        assert "callback" not in text


def test_a_step_sends_one_array_in_each_of_a_few_calls(monkeypatch):
    calls = spy_on_programs(monkeypatch)
    mt.TreedGP(burn_in=30, draws=200, chains=4, likelihood="normal").fit(X, Y)
    jobs = [static[0] for program, static, *_ in calls if program is batches.over_jobs]
    transitions = sum(isinstance(function, Transition) for function in jobs)
    assert transitions == (30 + 50) / 2
    assert len(calls) < 7 * transitions
    assert uploads(calls) <= len(calls)


def test_an_accelerators_fit_has_many_chains_and_no_loop_that_the_host_steers(monkeypatch, wide):
    calls = spy_on_programs(monkeypatch)
    posterior = mt.TreedGP(burn_in=6, thin=1).fit(X, Y)
    assert len(posterior.chain_weights) == 64
    calls = [arguments for program, *arguments in calls if program is batches.over_jobs]
    for arguments in {static: (static, *rest) for static, *rest in calls}.values():
        with device.float64():
            text = batches.over_jobs.lowered(*arguments).compile().as_text()
        assert all("known_trip_count" in line for line in text.splitlines() if " while(" in line)


def test_a_small_fit_stays_on_the_cpu_unless_a_device_is_named():
    small, large = (Dataset(NEW[:count], NEW[:count, 0]) for count in (100, 1000))
    chosen = jax.devices()[0]
    assert _device_for(mt.TreedGP(), small) == "cpu"
    assert _device_for(mt.TreedGP(), large) is None
    assert _device_for(mt.TreedGP(device=chosen), small) is chosen
    with jax.default_device(chosen):
        assert _device_for(mt.TreedGP(), small) is None


def uploads(calls):
    arrays = jax.tree.leaves([arguments for _, _, *arguments in calls])
    return sum(not isinstance(array, jax.Array) for array in arrays)


def test_a_hundred_evaluations_upload_few_arrays(monkeypatch):
    calls, problem = spy_on_programs(monkeypatch), PROBLEMS["hs67"]
    mt.minimize(problem.fun, bounds=problem.bounds, max_evals=100)
    assert 50 < uploads(calls) < 4500


def test_fits_from_several_threads_end_and_agree():
    def fit(_):
        return mt.TreedGP().fit(X, Y).predict(NEW)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(fit, range(4), timeout=300))
    np.testing.assert_array_equal(results, [fit(0)] * 4)


@pytest.mark.parametrize("devices", [3])
def test_a_sweep_uses_all_devices_or_the_one_that_was_chosen(devices):
    code = f"""
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, mads_tgp_jax as mt
from mads_tgp_jax.tgp.device import Program
posterior = mt.Posterior.load("fixtures/posterior_format_1.npz")
points = np.random.default_rng(0).random((2000, 2)) * [1, 100]
used = set()

def spying(run):
    def spy(*call):
        result = run(*call)
        used.update(device.id for array in jax.tree.leaves(result) for device in array.devices())
        return result
    return spy

def on(expected, function):
    used.clear()
    result = function()
    assert used == set(expected), used
    return result

Program.queue = spying(Program.queue)
whole = on(range({devices}), lambda: posterior.predict(points))
with jax.default_device(jax.devices()[1]):
    np.testing.assert_allclose(on([1], lambda: posterior.predict(points)), whole, rtol=1e-7)
    on([1], lambda: posterior.predict(points, executor=ThreadPoolExecutor(2)))
with jax.set_mesh(jax.make_mesh(({devices},), ("users",))):
    np.testing.assert_allclose(posterior.predict(points), whole, rtol=1e-7)
    model = mt.TreedGP(device=jax.devices()[2], draws=4, burn_in=2)
    fitted = on([2], lambda: model.fit(posterior.X, posterior.y))
    for sweep in (fitted.predict, fitted.paths(2)[0]):
        for executor in (None, ThreadPoolExecutor(2)):
            on([2], lambda: sweep(points, executor=executor))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options = {"env": environment, "cwd": Path(__file__).parents[1], "capture_output": True}
    done = subprocess.run([sys.executable, "-c", code], text=True, **options)
    assert done.returncode == 0, done.stderr
