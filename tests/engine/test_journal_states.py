"""The journal against a plain model of it, under any order of events."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import mads_tgp_jax as mt

BUDGET = 40
METHODS = st.sampled_from(["mads", "quadratic"])
is_open = precondition(lambda self: self.optimizer is not None)
is_closed = precondition(lambda self: self.optimizer is None)
has_points_out = precondition(lambda self: self.optimizer is not None and self.out)


class Lab(RuleBasedStateMachine):
    """`told` and `out` are what the journal must hold. `states` has them at each size of file."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.path, self.optimizer = self.folder / "j", None
        self.told, self.out, self.states = [], [], {0: ([], [])}

    def teardown(self):
        if self.optimizer is not None:
            self.optimizer.close()
        shutil.rmtree(self.folder)

    def note(self):
        self.states[self.path.stat().st_size] = self.told.copy(), self.out.copy()

    @initialize(method=METHODS, warm_up=st.sampled_from([0, 7]))
    def begin(self, method, warm_up):
        self.reopen(method)
        for _ in range(warm_up):  # past the design
            self.ask(1)
            self.tell(0, False, -1.0)

    @is_closed
    @rule(method=METHODS)
    def reopen(self, method):
        options = {"method": method, "max_evals": BUDGET, "journal": self.path}
        self.optimizer = mt.Optimizer(bounds=[(-2, 2), (0, 9)], granularity=[0, 1], **options)

    @is_open
    @rule(count=st.integers(1, 4))
    def ask(self, count):
        room = BUDGET - len(self.told) - len(self.out)
        points = self.optimizer.ask(min(count, room)).tolist()
        assert len(points) == min(count, room)
        for x in points:
            assert x not in self.out + [own for own, _ in self.told]
            self.out.append(x)
        if points:
            self.note()

    @is_open
    @rule()
    def look(self):
        assert self.optimizer.done == (len(self.told) == BUDGET)

    @has_points_out
    @rule(index=st.integers(0, 9), rounded=st.booleans(), c=st.sampled_from([-1.0, 2.0, -np.inf]))
    def tell(self, index, rounded, c):
        x = self.out.pop(index % len(self.out))
        f = (x[0] - 0.3) ** 2 + x[1]
        self.optimizer.tell([float(f"{value:g}") for value in x] if rounded else x, f, [c])
        self.told.append((x, [f, c]))
        self.note()

    @has_points_out
    @rule(index=st.integers(0, 9))
    def fail(self, index):
        self.optimizer.tell(x := self.out.pop(index % len(self.out)), None, error="crashed")
        self.told.append((x, [np.nan, np.nan]))
        self.note()

    @is_open
    @rule(killed=st.booleans())
    def close(self, killed):
        before = self.path.read_bytes()
        self.optimizer.close()
        self.optimizer = None
        if killed:
            self.path.write_bytes(before)

    @is_closed
    @rule(lost=st.integers(1, 400))
    def tear(self, lost):
        data = self.path.read_bytes()
        size = max(len(data) - lost, 0)
        self.path.write_bytes(data[:size])
        whole = size + (data[size : size + 1] == b"\n")  # A line needs no newline to count.
        self.states = {at: state for at, state in self.states.items() if at <= whole}
        self.told, self.out = map(list, self.states[max(self.states)])

    @invariant()
    def nothing_is_lost_or_made_up(self):
        histories = [mt.History.from_journal(self.path)]
        if self.optimizer is not None:
            assert self.optimizer.pending.tolist() == self.out
            histories.append(self.optimizer.result().history)
        for history in histories:
            assert history.x.tolist() == [x for x, _ in self.told]
            np.testing.assert_array_equal(history.f, [f for _, (f, _) in self.told])
            if history.c.size:
                np.testing.assert_array_equal(history.c[:, 0], [c for _, (_, c) in self.told])


@pytest.mark.filterwarnings("ignore:The (journal's )?last")
@pytest.mark.slow
def test_any_order_of_asks_tells_closes_and_tears(monkeypatch):
    # Its constraint is drawn at random, so any value could look like garbage.
    monkeypatch.setattr("mads_tgp_jax.engine.outliers.Outliers.suspects", lambda *_: [])
    limits = settings(max_examples=30, stateful_step_count=40, deadline=None, database=None)
    run_state_machine_as_test(seed(0)(Lab), settings=limits)
