"""The designs whose cases are under way. The study sees only whole designs."""

from collections import deque
from dataclasses import replace

from mads_tgp_jax.blackbox.decks.folders import gathered
from mads_tgp_jax.blackbox.workers import Workers
from mads_tgp_jax.engine.study import Study
from mads_tgp_jax.problem.cases import merged
from mads_tgp_jax.problem.evaluation import Outcome, Record
from mads_tgp_jax.problem.returned import UnreadableError


class Calls:
    """Makes calls of the blocks of points, and outcomes of those calls.

    Without cases a block is one call. With them it is one design, with a call for each case.
    """

    def __init__(self, study: Study, workers: Workers) -> None:
        self._study, self._workers = study, workers
        self.waiting: deque[tuple[list[Record], int]] = deque()  # each block, and its case
        # By the design's id, and then by case. An earlier process may have left some.
        self._ended = dict(study.journal.contents.cases) if study.journal else {}

    def add(self, block: list[Record]) -> None:
        ended = self._ended.get(block[0].id, {})
        cases = range(self._study.problem.goal.n_cases or 1)
        self.waiting.extend((block, case) for case in cases if case not in ended)

    def end(self, record: Record, case: int, outcome: Outcome) -> Outcome | None:
        """The design's outcome, if this was its last call. Any other is journaled here."""
        goal, journal = self._study.problem.goal, self._study.journal
        if not goal.cases:
            return outcome
        if isinstance(outcome.exception, UnreadableError) and not record.cheap:
            raise outcome.exception  # It ends the run. The design's other cases are kept.
        (ended := self._ended.setdefault(record.id, {}))[case] = outcome
        if len(ended) < goal.n_cases:
            if journal is not None and not record.cheap:
                journal.add_case(replace(record, outcome=outcome), case)
            return None
        outcomes = [outcome for _, outcome in sorted(self._ended.pop(record.id).items())]
        folders = [outcome.folder for outcome in outcomes]
        folder = gathered([deck.scratch for deck in self._workers.decks], folders)
        return replace(merged(outcomes, goal), folder=folder)
