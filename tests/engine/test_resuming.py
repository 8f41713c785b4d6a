"""A run that is split over many processes goes on as if it were one."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from splitting import SQUARE, stepwise

import mads_tgp_jax as mt
from mads_tgp_jax.io.journal_format import read_journal
from mads_tgp_jax.mads.iteration import Mads
from mads_tgp_jax.search.hybrid.bayesian.search import BayesianSearch
from mads_tgp_jax.search.hybrid.local.driver import LocalSearches
from mads_tgp_jax.search.hybrid.local.regimes import Regimes
from mads_tgp_jax.search.paper.quadratic import QuadraticSurrogate

FIXTURES = Path(__file__).parents[1] / "fixtures"


def valley(x):
    return (x[0] - 0.3) ** 2 + 10 * (x[1] + 0.7 - x[0]) ** 2


def rugged(x):
    """Many basins, a constraint, and a region that fails."""
    return None if x[0] > 1.6 else (x @ x - np.cos(6 * x).sum(), [0.4 - x[0] - x[1]])


def killed(journal, fun, lifetime, **options):
    """`minimize`, with each call cut short during its evaluation number `lifetime` + 1."""
    while True:
        calls = iter(range(lifetime))

        def mortal(x, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return fun(x)

        result = mt.minimize(mortal, journal=journal, **{"bounds": SQUARE} | options)
        if result.status != 4:
            return result


@pytest.mark.parametrize(
    ("method", "bar"), [("mads", 1e-2), ("quadratic", 1e-8), ("tgp", 1e-2), ("hybrid", 1e-15)]
)
def test_three_points_a_process(tmp_path, method, bar):
    result = stepwise(tmp_path / "j", valley, 3, method=method, max_evals=45)
    assert (result.nfev, result.status) == (45, 1)
    assert result.nit > 0
    assert result.fun < bar


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("granularity", [None, [0, 0.25, 0]])
def test_split_mads_is_the_unbroken_run(tmp_path, count, granularity):
    options = {"method": "mads", "max_evals": 70, "granularity": granularity}
    options |= {"x0": [1, 1, 0.5], "bounds": [*SQUARE, (0.5, 0.5)]}
    split = stepwise(tmp_path / "a", rugged, count, **options)
    whole = stepwise(tmp_path / "b", rugged, count, reopen=False, **options)
    np.testing.assert_array_equal(split.history.x, whole.history.x)
    np.testing.assert_array_equal(split.history.frame, whole.history.frame)
    assert split.nit == whole.nit


def test_the_quadratic_search_hands_on_its_second_point(tmp_path):
    options = {"bounds": SQUARE, "method": "quadratic"}
    whole, split = mt.Optimizer(**options), mt.Optimizer(journal=tmp_path / "j", **options)
    for optimizer in (whole, split):
        for x in optimizer.ask(6):
            optimizer.tell(x, valley(x), [0.5 - x[0]])
        optimizer.tell(optimizer.ask(), 50, [5])  # A new fit would put the next point elsewhere.
    split.close()
    whole.tell(second := whole.ask(), None)
    assert whole.result().history.step[6:] == ("quadratic", "quadratic")
    with mt.Optimizer(journal=tmp_path / "j", **options) as split:
        np.testing.assert_array_equal(split.ask(), second)


def flagged(x):
    """The lowest values lie behind a 0/1 flag, which sets the repairs to work."""
    return x @ x - np.cos(6 * x).sum(), [float(x[0] + x[1] < 1.3)]


@pytest.fixture
def fields_seen(monkeypatch, without_treed_gps):
    """The plain fields of the searches, each time that one is asked for a point.

    Some act too seldom to show in a short history. The regimes are two halves of the square, in
    place of a treed GP's leaves.
    """

    def at_home(state):
        return state.cache.table()[0][:, 0] >= 0

    monkeypatch.setattr(Regimes, "starts", lambda _, state, rows: rows[~at_home(state)[rows]][:1])
    monkeypatch.setattr(Regimes, "incumbent_rows", lambda _, s: np.flatnonzero(at_home(s)).tolist())
    seen = []

    def watched(propose):
        def method(search, state):
            fields = {
                name: len(value) if isinstance(value, list) else value
                for name, value in vars(search).items()
                if isinstance(value, int | float | list | np.bool_)
            }
            seen.append(fields)
            return propose(search, state)

        return method

    monkeypatch.setattr(BayesianSearch, "propose", watched(BayesianSearch.propose))
    monkeypatch.setattr(
        LocalSearches, "propose_multistart", watched(LocalSearches.propose_multistart)
    )
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "count", "min_mesh_size", "steps"),
    [
        (rugged, 1, 1e-13, {"trust region", "probe", "regime", "basin", "gap", "restart"}),
        (rugged, 3, 1e-13, {"trust region", "probe", "regime", "gap"}),
        (rugged, 1, 0.05, {"trust region", "probe", "regime", "basin", "gap", "restart"}),
        (flagged, 1, 1e-13, {"repair", "regime"}),
    ],
)
def test_the_hybrids_searches_forget_nothing(
    tmp_path, fields_seen, fun, count, min_mesh_size, steps
):
    """A field that a search keeps and does not save shows here, mostly as another history."""
    options = {"max_evals": 120, "min_mesh_size": min_mesh_size}
    split = stepwise(tmp_path / "a", fun, count, **options).history
    fields_when_split = fields_seen.copy()
    fields_seen.clear()
    whole = stepwise(tmp_path / "b", fun, count, reopen=False, **options).history
    assert set(whole.step) >= steps
    assert split.step == whole.step
    np.testing.assert_allclose(split.x, whole.x, atol=1e-6)
    assert fields_when_split == fields_seen


@pytest.mark.slow
def test_the_bayesian_search_goes_on_with_its_turns(tmp_path):
    steps = stepwise(tmp_path / "j", rugged, 1, max_evals=20).history.step
    turns = [step for step in steps if step in ("oracle", "improvement")]
    assert turns[:4] == ["oracle", "improvement"] * 2


@pytest.mark.parametrize("lifetime", [1, 4])
def test_killed_mads_is_the_unbroken_run(tmp_path, lifetime):
    whole = mt.minimize(rugged, bounds=SQUARE, method="mads", max_evals=60)
    split = killed(tmp_path / "j", rugged, lifetime, method="mads", max_evals=60)
    np.testing.assert_array_equal(split.history.x, whole.history.x)


@pytest.mark.parametrize(("method", "bar"), [("quadratic", 1e-8), ("tgp", 1e-2), ("hybrid", 1e-15)])
def test_models_run_between_kills(tmp_path, method, bar):
    assert killed(tmp_path / "j", valley, 2, method=method, max_evals=45).fun < bar


def test_a_larger_budget_goes_on_exactly(tmp_path):
    for budget in (150, 220):
        split = mt.minimize(valley, [1, 1], method="mads", max_evals=budget, journal=tmp_path / "j")
    whole = mt.minimize(valley, [1, 1], method="mads", max_evals=220)
    np.testing.assert_array_equal(split.history.x, whole.history.x)


def test_a_long_process_writes_few_checkpoints_and_a_kill_costs_little(tmp_path):
    options = {"bounds": [(-2, 2)] * 6, "method": "mads", "max_evals": 600}
    whole = mt.minimize(lambda x: x @ x, **options)
    split = killed(tmp_path / "j", lambda x: x @ x, 290, **options)
    assert (tmp_path / "j").read_text().count("checkpoint") < 100
    assert len(np.unique(split.history.x, axis=0)) == 600
    assert split.fun < 100 * whole.fun < whole.history.f[:290].min()


def test_resuming_proposes_and_fits_nothing(tmp_path, monkeypatch):
    options = {"bounds": SQUARE, "method": "quadratic", "journal": tmp_path / "j"}
    first = mt.minimize(rugged, max_evals=40, **options)
    monkeypatch.delattr(Mads, "ask")
    monkeypatch.setattr(QuadraticSurrogate, "refit", None)
    with mt.Optimizer(**options) as optimizer:
        assert (optimizer.result().fun, optimizer.result().nit) == (first.fun, first.nit)


@pytest.mark.parametrize("change", ["method", "seed", "known", "unrelaxable", "damage", "deletion"])
@pytest.mark.slow
def test_a_change_at_each_step_does_not_stall_the_run(tmp_path, change):
    path, known = tmp_path / "j", [[1.5, 1.5]]
    for step in range(60):
        options = {"bounds": SQUARE, "method": "mads", "journal": path}
        if change == "method":
            options["method"] = ["mads", "quadratic"][step % 2]
        elif change == "seed":
            options["seed"] = step
        elif change == "known":
            known.append([1.5, step / 100])
            options["known"] = (known, [valley(x) for x in known], [[-1.0]] * len(known))
        elif change == "unrelaxable":
            options["unrelaxable"] = [0] * (step % 10 < 5)
        elif change == "damage" and step % 10 == 9:
            path.write_text(path.read_text().replace('"checkpoint": "e', '"checkpoint": "ee'))
        elif change == "deletion" and step == 30:
            lines = path.read_text().splitlines(True)
            path.write_text("".join(lines[:3] + lines[6:]))
        result = mt.minimize(lambda x: (x @ x, [-1.0]), max_evals=3 * step + 3, **options)
    controls = list(result.history.step).count("control")  # a look for noise, which repeats a point
    assert len(np.unique(result.history.x, axis=0)) + min(controls, 1) == result.nfev
    assert result.fun < 1e-6


def test_the_points_that_are_out_are_remembered(tmp_path):
    options = {"bounds": SQUARE, "method": "mads", "max_evals": 14, "journal": tmp_path / "j"}
    asked = []
    for _ in range(5):
        with mt.Optimizer(**options) as optimizer:
            assert optimizer.pending.tolist() == asked[-4:]
            for x in asked[-4:-1]:
                optimizer.tell([float(f"{value:g}") for value in x], valley(x))
            asked += optimizer.ask(4 - len(optimizer.pending)).tolist()
    history = mt.History.from_journal(tmp_path / "j")
    assert history.x.tolist() == asked[:12]
    assert "told" not in history.step
    assert len(np.unique(asked, axis=0)) == len(asked) == 14


def test_a_rounded_result_that_is_told_twice_is_refused(tmp_path):
    options = {"bounds": SQUARE, "method": "mads", "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        optimizer.tell(x := optimizer.ask().round(6), 1.5)
    with mt.Optimizer(**options) as optimizer, pytest.raises(ValueError, match="told already"):
        optimizer.tell(x, 1.5)


def test_close_points_from_elsewhere_are_not_taken_for_repeats():
    optimizer = mt.Optimizer(bounds=SQUARE, method="mads")
    for x in ([1, 1], [1, 1 + 1e-9]):
        optimizer.tell(x, 1.5)
    assert optimizer.result().nfev == 2


def test_a_loop_that_dies_with_points_out_still_ends(tmp_path):
    options = {"bounds": SQUARE, "method": "mads", "max_evals": 30, "journal": tmp_path / "j"}
    asked = []

    def process(lifetime):
        with mt.Optimizer(**options) as optimizer:
            while not optimizer.done:
                asked.append(optimizer.ask())
                if (lifetime := lifetime - 1) < 0:
                    raise MemoryError
                optimizer.tell(asked[-1], valley(asked[-1]))
        return optimizer.result()

    for _ in range(4):
        with pytest.raises(MemoryError):
            process(4)
    result = process(100)
    assert (result.nfev, result.status) == (30, 1)
    assert len(np.unique(asked[:30], axis=0)) == 30  # The lost points come again only at the end.
    np.testing.assert_array_equal(asked[30:], asked[4:20:5])


def test_points_handed_over_are_never_asked_again_but_minimize_evaluates_them(tmp_path):
    options = {"bounds": SQUARE, "method": "mads", "max_evals": 3, "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        out = optimizer.ask(3)
    with mt.Optimizer(**options) as optimizer:
        assert (optimizer.done, optimizer.ask()) == (False, None)
        with pytest.warns(UserWarning, match="3 points that an earlier process asked for"):
            optimizer.ask()
    np.testing.assert_array_equal(mt.minimize(valley, **options).history.x, out)


def test_done_hands_out_no_point(tmp_path):
    options = {"bounds": SQUARE, "method": "mads", "journal": tmp_path / "j"}
    with mt.Optimizer(**options) as optimizer:
        assert not optimizer.done
    with mt.Optimizer(**options) as optimizer:
        assert len(optimizer.pending) == 0


def test_a_closed_optimizer_says_so(tmp_path):
    with mt.Optimizer([0], method="mads", journal=tmp_path / "j") as optimizer:
        pass
    with pytest.raises(ValueError, match="is closed"):
        optimizer.ask()


def test_an_interrupted_ask_can_be_repeated(monkeypatch):
    optimizer = mt.Optimizer(bounds=SQUARE, method="quadratic")
    for x in optimizer.ask(6):
        optimizer.tell(x, valley(x))

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(QuadraticSurrogate, "refit", interrupt)
        with pytest.raises(KeyboardInterrupt):
            optimizer.ask()
    assert valley(optimizer.ask()) < 0.05


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy])
def test_pickling_says_to_use_a_journal(duplicate):
    with pytest.raises(TypeError, match="journal=PATH"):
        duplicate(mt.Optimizer([0], method="mads"))


def test_format_1_goes_on_a_step_at_a_time(tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_format_1.jsonl", tmp_path))
    before = path.read_bytes()
    options = {"x0": [1, 1, 2, 1], "bounds": [(-2, 2), (None, 3), (0, 9), (1, 1)]}
    options |= {"granularity": [0, 0, 1, 0], "method": "quadratic", "max_evals": 90}

    def fun(x):
        return np.sum((x - [0.3, -0.7, 4, 1]) ** 2), [0.5 - x[0], -1.0]

    assert stepwise(path, fun, 2, **options).fun == pytest.approx(0.04, abs=1e-3)
    assert path.read_bytes().startswith(before)
    assert json.loads(path.read_text().splitlines()[31])["mads_tgp_journal"] == 4


def test_format_2_opens_whole(tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_format_2.jsonl", tmp_path))
    before = path.read_bytes()
    lines = [json.loads(line) for line in before.splitlines()]
    told = [line for line in lines if "x" in line]
    out = [own["x"] for own in lines[-2]["asked"]]
    history = mt.History.from_journal(path)
    for name in ("x", "f", "frame"):
        expected = np.array([line[name] for line in told], dtype=float)
        np.testing.assert_array_equal(getattr(history, name), expected)
    assert history.constraint_tolerance == (0.125, 0.0)
    assert (history.feasible & (history.c[:, 0] > 0)).any()
    assert (history.feasible & (history.c[:, 1] == -np.inf)).any()
    assert "out of memory" in history.error
    options = {"bounds": SQUARE, "method": "mads", "constraint_tolerance": [0.125, 0]}
    with mt.Optimizer(journal=path, **options) as optimizer:
        assert optimizer.pending.tolist() == out
    assert path.read_bytes() == before
    result = mt.minimize(lambda x: (x @ x, [0.5 - x[0], -1]), journal=path, **options)
    assert result.history.x[len(told) :][:3].tolist() == out
    assert result.fun == pytest.approx(0.375**2, abs=1e-4)


def test_format_3_opens_whole(tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_format_3.jsonl", tmp_path))
    *lines, last = map(json.loads, path.read_text().splitlines())
    contents = read_journal(path)
    told = [line["f"] for line in lines if "x" in line]
    assert [record.outcome.f.tolist() for record in contents.records] == told
    assert len(told) == 20
    assert contents.estimate.deviation.tolist() == last["fun_std"]
    front = [record.outcome.f.tolist() for record in contents.estimate.front]
    assert front == [line["f"] for line in last["front"]] != []


def test_format_3_with_named_outputs_opens_whole(tmp_path):
    """It has a known point, a correction, two cancellations, cheap points and a second goal."""
    path = shutil.copy(FIXTURES / "journal_format_3_named.jsonl", tmp_path)
    bounds = {"kind": mt.Choice(["a", "b"]), "t": mt.Real(0, 9, when={"kind": "a"}), "s": (0, 1)}
    goal = {"objectives": {"y": "max"}, "constraints": ["z <= 7"], "journal": path}
    with mt.Optimizer(bounds=bounds, method="mads", **goal) as optimizer:
        result, pending = optimizer.result(), optimizer.pending
    assert (result.params, result.outputs) == (
        {"kind": "b", "s": 0.5},
        {"y": 99, "z": 6, "by": "é"},
    )
    history = mt.History.from_journal(path)
    assert (history.problem.goal.limits[0].value, len(pending), any(history.error)) == (7, 1, False)
    true = [point.get("t", 0) + point["s"] for point in history.params]
    assert history.f == pytest.approx(true + 0.5 * history.cheap)
    assert result.cost == pytest.approx(result.nfev + 0.1 * history.cheap.sum())
    assert history.cheap.any()


def test_format_3_of_a_deck_opens_whole(tmp_path):
    """It has a deck's digests, and a known point of cost -5 that its sheet has since lost."""
    path = shutil.copy(FIXTURES / "journal_format_3_deck.jsonl", tmp_path)
    options = {"bounds": {"w": (0, 1)}, "granularity": 0.01, "method": "mads", "journal": path}
    with mt.Optimizer(objectives="Cost", **options) as optimizer:
        assert optimizer.result().fun == 0.5
    with mt.Optimizer(objectives="cost", constraints=["load >= 0.6"], **options) as optimizer:
        assert optimizer.result().outputs == {"cost": 0.8, "load": 0.8}


