"""`mads-tgp bench`."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mads_tgp_jax as mt
from mads_tgp_jax.cli.messages import Exit

_COLUMNS = (
    "device",
    "data points",
    "first fit, s",
    "fit, s",
    "ESS/s",
    "points/s",
    "in float32",
    "host",
    "sweep error",
    "fit gap",
)
_LEGEND = """\
first fit    includes compiling; the other figures do not
ESS/s        effective draws a second of the predictive mean, burn-in included
points/s     of a sweep of means and variances, in float64
host         the share of that sweep's time that Python and NumPy take, which no device speeds up
sweep error  the largest difference from the CPU in float64, from the same draws, over y's range
fit gap      the usual difference from the CPU's own fit, in predictive deviations. Rounding sends
             chains different ways, so up to about 0.3 is agreement."""


def bench(args: argparse.Namespace) -> Exit:
    """time the treed GP on each device, and compare its answers with the CPU's"""
    import jax

    from mads_tgp_jax.tgp.device import find_device, has_cpu

    standard = find_device("cpu" if has_cpu() else None)  # The others are compared with it.
    devices = [standard, *(device for device in jax.local_devices() if device != standard)]
    rng = np.random.default_rng(0)
    points, model = rng.random((args.sweep, 5)), mt.TreedGP(max_thin=1)
    print(f"JAX {jax.__version__}:", ", ".join(f"{d} ({d.device_kind})" for d in devices))
    _print_row(*_COLUMNS)
    for count in args.points:
        x = rng.random((count, 5))
        y = np.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2] + (x[:, 3] > 0.5) + rng.normal(0, 0.05, count)
        fit = partial(model.fit, x, y, progress=False)
        for device in devices:
            with jax.default_device(device), warnings.catch_warnings():
                warnings.simplefilter("ignore", mt.ConvergenceWarning)
                (first, _), (warm, posterior) = _timed(fit), _timed(fit)
                if device == standard:
                    reference = posterior
                # Each copy is laid out for the present device.
                seconds, host, (mean, variance) = _sweep(reference.astype("float64"), points)
                single, *_ = _sweep(reference.astype("float32"), points)
                if device == standard:
                    exact = np.array([mean, np.sqrt(variance)])
                few, ess = points[:512], np.median(posterior.diagnostics().ess)
                gaps = (
                    np.abs(posterior.predict(few)[0] - exact[0, : len(few)]) / exact[1, : len(few)]
                )
            _print_row(
                str(device),
                f"{count:,}",
                f"{first:.1f}",
                f"{warm:.1f}",
                f"{ess / warm:,.1f}",
                f"{len(points) / seconds:,.0f}",
                f"{len(points) / single:,.0f}",
                f"{host:.1%}",
                f"{np.abs([mean, np.sqrt(variance)] - exact).max() / np.ptp(y):.0e}",
                f"{np.median(gaps):.2f}",
            )
    print(_LEGEND)
    if not has_cpu():
        print(f"JAX has no CPU backend here (see JAX_PLATFORMS), so {standard} stands in for it.")
    return Exit.OK


def _sweep(posterior: "mt.Posterior", points: np.ndarray) -> tuple[float, float, Any]:
    """The seconds, the host's share of them, and the predictions."""
    from mads_tgp_jax.tgp.device import find_device, is_accelerator

    posterior.predict(points[::-1])  # It compiles, and factors the leaves.
    # JAX computes on threads of its posterior, so this thread's time is the host's.
    host = time.thread_time()
    process = time.process_time()
    seconds, result = _timed(lambda: posterior.predict(points))
    # An accelerator's work shows only on the clock.
    whole = seconds if is_accelerator(find_device(None)) else time.process_time() - process
    return seconds, (time.thread_time() - host) / max(whole, 1e-9), result


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def _print_row(*cells: str) -> None:
    widths = (max(len(title), 10) for title in _COLUMNS)
    print("  ".join(map(str.rjust, cells, widths)), flush=True)
