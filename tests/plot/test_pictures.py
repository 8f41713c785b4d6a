"""Pictures, tables, summaries, progress bars and the report."""

import csv
import json
import sys
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mads_tgp_jax as mt
from mads_tgp_jax.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
HOSTILE = "=<script>alert('x')</script> $\\frac$"


def simulate(x):
    if x[0] > 1:
        raise ArithmeticError(f"{HOSTILE} at {x[0]}")
    return None if x[1] > 1.5 else (x.sum(), [x @ x - 1, x[0] - 9])


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.jsonl"
    options = {"method": "quadratic", "n_initial": 20, "max_evals": 200, "journal": path}
    mt.minimize(simulate, bounds=[(-2, 2)] * 2, **options)
    return path


@pytest.fixture(scope="module")
def history(journal):
    return mt.History.from_journal(journal)


@pytest.fixture(scope="module")
def posterior():
    x = pd.DataFrame(np.random.default_rng(0).random((30, 2)) * [1, 100], columns=["<a>", "b"])
    return mt.TreedGP().fit(x, np.sin(3 * x["<a>"]) + 9 * (x.b > 50))


@pytest.fixture
def ax():
    """Each picture must also render, and leave matplotlib's settings alone."""
    before, figure = dict.copy(matplotlib.rcParams), Figure()
    yield figure.subplots()
    figure.draw_without_rendering()
    assert dict.copy(matplotlib.rcParams) == before


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.rows = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, text):
        if self.tags[-1:] == ["td"] and text.strip():
            self.rows[-1].append(text)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_progress_marks_each_kind_of_point(history, ax):
    assert mt.plot.progress(history, label="$ per $^", ax=ax) is ax
    drawn, x = lines(ax), history.x
    failed = (x[:, 0] > 1) | (x[:, 1] > 1.5)
    assert drawn["failed"][:, 0].tolist() == (1 + np.flatnonzero(failed)).tolist()
    assert len(drawn["infeasible"]) == (~failed & ((x**2).sum(axis=1) > 1)).sum()
    assert drawn["best feasible"][-1].tolist() == [200, history.f[history.feasible].min()]


def test_the_frame_has_a_named_line_for_each_variable(history, ax):
    mt.plot.frame(history, names=["a (m)", "b (kg)"], ax=ax)
    np.testing.assert_array_equal(lines(ax)["b (kg)"][:, 1], history.frame[:, 1])


def test_steps_count_the_improvements(history, ax):
    best, wins = np.inf, []
    for number in 1 + np.flatnonzero(history.feasible):
        wins += [number] * bool(history.f[number - 1] < best)
        best = min(best, history.f[number - 1])
    dots = [line.get_xdata() for line in mt.plot.steps(history, ax=ax).lines[1::2]]
    assert sorted(np.concatenate(dots)) == wins


@pytest.mark.parametrize("draw", ["progress", "frame", "steps"])
@pytest.mark.parametrize("failures", [0, 2])
def test_a_run_without_results_has_a_picture(draw, failures, ax):
    optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
    for x in optimizer.ask(failures):
        optimizer.tell(x, None)
    assert getattr(mt.plot, draw)(optimizer.result(), ax=ax).get_xlabel().startswith("evaluations")


def test_a_data_profile(ax):
    mt.plot.data_profile({"a": [30, np.inf, 10, 10], "b": [np.nan] * 4}, ax=ax)
    assert lines(ax)["a"].tolist() == [[0, 0], [10, 0.5], [10, 0.5], [30, 0.75], [31.5, 0.75]]
    assert not lines(ax)["b"][:, 1].any()