def test_format_4_opens_whole(tmp_path):
    """It has two edits to a deck, a point outside, a withdrawal, a correction and an odd grid."""
    path = shutil.copy(FIXTURES / "journal_format_4.jsonl", tmp_path)
    assert [len(records) for _, records in read_journal(path).shelved] == [3]
    options = {"bounds": {"t": mt.Real(25, 65, step=10), "s": (0, 1)}, "objectives": "cost"}
    with mt.Optimizer(**options, method="mads", journal=path) as optimizer:
        result = optimizer.result()
    assert result.history.f.tolist() == [125.342, 500, 125.749, 135.228, 165.451]
    assert result.fun == 125.342  # The known point of cost 120 is outside the bounds.


def test_in_format_3_results_count_through_an_edit_to_the_deck(tmp_path):
    lines = (FIXTURES / "journal_format_3_deck.jsonl").read_text().splitlines()
    told = [line for line in map(json.loads, lines) if "x" in line]
    edited = told[-1] | {"x": [0.99], "id": 99, "deck": {"the command": "another"}}
    (tmp_path / "j").write_text("\n".join([*lines, json.dumps(edited)]) + "\n")
    assert len(mt.History.from_journal(tmp_path / "j")) == len(told) + 1


@pytest.mark.parametrize("way", ["tell", "known"])
def test_a_failure_in_format_1_is_corrected_in_its_place(way, tmp_path):
    path = Path(shutil.copy(FIXTURES / "journal_format_1.jsonl", tmp_path))
    expected = mt.History.from_journal(path).f.copy()
    options = {"bounds": [(-2, 2), (None, 3), (0, 9), (1, 1)], "granularity": [0, 0, 1, 0]}
    x, expected[2], c = [1.9, 0, 0, 1], 19.05, [-1.4, -1]
    known = ([x], [19.05], [c]) if way == "known" else None
    with mt.Optimizer(
        [1, 1, 2, 1], **options, method="mads", journal=path, known=known
    ) as optimizer:
        if way == "tell":
            optimizer.tell(x, 19.05, c)
    np.testing.assert_array_equal(mt.History.from_journal(path).f, expected)
