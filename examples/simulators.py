"""What the two simulator examples share: run "tgp" beside "mads", and print the results."""

import argparse
import time

import mads_tgp_jax as mt


def parse_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("program", help="the path of the simulator that you built")
    parser.add_argument("--max-evals", type=int, default=300)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser.parse_args()


def compare(simulator, args, **problem):
    simulating = 0.0

    def timed(x):
        nonlocal simulating
        start = time.perf_counter()
        try:
            return simulator(x)
        finally:
            simulating += time.perf_counter() - start

    for seed in args.seeds:
        for method in ("tgp", "mads"):
            simulating, start = 0.0, time.perf_counter()
            options = {"max_evals": args.max_evals, "seed": seed, "progress": not args.quiet}
            result = mt.minimize(timed, method=method, **options, **problem)
            seconds = f"{time.perf_counter() - start:.0f} s, {simulating:.0f} s of it simulating"
            print(f"{method}, seed {seed}: f = {result.fun:.8g} in {seconds}")
            print(f"  x = {result.x.tolist()}\n  {result.history}", flush=True)
            if not result.success:
                print(f"  {result.message}")
            if result.status == 4:  # Ctrl-C
                return
