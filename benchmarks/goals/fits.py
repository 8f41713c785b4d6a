"""Calls that `least_squares` needs to solve a fit, beside DFO-LS.

    python -m benchmarks.goals.fits --nist FOLDER [--kinds smooth ...] [--seeds 5]

A run ends at the first call whose true sum of squares meets the target, and one that never does
counts as its budget of 50(n + 1). DFO-LS scales the bounds to the unit box, starts at random in
their middle half, and starts again like that whenever it stops. It is told of noise. As it stops at
a failed call, it gets the worst residuals so far instead. Its runs are recorded beside this file.
"""

import argparse
import contextlib
import json
from pathlib import Path

import numpy as np

import mads_tgp_jax as mt
from benchmarks.goals import fit_problems, nist
from mads_tgp_jax._common.statistics import geometric

RECORDED = Path(__file__).with_name("dfols.json")


class Counter:
    """Counts the calls of one run, until it has solved the fit or spent its budget."""

    def __init__(self, fit):
        self.fit, self.calls, self.is_solved = fit, 0, False
        self.budget = 50 * (len(fit.lower) + 1)

    def __call__(self, x):
        residuals = self.fit.call(x)
        self.calls += 1
        with np.errstate(all="ignore"):
            is_low = np.sum(self.fit.exact(x) ** 2) <= self.fit.target
        self.is_solved |= bool(is_low and np.isfinite(residuals).all())
        return residuals

    def has_ended(self, _=None):
        return self.is_solved or self.calls >= self.budget


def ours(counter, seed, noisy, **options):
    bounds = list(zip(counter.fit.lower, counter.fit.upper, strict=True))
    options |= {"max_evals": counter.budget, "callback": counter.has_ended}
    return mt.least_squares(counter, bounds=bounds, seed=seed, noisy=noisy, **options)


def dfols(counter, seed, noisy):
    from dfols import solve

    lower, upper, seen = counter.fit.lower, counter.fit.upper, []

    def size(residuals):
        return np.abs(residuals).max()

    def call(x):
        residuals = counter(x)
        if counter.has_ended() or not (seen or size(residuals) < 1e100):
            raise StopIteration
        seen.append(residuals if size(residuals) < 1e100 else max(seen, key=size))
        return seen[-1]

    rng = np.random.default_rng(seed)
    np.random.seed(seed)  # noqa: NPY002, since DFO-LS draws from the global generator
    while not counter.has_ended():
        start, seen[:] = lower + (upper - lower) * rng.uniform(0.25, 0.75, len(lower)), []
        with contextlib.suppress(StopIteration, np.linalg.LinAlgError), np.errstate(all="ignore"):
            options = {"scaling_within_bounds": True, "objfun_has_noise": noisy}
            solve(call, start, bounds=(lower, upper), maxfun=counter.budget, **options)


def calls(solver, kind, name, seed, folder, **options):
    """The number of calls, which is negative if the fit was not solved."""
    solver(
        counter := Counter(fit_problems.load(kind, name, seed, folder)),
        seed,
        kind == "noise",
        **options,
    )
    return counter.calls if counter.is_solved else -counter.budget


def summary(title, pairs):
    """`pairs` has, for each problem, our calls and the peer's at each seed."""
    counts = np.array(list(pairs.values()))
    ratios = np.log(np.abs(counts[:, 0] / counts[:, 1]))
    worst, solved = ratios.mean(axis=1).argmax(), (counts > 0).mean(axis=(0, 2))
    return (
        f"{title}: {geometric(ratios)} of DFO-LS's calls on {len(pairs)} problems, at most "
        f"{np.exp(ratios[worst].mean()):.2f} ({list(pairs)[worst]}); "
        f"solved {solved[0]:.0%}, DFO-LS {solved[1]:.0%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nist", metavar="FOLDER", help="NIST's files; else they are left out")
    parser.add_argument(
        "--kinds", nargs="+", choices=fit_problems.KINDS, default=fit_problems.KINDS
    )
    parser.add_argument("--sets", nargs="+", default=["held out", "tuned"])
    parser.add_argument("--seeds", type=int, default=5)
    args, recorded = parser.parse_args(), json.loads(RECORDED.read_text())
    for kind in args.kinds:
        names = [name for name in fit_problems.KINDS[kind] if args.nist or name not in nist.MODELS]
        for title in args.sets:
            pairs = {}
            for name in names:
                if (name in fit_problems.HELD_OUT) != (title == "held out"):
                    continue
                theirs = recorded.get(f"{kind} {name}", [])[: args.seeds]
                for seed in range(len(theirs), args.seeds):
                    theirs.append(calls(dfols, kind, name, seed, args.nist))
                mine = [calls(ours, kind, name, seed, args.nist) for seed in range(args.seeds)]
                pairs[name] = mine, theirs
                print(f"  {name}: {mine}, DFO-LS {theirs}", flush=True)
            print(summary(f"{kind}, {title}", pairs), flush=True)


if __name__ == "__main__":
    main()
