"""RMSE, log density and coverage of 90% intervals at test points, beside R's btgp. Resumes."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from scipy import special, stats

import mads_tgp_jax as mt
from benchmarks.resume import RESULTS, Results
from benchmarks.surrogate import peer
from benchmarks.surrogate.datasets import DATASETS, REAL
from mads_tgp_jax._common.statistics import geometric, mean_and_error


def score_btgp(x, y, new, truth, seed):
    _, means, variances = peer.btgp(x, y, new, "trace", seed)
    # Rounding gives btgp a negative variance now and then; those draws are left out.
    valid = variances > 0
    parts = stats.norm(means, np.sqrt(np.where(valid, variances, 1)))
    log_density = special.logsumexp(parts.logpdf(truth), axis=0, b=valid / valid.sum(axis=0))
    level = (parts.cdf(truth) * valid).sum(axis=0) / valid.sum(axis=0)
    return np.nanmean(means, axis=0), log_density, np.abs(level - 0.5) < 0.45, np.nan


def score_ours(model, x, y, new, truth, seed):
    posterior = model.fit(x, y, seed, progress=False)
    low, high = posterior.quantiles(new, [0.05, 0.95], noise=True)
    inside = (low < truth) & (truth < high)
    r_hat = np.nan if model.sampler == "map" else np.median(posterior.diagnostics().r_hat)
    return posterior.predict(new)[0], posterior.log_density(new, truth), inside, r_hat


def measure(name, dataset, seed):
    """`name` is "btgp", "default", or TreedGP's options as JSON."""
    data = DATASETS[dataset](seed)
    if name == "btgp":
        mean, log_density, inside, r_hat = score_btgp(*data, seed)
    else:
        model = mt.TreedGP(**({} if name == "default" else json.loads(name)))
        mean, log_density, inside, r_hat = score_ours(model, *data, seed)
    return [np.sqrt(np.mean((mean - data[3]) ** 2)), log_density.mean(), inside.mean(), r_hat]


def report(name, datasets, ours, theirs):
    """Both are (sets, seeds, [RMSE, log density, coverage, R-hat])."""
    print(f"\n{name}\n| set | RMSE | btgp | log density | btgp | coverage | btgp |")
    for dataset, a, b in zip(datasets, ours.mean(axis=1), theirs.mean(axis=1), strict=True):
        cells = (f"{u:{f}} | {v:{f}}" for u, v, f in zip(a, b, (".3g", ".2f", ".0%"), strict=False))
        print(f"| {dataset} | {' | '.join(cells)} |")
    ratios, gains = np.log(ours[..., 0] / theirs[..., 0]), ours[..., 1] - theirs[..., 1]
    is_real = np.isin(datasets, list(REAL))
    for kind, rows in {"real": is_real, "synthetic": ~is_real}.items():
        if rows.any():
            gain, error = mean_and_error(gains[rows])
            print(
                f"{kind}: RMSE over btgp's {geometric(ratios[rows])}; "
                f"log density {gain:+.2f} ± {error:.2f}; coverage {ours[rows, :, 2].mean():.1%}"
            )
    print(f"median R-hat under 1.1 in {np.sum(ours[..., 3] < 1.1)} of {ratios.size} fits")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["default"], help="""as '{"prior": "tgp"}'""")
    parser.add_argument("--sets", nargs="+", choices=DATASETS, default=list(DATASETS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--file", type=Path, default=RESULTS / "accuracy.jsonl")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    measured = Results(args.file, measure)

    def table(name):
        return np.array([[measured(name, d, seed) for seed in args.seeds] for d in args.sets])

    theirs = table("btgp")
    for name in args.models:
        report(name, args.sets, table(name), theirs)


if __name__ == "__main__":
    main()
