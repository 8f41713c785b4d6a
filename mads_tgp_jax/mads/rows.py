"""The loop for a table of candidates, which has a search step and no poll.

The poll is there to make MADS converge, and a finite set needs only to be used up.
"""

import itertools
from collections.abc import Iterable, Iterator

from mads_tgp_jax._common.arrays import Points
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.mads.state import Trial


class RowLoop(Mads):
    """The method's first search ranks the rows, and its second draws them at random.

    It stays `designing`, and so is never checkpointed: the results are all of its state.
    """

    _is_used_up = False

    @property
    def has_converged(self) -> bool:
        return self._is_used_up

    def start(self, starts: Points, n_initial: int, designed: Points) -> None:
        at_random = self._method.searches[-1].propose(self.state)
        design = itertools.islice(at_random, max(n_initial - len(designed), 0))
        self._first = itertools.chain((Trial(x, "x0") for x in starts), design)
        self._trials = self._run(self._first)

    def _run(self, first: Iterable[Trial]) -> Iterator[Trial | None]:
        state = self.state
        yield from (trial for trial in first if trial.x not in state.cache)
        while True:
            trials = (trial for search in self._method.searches for trial in search.propose(state))
            trial = next(trials, None)
            self._is_used_up = trial is None
            yield trial
            state.iteration += trial is not None
