"""Checks and times the treed GP on a GPU, in under four minutes, and writes a record.

Without a card it compiles the same programs for an H100, and counts what they would do.
Each step has a process of its own, so one that fails, crashes or overruns stops no other.
"""

import argparse
import datetime
import importlib
import json
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path

# A step is a function in one of these modules. The checks run side by side.
CHECKS = ["fit", "sweeps", "to_jax", "prior", "minimize", "workers", "seed", "seed again"]
OF_PARTS = ["heavy_tails", "trained", "spoilt", "limits"]  # These compile too much for the tests.
TIMINGS = ["fit", "sweep", "botorch", "large_fit"]
COUNTS = ["fit", "sweeps", "to_jax"]
SLOW_COUNTS = ["long_fit", "large_fit"]  # A CPU takes many minutes, so they run only by name.
ON_A_CARD = [f"checks.{name}" for name in CHECKS + OF_PARTS] + [
    f"timings.{name}" for name in TIMINGS
]
WITHOUT = [f"counts.{name}" for name in COUNTS + SLOW_COUNTS]
SECONDS, SECONDS_OF_CHECKS = 230, 100
ROOT = Path(__file__).parents[2]
PACKAGES = ["jax", "jaxlib", "numpyro", "numpy", "torch", "botorch"]


def run_here(steps, small, stands_in):
    """Prints each step's figures, as a line of JSON."""
    import jax

    import mads_tgp_jax as mt
    from benchmarks.gpu import card as cards
    from benchmarks.gpu.counts import MEMORY

    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    memory = MEMORY if steps[0] in WITHOUT else 2**28
    card = cards.stand_in(memory) if stands_in else jax.devices("gpu")[0]
    for step in steps:
        module, name = step.split()[0].split(".")
        function = getattr(importlib.import_module(f"benchmarks.gpu.{module}"), name)
        with jax.default_device(card):
            figures = function(card, cards.SMALL if small else cards.FULL)
        print(json.dumps({step: figures}, default=float), flush=True)


def run_apart(steps, flags, environment, seconds=None):
    """The figures of each step, or why it has none."""
    command = [sys.executable, "-m", "benchmarks.gpu", "--here", *flags, *steps]
    options = {"cwd": ROOT, "env": os.environ | environment, "text": True, "process_group": 0}
    start = time.monotonic()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    ) as own:
        try:
            out, errors = own.communicate(timeout=seconds)
            lines = [line for line in errors.splitlines() if re.match(r"[\w.]*Error\b", line)]
            cause = lines[-1] if lines else f"exit code {own.returncode}"
        except subprocess.TimeoutExpired:
            os.killpg(own.pid, signal.SIGKILL)  # with its workers
            (out, errors), cause = own.communicate(), "it ran out of time"
    results = {step: {"failed": cause} for step in steps}
    for line in out.splitlines():
        results |= json.loads(line) if line.startswith('{"') else {}
    took = f" ({time.monotonic() - start:.0f} s)" * (len(steps) == 1)
    for step, figures in results.items():
        if figures.get("failed", "").startswith("ModuleNotFoundError") and "botorch" in step:
            results[step] = figures = {"skipped": "BoTorch is not installed"}
        elif "failed" in figures:
            print(errors[-2000:], file=sys.stderr)
        print(step + took + shown(figures), flush=True)
    return results


def shown(figures, indent="\n    "):
    def value(own):
        if isinstance(own, dict):
            return shown(own, indent + "    ")
        return f" {own:,.0f}" if isinstance(own, float) and own > 999 else f" {own:.3g}"

    return "".join(
        f"{indent}{name}:{value(own) if isinstance(own, dict | float) else f' {own}'}"
        for name, own in figures.items()
    )


def on_a_card(steps, flags, environment, stands_in):
    deadline, results = time.monotonic() + SECONDS, {}

    def run(step):
        own, left = dict(environment), max(deadline - time.monotonic(), 1)
        if step.startswith("checks"):
            left = SECONDS_OF_CHECKS
        if step == "checks.workers" and not stands_in:
            own["JAX_PLATFORMS"] = "cuda"
        if step in ("checks.seed again", "timings.fit"):  # They must compile for themselves.
            own["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        results.update(run_apart([step], flags, own, None if stands_in else left))

    with ThreadPoolExecutor(max(len(os.sched_getaffinity(0)) // 2, 2)) as pool:
        list(pool.map(run, [step for step in steps if step.startswith("checks")]))
    for step in steps:
        if step.startswith("timings"):
            run(step)

    def figure(step, name):
        return results.get(step, {}).get(name)

    both = {}
    if all(digests := [figure(step, "digest") for step in ("checks.seed", "checks.seed again")]):
        both["one seed agrees in two processes"] = digests[0] == digests[1]
    if all(rates := [figure(step, "points/s") for step in ("timings.sweep", "timings.botorch")]):
        both["our sweep's rate over BoTorch's"] = rates[0] / rates[1]
    print(shown(both, "\n"))
    return {step: results[step] for step in steps} | {"together": both}


def card_name():
    """None if JAX finds no GPU. This process must not hold the card's memory itself."""
    code = "import jax; print(jax.devices('gpu')[0].device_kind)"
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    return done.stdout.decode().strip() or None


def versions():
    installed = {str(own.name).lower(): own.version for own in metadata.distributions()}
    named = {name: installed[name] for name in PACKAGES if name in installed}
    return {"python": platform.python_version(), **named}


def main():
    parser = argparse.ArgumentParser(prog="make gpu", description=__doc__)
    parser.add_argument("steps", nargs="*", help=f"of {', '.join(ON_A_CARD + WITHOUT)}")
    parser.add_argument("--record", type=Path, help="where to write it; with a card, by its name")
    parser.add_argument("--small", action="store_true", help="little work, to try this command")
    parser.add_argument("--stand-in", action="store_true", help="a CPU plays the card")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.steps) - {*ON_A_CARD, *WITHOUT}:
        parser.error(f"there is no step {unknown.pop()!r}: see --help")
    if args.here:
        return run_here(args.steps, args.small, args.stand_in)

    card = "a CPU as a stand-in" if args.stand_in else card_name()
    steps = args.steps or (ON_A_CARD if card else WITHOUT[: len(COUNTS)])
    if not card and set(steps) - set(WITHOUT):
        parser.error("JAX finds no GPU, so only the steps counts.* can run, or use --stand-in")
    flags = ["--small"] * args.small
    two_cpus = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    record = {"card": card, "date": str(datetime.date.today()), "versions": versions()}
    print(shown(record, "\n").strip(), flush=True)
    if counted := [step for step in steps if step in WITHOUT]:
        print("Compiled for an H100, and not run. Its times are estimates.", flush=True)
        fresh = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        record |= run_apart(counted, [*flags, "--stand-in"], two_cpus | fresh)
    if run := [step for step in steps if step in ON_A_CARD]:
        with tempfile.TemporaryDirectory() as cache:
            environment = {
                "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
                "JAX_COMPILATION_CACHE_DIR": os.environ.get("JAX_COMPILATION_CACHE_DIR", cache),
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
            }
            if args.stand_in:
                flags, environment = [*flags, "--stand-in"], environment | two_cpus
            record |= on_a_card(run, flags, environment, args.stand_in)
    is_whole = card and not (args.stand_in or args.small or args.steps)
    name = re.sub(r"\W+", "-", card or "").lower()
    if path := args.record or (is_whole and ROOT / "benchmarks/gpu/records" / f"{name}.json"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        print(f"The record is in {path}.")
    failed = [step for step in steps if "failed" in record[step]]
    return f"These steps failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
