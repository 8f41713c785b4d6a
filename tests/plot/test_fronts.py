"""A stored run with names, labels, an equality and two objectives: its pictures and its report."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main

JOURNAL = Path(__file__).parents[1] / "fixtures/journal_format_2_design.jsonl"
SHIFTS = {"<b>é$x$": (0.0, 1.0), None: (1.0, 0.0)}
PROBLEM = {"equalities": [0], "equality_tolerance": 1e-3, "n_objectives": 2}
PROBLEM["bounds"] = {
    "a": (0, 2),
    "rate": mt.Real(0.01, 100, log=True),
    "n": mt.Integer(0, 3),
    "kind": mt.Choice(list(SHIFTS)),
}


def simulate(p):
    if p["n"] == 3:
        return None
    return np.add([p["a"], p["rate"] + p["n"]], SHIFTS[p["kind"]]), [p["a"] * p["rate"] - 1]


@pytest.fixture
def history():
    return mt.History.from_journal(JOURNAL)


def test_it_opens_whole(history):
    assert len(history) == 80
    for p, f, c, feasible in zip(
        history.params, history.f, history.c, history.feasible, strict=True
    ):
        expected = simulate(p) or ([np.nan] * 2, [np.nan])
        np.testing.assert_array_equal(np.append(f, c), np.append(*expected))
        assert feasible == (abs(c[0]) <= 1e-3)


@pytest.mark.slow
def test_it_resumes(history, tmp_path):
    shutil.copy(JOURNAL, tmp_path / "j")
    result = mt.minimize(simulate, journal=tmp_path / "j", max_evals=85, **PROBLEM)
    assert result.history.params[:80] == history.params
    assert (result.nfev, result.history.replicate.any()) == (85, False)


def test_the_front_is_drawn_by_label(history):
    ax = mt.plot.front(history, objectives=(1, 0), labels=["p", "q"], ax=Figure().subplots())
    front = history.front
    for i, line in enumerate(ax.lines[:2]):
        np.testing.assert_array_equal(line.get_xydata(), front.f[front.x[:, 3] == i, ::-1])
    assert (ax.get_xlabel(), ax.get_legend().get_texts()[1].get_text()) == ("q", "kind = None")


@pytest.mark.parametrize("options", [{"objectives": (0, 2)}, {"by": "a"}, {"labels": ["one"]}])
def test_a_bad_option_is_refused_by_name(history, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mt.plot.front(history, ax=Figure().subplots(), **options)


def test_progress_is_the_hypervolume(history):
    def area(f):
        edges = np.unique(np.append(f[:, 0].clip(max=1.1), 1.1))
        return np.diff(edges) @ [max(1.1 - f[f[:, 0] <= at, 1].min(), 0) for at in edges[:-1]]

    best = history.front.f
    f, rows = (
        (history.f - best.min(axis=0)) / np.ptp(best, axis=0),
        np.flatnonzero(history.feasible),
    )
    areas = np.array([area(f[rows[: i + 1]]) for i in range(len(rows))])
    (line,) = mt.plot.progress(history, ax=Figure().subplots()).lines
    np.testing.assert_allclose(line.get_ydata()[rows], areas / areas[-1], atol=1e-12)


@pytest.mark.slow
def test_the_report_has_the_front_and_keeps_labels_as_text(history, tmp_path):
    assert main(["report", str(JOURNAL), "-o", str(tmp_path / "r.html")]) == 0
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "&lt;b&gt;é$x$" in page
    assert "an equality that holds" in page
    front = page.split("<h2>The Pareto front</h2>")[1].split("<h2>")[0]
    assert front.count("<tr") == len(history.front) + 1


@pytest.mark.parametrize(
    ("field", "value"), [("f", 1.0), ("f", [1, 2, 3]), ("x", [1, 1, 1, 2]), ("c", [])]
)
def test_a_line_that_does_not_fit_is_refused(tmp_path, field, value):
    header = JOURNAL.read_text(encoding="utf-8").splitlines()[0]
    line = {"x": [1] * 4, "f": [1, 2], "c": [0], "step": "poll", "iteration": 1, "frame": [1] * 4}
    (tmp_path / "j").write_text(f"{header}\n{json.dumps(line | {field: value})}\n", "utf-8")
    with pytest.raises(ValueError, match="damaged"):
        mt.History.from_journal(tmp_path / "j")


def test_the_table_of_a_front_keeps_the_numbers_of_the_run(history):
    table = history.front.front.to_pandas()
    assert table["a"].tolist() == history.to_pandas().loc[table.index, "a"].tolist()


def test_a_whole_last_line_with_a_mistake_is_not_dropped_as_torn(tmp_path):
    (tmp_path / "j").write_bytes(JOURNAL.read_bytes().rstrip()[:-1] + b",}\n")
    with pytest.raises(ValueError, match="damaged"):
        mt.History.from_journal(tmp_path / "j")
