"""Every way to give results reads them alike, whether or not the problem has names."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mads_tgp_jax as mt

BOUNDS = {"t": (0, 2000), "metal": mt.Choice(["tin", "zinc"])}
NAMED = {"objectives": "cost", "constraints": ["load <= 0"]}
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]


def optimizer(**options):
    return mt.Optimizer(bounds=BOUNDS, method="mads", **options)


def columns(goal):
    cost, load = ("cost", "load") if goal else ("f", "c[0]")
    metals = ["tin", "zinc", "zinc", "tin"]
    return {"metal": metals, "t": [1, 2, 3, 4], cost: [5, 3, 1, None], load: [-1, 0, 2, None]}


@pytest.mark.parametrize("goal", [NAMED, {}], ids=["named", "pair"])
@pytest.mark.parametrize("frame", FRAMES, ids=["pandas", "polars", "arrow"])
def test_a_frame_is_told_or_known_and_a_blank_row_is_still_out(frame, goal):
    table = frame(columns(goal))
    told = optimizer(**goal)
    told.tell(table)
    assert told.result().history.f.tolist() == [5, 3, 1]
    assert told.result().history.c.tolist() == [[-1], [0], [2]]
    for result in (told.result(), optimizer(known=table, **goal).result()):
        assert (result.params, result.fun) == ({"t": 2, "metal": "zinc"}, 3)
    assert optimizer(x0=table, **goal).ask(2) == [
        {"t": 1, "metal": "tin"},
        {"t": 2, "metal": "zinc"},
    ]


@pytest.mark.filterwarnings("ignore:in the column")
@pytest.mark.parametrize("goal", [NAMED, {}], ids=["named", "pair"])
def test_a_sheet_is_read_alike_with_names_and_without(goal, tmp_path):
    header = ",".join(columns(goal))
    rows = 'tin,"1,234.5",78%,-1\nzinc,5,failed,\nzinc,6,90%,0\nzinc,7,,\n'
    (tmp_path / "k.csv").write_text(f"{header}\n{rows}")
    result = optimizer(known=tmp_path / "k.csv", **goal).result()
    assert (result.params, result.fun) == ({"t": 1234.5, "metal": "tin"}, 78)


@pytest.mark.parametrize("names", [None, ["left", "right"]])
def test_a_historys_file_goes_back_under_any_names(names, tmp_path):
    def fun(x):
        return x @ x, [x[0] - 0.5, np.nan if x[1] > 0.5 else -1]

    first = mt.minimize(fun, bounds=[(-1, 1)] * 2, method="mads", max_evals=20)
    first.history.to_csv(tmp_path / "h.csv", names)
    again = mt.Optimizer(bounds=[(-1, 1)] * 2, method="mads", known=tmp_path / "h.csv").result()
    assert (again.x.tolist(), again.fun) == (first.x.tolist(), first.fun)
    assert list(first.history.outputs) == ["f", "c[0]", "c[1]"]


def test_known_replicates_of_a_pair_become_their_mean():
    known = [[0.5], [0.5], [0.9]], [1.0, 4.0, 2.0]
    with pytest.warns(UserWarning, match="rows 1 and 2 repeat a point"):
        assert mt.Optimizer(bounds=[(0, 1)], method="mads", known=known).result().fun == 2


def test_two_partial_pairs_fill_each_other_in():
    told = mt.Optimizer(bounds=[(0, 1)], method="mads")
    told.tell(x := told.ask(), 1.5, [np.nan])
    told.tell(x, np.nan, [-2.0])
    history = told.result().history
    assert (history.f.tolist(), history.c.tolist(), history.error) == ([1.5], [[-2]], (None,))


def test_a_named_runs_history_serves_a_run_without_names():
    told = optimizer(**NAMED)
    told.tell(pd.DataFrame(columns(NAMED)))
    assert optimizer(known=told.result().history).result().fun == 3


def test_a_history_pickles_without_its_known_constraints():
    options = {"method": "mads", "max_evals": 5, "known_constraints": lambda x: x - 0.5}
    result = mt.minimize(sum, bounds=[(0, 1)], **options)
    assert pickle.loads(pickle.dumps(result)).history.f.tolist() == result.history.f.tolist()
