"""Without a card: the same programs, compiled for an H100 by XLA's GPU compiler, and counted.

It needs JAX's CUDA plugin and `ptxas`. Nothing runs on a GPU and nothing is autotuned, so this
proves no answer and no speed. The host's code runs as it would beside a card.
"""

import functools
import time
from collections import Counter
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import mads_tgp_jax as mt
from benchmarks.gpu import hlo
from benchmarks.gpu.card import INPUTS, data, points, timed
from mads_tgp_jax.tgp import device as devices
from mads_tgp_jax.tgp.data import Dataset
from mads_tgp_jax.tgp.device import Program
from mads_tgp_jax.tgp.options import parts_of
from mads_tgp_jax.tgp.sampling import ahead

MEMORY = 60 * 2**30  # that JAX takes of an H100
_EFFICIENCY = 0.6  # the share of the stated rates that the estimates assume
_ROUND_TRIP = 1e-4  # seconds
# The figures of an H100 with 80 GB, in the text form of XLA's GpuTargetConfigProto.
_H100 = """
device_description_str: "NVIDIA H100 80GB HBM3"  platform_name: "CUDA"
runtime_version { major: 13 }  dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 }  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84929347584  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
_QUEUE = Program.queue


def h100():
    topology = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    return hlo.Compiler(topology.devices[0])


def run_as_a_cpu(program, *arguments):
    """The same answers, without the empty places of an accelerator's batches."""
    with mock.patch.object(devices, "is_accelerator", return_value=False):
        return jax.block_until_ready(_QUEUE(program, *arguments))


def run_nothing(program, static, *arguments):
    """Zeros, unless the host plans its next calls by the answer."""
    if program.name == "route":
        return run_as_a_cpu(program, static, *arguments)
    shapes = program.jitted(True, ()).eval_shape(static, *arguments)
    return jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), shapes)


def described(calls, compiler, host=0.0):
    cost, programs = hlo.total(calls, compiler), list(map(compiler, calls))
    return {
        "programs": len(programs),
        "compiling, s": sum(program.seconds for program in programs),
        "calls": calls.total(),
        **figures_of(cost, max(program.memory for program in programs), host),
    }


def figures_of(cost, memory, host=0.0):
    return {
        "serial steps": cost.steps,
        "steered by the host": cost.steered,
        "kernels": cost.kernels,
        "GB moved": cost.bytes / 1e9,
        "TFLOP": cost.operations / 1e12,
        "GB of the largest program": memory / 1e9,
        "ESTIMATE, s": cost.floor / _EFFICIENCY + host,
    }


@functools.cache
def fitted(count, options):
    """The posterior, the fit's calls, and the seconds that the host spent between them."""
    waited = Counter()

    def run(*call):
        seconds, result = timed(run_as_a_cpu, *call)
        waited.update(seconds=seconds)
        return result

    model, (x, y) = mt.TreedGP(**dict(options)), data(count)
    parts_of(model, INPUTS, Dataset(x, y))  # Reading the prior is no part of a warm fit.
    with mock.patch.object(ahead, "has_spare_core", return_value=False), hlo.recorded(run) as calls:
        start = time.perf_counter()
        posterior = model.fit(x, y, progress=False)
    return posterior, calls, time.perf_counter() - start - waited["seconds"]


def _fit(count, sizes):
    posterior, calls, host = fitted(count, tuple(sizes.options.items()))
    figures = described(calls, h100(), host + _ROUND_TRIP * calls.total())
    with hlo.recorded(run_as_a_cpu):
        r_hat, ess = map(np.median, posterior.diagnostics())
    return figures | {"of which the host, s": host, "R-hat": r_hat, "ESS": ess}


def fit(card, sizes):
    return _fit(sizes.points, sizes)


def long_fit(card, sizes):
    """With ten times the draws."""
    draws = 10 * mt.TreedGP(**sizes.options).draws
    return _fit(sizes.points, sizes._replace(options=sizes.options | {"draws": draws}))


def large_fit(card, sizes):
    return _fit(sizes.large, sizes)


def sweeps(card, sizes):
    """Warm ones, of a million points."""
    posterior, compiler = fitted(sizes.points, tuple(sizes.options.items()))[0], h100()
    new, figures = points(sizes.swept), {}
    kinds = {
        "EI": posterior.expected_improvement,
        "predict": posterior.predict,
        "probability": lambda x: posterior.probability(x, above=1.0),
        "Δσ², over 500 reference points": lambda x: posterior.variance_reduction(x, new[:500]),
    }
    for name, sweep in kinds.items():
        with hlo.recorded(run_nothing):
            sweep(new[:9])
        with hlo.recorded(run_nothing) as calls:
            sweep(new)
        figures[name] = described(calls, compiler)
        if name == "EI":
            figures[name] |= _of_kriging(calls, compiler, len(new) * len(posterior.trees))
    return figures


def _of_kriging(calls, compiler, needed):
    """Its traffic: in the most frequent step, and in all, with their empty places."""
    kriging = Counter({call: n for call, n in calls.items() if call[0].__name__ == "_krige_batch"})
    ((call, _),) = kriging.most_common(1)
    _, (_, _, together), layout, shapes = call
    *_, (leaves,), _, _, tiles = layout.unflatten([jax.ShapeDtypeStruct(*own) for own in shapes])
    return {
        "rows of a leaf": leaves.weights.shape[1],
        "kB for each point and leaf": compiler(call).cost.bytes
        / together
        / tiles.rows.shape[1]
        / 1e3,
        "the same, with padding": hlo.total(kriging, compiler).bytes / needed / 1e3,
    }


def to_jax(card, sizes):
    """At 500 points."""
    posterior, compiler = fitted(sizes.points, tuple(sizes.options.items()))[0], h100()
    with hlo.recorded(run_nothing):
        model = jax.tree.map(lambda a: compiler.placed(a.shape, a.dtype), posterior.to_jax()[1])

    def criteria(model, x):
        return model.predict(x), model.expected_improvement(x), model.variance_reduction(x)

    def slopes(model, x):
        return jax.grad(lambda x: model.expected_improvement(x).sum())(x)

    figures, x = {}, compiler.placed((500, INPUTS), np.float64)
    for name, function in (("prediction, EI and Δσ²", criteria), ("EI's gradient", slopes)):
        with jax.enable_x64(True):
            cost, memory, seconds = compiler.compiled(jax.jit(function), model, x)
        figures[name] = {"compiling, s": seconds, **figures_of(cost, memory)}
    return figures
