"""One garbage value neither misleads a run nor is its answer, and a true deep minimum counts."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.report import run_of_journal

OPTIONS = {"bounds": [(-2, 2)] * 2, "method": "mads", "max_evals": 40}
GARBAGE = [(0, -1e6), (0, 1e9), (1, -1e6), (1, 1e6), (1, -1e30)]  # an output, and its value
REFUTED = "which is garbage"


def clean(x):
    return 3 + (x[0] - 1) ** 2 + 2 * (x[1] - 0.8) ** 2, [x[0] + x[1] - 1]


def faulty(call, output=0, value=-1e6, fun=clean):
    """That call, counted from 0, gives the `value`."""
    calls = count()

    def simulate(x):
        f, c = fun(x)
        outputs = [f, *c]
        if next(calls) == call:
            outputs[output] = value
        return outputs[0], outputs[1:]

    return simulate


def assert_is_true(result, fun=clean):
    f, c = fun(result.x)
    assert (result.fun, result.success) == (f, True)
    assert max(c) <= 0


def searched(history):
    return history.x[np.array(history.step) != "control"]


@pytest.mark.parametrize("method", ["mads", "hybrid"])
def test_the_run_is_the_clean_one_with_one_more_call(method, without_treed_gps):
    options = OPTIONS | {"method": method, "max_evals": 25}
    usual = mt.minimize(clean, **options).history
    for call, garbage in enumerate(GARBAGE, 11):
        with pytest.warns(UserWarning, match=REFUTED):
            history = mt.minimize(faulty(call, *garbage), **options).history
        assert history.step.index("control") == call + 1
        np.testing.assert_array_equal(searched(history), usual.x[:-1])
        np.testing.assert_array_equal(np.delete(history.f, call), usual.f[:-1])


@pytest.mark.filterwarnings(f"ignore:.*{REFUTED}")
@pytest.mark.parametrize("garbage", GARBAGE[:3])
def test_no_call_can_make_the_answer_wrong(garbage, tmp_path):
    for call in (0, 1, 2, 3, 5, 9, 18, 19):
        options = OPTIONS | {"max_evals": 20, "journal": tmp_path / f"{call}"}
        assert_is_true(result := mt.minimize(faulty(call, *garbage), **options))
        assert run_of_journal(options["journal"]).best.outcome.f == result.fun
        assert ("may be garbage" in result.message) == (call == 19)
    with pytest.warns(UserWarning, match=REFUTED):  # A larger budget settles the last.
        assert_is_true(mt.minimize(clean, **options | {"max_evals": 21}))


def test_garbage_within_the_usual_range_is_found_once_its_neighbours_close_in():
    with pytest.warns(UserWarning, match=REFUTED):
        result = mt.minimize(
            faulty(3, 0, 0.0, lambda x: (clean(x)[0], [-1])), **OPTIONS | {"max_evals": 150}
        )
    assert result.fun == pytest.approx(3, abs=0.01)


def well(x):
    return x @ x - 1e4 * np.exp(-np.sum((x - 1.5) ** 2) / 0.01**2), [-1]


def aim_at_the_well(state):
    return [[1.505, 1.5]]


def test_a_true_deep_minimum_counts_and_costs_one_call():
    options = OPTIONS | {"searches": [aim_at_the_well], "max_evals": 120}
    with warnings.catch_warnings(action="error"):
        result = mt.minimize(well, **options)
    assert result.fun < -7000
    assert result.history.step.count("control") == 1
    reached = mt.minimize(well, target=-5000, **options)
    assert (reached.status, reached.history.step[-1]) == (7, "control")
    # Even if it is the control that gives garbage, a second one outvotes it.
    with pytest.warns(UserWarning, match=REFUTED):
        again = mt.minimize(faulty(reached.nfev - 1, 0, 1e3, well), **options)
    np.testing.assert_array_equal(searched(again.history), searched(result.history)[:-1])


@pytest.mark.parametrize("value", [-1e6, -9.5e19])
def test_garbage_reaches_no_target_and_makes_nothing_unbounded(value):
    with pytest.warns(UserWarning, match=REFUTED):
        result = mt.minimize(faulty(9, 0, value, lambda x: (x @ x, [-1])), target=-1, **OPTIONS)
    assert (result.status, result.nfev) == (1, 40)


def test_garbage_in_a_control_is_not_taken_for_noise():
    def rough(x):
        return x @ x + 0.3 * np.sin(1e6 * x).sum(), [-1]

    options = OPTIONS | {"max_evals": 150}
    control = mt.minimize(rough, **options).history.step.index("control")
    for value in (-1e6, 0.5):
        with pytest.warns(UserWarning, match=REFUTED):
            assert_is_true(mt.minimize(faulty(control, 0, value, rough), **options), rough)


def test_garbage_where_the_simulator_otherwise_fails():
    calls, broken = count(), []

    def simulate(x):
        if next(calls) == 12:
            broken.append(list(x))
            return -1e6, [-1]
        return None if list(x) in broken else clean(x)

    with pytest.warns(UserWarning, match="another there failed"):
        result = mt.minimize(simulate, **OPTIONS)
    assert_is_true(result)
    assert np.isnan(result.history.f[12:15]).all()


def test_the_journal_keeps_the_garbage_and_resumes_from_any_line(tmp_path):
    with pytest.warns(UserWarning, match=REFUTED):
        mt.minimize(faulty(12), journal=tmp_path / "whole", **OPTIONS)
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    garbage, control, correction = map(json.loads, lines[13:16])
    assert (garbage["f"], control["step"], correction["corrects"]) == (-1e6, "control", True)
    for end in (14, 15, 16):
        (path := tmp_path / f"{end}").write_text("".join(lines[:end]))
        with warnings.catch_warnings(action="ignore"):
            assert_is_true(result := mt.minimize(clean, journal=path, **OPTIONS))
        assert (result.nfev, result.history.step.count("control")) == (40, 1)
        assert mt.History.from_journal(path).f.min() >= 3


def test_with_workers():
    with ThreadPoolExecutor(3) as pool, pytest.warns(UserWarning, match=REFUTED):
        result = mt.minimize(faulty(12), executor=pool, **OPTIONS)
    assert_is_true(result)
    assert (result.nfev, result.history.f.min() >= 3) == (40, True)


def test_under_declared_noise(without_treed_gps):
    rng = np.random.default_rng(0)
    fun = faulty(12, fun=lambda x: (x @ x + rng.normal(0, 0.1), [-1]))
    with pytest.warns(UserWarning, match=REFUTED):
        result = mt.minimize(fun, noisy=True, **OPTIONS | {"method": "hybrid", "max_evals": 20})
    assert (result.history.f.min() > -1, result.history.step.count("control")) == (True, 1)


@pytest.mark.parametrize("whole_table", [False, True])
def test_ask_and_tell_with_a_process_for_each_step(whole_table, tmp_path):
    options, fun, rows = OPTIONS | {"journal": tmp_path / "j", "max_evals": 28}, faulty(13), []
    with pytest.warns(UserWarning, match=REFUTED):  # noqa: PT031
        for _ in range(7):
            with mt.Optimizer(**options) as optimizer:
                points = optimizer.ask(4)
            rows = rows * whole_table + [(x, fun(x)) for x in points]
            with mt.Optimizer(**options) as optimizer:
                optimizer.tell(np.array([x for x, _ in rows]), [outputs for _, outputs in rows])
                assert optimizer.result().fun >= 3
    assert optimizer.done
    assert_is_true(result := optimizer.result())
    assert (result.history.step.count("control"), result.history.f.min() >= 3) == (1, True)


def told_a_deep_value():
    optimizer = mt.Optimizer(**OPTIONS)
    for x in optimizer.ask(8):
        optimizer.tell(x, x @ x)
    optimizer.tell([1.5, 1.5], -1e4)
    assert "may be garbage" in optimizer.result().message
    np.testing.assert_array_equal(optimizer.ask(), [1.5, 1.5])
    return optimizer


def test_to_cancel_a_control_is_to_vouch_for_the_value():
    (optimizer := told_a_deep_value()).cancel([1.5, 1.5])
    assert optimizer.result().fun == -1e4
    assert (optimizer.ask() != 1.5).any()


def test_a_control_does_not_outvote_a_correction():
    (optimizer := told_a_deep_value()).tell([1.5, 1.5], -1e4)
    optimizer.correct([1.5, 1.5], -1.0)
    assert optimizer.result().fun == -1
    optimizer.withdraw([1.5, 1.5])
    assert optimizer.result().nfev == 8


@pytest.mark.slow
def test_a_deck_keeps_the_folder_of_the_answer(tmp_path):
    (tmp_path / "in.txt").write_text("{{x}}")
    (tmp_path / "run.sh").write_text(
        f"echo >> {tmp_path}/calls; x=$(cat in.txt)\n"
        f'if [ $(wc -l < {tmp_path}/calls) = 6 ]; then echo "f = -1e9"; else echo "f = $x"; fi'
    )
    deck = mt.Deck(
        ["sh", str(tmp_path / "run.sh")], templates=tmp_path / "in.txt", scratch=tmp_path / "s"
    )
    options = {"bounds": {"x": (0, 1)}, "objectives": "f", "method": "mads", "max_evals": 7}
    for last in (0.1, 0.9):  # The suspect's point is the best one, or is not.
        (tmp_path / "calls").write_text("")
        starts = [{"x": x} for x in (0.3, 0.4, 0.5, 0.6, 0.7, last)]
        with pytest.warns(UserWarning, match=REFUTED):
            result = mt.minimize(deck, starts, **options)
        assert float((result.folder / "in.txt").read_text()) == result.fun == min(last, 0.3)
