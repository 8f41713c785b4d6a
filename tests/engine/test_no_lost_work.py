"""Outages, edited decks, corrections and signals cost no result, and leave no wrong one."""

import signal
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt

SQUARE = {"bounds": [(-1, 2)] * 2, "method": "mads"}
LINE = {"bounds": {"t": (40, 120)}, "objectives": {"yield": "max"}, "method": "mads"}


class Licensed:
    """It works for so many calls."""

    def __init__(self, calls=np.inf):
        self.left, self.points = calls, []

    def __call__(self, x):
        self.points.append(tuple(x))
        if len(self.points) > self.left:
            raise ConnectionError("no licence")
        return x @ x


def test_an_outage_stops_the_run_and_its_points_are_run_again(tmp_path):
    options, down = SQUARE | {"max_evals": 60, "journal": tmp_path / "j"}, Licensed(12)
    with pytest.raises(mt.OutageError, match="no licence") as outage:
        mt.minimize(down, **options)
    assert (len(down.points), outage.value.result.nfev) == (19, 12)
    with pytest.raises(mt.OutageError):  # It is still down.
        mt.minimize(Licensed(0), **options)
    result = mt.minimize(up := Licensed(), **options)
    assert up.points[:5] == down.points[12:17]
    assert (len(up.points), result.nfev, any(result.history.error)) == (48, 60, False)
    assert mt.History.from_journal(tmp_path / "j").x.tolist() == result.history.x.tolist()


@pytest.mark.parametrize("fun", [Licensed(0), lambda x: None], ids=["raises", "None"])
def test_a_run_that_was_down_from_its_start_begins_again(fun, tmp_path):
    options = SQUARE | {"max_evals": 8, "journal": tmp_path / "j"}
    try:
        assert not mt.minimize(fun, **options).success
    except ConnectionError:
        assert len(fun.points) == 8
    result = mt.minimize(Licensed(), **options)
    assert (result.nfev, any(result.history.error)) == (8, False)


@pytest.mark.parametrize("seed", range(4))
def test_failing_regions_and_random_failures_are_no_outage(seed):
    rng = np.random.default_rng(seed)

    def narrow(x):
        return x[0] if abs(x[0] - x[1]) < 0.01 and x[0] > 0 else None

    def flaky(x):
        return None if rng.random() < 0.3 else x @ x

    for fun in (narrow, flaky):
        history = mt.minimize(fun, [1, 1], max_evals=200, seed=seed, **SQUARE).history
        assert sum(map(bool, history.error)) > 20
        assert history.step.count("control") <= 6


def test_an_executor_that_cancels_a_call_is_an_outage(tmp_path):
    class Going(Executor):
        calls = ()

        def submit(self, task, points):
            future, self.calls = Future(), (*self.calls, tuple(points[0]))
            future.set_result(task(points)) if len(self.calls) < 5 else future.cancel()
            return future

    options = SQUARE | {"max_evals": 9, "journal": tmp_path / "j"}
    with pytest.raises(mt.OutageError, match="cancelled"):
        mt.minimize(Licensed(), executor=(going := Going()), workers=1, **options)
    assert mt.minimize(up := Licensed(), **options).nfev == 9
    assert (up.points[0], len(up.points)) == (going.calls[4], 5)


def test_results_of_an_edited_deck_count_only_if_the_edit_changed_nothing(tmp_path):
    def run(offset, remark="", **options):
        text = f'# {remark}\nBEGIN {{ print "cost =", ({{{{a}}}} - 1) ^ 2 + {offset} }}\n'
        (tmp_path / "s.awk").write_text(text)
        deck = mt.Deck("awk -f s.awk", templates=["s.awk"], folder=tmp_path)
        given = {"objectives": "cost", "method": "mads", "max_evals": 8, "journal": tmp_path / "j"}
        return mt.minimize(deck, bounds={"a": (0, 3)}, **given | options)

    first = run(0)
    with pytest.warns(UserWarning, match="s.awk. So its 8 results no longer count"):
        second = run(100)
    assert (second.nfev, second.history.x[0]) == (8, first.x)
    assert second.history.f.min() >= 100
    assert mt.History.from_journal(tmp_path / "j").f.tolist() == second.history.f.tolist()
    for _ in range(2):  # Said twice, it does not bring back the first deck's results.
        assert run(100, "a", same_deck=True).history.f.tolist() == second.history.f.tolist()
    with pytest.warns(UserWarning, match="no longer count"):
        run(100, "b", max_evals=2)
    assert run(100, "b", same_deck=True).nfev == 10  # The user says so only afterwards.
    with pytest.warns(UserWarning, match="no longer count"):
        assert run(0).history.f.tolist() == first.history.f.tolist()  # The edits are undone.


