"""Draws the README's picture of convergence, from the recorded runs of the held-out problems."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.resume import Results
from benchmarks.scorecard import figures, table
from benchmarks.scorecard.families import FAMILIES
from benchmarks.scorecard.runs import LAST_RECORDED, RECORDED
from mads_tgp_jax.plot.runs import gap_curve

# For each family, its title and the label of its axis.
_PANELS = {
    "rounds of 8": ("textbook functions, in batches of 8", "evaluations"),
    "other cliffs": ("discontinuous functions", "evaluations / (n + 1)"),
}
_COLOURS = {LAST_RECORDED: "C0", "GPSampler": "C1", "NOMAD": "C2", "COBYQA": "C3", "PyBADS": "C4"}


def draw(ax, runs, name):
    """Each solver's geometric mean of the gap, in a band of one standard error over problems."""
    family, (title, label) = FAMILIES[name], _PANELS[name]
    problems, seeds = family.problems("held out"), range(family.seeds)
    counts = family.counts(n=0)  # With n = 0, a count in units of n + 1 stays in those units.
    gaps = [figures.gap(family.marks[-1]._replace(count=count)) for count in counts]
    for solver, colour in _COLOURS.items():
        logarithms = [table.values(runs, name, problems, seeds, gap, solver) for gap in gaps]
        if logarithms[0] is None:
            continue
        legend = "mads_tgp_jax" if solver == LAST_RECORDED else solver
        gap_curve(ax, counts, logarithms, legend, colour)
    ax.set(xlabel=label, title=f"{len(problems)} {title}")
    ax.legend(fontsize="small", loc="lower left")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("docs/images/convergence.png"))
    args, recorded = parser.parse_args(), Results(RECORDED, None).done
    figure = Figure((9, 3.3), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(_PANELS)), _PANELS, strict=True):
        draw(ax, recorded, name)
    figure.axes[0].set_ylabel("relative gap to the optimum")
    figure.savefig(args.picture, dpi=90)