@pytest.mark.parametrize("show", ["mean", "deviation", "expected_improvement"])
def test_a_slice_shows_the_posterior_and_its_split(show, posterior, ax):
    mt.plot.surrogate(posterior, show, inputs="b", at=[0.3, 0], ax=ax)
    (b, values), split = ax.lines[0].get_xydata().T, ax.lines[1].get_xdata()[0]
    points = np.column_stack([np.full(len(b), 0.3), b])
    mean, variance = posterior.predict(points)
    expected = {"mean": mean, "deviation": np.sqrt(variance)}
    np.testing.assert_allclose(values, expected.get(show, posterior.expected_improvement(points)))
    assert (ax.get_xlabel(), split) == ("b", pytest.approx(50, abs=6))


def test_a_map_has_its_inputs_the_right_way_round(posterior, ax):
    mt.plot.surrogate(posterior, ax=ax)
    image, _, split = ax.collections
    assert image.get_array()[-9:].min() > 8 > 2 > image.get_array()[:9].max()
    edge = split.get_paths()[0].vertices
    assert np.ptp(edge, axis=0) == pytest.approx([np.ptp(ax.get_xlim()), 0])
    assert edge[0, 1] == pytest.approx(posterior.most_probable_tree.root.value, abs=0.1)
    assert edge[0, 1] == pytest.approx(50, abs=6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("<a>", "b")


def test_a_probability_has_its_contour(posterior, ax):
    mt.plot.surrogate(posterior, "probability", above=5, label="cost", ax=ax)
    image, *_, contour = ax.collections
    assert image.get_array()[-9:].min() > 0.99 > 0.01 > image.get_array()[:9].max()
    assert contour.get_paths()[0].vertices[:, 1] == pytest.approx(50, abs=6)
    assert image.colorbar.ax.get_ylabel() == "probability that cost > 5"


def test_a_slice_runs_along_the_inputs_that_matter(ax):
    x = np.random.default_rng(0).random((30, 3))
    fitted = mt.TreedGP(sampler="map", max_leaves=1).fit(x, {"drag": x @ [0.1, 1, 2]})
    mt.plot.surrogate(fitted, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[1]", "x[2]")
    assert ax.collections[0].colorbar.ax.get_ylabel() == "drag"


def test_a_long_condition_stands_under_the_tree(posterior, ax):
    mt.plot.tree(posterior, names=["a", "the very long name of an input " * 3], ax=ax)
    assert ax.texts[-1].get_text() == "(1)"
    assert max(map(len, ax.get_xlabel().splitlines())) < 80 < len(ax.get_xlabel())


@pytest.mark.parametrize(
    "options",
    [{"show": "ei"}, {"inputs": [0, 0]}, {"inputs": "c"}, {"at": [1]}, {"bounds": [(0, 1)]}],
)
def test_a_bad_slice_is_refused_by_name(options, posterior):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        mt.plot.surrogate(posterior, **options)


def test_the_tree_and_the_traces(posterior, ax):
    mt.plot.traces(posterior, "leaves", ax=ax)
    leaves = [tree.n_leaves for tree in posterior.trees]
    assert lines(ax)["chain 2"][:, 1].tolist() == leaves[1::4]
    texts = [text.get_text() for text in mt.plot.tree(posterior, ax=ax).texts]
    assert texts[0].startswith(f"{(posterior.X[:, 1] <= 50).sum()} points")
    assert texts[-1].startswith("b ≤ ")


def test_a_history_as_a_frame_and_as_csv(history, tmp_path):
    frame = history.to_pandas(["a", "é"])
    np.testing.assert_array_equal(frame[["a", "é"]], history.x)
    np.testing.assert_array_equal(frame[["c[0]", "c[1]"]], history.c)
    history.to_csv(tmp_path / "run.csv", ["a", "é"])
    read = pd.read_csv(tmp_path / "run.csv", index_col=0)
    pd.testing.assert_frame_equal(read, frame, rtol=1e-12, atol=0)
    with pytest.raises(ValueError, match="names must differ"):
        history.to_pandas(["f", "b"])


def test_a_message_in_a_csv_is_no_formula(tmp_path):
    optimizer = mt.Optimizer(bounds=[(0, 1)], method="mads")
    optimizer.tell(optimizer.ask(), None, error=HOSTILE)
    optimizer.result().history.to_csv(tmp_path / "run.csv")
    (row,) = csv.DictReader((tmp_path / "run.csv").read_text().splitlines())
    assert row["error"] == "'" + HOSTILE


def test_summaries_for_a_notebook(posterior):
    result = mt.minimize(lambda x: x @ x, [0.5], method="mads", max_evals=1)
    assert "f = 0.25 at evaluation 1" in result._repr_html_()
    page = Page(posterior._repr_html_())
    assert ["most probable tree", repr(posterior.most_probable_tree)] in page.rows


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_overwrites_itself_only_in_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    mt.minimize(lambda x: x @ x, [0.5], method="mads", max_evals=30, progress=True)
    err = capsys.readouterr().err
    assert "30/30" in err
    assert ("\r" in err) == terminal
    assert terminal or len(err.splitlines()) == 2


@pytest.mark.slow
def test_the_report(journal, history, tmp_path):
    torn = tmp_path / "torn.jsonl"
    torn.write_bytes(journal.read_bytes() + b'{"x": [0.1, ')
    assert main(["report", str(torn), "--names", "<b>", "c"]) == 0
    page = Page((tmp_path / "torn.html").read_text(encoding="utf-8"))
    assert page.tags.count("img") == 5
    assert not {"script", "b", "link"} & set(page.tags)
    rows = {row[0]: row[1:] for row in page.rows if row}
    best = np.where(history.feasible, history.f, np.inf).argmin()
    assert rows["<b>"][0] == f"{history.x[best, 0]:.7g}"
    assert "State: stopped at its budget of 200" in (tmp_path / "torn.html").read_text("utf-8")
    states = [row[-1] for row in page.rows if len(row) == 5 and row[0].startswith("c[")]
    assert states == ["active", "slack"]
    ((count, _, cause),) = [row for row in page.rows if row and HOSTILE in row[-1]]
    assert (int(count), cause) == (
        (history.x[:, 0] > 1).sum(),
        next(e for e in history.error if e and HOSTILE in e),
    )


def test_a_report_before_any_evaluation_and_its_refusals(tmp_path, capsys):
    path = tmp_path / "run.html"
    path.write_text(text := (FIXTURES / "journal_format_1.jsonl").read_text().splitlines()[0])
    assert main(["report", str(path)]) == 2
    assert "give another name" in capsys.readouterr().err
    assert json.loads(path.read_text()) == json.loads(text)
    assert main(["report", str(path), "-o", str(tmp_path / "page.html")]) == 0
    assert ["evaluations", "0"] in Page((tmp_path / "page.html").read_text()).rows
    assert main(["report", str(tmp_path / "absent.jsonl")]) == 2


@pytest.mark.slow
def test_a_tree_of_one_leaf_and_names_with_an_underscore():
    def legend(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    def draw(picture, *arguments):
        return picture(*arguments, ax=Figure().subplots())

    bounds = {"_a": (0, 1), "_k": mt.Choice(["u"])}
    options = {"bounds": bounds, "method": "mads", "n_objectives": 2, "max_evals": 15}
    result = mt.minimize(lambda p: [p["_a"], -p["_a"]], **options)
    fitted = result.surrogate(objective=0, model=mt.TreedGP(sampler="map", max_leaves=1))
    assert draw(mt.plot.tree, fitted).texts[0].get_text().startswith("15 points")
    assert legend(draw(mt.plot.frame, result)) == ["_a"]
    assert legend(draw(mt.plot.front, result))[0] == "_k = u"
    assert legend(draw(mt.plot.sensitivity, fitted.sensitivity(size=1))) == ["_a", "_k"]
    assert legend(draw(mt.plot.data_profile, {"_ours": [1], "theirs": [2]})) == ["_ours", "theirs"]
