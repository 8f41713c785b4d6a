"""The GPU path, as far as it can be checked without one."""

import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax import tgp
from mads_tgp_jax.tgp import device
from mads_tgp_jax.tgp.prediction import streaming

RNG = np.random.default_rng(0)
X, NEW = RNG.random((30, 2)), RNG.random((1500, 2))
Y = np.sin(4 * X[:, 0]) + 3 * (X[:, 1] > 0.5)


def spy_on_jitted(monkeypatch, record):
    """Calls `record(function, args)` at each call from the host. Returns all jitted functions."""
    names = [module.name for module in pkgutil.iter_modules(tgp.__path__)]
    modules = [importlib.import_module(f"{tgp.__name__}.{name}") for name in names]
    jitted = set()
    for module in modules:
        for name, function in list(vars(module).items()):
            if isinstance(function, jax.stages.Wrapped) and not isinstance(function, type):
                jitted.add(function)

                def spy(*args, function=function):
                    if not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(args)):
                        record(function, args)
                    return function(*args)

                monkeypatch.setattr(module, name, spy)
    return jitted


def test_every_jitted_function_lowers_for_cuda(monkeypatch):
    calls = {}

    def record(function, args):
        calls[function, *(a for a in args if a is None or isinstance(a, str))] = args

    jitted = spy_on_jitted(monkeypatch, record)
    for sampler in ("map", "nuts", "hmc"):
        posterior = mt.TreedGP(sampler=sampler, draws=12, chains=2, burn_in=5).fit(X, Y)
    for method in (
        "predict",
        "expected_improvement",
        "variance_reduction",
        "mean_gradient",
        "sample",
    ):
        getattr(posterior, method)(NEW[:9])
    posterior.predict(NEW)
    posterior.variance_reduction(X, NEW[:9])
    posterior.quantiles(X, 0.5)
    posterior.log_density(X, Y)
    for method in ("tgp", "hybrid"):
        mt.minimize(lambda x: x @ x, bounds=[(-1, 1)] * 2, method=method, max_evals=25)
    assert {function for function, *_ in calls} == jitted
    assert len(jitted) > 10

    monkeypatch.undo()
    monkeypatch.setattr(device, "_CPU", device._ACCELERATOR)
    jax.clear_caches()
    for (function, *_), args in calls.items():
        with device.float64():
            text = jax.export.export(function, platforms=["cuda"])(*args).mlir_module()
        assert "lapack" not in text
        assert "callback" not in text
    jax.clear_caches()


def test_round_trips(monkeypatch):
    """A trip is a `device_get`. Device calls are counted too, so none is fetched another way."""
    mt.TreedGP().fit(X, Y).predict(NEW)
    fetch, trips, calls = jax.device_get, [], []
    monkeypatch.setattr(jax, "device_get", lambda x: trips.append(1) or fetch(x))
    spy_on_jitted(monkeypatch, lambda function, args: calls.append(function.__name__))
    posterior = mt.TreedGP(burn_in=30, draws=200, chains=4, thin=1).fit(X, Y)
    assert calls == ["sweep"] * (30 + 50) + ["constrain", "solve", "moments"]
    assert len(trips) == len(calls)
    del trips[:], calls[:]
    posterior.predict(NEW)
    assert calls == ["moments_without_repeats", "mix"] * 3
    assert len(trips) == 3  # one a chunk


def test_batches_follow_the_device_within_its_budget(monkeypatch):
    def batch(elements):
        scan = jax.make_jaxpr(lambda a: device.map_draws(jax.numpy.sin, a, elements))(np.ones(200))
        (length,) = [e.params["length"] for e in scan.eqns if e.primitive.name == "scan"]
        return 200 // length

    assert batch(40 * 512) == 1
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert batch(40 * 512) == 200
    assert 1 < batch(1000 * 8192) <= device.sizes().matrix_bytes / (8 * 1000 * 8192)
    seen = []
    streaming.stream(lambda _, x: seen.append(len(x)) or x.T, None, np.ones((9000, 1)), np.array, 1)
    assert seen == [8192, 8192]


@pytest.mark.parametrize("devices", [3])
def test_a_sweep_shards_over_several_devices(devices):
    code = f"""
import numpy as np, mads_tgp_jax as mt
from mads_tgp_jax.tgp.prediction import kriging
posterior = mt.Posterior.load("fixtures/posterior_format_1.npz")
points = np.random.default_rng(0).random((2000, 2)) * [1, 100]
moments, shards = kriging.moments_without_repeats, set()

def spy(*args):
    result = moments(*args)
    shards.update((s.device.id, s.data.shape[1]) for s in result.mean.addressable_shards)
    return result

def sweep(x):
    return [*posterior.predict(x), posterior.variance_reduction(x, points[:99])]

kriging.moments_without_repeats = spy
whole = sweep(points)
assert shards == {{(i, 512) for i in range({devices})}}, shards
pieces = list(map(sweep, np.split(points, 4)))
np.testing.assert_allclose(whole, np.hstack(pieces), rtol=1e-7)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options = {
        "env": environment,
        "cwd": Path(__file__).parents[1],
        "capture_output": True,
        "text": True,
    }
    done = subprocess.run([sys.executable, "-c", code], **options)
    assert done.returncode == 0, done.stderr
