"""What the examples on a user's own simulator share."""

import argparse

import mads_tgp_jax as mt


def parse_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("program", help="the path of the simulator that you built")
    parser.add_argument("--method", default="hybrid")
    parser.add_argument("--max-evals", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--journal", help="a file to keep the run in, and to resume it from")
    return parser.parse_args()


def optimize(simulator, args, **problem):
    options = {name: value for name, value in vars(args).items() if name != "program"}
    result = mt.minimize(simulator, progress=True, **options, **problem)
    print(result.message, f"f = {result.fun:.8g}", f"x = {result.x.tolist()}", sep="\n")
