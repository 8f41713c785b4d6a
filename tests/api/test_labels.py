"""A label is never its index nor its text, and whatever has names is matched by name."""

import warnings
from collections import namedtuple
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize

import mads_tgp_jax as mt

SIZES = [8, 16, 32]
# Under this limit, a change of one label improves any pair but the best.
AT_MOST_48 = LinearConstraint([1, 1], -np.inf, 48)
BOUNDS = {"k": mt.Choice([1, 2, 4]), "t": (0, 1)}


def run(fun, bounds, **options):
    return mt.minimize(fun, bounds=bounds, **{"method": "mads", "max_evals": 30} | options)


def test_a_linear_constraint_weighs_the_labels():
    bounds = {"a": mt.Choice(SIZES), "b": mt.Choice(SIZES)}
    result = run(lambda p: -p["a"] - p["b"], bounds, known_constraints=AT_MOST_48)
    assert result.fun == result.history.f.min() == -48


@pytest.mark.parametrize("b", [mt.Choice(SIZES), mt.Integer(0, 30), (0, 30)])
def test_so_does_a_linear_equality(b):
    bounds, limit = {"a": mt.Choice([32, 8, 16]), "b": b}, LinearConstraint([1, 1], 40, 40)
    result = run(lambda p: -p["a"], bounds, known_constraints=limit)
    assert {point["a"] + point["b"] for point in result.history.params} == {40}
    assert result.params == {"a": 32, "b": 8}


def test_without_names_it_could_weigh_labels_or_indices():
    def fun(x):
        return -np.take(SIZES, x.astype(int)).sum()

    bounds = [mt.Choice(SIZES)] * 2
    with pytest.raises(ValueError, match="may mean its labels or their indices"):
        run(fun, bounds, known_constraints=AT_MOST_48)
    given = {"bounds": bounds, "constraints": AT_MOST_48, "options": {"method": "mads"}}
    with pytest.raises(ValueError, match="may mean its labels or their indices"):
        minimize(fun, [0, 0], method=mt.scipy_method, **given)


def test_text_cannot_be_weighed():
    with pytest.raises(ValueError, match="weighs 'b', whose labels"):
        run(pytest.fail, {"a": (0, 1), "b": mt.Choice(["x", 2])}, known_constraints=AT_MOST_48)


def test_a_number_that_could_be_either_is_refused():
    words = "2 may be the label 2 of 'k', or the index of 4"
    for given in ({"x0": [2, 0.5]}, {"known": (np.array([[2, 0.5]]), [-1])}):
        with pytest.raises(ValueError, match=words):
            run(pytest.fail, BOUNDS, max_evals=1, **given)
    with pytest.raises(ValueError, match=words):
        mt.Optimizer(bounds=BOUNDS, method="mads").tell([2, 0.5], 1.0)


def test_an_array_that_can_only_hold_labels_is_read_so():
    known = pd.DataFrame({"k": [2, 4], "t": 0.5}).to_numpy(), [-1, 0]
    assert run(lambda p: 0, BOUNDS, known=known, max_evals=1).params["k"] == 2


def test_where_there_is_no_doubt_there_is_no_warning():
    with warnings.catch_warnings(action="error"):
        history = run(lambda p: p["t"], BOUNDS, x0=[0, 0.5]).history
        for known in (history, (history.x, history.f), (history.to_pandas(), history.f)):
            run(lambda p: p["t"], BOUNDS, known=known, searches=[lambda state: state.best / [1, 2]])
        flag = {"on": mt.Choice([True, False]), "t": (0, 1)}
        assert run(lambda p: 0, flag, x0=[True, 0.5], max_evals=1).params["on"] is True


RECORDS = np.array([(10, 80)], dtype=[("time", float), ("temp", float)])
POINT = namedtuple("Point", "time temp")(10, 80)
ROW = pd.DataFrame([POINT])


@pytest.mark.parametrize(
    "point",
    [POINT, RECORDS[0], ROW.iloc[0], next(ROW.itertuples()), make_dataclass("P", ROW)(10, 80)],
)
def test_whatever_has_names_is_matched_by_name(point):
    bounds, right = {"temp": (0, 100), "time": (0, 100)}, {"temp": 80, "time": 10}
    optimizer = mt.Optimizer(bounds=bounds, method="mads")
    optimizer.tell(point, 1.0)
    assert optimizer.result().params == right
    for table in (point, [point], RECORDS, ROW.to_dict("list")):
        assert run(lambda p: 0, bounds, x0=table, max_evals=1).params == right
        assert run(lambda p: 0, bounds, known=(table, [-1]), max_evals=1).params == right
    for proposed in (point, ROW):
        searched = run(lambda p: 0, bounds, searches=[lambda _, given=proposed: given]).history
        assert searched.params[searched.step.index("lambda")] == pytest.approx(right, abs=1)


def test_other_names_are_refused_and_sizes_go_by_name():
    with pytest.raises(ValueError, match="no value for 'heat'"):
        run(pytest.fail, {"heat": (0, 100), "time": (0, 100)}, x0=POINT)
    history = run(lambda p: 0, {"temp": (0, 100), "time": (0, 100)}, granularity=POINT).history
    assert set(history.x[:, 0]) == {0, 80}


