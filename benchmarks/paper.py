"""The paper's protocol on its analytic problems: 20 Latin hypercube points, 1,000 evaluations.

Each run is appended to a file, so a second call resumes. A run also records how many functions
JAX compiled, and the resident memory of this process (on Linux) at each hundred evaluations.
"""

import argparse
import os
import time
from pathlib import Path

import jax
import numpy as np
from resume import Results

import mads_tgp_jax as mt
from mads_tgp_jax.problems import PROBLEMS


def resident_megabytes():
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return 0
    return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") // 10**6


def run(name, method, seed):
    problem, values, memory, compiled_at = PROBLEMS[name], [], [], []

    def fun(x):
        values.append(problem.fun(x))
        if len(values) % 100 == 0:
            memory.append(resident_megabytes())
        return values[-1]

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled_at.append(len(values))

    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    result = mt.minimize(fun, bounds=problem.bounds, method=method, n_initial=20, seed=seed)
    jax.monitoring.unregister_event_duration_listener(listen)
    return {
        "f": result.fun if result.success else np.inf,
        "evaluations": result.nfev,
        "seconds": time.perf_counter() - start,
        "compiled_at": compiled_at,
        "megabytes": memory,
    }


def report(name, method, runs):
    f = [run["f"] for run in runs]
    print(
        f"{name} {method}, {len(runs)} runs: mean {np.mean(f):.10g}, median {np.median(f):.10g}, "
        f"worst {max(f):.10g}; a run took {np.mean([run['evaluations'] for run in runs]):.0f} "
        f"evaluations and {np.mean([run['seconds'] for run in runs]):.1f} s"
    )
    if method == "tgp":
        print("  compiled at evaluations:", [run["compiled_at"] for run in runs])
        print("  MB in the first run:", runs[0]["megabytes"], "last:", runs[-1]["megabytes"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", default=["mads", "quadratic", "tgp"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--file", type=Path, default=Path(__file__).parent / "results/paper.jsonl")
    args = parser.parse_args()
    measured = Results(args.file, run)
    for name in args.problems:
        for method in args.methods:
            report(name, method, [measured(name, method, seed) for seed in range(args.seeds)])


if __name__ == "__main__":
    main()
