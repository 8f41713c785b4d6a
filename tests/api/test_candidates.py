"""Optimizing over the rows of a table, and over a `Choice` of numbers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mads_tgp_jax as mt
from mads_tgp_jax.api.minimize import options_from
from mads_tgp_jax.cli import main
from mads_tgp_jax.io.candidates import read_candidates
from mads_tgp_jax.search.hybrid.bayesian import rows as row_search
from mads_tgp_jax.search.hybrid.bayesian.fitter import SurrogateFitter
from mads_tgp_jax.search.hybrid.bayesian.surrogate import OutputSurrogate

GOAL = {"objectives": {"gain": "max"}}


def library(count):
    rng = np.random.default_rng(0)
    columns = {"name": [f"m{i}" for i in range(count)], "mass": rng.uniform(1, 3, count)}
    columns |= {"rings": rng.integers(0, 4, count), "family": rng.choice(["ester", "amide"], count)}
    return pd.DataFrame(columns)


def measure(row):
    return {
        "gain": -((row["mass"] - 2) ** 2) - 0.2 * row["rings"] + 0.1 * (row["family"] == "ester")
    }


@pytest.fixture
def unmodelled(without_treed_gps, monkeypatch):
    monkeypatch.setattr(SurrogateFitter, "_fit_easy_data", lambda *_: None)
    monkeypatch.setattr("mads_tgp_jax.search.models.OutputModels.check", lambda *_, **__: None)


@pytest.mark.parametrize("columns", ["name mass rings family", "name family", "rings family"])
@pytest.mark.usefixtures("unmodelled")
def test_each_row_is_run_once_though_their_descriptors_tie(columns):
    table, calls = library(25).assign(mass=lambda t: t.mass.round())[columns.split()], []
    result = mt.minimize(lambda row: calls.append(row) or len(calls) % 7, candidates=table)
    assert sorted(map(str, calls)) == sorted(map(str, table.drop_duplicates().to_dict("records")))
    assert result.success
    assert "Every row" in result.message


@pytest.mark.usefixtures("unmodelled")
def test_a_journal_follows_the_names_through_a_new_table(tmp_path):
    table, options = library(30), GOAL | {"journal": tmp_path / "j"}
    first = mt.minimize(measure, candidates=table[:20], max_evals=10, **options)
    kept = table[table.name != first.params["name"]].assign(mass=lambda t: t.mass + 1)
    with pytest.warns(UserWarning, match="1 of the journal's 10 results"):
        second = mt.minimize(measure, candidates=kept.iloc[::-1, ::-1], **options)
    for history in (second.history, mt.History.from_journal(tmp_path / "j")):
        names = [row["name"] for row in history.params]
        assert names[:10] == [row["name"] for row in first.history.params]
        assert sorted(names) == sorted(table.name)
        assert history.feasible.sum() == 29


@pytest.mark.usefixtures("unmodelled")
def test_ask_and_tell_by_name_within_known_constraints():
    table = library(20).set_index("name")
    options = GOAL | {"known_constraints": lambda row: row["rings"] - 1}
    start = {"name": table.index[table.rings == 0][-1]}
    optimizer = mt.Optimizer(start, candidates=table, **options)
    rows = optimizer.ask(50)
    assert rows[0]["name"] == start["name"]
    assert sorted(row["name"] for row in rows) == sorted(table.index[table.rings <= 1])
    optimizer.tell([{"name": row["name"]} | measure(row) for row in rows])
    assert optimizer.done
    assert optimizer.result().params == max(rows, key=lambda row: measure(row)["gain"])
    with pytest.raises(ValueError, match="not a row of the candidates"):
        optimizer.tell(rows[0] | {"name": "other"}, {"gain": 1.0})


@pytest.mark.usefixtures("unmodelled")
def test_a_row_that_cannot_beat_the_best_is_not_run():
    table = library(40)
    result = mt.minimize(measure, candidates=table, objectives="mass", constraints=["gain >= -0.3"])
    assert result.fun == table.mass[measure(table)["gain"] >= -0.3].min()
    masses, is_feasible = [row["mass"] for row in result.history.params], result.history.feasible
    assert (np.diff(np.compress(is_feasible, masses)) < 0).all()


@pytest.mark.usefixtures("unmodelled")
def test_a_streak_of_failures_repeats_no_row():
    calls = []
    mt.minimize(lambda row: calls.append(row) or [1.0][len(calls) // 20], candidates=library(32))
    assert len({row["name"] for row in calls}) == len(calls) == 32


@pytest.mark.usefixtures("unmodelled")
def test_only_a_noisy_run_repeats_rows():
    assert mt.minimize(measure, candidates=library(4), noisy=True, max_evals=9, **GOAL).nfev == 9


@pytest.mark.usefixtures("unmodelled")
def test_a_problem_file_serves_a_program_and_a_laboratory(tmp_path):
    (table := library(9)).to_csv(tmp_path / "library.csv", index=False)
    (problem := tmp_path / "p.toml").write_text(
        '[candidates]\nfile = "library.csv"\n[goal]\nmaximize = "gain"\n'
        "[simulator]\ncommand = 'echo gain = {{mass}}'\n"
    )
    assert mt.minimize(**mt.load_problem(problem)).params["mass"] == table.mass.max()
    (sheet := tmp_path / "s.csv").write_text("name,gain\nm3,1\nm4,\n")
    assert main(["suggest", str(problem), str(sheet), "-n", "20", "--append"]) == 0
    assert sorted(pd.read_csv(sheet).name) == sorted(table.name)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(0, 1)]}, "bounds cannot be used with candidates"),
        ({"method": "mads"}, "'mads' cannot be used with candidates"),
        ({"candidates": library(3).assign(mass=[1, None, 2])}, "row 1, column 'mass'"),
        ({"candidates": library(3)[["name"]]}, "needs rows that differ"),
        ({"candidates": library(0)}, "needs rows that differ"),
        ({"candidates": np.eye(3)}, "a data frame or a sheet's path"),
        ({"x0": {"name": "m9"}}, "not a row of the candidates"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mt.minimize(pytest.fail, **{"candidates": library(3)} | options)


@pytest.mark.parametrize("seed", range(8))
def test_a_sheet_reads_as_the_frame_that_it_was_saved_from(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = library(4000 if seed == 0 else 12).assign(note=lambda t: "é, " + t.family)
    table = table[rng.permutation(table.columns)]
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][seed % 4]
    text = "My library\n\n" * (seed % 3 == 0) + table.to_csv(
        sep=sep, decimal=decimal, index=seed > 4
    )
    (tmp_path / "t.csv").write_text(text, rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    variables = read_candidates(tmp_path / "t.csv")
    assert list(map(variables.params, variables.box.rows.rows)) == table.to_dict("records")


def test_a_sheet_may_have_units_and_empty_columns(tmp_path):
    (tmp_path / "t.csv").write_text("mass;;size;gain\ng;;mm;\n1.250;;0.5;\n2.500;;1.5;\n")
    assert read_candidates(tmp_path / "t.csv").box.rows.rows.tolist() == [[1.25, 0.5], [2.5, 1.5]]


def test_many_descriptors_become_their_principal_components():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 3)) @ rng.normal(size=(3, 60))).add_prefix("d")
    space = options_from({"candidates": table}).space
    assert space.coordinates.shape == (50, 3)
    assert (space.outward(space.inward(table.to_numpy())) == table.to_numpy()).all()


@pytest.mark.slow
def test_the_sweep_predicts_as_the_search_does_and_finds_good_rows(monkeypatch):
    monkeypatch.setattr(SurrogateFitter, "_fit_easy_data", lambda *_: None)
    table, sweep, swept = library(400), row_search.Swept.predict, []

    def checked(model, points):
        found = sweep(model, points)
        swept.append(len(points))
        np.testing.assert_allclose(found, OutputSurrogate.predict(model, points), 1e-3, 1e-4)
        return found

    monkeypatch.setattr(row_search, "SWEPT", 0)
    monkeypatch.setattr(row_search.Swept, "predict", checked)
    optimizer = mt.Optimizer(candidates=table, **GOAL)
    for count in (12, 3, 3, 3):
        optimizer.tell([row | measure(row) for row in optimizer.ask(count)])
    assert sum(count >= 400 for count in swept) == 3
    gains = optimizer.result().history.f
    assert np.median(gains[12:]) > measure(table)["gain"].quantile(0.6)


@pytest.mark.parametrize("sizes", [[20, 6, 8, 32, 10], [1e-3, 1.0, 0.1, 1e-2, 10.0]])
def test_a_choice_of_numbers_is_searched_by_its_values(sizes):
    space = options_from({"bounds": [mt.Choice(sizes)]}).space
    values = np.log(sizes) if sizes[0] < 1 else np.array(sizes)
    assert not space.box.levels
    assert np.corrcoef(space.inward(np.arange(5.0)[:, None])[:, 0], values)[0, 1] > 1 - 1e-12
    bounds = dict.fromkeys("abc", mt.Choice(sizes))
    found = mt.minimize(lambda p: p["a"] - p["b"] + p["c"], bounds=bounds, method="mads")
    assert found.params == {"a": min(sizes), "b": max(sizes), "c": min(sizes)}


@pytest.mark.usefixtures("unmodelled")
def test_the_catalogues_page(tmp_path, monkeypatch):
    page, names = (Path(__file__).parents[2] / "docs/catalogues.md").read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert max(row["rings"] for row in names["found"].history.params) <= 4
    assert [p["minutes"] for p in names["later"].history.params[:10]] == [30] * 10
