"""What `compare_optimizers` returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mads_tgp_jax._common import markup
from mads_tgp_jax._common.checks import positive_number
from mads_tgp_jax._common.statistics import geometric, mean_and_error
from mads_tgp_jax.api.comparing.scores import TOLERANCE, Run, best_at, cost_to_solve, gap_at

_COLUMNS = "gap", "gap_error", "behind_best", "behind_error", "solved", "seconds"


class OptimizerComparison(dict[str, dict[str, float]]):
    """What `compare_optimizers` returns: a dict with a row for each contender's name, best first.

    A run's *gap* is (f - f*) / (f₀ - f*), from 1e-5 to 1. Here f* is the least value known or found
    by any run, and f₀ is the worst of the contenders' first feasible values under that seed.

    A row has the geometric mean of the final `gap`, and `behind_best`, its ratio to the first
    row's. `gap_error` and `behind_error` are the factors that one standard error amounts to, over
    problems, or over seeds if there is one problem. `solved` is the share of runs with a gap within
    1e-3, and `seconds` is a run's mean time outside `fun`. It prints as a table.

    Attributes:
        problems: Their names, in the order of the arrays' rows.
        seeds: In the order of the arrays' columns.
        max_evals: The largest budget.
    """

    def __init__(self, runs: Mapping[tuple[str, str, int], Run]) -> None:
        """`runs` has one for each contender, problem and seed."""
        names, self.problems, self.seeds = (list(dict.fromkeys(k)) for k in zip(*runs, strict=True))
        self._runs, self._names = runs, names
        self.max_evals = max(run["budget"] for run in runs.values())
        logs = {name: np.log(gaps) for name, gaps in self.gaps().items()}
        self._names = sorted(names, key=lambda name: logs[name].mean())
        seconds = self._each(lambda run, _: run["solver seconds"])
        for name, gaps in self.gaps().items():
            behind = mean_and_error(logs[name] - logs[self._names[0]])
            factors = np.exp([*mean_and_error(logs[name]), *behind])
            scores = *factors, (gaps <= TOLERANCE).mean(), seconds[name].mean()
            self[name] = dict(zip(_COLUMNS, map(float, scores), strict=True))

    def gaps(self, evaluations: float | None = None) -> dict[str, np.ndarray]:
        """Each contender's gaps after so many evaluations, with a row a problem, a column a seed.

        Examples:
            >>> table = mt.compare_optimizers(["mads"], ["branin"], max_evals=20, seeds=3)
            >>> table.gaps(10)["mads"].shape
            (1, 3)
        """
        count = np.inf if evaluations is None else positive_number("evaluations", evaluations)
        return self._each(lambda run, peers: gap_at(run, peers, count))

    def costs(self, tolerance: float = TOLERANCE) -> dict[str, np.ndarray]:
        """The evaluations that each run took to bring its gap within `tolerance`, or infinity.

        They are arranged as `gaps` are, and `plot.data_profile` takes them.

        Examples:
            >>> table = mt.compare_optimizers(["mads"], ["branin"], max_evals=20, seeds=3)
            >>> table.costs(1.0)["mads"]
            array([[1., 1., 1.]])
        """
        tolerance = positive_number("tolerance", tolerance)
        return self._each(lambda run, peers: cost_to_solve(run, peers, tolerance))

    def to_pandas(self) -> Any:
        """A data frame with a row a run: its final `value` and `gap`, and its `seconds`.

        Examples:
            >>> table = mt.compare_optimizers(["mads"], ["branin"], max_evals=20, seeds=3)
            >>> list(table.to_pandas().columns)
            ['contender', 'problem', 'seed', 'value', 'gap', 'seconds']
        """
        import pandas

        rows = [
            (*key, run["sign"] * best_at(run, np.inf), gap, run["solver seconds"])
            for key, run in self._runs.items()
            for gap in [gap_at(run, self._peers(*key[1:]), np.inf)]
        ]
        columns = ["contender", "problem", "seed", "value", "gap", "seconds"]
        return pandas.DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        return markup.text_table(*self._table())

    def _repr_html_(self) -> str:
        return markup.table(*self._table())

    def _peers(self, problem: str, seed: int) -> list[Run]:
        return [self._runs[name, problem, seed] for name in self._names]

    def _each(self, score: Callable[[Run, list[Run]], float]) -> dict[str, np.ndarray]:
        peers = [[self._peers(problem, seed) for seed in self.seeds] for problem in self.problems]
        return {
            name: np.array([[score(runs[i], runs) for runs in row] for row in peers], dtype=float)
            for i, name in enumerate(self._names)
        }

    def _table(self) -> tuple[list[Any], list[str]]:
        logs = [np.log(gaps) for gaps in self.gaps().values()]
        rows = [
            [name, geometric(own), geometric(own - logs[0]) if i else "", *rest]
            for i, ((name, row), own) in enumerate(zip(self.items(), logs, strict=True))
            for rest in [(f"{row['solved']:.0%}", f"{row['seconds']:.2g}")]
        ]
        return rows, ["contender", "gap", "behind best", "solved", "seconds"]