LABELS = [None, "NA", True, False, 2, 4, -1, 2.5, "=1+1", "'=1+1", "007", "7", "TRUE", "nan", ""]
LABELS += ["a,b", 'say "x"', " pad ", "two\nlines", "é", "1e5", "3-4", "x;y", "f"]
NAMES = ["a", "f", "step", "=b", "flow rate", "x[0]", "é", "c[0]", "c[7]", "f[0]", "error"]


def random_run(seed, **options):
    """Its bounds, its result, and the same bounds in another order."""
    rng = np.random.default_rng(seed)
    first, second = ([LABELS[i] for i in rng.permutation(len(LABELS))[:k]] for k in (5, 2))
    kinds = [mt.Choice(first), mt.Choice(second), mt.Integer(-3, 9), mt.Real(1e-9, 1e3, log=True)]
    bounds = dict(zip(rng.permutation(NAMES)[:5].tolist(), [*kinds, (-1, 1)], strict=True))

    # A lone infinity would be run again, as it may be garbage.
    constraint = iter([-np.inf, -np.inf, *rng.choice([-np.inf, -0.1, 0.1], 18)])

    def fun(p):
        c = next(constraint)
        return None if c == 0.1 and rng.random() < 0.3 else (rng.random(), [c])

    turned = {
        name: mt.Choice(kind.labels[::-1]) if isinstance(kind, mt.Choice) else kind
        for name, kind in reversed(bounds.items())
    }
    return run(fun, bounds, max_evals=20, n_initial=20, seed=seed, **options), turned


def spelled(points):
    """`repr` tells True from 1, and 2 from 2.0 and "2"."""
    return [repr(sorted(point.items())) for point in points]


@pytest.mark.parametrize("seed", range(25))
def test_random_variables_come_back_from_every_store(seed, tmp_path):
    result, bounds = random_run(seed, journal=tmp_path / "journal")
    history = result.history
    assert spelled(mt.History.from_journal(tmp_path / "journal").params) == spelled(history.params)
    history.to_csv(tmp_path / "run.csv")
    table = history.to_pandas()
    variables = run(lambda p: 0, bounds, max_evals=1).history.problem.variables
    for known in (tmp_path / "journal", tmp_path / "run.csv", (table, history.f, history.c)):
        states = []
        with warnings.catch_warnings(action="error"):
            run(lambda p: (2, [0]), bounds, known=known, max_evals=2, searches=[states.append])
        x, f, c = (values[: len(history)] for values in (states[0].x, states[0].f, states[0].c))
        for point, right in zip(map(variables.stated, x), history.params, strict=True):
            # The search's view of a log scale is rounded.
            rounded = {
                k: right[k]
                for k, v in point.items()
                if v == pytest.approx(right[k]) and type(v) is float
            }
            assert spelled([point | rounded]) == spelled([right])
        np.testing.assert_array_equal(f, history.f)
        np.testing.assert_array_equal(np.sign(c), np.sign(history.c))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_variables_come_back_from_the_surrogate(seed):
    result = random_run(seed)[0]
    posterior = result.surrogate(model=mt.TreedGP(sampler="map", max_leaves=1))
    table = result.history.to_pandas()
    best = posterior.best(table, len(table), "mean")
    for row, i in zip(best.points, best.indices, strict=True):
        right = list(result.history.params[i].values())
        assert repr(row[:3].tolist()) == repr(right[:3])
        assert row[3:].tolist() == pytest.approx(right[3:])
    np.testing.assert_allclose(posterior.predict(best.points)[0], best.scores)


def test_a_label_that_pandas_has_lost_is_not_guessed(tmp_path):
    bounds = {"coat": mt.Choice([None, "NA"]), "t": (0, 1)}
    run(lambda p: p["t"], bounds).history.to_csv(tmp_path / "t.csv")
    table = pd.read_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match="give known the CSV file's path"):
        run(pytest.fail, bounds, known=(table, table.f))


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffA title\r\n\r\nT;On;F\r\n0,25;TRUE;-1,5\r\n;;\r\n",
        "evaluation\ton\tt\tf\tstep\n1\tTrue\t0.25\t-1.5\tpoll\n2\tFalse\t0.5\t\tpoll",
    ],
)
def test_a_csv_file_that_a_spreadsheet_has_saved(text, tmp_path):
    (tmp_path / "t.csv").write_bytes(text.encode())
    bounds = {"on": mt.Choice([True, False]), "t": (0, 1)}
    result = run(lambda p: 0, bounds, known=tmp_path / "t.csv", max_evals=1)
    assert (result.params, result.fun) == ({"on": True, "t": 0.25}, -1.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("k,t,cost\n1,0.5,3", "no column 'f'"),
        ("evaluation,k,t,u,f\n1,1,0.5,2,3", "has the variables"),
        ("k,t,f[0],f[1]\n1,0.5,3,4", "has the outputs"),
        ("k,t,f\n1,0.5,3\n1,0,2,4", "row 3: 4 cells"),
        ("k,t,f\n1,,3", "row 2, column 't' .* is blank"),
        ("k,t,f\n1,0.5,high", "row 2, column 'f' .* 'high'"),
        ("k;t;f\n1;1;1.234", "a fraction or thousands"),
    ],
)
def test_a_csv_file_that_cannot_be_read_costs_no_evaluation(text, words, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        run(pytest.fail, BOUNDS, known=tmp_path / "t.csv")