def test_a_new_rule_is_an_edit_if_it_reads_a_recorded_output_otherwise(tmp_path):
    def run(**read):
        deck = mt.Deck("echo cost = {{a}}, in all 9", read=read, folder=tmp_path)
        given = {"objectives": "cost", "method": "mads", "max_evals": 3, "journal": tmp_path / "j"}
        return mt.minimize(deck, bounds={"a": (0, 3)}, **given).history.f.tolist()

    first = run()
    assert run(cost={"unit": ""}, total={"pattern": "all (9)"}) == first
    with pytest.warns(UserWarning, match="the rule for 'cost'. So its 3 results no longer"):
        assert run(cost={"pattern": "all (9)"}, total={"pattern": "all (9)"}) == [9, 9, 9]


@pytest.mark.parametrize("digits", [17, 6])
def test_a_mistyped_result_is_corrected_and_never_added_to(digits, tmp_path):
    with mt.Optimizer(**LINE, journal=tmp_path / "j") as lab:
        first, second = ({"t": float(f"{p['t']:.{digits}g}")} for p in lab.ask(2))
        lab.tell([first | {"yield": 615}, second | {"yield": 70}])
        for given in ((first, {"yield": 61.5}), ([first | {"yield": 61.5}],)):
            with pytest.raises(ValueError, match="call `correct`"):
                lab.tell(*given)
        stale = lab.result().history.to_pandas()
        lab.correct(first, {"yield": 61.5})
        assert lab.result().history.f.tolist() == [61.5, 70]
    with mt.Optimizer(**LINE, journal=tmp_path / "j", known=stale) as lab:
        assert lab.result().fun == 70  # An old copy of the table does not undo it.
        lab.withdraw(second)
        with pytest.raises(ValueError, match="has no result"):
            lab.withdraw(second)
    with mt.Optimizer(**LINE, journal=tmp_path / "j", known=stale) as lab:
        assert (lab.result().fun, lab.result().nfev, lab.pending) == (61.5, 1, [])
    with pytest.warns(UserWarning, match="known corrects 1"):
        lab = mt.Optimizer(**LINE, journal=tmp_path / "j", known=[first | {"yield": 16.5}])
    with lab:
        assert (lab.result().fun, lab.result().nfev) == (16.5, 1)


def test_telling_a_frame_compares_each_row_with_few_others(monkeypatch):
    compared = []
    monkeypatch.setattr(
        "mads_tgp_jax.problem.nearby.could_print_as", lambda a, b: compared.append(a) or a == b
    )
    frame = pd.DataFrame({"t": np.linspace(40, 120, 600), "yield": np.arange(600.0)})
    lab = mt.Optimizer(**LINE)
    for rows in (300, 600):
        lab.tell(frame[:rows])
    assert (lab.result().nfev, len(compared)) == (600, 300)


@pytest.mark.usefixtures("default_signals")
def test_sigterm_saves_a_run_without_a_journal_and_ends_the_script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls = Licensed()

    def fun(x):
        return calls(x) if len(calls.points) < 7 else signal.raise_signal(signal.SIGTERM)

    with pytest.raises(SystemExit) as stop:
        mt.minimize(fun, **SQUARE)
    assert stop.value.code == 128 + signal.SIGTERM
    (saved,) = tmp_path.glob("*.jsonl")
    assert mt.minimize(up := Licensed(), max_evals=10, journal=saved, **SQUARE).nfev == 10
    assert len(up.points) == 3
